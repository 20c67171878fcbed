"""The choices that change a result. Kept free of heavy imports so that `--help` is quick."""

import math
from dataclasses import dataclass

from psfprep.errors import UsageError

CHOICES = {
    "reference": ("auto", "psf", "pepolar", "fieldmap"),
    "method": (
        "auto",
        "shift",
        "shift-distorted",
        "shift-combined",
        "shift-fused",
        "kernel",
        "fourier",
        "deconvolve",
        "mfr",
    ),
    "interpolation": ("cubic", "sinc", "linear"),
    "kernel_weights": ("squared", "magnitude"),
    "fieldmap_fit": ("auto", "polynomial", "dct"),
    "deconvolution_model": ("subvoxel", "published"),
    "combine": ("none", "weighted", "joint"),
    "coregister": ("auto", "header"),
    "motion": ("none", "follow", "realign"),
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """Each field is the command-line option of the same name; see docs/usage.md."""

    reference: str = "auto"
    method: str = "auto"
    interpolation: str = "cubic"
    jacobian: bool = True
    kernel_weights: str = "squared"
    fieldmap_fit: str = "auto"
    polynomial_only: bool = False
    deconvolution_model: str = "subvoxel"
    alpha: float | None = None
    t2star: str | float = "none"
    t2: float | None = None
    combine: str = "none"
    combine_exponent: float = -4.0
    coregister: str = "auto"
    motion: str = "none"

    def __post_init__(self) -> None:
        for name, allowed in CHOICES.items():
            if getattr(self, name) not in allowed:
                raise UsageError(f"{name} cannot be {getattr(self, name)!r}", f"Choose from {', '.join(allowed)}.")
        if self.alpha is not None and not 0 < self.alpha < math.inf:
            raise UsageError(f"--alpha is {self.alpha}", "Give a positive number, such as 0.03.")
        if math.isnan(self.combine_exponent):
            raise UsageError("--combine-exponent is not a number", "Give a number, such as -4.")
        for name, value, words in (("t2star", self.t2star, ("none", "map")), ("t2", self.t2, (None,))):
            if value not in words and not (isinstance(value, int | float) and 0.001 <= value <= 3):
                raise UsageError(
                    f"--{name} is {value!r}", "Give a number of seconds between 0.001 and 3, such as 0.04."
                )
        if self.motion != "none" and self.method not in ("auto", "shift"):
            raise UsageError(f"--motion {self.motion} resamples each volume", "Use it with --method auto or shift.")
        if self.motion != "none" and self.combine != "none":
            raise UsageError("--combine needs one operator for the whole run", "Leave out --motion or --combine.")
