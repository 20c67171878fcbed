"""What a PSF scan shows round the brain: fat, and a rim beyond which nothing is measured.

Volumes are (slices, X, N), and shifts are in voxels.
"""

import numpy as np
import scipy

from psfprep.numerics.arrays import Array, bright_level

FAT_OFFSET = 170  # Hz from the brain's field, at least: fat lies 217 Hz off at 1.5 T, and more at higher fields
FAT_BRIGHTNESS = 0.6  # of tissue's, at most
CONTINUOUS = 1.5  # voxels between neighbours' shifts
SLICES_AT_ONCE = 6


def _pieces(shift: Array, mask: Array) -> Array:
    """The number of the piece to which each voxel of the mask belongs. A jump in the shift parts two pieces."""
    index = np.cumsum(mask).reshape(mask.shape) - 1
    starts, ends = [], []
    for axis in range(3):
        numbers, values, inside = (np.moveaxis(each, axis, 0) for each in (index, shift, mask))
        linked = inside[1:] & inside[:-1] & (np.abs(np.diff(values, axis=0)) < CONTINUOUS)
        starts.append(numbers[:-1][linked])
        ends.append(numbers[1:][linked])
    edges = np.concatenate(starts), np.concatenate(ends)
    graph = scipy.sparse.coo_array((np.ones(edges[0].size, bool), edges), (int(mask.sum()),) * 2)
    return np.asarray(scipy.sparse.csgraph.connected_components(graph, directed=False)[1])


def find_fat(shift: Array, image: Array, mask: Array, voxels_per_hz: float) -> Array:
    """Residual fat is a dim piece, far off in frequency, that does not continue the water's field."""
    fat = np.zeros(mask.shape, bool)
    if mask.any():
        pieces = _pieces(shift, mask)
        sizes = np.bincount(pieces)
        offset = np.bincount(pieces, shift[mask]) / sizes - np.median(shift[mask])
        dim = np.bincount(pieces, image[mask]) / sizes < FAT_BRIGHTNESS * bright_level(image)
        fat[mask] = (dim & (np.abs(offset / voxels_per_hz) > FAT_OFFSET))[pieces]
    return fat


def unfolded_outside(shift: Array, measured: Array) -> Array:
    """shift(s), with each unmeasured stretch of a column kept in order between the measured voxels at its ends.

    An extrapolation that folds back, or runs on round the field of view, would show the same tissue twice.
    """
    starts = range(0, len(shift), SLICES_AT_ONCE)
    return np.concatenate([_unfolded(*(each[k : k + SLICES_AT_ONCE] for each in (shift, measured))) for k in starts])


def _unfolded(shift: Array, measured: Array) -> Array:
    lines = shift.shape[-1]
    index = np.arange(3 * lines, dtype=np.float32)  # three periods, so that the middle one has both neighbours
    arrival, known = np.tile(shift, 3) + index, np.tile(measured, 3)
    before = np.maximum.accumulate(np.where(known, index, 0), -1).astype(int)
    after = np.minimum.accumulate(np.where(known, index, index[-1])[..., ::-1], -1)[..., ::-1].astype(int)
    low, high = (np.take_along_axis(arrival, ends, -1) for ends in (before, after))
    clipped = np.clip(arrival, low, high)
    # Along the first axis, each step of the loop takes one row of memory.
    fixed, measurement = (np.ascontiguousarray(each.T) for each in (known, arrival))
    rising, falling = (clipped.T.copy() for _ in range(2))
    for s in range(1, 3 * lines):
        rising[s] = np.where(fixed[s], measurement[s], np.maximum(rising[s], rising[s - 1]))
        r = -1 - s
        falling[r] = np.where(fixed[r], measurement[r], np.minimum(falling[r], falling[r + 1]))
    # Each end's own ordering holds near it.
    share = (index - before) / np.maximum(after - before, 1)
    ordered = (1 - share) * rising.T + share * falling.T - index
    free = ~known & (high >= low) & measured.any(-1, keepdims=True)
    return np.where(free, ordered, arrival - index)[..., lines : 2 * lines].astype(np.float32)
