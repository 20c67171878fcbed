"""Resampling along phase encoding (Jezzard and Balaban 1995), from a PSF scan with shift(s) (In 2012, eq. 3.7)."""

from dataclasses import dataclass

from psfprep.methods.base import Method, MethodInputs, Situation
from psfprep.model.distortion import MeasuredPsf
from psfprep.model.operator import Operator, Store
from psfprep.model.recipe import Recipe, Setting
from psfprep.model.track import Track
from psfprep.numerics.arrays import Array
from psfprep.operators.complex import MagnitudeApart
from psfprep.operators.moving import Following, Realigning, Unmoving, interpolation_used
from psfprep.operators.replacing import Replacing
from psfprep.operators.resample import resampling_for
from psfprep.options import INTERPOLATIONS, UnwarpOptions

INTERPOLATION_WORDS = {"quintic": "quintic spline"}


@dataclass(frozen=True, kw_only=True)
class Resampling(Recipe):
    kind = "resample"
    follows_motion = True

    interpolation: str
    jacobian: bool

    def __post_init__(self) -> None:
        if self.interpolation not in INTERPOLATIONS:
            raise ValueError(f"the interpolation {self.interpolation!r} is unknown")

    @property
    def moving(self) -> Track | None:
        """The track, unless it moves nothing."""
        return None if self.track and self.track.is_still and not self.predictions else self.track

    def build(self, threads: int, store: Store | None) -> Operator:
        readout, track = self.readout, self.moving
        if not (track or self.is_chained):
            return MagnitudeApart(
                resampling_for(readout, self.shift, self.interpolation, self.jacobian), self.stays_positive
            )
        if not track:
            return MagnitudeApart(self.at_rest(), self.stays_positive)
        shared = self.shift, readout, self.affine, track, self.interpolation, self.jacobian, self.warp
        realigning = Realigning(*shared, self.space) if track.realign else None
        operator = MagnitudeApart(realigning or Following(*shared), self.stays_positive)
        return Replacing(operator, self.predictions, realigning) if self.predictions else operator

    def at_rest(self) -> Unmoving:
        still = Track.still(1)
        return Unmoving(
            self.shift, self.readout, self.affine, still, self.interpolation, self.jacobian, self.warp, self.space
        )

    def parameters(self) -> dict[str, Setting]:
        along_all_axes = self.is_chained or bool(self.moving and self.moving.realign)
        return self.settings() | {"interpolation": interpolation_used(self.interpolation, along_all_axes)}


def by_resampling(recipe: Recipe) -> Resampling:
    """Any recipe's shift, applied by plain resampling."""
    if isinstance(recipe, Resampling):
        return recipe
    kept = {name: getattr(recipe, name) for name in ("readout", "affine", "shift", "warp", "space", "stays_positive")}
    return Resampling(**kept, interpolation=INTERPOLATIONS[0], jacobian=True)


class Shift(Method):
    recipe_type = Resampling
    options = ("interpolation", "jacobian")
    shift_map = ""  # in words, for the methods text

    def offer(self, situation: Situation) -> str | None:
        return "the default"

    def measured_shift(self, psf: MeasuredPsf) -> Array | None:
        """Which of a PSF scan's maps to use; None for its field."""
        return psf.shifts.undistorted

    def recipe(self, given: MethodInputs) -> Recipe:
        basics = self.basics(given, self.measured_shift(given.psf) if given.psf else None)
        return Resampling(**basics, interpolation=given.options.interpolation, jacobian=given.options.jacobian)

    def sentence(self, used: UnwarpOptions, is_complex: bool) -> str:
        interpolation = interpolation_used(used.interpolation, used.realigns)
        return (
            f"Each volume was resampled along the phase-encoding axis{self.shift_map}, by "
            f"{INTERPOLATION_WORDS.get(interpolation, interpolation)} interpolation "
            f"{'with' if used.jacobian else 'without'} Jacobian intensity scaling."
        )


METHOD = Shift
