"""The choices that change a result, grouped by the stage that takes them.

An option is one field here. Its flag, its input on the Nipype interfaces and its place in their cache keys all follow
from that. Kept free of heavy imports, so that `--help` is quick.
"""

import math
import os
from argparse import BooleanOptionalAction
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from os import PathLike
from pathlib import Path

from psfprep.errors import UsageError
from psfprep.options.catalogue import METHODS, REFERENCE_KINDS
from psfprep.options.offering import choice, choices_of, option

INTERPOLATIONS = ("cubic", "sinc", "linear")
DYNAMIC_HELP = (
    "a field for each volume, from a complex run's phase or a diffusion run's eddy currents; auto takes what each "
    "run allows"
)
MOTION_HELP = (
    "follow moves the field with the head; realign also puts the head back; slices does so for each excitation of a DWI"
)
AUTO_MOTION_HELP = f"auto realigns every series where that helps, unless it is exported; {MOTION_HELP}"
REFERENCE_HELP = (
    "the kind of reference; auto prefers the first three in this order, and never takes anatomy (a T1w or T2w alone) "
    "or none (only motion, eddy currents and spaces: the distortion stays)"
)
METHOD_HELP = "; ".join(["auto: the best for each run", *(f"{entry.name}: {entry.summary}" for entry in METHODS)])
GRADIENT_HELP = "also undo gradient non-linearity: Siemens' .grad coefficients, or an ITK displacement field"
SPACES = ("T1w",)
SPACES_HELP = "also write each run in the anatomy's space, at its own voxel size"
STRICT_HELP = (
    "by default a flagged run is written as desc-flagged, gives exit status 65 and is left out of exports; "
    "--no-strict treats it like any other"
)
T2STAR_WORDS = ("none", "map")
RELAXATION_RANGE = (0.001, 3)  # seconds


def seconds_or_word(text: str) -> str | float:
    return text if text in T2STAR_WORDS else float(text)


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """For estimating a field from a field map."""

    fieldmap_fit: str = choice("how a field map is smoothed and extended", "auto", "polynomial", "dct")
    polynomial_only: bool = option(False, "with --fieldmap-fit polynomial, do not put the measured values back")


@dataclass(frozen=True, kw_only=True)
class AlignOptions:
    """For bringing a field to a run."""

    coregister: str = choice("align each reference to its run, or trust the headers", "auto", "header")
    refine: bool = option(
        False, "adjust a measured field to each run, for a change of shim or pose since its reference"
    )


@dataclass(frozen=True, kw_only=True)
class TrackOptions:
    """For estimating what changes from volume to volume. An interface does nothing of that unless it is asked to."""

    dynamic: str = choice(DYNAMIC_HELP, "none", "auto", "phase", "eddy")
    motion: str = choice(MOTION_HELP, "none", "follow", "realign", "slices")
    replace_dropouts: bool = option(False, "replace a DWI's slices that lost their signal by their prediction")

    @property
    def by_volume(self) -> bool:
        """Whether each volume has a correction of its own."""
        return self.motion != "none" or self.dynamic != "none"

    @property
    def realigns(self) -> bool:
        return self.motion in ("realign", "slices")

    @property
    def for_prediction(self) -> str:
        """The flag, if any, that needs a DWI's volumes to predict each other."""
        return "--motion slices" if self.motion == "slices" else "--replace-dropouts" * self.replace_dropouts


@dataclass(frozen=True, kw_only=True)
class UnwarpOptions(TrackOptions):
    """For correcting a run."""

    method: str = choice(METHOD_HELP, "auto", *(entry.name for entry in METHODS))
    interpolation: str = choice("of the methods that resample", *INTERPOLATIONS)
    jacobian: bool = option(True, "the scaling of intensity by the local stretch, when resampling")
    kernel_weights: str = choice("of --method kernel; magnitude is as published", "squared", "magnitude")
    deconvolution_model: str = choice("three spins a voxel, or one as published", "subvoxel", "published")
    alpha: float | None = option(None, "the weight of deconvolution's penalty; by default from the noise", type=float)
    t2star: str | float = option("none", "deblur in deconvolution: none, map, or T2* in seconds", type=seconds_or_word)
    t2: float | None = option(None, "T2 in seconds, for deblurring spin echo; by default twice T2*", type=float)


