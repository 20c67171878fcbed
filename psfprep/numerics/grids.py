"""Volumes from one grid to another."""

import numpy as np

from psfprep.numerics import kernels
from psfprep.numerics.arrays import Array, Shape
from psfprep.numerics.geometry import grid_points, same_grid
from psfprep.numerics.sampling import sample

OVERLAP_POINTS = 16  # along each axis


def regrid(volume: Array, affine: Array, shape: Shape, target: Array, interpolation: str = "cubic") -> Array:
    """`volume` on the grid (`shape`, `target`), its edge values continued outwards."""
    if same_grid(volume.shape, affine, shape, target):
        return volume
    points = grid_points(shape, np.linalg.solve(affine, target))
    return sample(volume, points, interpolation)


def within(points: Array, shape: Shape, margin: float = 0.5) -> Array:
    """Which index points (3, ...) lie no more than `margin` voxels beyond the outermost voxel centres."""
    inside = np.ones(points.shape[1:], bool)
    for position, length in zip(points, shape, strict=False):
        inside &= position >= -margin
        inside &= position <= length - 1 + margin
    return inside


def overlap(shape: Shape, affine: Array, other_shape: Shape, other_affine: Array) -> float:
    """The share of one grid's field of view that lies in another's."""
    coarse = (OVERLAP_POINTS,) * 3
    to_other = np.linalg.solve(other_affine, resized_affine(affine, shape, coarse))
    return float(within(grid_points(coarse, to_other), other_shape, 1.0).mean())


def resize(volume: Array, shape: Shape) -> Array:
    """The same field of view with another number of voxels; averaged going down, interpolated going up."""
    for axis, (old, new) in enumerate(zip(volume.shape, shape, strict=True)):
        if old != new:
            centres = (np.arange(new) + 0.5) * old / new - 0.5
            weights = kernels.linear(np.abs(centres[:, None] - np.arange(old)) / max(old / new, 1))
            weights = (weights / weights.sum(1, keepdims=True)).astype(np.float32)
            volume = np.moveaxis(np.tensordot(weights, volume, (1, axis)), 0, axis)
    return np.ascontiguousarray(volume, np.float32)


def resized_affine(affine: Array, old: Shape, new: Shape) -> Array:
    ratio = np.divide(old, new)
    step = np.diag([*ratio, 1.0])
    step[:3, 3] = (ratio - 1) / 2
    return affine @ step


def coarser_shape(shape: Shape, spacing: Array, size: float) -> Shape:
    """The shape whose voxels are about `size` wide, never finer than now nor under four along an axis."""
    return tuple(min(n, max(4, round(n * h / size))) for n, h in zip(shape, spacing, strict=True))
