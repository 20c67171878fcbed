"""A smooth field as cubic B-splines on a coarse lattice of knots."""

from functools import lru_cache

import numpy as np

from psfprep.numerics.arrays import Array, Shape
from psfprep.numerics.kernels import b_spline

EXTRA_KNOTS = 3  # more than intervals


def knot_counts(shape: Shape, voxel: Array, spacing: float) -> Shape:
    """Of a lattice over a grid, whose knots are about `spacing` apart, in the unit of the `voxel` sizes."""
    return tuple(max(round(n * size / spacing), 1) + EXTRA_KNOTS for n, size in zip(shape, voxel, strict=True))


def knot_basis(positions: Array, length: int, knots: int) -> Array:
    """(P, knots): each knot's B-spline at `positions` (P,) along an axis of `length` voxels, which the knots span."""
    in_knots = (positions + 0.5) / length * (knots - EXTRA_KNOTS) + 1
    return b_spline(np.abs(in_knots[:, None] - np.arange(knots))).astype(np.float32)


@lru_cache(64)
def _axis_basis(length: int, knots: int) -> Array:
    return knot_basis(np.arange(length), length, knots)


def grid_bases(shape: Shape, knots: Shape) -> list[Array]:
    return [_axis_basis(*each) for each in zip(shape, knots, strict=True)]
