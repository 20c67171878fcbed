"""The choices that change a result, grouped by the stage that takes them.

An option is one field here. Its flag, its input on the Nipype interfaces and its place in their cache keys all follow
from that. Kept free of heavy imports, so that `--help` is quick.
"""

import math
from collections.abc import Callable
from dataclasses import Field, dataclass, field, fields
from typing import Any, NamedTuple

from psfprep.catalogue import METHODS, REFERENCE_KINDS
from psfprep.errors import UsageError

INTERPOLATIONS = ("cubic", "sinc", "linear")
T2STAR_WORDS = ("none", "map")
RELAXATION_RANGE = (0.001, 3)  # seconds


class Flag(NamedTuple):
    """How an option is offered to users."""

    help: str
    choices: tuple[str, ...] = ()
    parse: Callable[[str], Any] | None = None  # for an option that is neither a choice nor a switch


def flag_of(option: Field[Any]) -> Flag:
    return option.metadata["flag"]


def flag_name(option: Field[Any]) -> str:
    """A switch that is on by default is turned off by its flag."""
    return ("--no-" if option.default is True else "--") + option.name.replace("_", "-")


def _choice(help: str, *choices: str) -> Any:
    """The first is the default."""
    return field(default=choices[0], metadata={"flag": Flag(help, choices)})


def _value(default: object, help: str, parse: Callable[[str], Any] | None = None) -> Any:
    return field(default=default, metadata={"flag": Flag(help, parse=parse)})


def seconds_or_word(text: str) -> str | float:
    return text if text in T2STAR_WORDS else float(text)


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """For estimating a field from a field map."""

    fieldmap_fit: str = _choice("how a field map is smoothed and extended", "auto", "polynomial", "dct")
    polynomial_only: bool = _value(False, "with --fieldmap-fit polynomial, do not put the measured values back")


@dataclass(frozen=True, kw_only=True)
class AlignOptions:
    """For bringing a field to a run."""

    coregister: str = _choice("align each reference to its run, or trust the headers", "auto", "header")


@dataclass(frozen=True, kw_only=True)
class TrackOptions:
    """For estimating what changes from volume to volume."""

    dynamic: str = _choice(
        "a field for each volume, from a complex run's phase or a diffusion run's eddy currents; auto takes what each "
        "run allows",
        "none",
        "auto",
        "phase",
        "eddy",
    )


@dataclass(frozen=True, kw_only=True)
class UnwarpOptions(TrackOptions):
    """For correcting a run."""

    method: str = _choice(
        "; ".join(["auto: the best for each run", *(f"{entry.name}: {entry.summary}" for entry in METHODS)]),
        "auto",
        *(entry.name for entry in METHODS),
    )
    interpolation: str = _choice("of the methods that resample", *INTERPOLATIONS)
    jacobian: bool = _value(True, "the scaling of intensity by the local stretch, when resampling")
    kernel_weights: str = _choice("of --method kernel; magnitude is as published", "squared", "magnitude")
    deconvolution_model: str = _choice("three spins a voxel, or one as published", "subvoxel", "published")
    alpha: float | None = _value(None, "the weight of deconvolution's penalty; by default from the noise", float)
    t2star: str | float = _value("none", "deblur in deconvolution: none, map, or T2* in seconds", seconds_or_word)
    t2: float | None = _value(None, "T2 in seconds, for deblurring spin echo; by default twice T2*", float)
    motion: str = _choice("move the field with the head; realign also puts the head back", "none", "follow", "realign")

    @property
    def by_volume(self) -> bool:
        """Whether each volume has a correction of its own."""
        return self.motion != "none" or self.dynamic != "none"


@dataclass(frozen=True, kw_only=True)
class CombineOptions(UnwarpOptions, AlignOptions):
    """For making one image of two runs."""

    combine: str = _choice("also write one image from runs acquired in both polarities", "none", "weighted", "joint")
    combine_exponent: float = _value(-4.0, "the exponent of --combine weighted", float)


@dataclass(frozen=True, kw_only=True)
class Options(CombineOptions, FitOptions):
    """The options of a correction.

    Each keyword is the command-line option of the same name, with the same default: see docs/usage.md.
    `jacobian=False` is `--no-jacobian`.

    Raises
    ------
    PsfprepError
        If a value is not allowed, or two do not go together.

    Examples
    --------
    >>> Options(method="deconvolve", t2star=0.04).interpolation
    'cubic'
    """

    reference: str = _choice("the kind of reference; auto prefers them in this order", "auto", *REFERENCE_KINDS)

    def __post_init__(self) -> None:
        for option in fields(self):
            value = getattr(self, option.name)
            allowed = flag_of(option).choices
            if allowed and value not in allowed:
                raise UsageError(f"{option.name} cannot be {value!r}", f"Choose from {', '.join(allowed)}.")
        if self.alpha is not None and not 0 < self.alpha < math.inf:
            raise UsageError(f"--alpha is {self.alpha}", "Give a positive number, such as 0.03.")
        if math.isnan(self.combine_exponent):
            raise UsageError("--combine-exponent is not a number", "Give a number, such as -4.")
        if self.t2star not in T2STAR_WORDS:
            _check_relaxation_time("--t2star", self.t2star)
        if self.t2 is not None:
            _check_relaxation_time("--t2", self.t2)


def _check_relaxation_time(flag: str, value: object) -> None:
    least, most = RELAXATION_RANGE
    if not (isinstance(value, int | float) and least <= value <= most):
        raise UsageError(f"{flag} is {value!r}", f"Give a number of seconds between {least} and {most}, such as 0.04.")
