"""Methods that hand each distorted voxel's signal back to its source, so that intensity needs no scaling."""

import numpy as np

from psfprep.correct.banded import BandedOperator
from psfprep.correct.simd import BLOCK
from psfprep.model.arrays import Array, columns, slope
from psfprep.model.steps import KERNEL_WIDTH

WIDEST = 5.0  # most true voxels over which one distorted voxel is spread
TAPS = np.arange(-7, 9)  # true positions, counted from the one below the source


def spline_weights(shift: Array) -> Array:
    """Quadratic B-splines (..., N, TAPS) at the sources of shift(y) (..., N), widened where the image is compressed."""
    width = np.clip(np.abs(1 - slope(shift, -1)), 1, WIDEST)[..., None]
    x = np.abs(TAPS.astype(np.float32) - (-shift % 1)[..., None]) / width
    weights = np.where(x < 0.5, 0.75 - x**2, 0.5 * np.maximum(1.5 - x, 0) ** 2)
    return weights / weights.sum(-1, keepdims=True)


def spreading_operator(shift: Array, axis: int, kernel: Array | None = None) -> BandedOperator:
    """From shift(y) (i, j, k) in voxels: B-splines, or the measured `kernel` (i, j, k, 6) wherever it is not zero."""
    shift = columns(shift, axis)
    slow, fast, lines = shift.shape
    column, y = np.indices((fast, lines, 1), sparse=True)[:2]
    per_line = -(-lines // BLOCK)
    counts, starts, blocks = [], [], []
    for index in range(slow):
        weights = spline_weights(shift[index])
        if kernel is not None:
            measured = np.moveaxis(columns(kernel, axis)[:, index], 0, -1)
            known = measured.sum(-1) > 0
            weights[known] = 0
            window = np.flatnonzero((TAPS > -KERNEL_WIDTH // 2) & (TAPS <= KERNEL_WIDTH // 2))
            weights[..., window] += measured / np.where(known, measured.sum(-1), 1)[..., None]
        target = (y + np.floor(-shift[index]).astype(int)[..., None] + TAPS) % lines
        used = weights > 0
        keys, block = np.unique(((column * lines + target) * per_line + y // BLOCK)[used], return_inverse=True)
        tap = np.broadcast_to(y % BLOCK, used.shape)[used]
        blocks.append(np.bincount(block * BLOCK + tap, weights[used], keys.size * BLOCK).astype(np.float32))
        starts.append(keys % per_line * BLOCK)
        counts.append(np.bincount(keys // per_line, minlength=fast * lines))
    first = np.concatenate([[0], np.cumsum(counts)]).astype(np.uint32)
    table, gains = np.concatenate(blocks).reshape(-1, BLOCK), np.ones(shift.size, np.float32)
    rows = np.arange(len(table), dtype=np.uint32)
    return BandedOperator(axis, shift.shape, first, np.concatenate(starts).astype(np.uint16), rows, table, gains)