@dataclass(frozen=True, kw_only=True)
class CombineOptions(UnwarpOptions, AlignOptions):
    """For making one image of two runs."""

    combine: str = choice("also write one image from runs acquired in both polarities", "none", "weighted", "joint")
    combine_exponent: float = option(-4.0, "the exponent of --combine weighted")


@dataclass(frozen=True, kw_only=True)
class Options(CombineOptions, FitOptions):
    """The options of a correction.

    Each keyword is the command-line option of the same name, with the same default: see `psfprep --help`.
    `jacobian=False` is `--no-jacobian`, and `strict=False` is `--no-strict`.

    Raises
    ------
    PsfprepError
        If a value is not allowed, or two do not go together.

    Examples
    --------
    >>> Options(method="deconvolve", t2star=0.04).interpolation
    'cubic'
    """

    dynamic: str = choice(DYNAMIC_HELP, "auto", "none", "phase", "eddy")
    motion: str = choice(AUTO_MOTION_HELP, "auto", "none", "follow", "realign", "slices")
    reference: str = choice(REFERENCE_HELP, "auto", *REFERENCE_KINDS)
    anatomy_fallback: bool = option(False, "correct runs that have no reference from the subject's T1w or T2w alone")
    concatenate: bool = option(False, "also write a session's DWI runs as one series, in one pose and at one gain")
    gradient_file: str | PathLike[str] | None = option(None, GRADIENT_HELP, type=Path, metavar="FILE")
    output_spaces: Sequence[str] = option((), SPACES_HELP, nargs="+", choices=SPACES)
    strict: bool = option(True, STRICT_HELP, action=BooleanOptionalAction)

    @property
    def as_named(self) -> "Options":
        """These options with only the steps for single volumes that are asked for by name."""
        motion, dynamic = ("none" if each == "auto" else each for each in (self.motion, self.dynamic))
        return replace(self, motion=motion, dynamic=dynamic)

    @property
    def _needing_field(self) -> str | None:
        """The first flag, if any, that was given and means nothing without a static field."""
        given = {
            f"--method {self.method}": self.method not in ("auto", "shift"),
            "--combine": self.combine != "none",
            "--refine": self.refine,
            "--anatomy-fallback": self.anatomy_fallback,
        }
        return next((flag for flag, is_given in given.items() if is_given), None)

    def __post_init__(self) -> None:
        spaces = [self.output_spaces] if isinstance(self.output_spaces, str) else self.output_spaces
        object.__setattr__(self, "output_spaces", tuple(dict.fromkeys(spaces)))
        if self.gradient_file is not None:  # each step runs in a folder of its own
            object.__setattr__(self, "gradient_file", os.path.abspath(self.gradient_file))
        for each in fields(self):
            value = getattr(self, each.name)
            allowed = choices_of(each)
            if allowed and any(item not in allowed for item in (value if each.default == () else [value])):
                raise UsageError(f"{each.name} cannot be {value!r}", f"Choose from {', '.join(allowed)}.")
        if self.alpha is not None and not 0 < self.alpha < math.inf:
            raise UsageError(f"--alpha is {self.alpha}", "Give a positive number, such as 0.03.")
        if math.isnan(self.combine_exponent):
            raise UsageError("--combine-exponent is not a number", "Give a number, such as -4.")
        if self.combine == "joint" and self.motion == "slices":
            raise UsageError("--combine joint needs parallel slices", "Use --combine weighted, or --motion realign.")
        if self.reference == "none" and (flag := self._needing_field):
            raise UsageError(f"{flag} needs a field, and --reference none gives none", "Leave out one of the two.")
        if self.t2star not in T2STAR_WORDS:
            _check_relaxation_time("--t2star", self.t2star)
        if self.t2 is not None:
            _check_relaxation_time("--t2", self.t2)


def _check_relaxation_time(flag: str, value: object) -> None:
    least, most = RELAXATION_RANGE
    if not (isinstance(value, int | float) and least <= value <= most):
        raise UsageError(f"{flag} is {value!r}", f"Give a number of seconds between {least} and {most}, such as 0.04.")
