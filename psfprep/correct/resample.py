"""The `shift` method: read each true position where its signal went, and scale by the stretch."""

import numpy as np

from psfprep.correct.banded import BandedOperator
from psfprep.model.arrays import Array, columns
from psfprep.model.columnwise import jacobian

TABLE_STEPS = 2048  # fractions of a voxel at which the interpolation kernel is tabulated


def interpolation_table(name: str) -> Array:
    """Weights (TABLE_STEPS + 1, 8) of the inputs from 3 before to 4 after a fractional position."""
    x = np.abs(np.linspace(0, 1, TABLE_STEPS + 1)[:, None] - np.arange(-3, 5))
    if name == "linear":
        weights = np.maximum(1 - x, 0)
    elif name == "cubic":  # the interpolating cubic spline, as a sum of B-splines
        pole, knots = np.sqrt(3) - 2, np.arange(-8, 9)
        d = np.abs(x[..., None] - knots)
        weights = (np.maximum(2 - d, 0) ** 3 - 4 * np.maximum(1 - d, 0) ** 3) @ pole ** np.abs(knots)
    else:
        weights = np.sinc(x) * np.sinc(x / 4)
    return np.asarray(weights / weights.sum(1, keepdims=True), np.float32)


def resampling_operator(shift: Array, axis: int, interpolation: str = "cubic", scale: bool = True) -> BandedOperator:
    """`shift` (i, j, k) is in voxels, at true positions."""
    lines = shift.shape[axis]
    shift = np.ascontiguousarray(columns(shift, axis), np.float32)
    below = np.floor(shift)
    rows = np.rint((shift - below) * TABLE_STEPS).astype(np.uint32).ravel()
    starts = ((below.astype(np.int32) + np.arange(-3, lines - 3, dtype=np.int32)) % lines).astype(np.uint16).ravel()
    # Where the image folds, dy/ds is negative but the signal is there: clipping it would leave holes.
    gains = np.abs(jacobian(shift, 2)).ravel() if scale else np.ones(shift.size, np.float32)
    first = np.arange(shift.size + 1, dtype=np.uint32)
    return BandedOperator(axis, shift.shape, first, starts, rows, interpolation_table(interpolation), gains)
