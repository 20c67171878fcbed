"""One file for each way of correcting a run. `psfprep.options.catalogue.METHODS` lists them."""

from dataclasses import fields

from psfprep.errors import BadData, UsageError, message
from psfprep.methods.base import Method, Situation
from psfprep.model.recipe import Recipe
from psfprep.options import UnwarpOptions, catalogue
from psfprep.options.offering import flag_name


def method_named(name: str) -> Method:
    return catalogue.module_of("methods", name, catalogue.METHODS).METHOD(name)


def all_methods() -> list[Method]:
    return [method_named(entry.name) for entry in catalogue.METHODS]


def recipe_types() -> dict[str, type[Recipe]]:
    """By the kind that a saved operator names. Of methods that share a kind, the first has the most general type."""
    return {method.recipe_type.kind: method.recipe_type for method in reversed(all_methods())}


def check_motion(options: UnwarpOptions) -> None:
    """Refuse a method that cannot follow the head, before any data are looked at."""
    able = ["auto", *(method.name for method in all_methods() if method.recipe_type.follows_motion)]
    if (options.by_volume or options.for_prediction) and options.method not in able:
        flag = f"--dynamic {options.dynamic}" if options.motion == "none" else f"--motion {options.motion}"
        flag = options.for_prediction or flag
        raise UsageError(f"{flag} resamples each volume", f"Use it with --method {', '.join(able)}.")


def choose_method(situation: Situation) -> tuple[Method, str]:
    """The method for a run, and the reason for it."""
    if situation.options.method != "auto":
        return method_named(situation.options.method), "as asked"
    offers = [(method, method.offer(situation)) for method in all_methods()]
    return [(method, reason) for method, reason in offers if reason][-1]


def check_method(method: Method, situation: Situation) -> list[str]:
    """Refuse a run that the method cannot correct. Returns warnings."""
    path = situation.path
    warnings = []
    if situation.readout.centre_out:
        if situation.options.motion != "none":
            raise BadData("--motion cannot correct a centre-out run", "Leave out --motion.", path)
        if not method.undoes_centre_out:
            cause = f"--method {method.name} cannot undo centre-out distortion"
            warnings.append(message(cause, "Use --method deconvolve.", path))
    return warnings + method.check(situation)


def idle_options(used: set[str], options: UnwarpOptions) -> list[str]:
    """Warnings of options that were given, and that none of the methods `used` takes."""
    warnings = []
    for option in fields(UnwarpOptions):
        owners = [method.name for method in all_methods() if option.name in method.options]
        if owners and used.isdisjoint(owners) and getattr(options, option.name) != option.default:
            names = " or ".join(sorted(used))
            warnings.append(f"{flag_name(option)} has no effect on --method {names}. It is for {owners[0]}.")
    return warnings
