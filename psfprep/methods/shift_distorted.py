"""Each distorted voxel spread to its source by a quadratic B-spline, with shift(y) (In 2012, eq. 3.17)."""

from dataclasses import dataclass, field

from psfprep.methods.base import Method, MethodInputs
from psfprep.model.operator import Operator, Store
from psfprep.model.recipe import ON_GRID, Recipe
from psfprep.numerics.arrays import Array
from psfprep.numerics.columnwise import invert
from psfprep.operators.complex import MagnitudeApart
from psfprep.operators.spread import spreading_operator
from psfprep.options import UnwarpOptions


@dataclass(frozen=True, kw_only=True)
class Spreading(Recipe):
    kind = "spread"

    shift_distorted: Array = field(metadata=ON_GRID)
    kernel: Array | None = field(default=None, metadata=ON_GRID)  # (i, j, k, 6), in place of the B-spline

    def build(self, threads: int, store: Store | None) -> Operator:
        return MagnitudeApart(
            spreading_operator(self.shift_distorted, self.readout.axis, self.kernel), self.stays_positive
        )


def distorted_shift(given: MethodInputs) -> Array:
    """shift(y) (i, j, k) in voxels: as a PSF scan measured it, or else from the field."""
    if given.psf and given.psf.shifts.distorted is not None:
        return given.psf.shifts.distorted
    return invert(given.shift, given.readout.axis)


class ShiftDistorted(Method):
    recipe_type = Spreading
    in_words = "spreading each voxel to its source"

    def recipe(self, given: MethodInputs) -> Recipe:
        return Spreading(**self.basics(given), shift_distorted=distorted_shift(given))

    def sentence(self, used: UnwarpOptions, is_complex: bool) -> str:
        return "The signal of each distorted voxel was spread to its source by a quadratic B-spline (In 2012)."


METHOD = ShiftDistorted
