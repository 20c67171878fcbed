"""shift(y) undone by a non-uniform Fourier transform (In 2012, section 4.3.5)."""

from dataclasses import dataclass, field

from psfprep.methods.base import Method, MethodInputs
from psfprep.methods.shift_distorted import distorted_shift
from psfprep.model.operator import Operator, Store
from psfprep.model.recipe import ON_GRID, Recipe
from psfprep.numerics.arrays import Array, columns
from psfprep.operators.dense import DenseOperator
from psfprep.operators.fourier import nonuniform_fourier
from psfprep.options import UnwarpOptions


@dataclass(frozen=True, kw_only=True)
class FourierTransform(Recipe):
    kind = "fourier"
    dense = True

    shift_distorted: Array = field(metadata=ON_GRID)

    def build(self, threads: int, store: Store | None) -> Operator:
        axis = self.readout.axis
        shift = columns(self.shift_distorted, axis)
        return DenseOperator(lambda chunk: nonuniform_fourier(shift[chunk]), self.shape, axis, threads, store)


class Fourier(Method):
    recipe_type = FourierTransform
    in_words = "a non-uniform Fourier transform"

    def recipe(self, given: MethodInputs) -> Recipe:
        return FourierTransform(**self.basics(given), shift_distorted=distorted_shift(given))

    def sentence(self, used: UnwarpOptions, is_complex: bool) -> str:
        return "The shifts in distorted coordinates were undone by a non-uniform Fourier transform (In 2012)."


METHOD = Fourier
