"""Resampling: read each true position where its signal went, and scale by the stretch."""

from functools import cache

import numpy as np

from psfprep.model.operator import Operator
from psfprep.model.readout import Readout
from psfprep.model.unwrapped import Margins, Unwrapped
from psfprep.numerics import kernels
from psfprep.numerics.arrays import Array, columns
from psfprep.numerics.columnwise import jacobian
from psfprep.operators.block_sums import BLOCK, Blocks
from psfprep.operators.sparse import SparseOperator
from psfprep.runtime.array_checks import check_positions

TABLE_STEPS = 2048  # fractions of a voxel at which the interpolation kernel is tabulated
TAPS_BEFORE = BLOCK // 2 - 1
KERNELS = {"linear": kernels.linear, "cubic": kernels.cubic_spline, "sinc": kernels.lanczos}


@cache
def interpolation_table(name: str) -> Array:
    """Weights (TABLE_STEPS + 1, BLOCK) of the inputs round each fractional position."""
    fractions = np.linspace(0, 1, TABLE_STEPS + 1)
    weights = KERNELS[name](np.abs(fractions[:, None] - np.arange(-TAPS_BEFORE, BLOCK - TAPS_BEFORE)))
    return np.asarray(weights / weights.sum(1, keepdims=True), np.float32)


def resampling_operator(shift: Array, axis: int, interpolation: str = "cubic", scale: bool = True) -> SparseOperator:
    """`shift` (i, j, k) is in voxels, at true positions. The axis is periodic."""
    lines = shift.shape[axis]
    shift = np.ascontiguousarray(columns(shift, axis), np.float32)
    check_positions(shift)
    whole = np.floor(shift)
    rows = np.rint((shift - whole) * TABLE_STEPS).astype(np.uint32).ravel()
    first_taps = whole.astype(np.int32) + np.arange(-TAPS_BEFORE, lines - TAPS_BEFORE, dtype=np.int32)
    starts = (first_taps % lines).astype(np.uint16).ravel()
    # Where the image folds, dy/ds is negative but the signal is there: clipping it would leave holes.
    gains = np.abs(jacobian(shift, 2)) if scale else np.ones_like(shift)
    first = np.zeros(0, np.uint32)
    return SparseOperator(axis, Blocks(first, starts, rows, interpolation_table(interpolation), gains))


def resampling_for(readout: Readout, shift: Array, interpolation: str = "cubic", scale: bool = True) -> Operator:
    """The same along a readout's axis, which may not wrap round."""
    if readout.wraps:
        return resampling_operator(shift, readout.axis, interpolation, scale)
    margins = Margins.for_shifts(readout, np.zeros(1))  # what is read from further out is not shown anyway
    inner = resampling_operator(margins.added(shift), readout.axis, interpolation, scale)
    return Unwrapped(inner, margins, readout, shift)
