"""How a field of a dataclass is offered on the command line."""

import math
import re
from argparse import Action, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Iterable, Sequence
from dataclasses import MISSING, Field, field, fields
from typing import Any

from psfprep.errors import UsageError

MOST_STEPS = 4096
STEPS_HELP = "in units of 1/FOV, as -4,0,4 or as ranges with both ends, -32:31 or -32:8:24"


def option(default: Any, help: str, limits: tuple[float, float] | None = None, **argparse: Any) -> Any:
    """A field and its flag. A number's type is that of its default; with MISSING for one, the flag is required."""
    if type(default) in (int, float):
        argparse.setdefault("type", type(default))
    return field(default=default, metadata={"help": help, "limits": limits, "argparse": argparse})


def choice(help: str, *choices: str) -> Any:
    """The first is the default."""
    return option(choices[0], help, choices=choices)


def choices_of(offered: Field[Any]) -> tuple[str, ...]:
    return offered.metadata["argparse"].get("choices", ())


def flag_name(offered: Field[Any]) -> str:
    """A switch that is on by default is turned off by its flag."""
    return ("--no-" if offered.default is True else "--") + offered.name.replace("_", "-")


def impossible(name: str, value: float, why: str, nearest: float) -> UsageError:
    flag = "--" + name.replace("_", "-")
    return UsageError(f"{flag} {value:g} is not possible: {why}", f"The nearest possible is {flag} {nearest:g}.")


def check_limits(options: Any) -> None:
    """Of a dataclass: refuses a value outside its option's limits."""
    for each in fields(options):
        given, limits = getattr(options, each.name), each.metadata.get("limits")
        if not limits or given is None:
            continue
        for value in given if isinstance(given, Sequence) else [given]:
            if not limits[0] <= value <= limits[1]:
                nearest = limits[0] if math.isnan(value) or value < limits[0] else limits[1]
                raise impossible(each.name, value, f"it must lie from {limits[0]:g} to {limits[1]:g}", nearest)


def add_options(add: Callable[..., Action], offers: Iterable[Field[Any]], **overrides: Any) -> None:
    """`add` is a parser's `add_argument`."""
    for offered in (each for each in offers if each.metadata):
        default, text, flag = offered.default, offered.metadata["help"], flag_name(offered)
        settings: dict[str, Any] = {"required": True} if default is MISSING else {"default": default}
        if "action" in offered.metadata["argparse"]:  # it has a flag for each of its two values
            flag = flag.replace("--no-", "--")
        elif isinstance(default, bool):
            settings["action"] = "store_false" if default else "store_true"
            text = f"leave out {text}" if default else text
        elif default not in (MISSING, None, "", ()):
            text += f" (default: {' '.join(map(str, default)) if isinstance(default, tuple) else default})"
        add(flag, dest=offered.name, help=text, **settings | offered.metadata["argparse"] | overrides)


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def axis_letters(text: str) -> str:
    letters = re.sub(r"[\s,]", "", text).translate(str.maketrans("xyz", "ijk"))
    if set(letters) - set("ijk") or len(set(letters)) < len(letters):
        raise ArgumentTypeError(f"{text!r} is not some of i, j and k")
    return letters


def _range(word: str) -> range:
    """One step, or first:last, or first:stride:last as in MATLAB. A whole number may be written as a float."""
    numbers = [float(part) for part in word.split(":")]
    if len(numbers) > 3 or not all(number.is_integer() and abs(number) <= MOST_STEPS for number in numbers):
        raise ValueError
    first, last = int(numbers[0]), int(numbers[-1])
    stride = int(numbers[1]) if len(numbers) == 3 else 1 if last >= first else -1
    if not (steps := range(first, last + (1 if stride > 0 else -1), stride)):
        raise ValueError
    return steps


def _steps(text: str) -> list[int]:
    try:
        return [step for word in re.split(r"[\s,]+", text.strip("[], ")) for step in _range(word)]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a list of whole numbers, or of ranges such as -32:31") from None


class _Joined(Action):
    """Keeps the steps of all the words as one tuple."""

    def __call__(self, parser: ArgumentParser, namespace: Namespace, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, tuple(step for word in values for step in word))


AS_STEPS: dict[str, Any] = {"type": _steps, "nargs": "+", "action": _Joined}
