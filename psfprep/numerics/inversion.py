"""Carrying maps from distorted (y) to true (s) coordinates. Shifts are y - s, in voxels."""

import numpy as np

from psfprep.numerics.arrays import TINY, Array
from psfprep.numerics.columnwise import jacobian, pull, push


def scatter_shift(shift: Array, weights: Array, axis: int) -> tuple[Array, Array]:
    """shift(y), with its weights, set down at the true positions that it names: shift(s) and its weights."""
    total = push(weights, -shift, axis)
    return push(weights * shift, -shift, axis) / np.maximum(total, TINY), total


def undistort(image: Array, shift: Array, axis: int) -> Array:
    """A distorted image put back by shift(s), its intensity scaled."""
    return pull(image, shift, axis) * np.abs(jacobian(shift, axis))
