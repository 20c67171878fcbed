"""Carrying maps between distorted (y) and true (s) positions along a periodic axis. Shifts are y - s, in voxels."""

import numpy as np

from psfprep.numerics.arrays import TINY, Array, slope
from psfprep.numerics.sampling import sample


def pull(volume: Array, shift: Array, axis: int) -> Array:
    """The value of `volume` at each index plus its shift."""
    points = np.indices(shift.shape, np.float32)
    points[axis] += shift
    return sample(volume, points, periodic=axis)


def push(volume: Array, shift: Array, axis: int) -> Array:
    """Each value of `volume` moved by its shift and summed where it lands: the transpose of `pull`."""
    index: list[Array] = list(np.indices(shift.shape, np.int32, sparse=True))
    below, share = np.divmod(shift + index[axis].astype(np.float32), 1)
    total = np.zeros(shift.size)
    for step, weight in enumerate((1 - share, share)):
        index[axis] = below.astype(np.int32) + step
        landing = np.ravel_multi_index(tuple(index), shift.shape, "wrap")
        total += np.bincount(landing.ravel(), (volume * weight).ravel(), shift.size)
    return total.reshape(shift.shape).astype(np.float32)


def jacobian(shift: Array, axis: int) -> Array:
    """dy/ds: above 1 where the image is stretched, under 1 where compressed, negative where folded."""
    return 1 + slope(shift, axis)


def invert(shift: Array, axis: int) -> Array:
    """shift(y) from shift(s), both meaning y - s. Where the image folds, the sources are put in order."""
    lines = shift.shape[axis]
    index = np.arange(lines, dtype=np.float32)
    arrivals = np.sort(np.moveaxis(shift, axis, -1) + index, axis=-1)
    result = [np.interp(index, row, row - index) for row in arrivals.reshape(-1, lines)]
    return np.moveaxis(np.array(result, np.float32).reshape(arrivals.shape), -1, axis)


def scatter_shift(shift: Array, weights: Array, axis: int) -> tuple[Array, Array]:
    """shift(y), with its weights, set down at the true positions that it names: shift(s) and its weights."""
    total = push(weights, -shift, axis)
    return push(weights * shift, -shift, axis) / np.maximum(total, TINY), total


def undistort(image: Array, shift: Array, axis: int) -> Array:
    """A distorted image put back by shift(s), its intensity scaled."""
    return pull(image, shift, axis) * np.abs(jacobian(shift, axis))
