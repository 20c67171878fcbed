"""Methods that hand each distorted voxel's signal back to its source, so that intensity needs no scaling."""

import numpy as np

from psfprep.model.steps import KERNEL_WIDTH
from psfprep.numerics.arrays import Array, columns, slope
from psfprep.operators.block_sums import BLOCK, Blocks
from psfprep.operators.sparse import SparseOperator

WIDEST = 5.0  # most true voxels over which one distorted voxel is spread
TAPS = np.arange(-7, 9)  # true positions, counted from the one below the source


def spline_weights(shift: Array) -> Array:
    """Quadratic B-splines (..., N, TAPS) at the sources of shift(y) (..., N), widened where the image is compressed."""
    width = np.clip(np.abs(1 - slope(shift, -1)), 1, WIDEST)[..., None]
    x = np.abs(TAPS.astype(np.float32) - (-shift % 1)[..., None]) / width
    weights = np.where(x < 0.5, 0.75 - x**2, 0.5 * np.maximum(1.5 - x, 0) ** 2)
    return weights / weights.sum(-1, keepdims=True)


def _with_kernel(weights: Array, measured: Array) -> Array:
    """`weights` (..., TAPS) replaced by the `measured` kernel (..., KERNEL_WIDTH) wherever that is not zero."""
    totals = measured.sum(-1)
    known = totals > 0
    window = np.flatnonzero((TAPS > -KERNEL_WIDTH // 2) & (TAPS <= KERNEL_WIDTH // 2))
    weights[known] = 0
    weights[..., window] += measured / np.where(known, totals, 1)[..., None]
    return weights


def _blocks(weights: Array, shift: Array) -> tuple[Array, Array, Array]:
    """One slice's weights (X, N, TAPS), which say where inputs go, as the blocks that each output gathers.

    Returns the number of blocks of each output voxel, each block's first input, and the blocks' weights, flat.
    """
    fast, lines = shift.shape
    column, y = np.indices((fast, lines, 1), sparse=True)[:2]
    blocks_per_line = -(-lines // BLOCK)
    target = (y + np.floor(-shift).astype(int)[..., None] + TAPS) % lines
    used = weights > 0
    output = column * lines + target
    keys, block = np.unique((output * blocks_per_line + y // BLOCK)[used], return_inverse=True)
    tap = np.broadcast_to(y % BLOCK, used.shape)[used]
    table = np.bincount(block * BLOCK + tap, weights[used], keys.size * BLOCK).astype(np.float32)
    return np.bincount(keys // blocks_per_line, minlength=fast * lines), keys % blocks_per_line * BLOCK, table


def spreading_operator(shift: Array, axis: int, kernel: Array | None = None) -> SparseOperator:
    """From shift(y) (i, j, k) in voxels: B-splines, or the measured `kernel` (i, j, k, 6) wherever it is not zero."""
    shift = columns(shift, axis)
    slices = []
    for index, plane in enumerate(shift):
        weights = spline_weights(plane)
        if kernel is not None:
            weights = _with_kernel(weights, np.moveaxis(columns(kernel, axis)[:, index], 0, -1))
        slices.append(_blocks(weights, plane))
    counts, starts, table = (np.concatenate(parts) for parts in zip(*slices, strict=True))
    first = np.concatenate([[0], np.cumsum(counts)]).astype(np.uint32)
    rows = np.arange(starts.size, dtype=np.uint32)
    gains = np.ones(shift.shape, np.float32)
    return SparseOperator(axis, Blocks(first, starts.astype(np.uint16), rows, table.reshape(-1, BLOCK), gains))
