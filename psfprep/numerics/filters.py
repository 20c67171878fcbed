"""Filters of volumes, several times as fast as SciPy's."""

from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np
import scipy

from psfprep.numerics.arrays import TINY, Array
from psfprep.numerics.geometry import voxel_sizes
from psfprep.numerics.separable import along_axes

BLUR_REACH = 4  # deviations


@lru_cache(64)
def _gaussian_matrix(length: int, width: float, mode: str, truncate: float) -> Array:
    identity = np.eye(length, dtype=np.float32)
    return scipy.ndimage.gaussian_filter1d(identity, width, 0, mode=mode, truncate=truncate) if width else identity


def gaussian(
    volume: Array, widths: Array | float, mode: str | Sequence[str] = "reflect", truncate: float = 4.0
) -> Array:
    """As `scipy.ndimage.gaussian_filter` for a real volume, by matrix products. `widths` are deviations in voxels."""
    each_axis = zip(volume.shape, np.broadcast_to(widths, 3).tolist(), np.broadcast_to(mode, 3).tolist(), strict=True)
    matrices = [_gaussian_matrix(*each, truncate) for each in each_axis]
    return along_axes(matrices[::-1], volume.T).T if volume.flags.f_contiguous else along_axes(matrices, volume)


def blur(volume: Array, affine: Array, millimetres: float) -> Array:
    """Gaussian smoothing with one standard deviation in all directions."""
    return gaussian(volume, millimetres / voxel_sizes(affine), "nearest", truncate=3)


@lru_cache(64)
def blur_matrix(length: int, width: float, count: int | None = None) -> Array:
    """(count, length): a Gaussian of `width` voxels' deviation, read at `count` places that span the same extent."""
    count = count or length
    centres = (np.arange(count) + 0.5) * length / count - 0.5
    distance = np.abs(centres[:, None] - np.arange(length))
    excess = (distance**2 - distance.min(1, keepdims=True) ** 2) / max(width, TINY) ** 2
    weights = np.exp(-excess / 2) * (excess < BLUR_REACH**2)
    return np.asarray(weights / weights.sum(1, keepdims=True), np.float32)


def neighbourhood(pick: np.ufunc, values: Array, reach: Sequence[int]) -> Array:
    """np.maximum or np.minimum over `reach` voxels to each side along each axis. Several times as fast as SciPy's."""
    for axis, steps in enumerate(reach):
        for _ in range(steps):
            source = np.moveaxis(values, axis, 0)
            values = values.copy("K")
            result = np.moveaxis(values, axis, 0)
            pick(source[1:], source[:-1], out=result[1:])
            pick(result[:-1], source[1:], out=result[:-1])
    return values


def _median_of_three(a: Array, b: Array, c: Array) -> Array:
    return np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))


def median_in_plane(volume: Array) -> Array:
    """Over 3 x 3 voxels of the last two axes. With each three sorted, three candidates are left for the median."""
    wide = np.pad(volume, ((0, 0), (1, 1), (1, 1)), "edge")
    rows = wide[:, :-2], wide[:, 1:-1], wide[:, 2:]
    ranked = reduce(np.minimum, rows), _median_of_three(*rows), reduce(np.maximum, rows)
    least, middle, largest = ((each[..., :-2], each[..., 1:-1], each[..., 2:]) for each in ranked)
    return _median_of_three(reduce(np.maximum, least), _median_of_three(*middle), reduce(np.minimum, largest))
