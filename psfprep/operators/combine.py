"""One image from two runs of opposite polarity, on one grid."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from psfprep.model import psf
from psfprep.model.operator import Operator, Store
from psfprep.model.recipe import Recipe
from psfprep.model.unwrapped import Margins, Unwrapped
from psfprep.numerics.arrays import Array, columns, from_columns, phase_ramp, phasor
from psfprep.numerics.columnwise import invert, jacobian, pull
from psfprep.operators.deconvolution.model import ColumnModel, Deconvolution, inverse
from psfprep.operators.dense import Chunk, DenseOperator, chunks
from psfprep.operators.resample import resampling_operator
from psfprep.operators.sparse import SparseOperator

LEAST_COMPRESSION = 1e-6
PHASE_WIDTH = 0.1  # of a slice: the deviation of the blur that leaves two runs' smooth difference in phase
LARGEST_EXPONENT = 1e6  # stands for infinity, which times zero is no number


def _smooth_phasor(values: Array) -> Array:
    """The slowly varying phase of each slice of a complex volume, however steep its ramp, as unit numbers."""
    ramp = phasor(phase_ramp(values, 2))
    widths = (*(PHASE_WIDTH * n for n in values.shape[:2]), 0)
    smooth = scipy.ndimage.gaussian_filter(values * ramp.conj(), widths, mode="constant")
    return ramp * phasor(np.angle(smooth))


@dataclass(frozen=True)
class Combination:
    """The sum of each run's operator output, weighted."""

    operators: tuple[Operator, Operator]
    weights: tuple[Array, Array]  # volumes
    recipes: Sequence[Recipe]

    def apply(self, first: Array, second: Array, indices: Sequence[int] | None = None) -> Array:
        """Series (i, j, k, volumes), both real or both complex, with their places in the run."""
        if np.iscomplexobj(first):
            second = self._in_phase(first, second)
        runs = zip(self.operators, (first, second), self.weights, strict=True)
        a, b = (operator.apply(series, indices) * weight[..., None] for operator, series, weight in runs)
        a += b
        return a

    @cached_property
    def _for_phases(self) -> tuple[list[SparseOperator], Array, Array]:
        """Each run's resampling, how far both phases can be trusted, and the shift back to the second's positions."""
        axis = self.recipes[1].readout.axis
        resamplings = [resampling_operator(recipe.shift, recipe.readout.axis) for recipe in self.recipes]
        # Where either piles up, its phase is a mixture.
        calm = np.prod([np.clip(jacobian(recipe.shift, axis), 0, 1) for recipe in self.recipes], axis=0) ** 2
        return resamplings, calm, -invert(self.recipes[1].shift, axis)

    def _in_phase(self, first: Array, second: Array) -> Array:
        """Two excitations share neither a phase origin nor an echo's centre: the second gets the first's."""
        axis = self.recipes[1].readout.axis
        resamplings, calm, at_source = self._for_phases
        result = np.empty_like(second)
        for number in range(second.shape[-1]):
            a, b = (op.apply(s[..., number, None])[..., 0] for op, s in zip(resamplings, (first, second), strict=True))
            turn = pull(_smooth_phasor(a * b.conj() * calm), at_source, axis)
            result[..., number] = second[..., number] * phasor(np.angle(turn))
        return result

    def noise_gain(self) -> Array:
        return np.hypot(*(op.noise_gain() * w for op, w in zip(self.operators, self.weights, strict=True)))


def compression(recipe: Recipe) -> Array:
    """Patzig et al. (2020), eq. 13: above 1 where signal piled up. Carried from distorted to true coordinates."""
    readout = recipe.readout
    shift = recipe.shift
    field = columns(shift, readout.axis) / readout.voxels_per_hz
    totals = np.empty(field.shape, np.float32)
    for chunk in chunks(recipe.shape, readout.axis):
        spread = np.abs(psf.point_spread(readout, field[chunk]))
        totals[chunk] = np.sum(spread / spread.sum(2, keepdims=True), 1)
    return pull(from_columns(totals, readout.axis), shift, readout.axis)


def weighted(
    recipes: Sequence[Recipe], exponent: float, threads: int, store: Callable[[], Store | None]
) -> Combination:
    """Patzig et al. (2020), eq. 12. A negative exponent favours the run that was stretched."""
    first, second = (np.log(np.maximum(compression(recipe), LEAST_COMPRESSION)) for recipe in recipes)
    exponent = np.clip(exponent, -LARGEST_EXPONENT, LARGEST_EXPONENT)
    share = scipy.special.expit(exponent * (first - second)).astype(np.float32)
    a, b = (recipe.operator(threads, store()) for recipe in recipes)
    return Combination((a, b), (share, 1 - share), recipes)


def joint(recipes: Sequence[Deconvolution], threads: int, store: Callable[[], Store | None]) -> Combination:
    """The one object that explains both runs best."""
    wrap = all(recipe.readout.wraps for recipe in recipes)
    margins = None if wrap else Margins.for_shifts(recipes[0].readout, *(recipe.shift for recipe in recipes))
    periodic = [recipe.with_margins(margins) if margins else recipe for recipe in recipes]
    models = [ColumnModel(recipe) for recipe in periodic]
    lines = periodic[0].readout.lines
    ones = np.ones(recipes[0].shape, np.float32)

    def operator(run: int) -> Operator:
        def matrices(chunk: Chunk) -> Array:
            return np.ascontiguousarray(inverse(models, chunk)[..., run * lines : (run + 1) * lines])

        dense = DenseOperator(matrices, periodic[0].shape, periodic[0].readout.axis, threads, store())
        # Tissue whose signal has left one run's image has gone further into the other's, so none is left dark.
        return Unwrapped(dense, margins, recipes[run].readout, np.zeros_like(ones)) if margins else dense

    return Combination((operator(0), operator(1)), (ones, ones), recipes)
