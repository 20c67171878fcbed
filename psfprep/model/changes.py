"""How the field differs in each volume from the run's static one."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array, Shape, slope
from psfprep.numerics.knots import grid_bases, knot_basis
from psfprep.numerics.sampling import sample
from psfprep.numerics.separable import along_axes
from psfprep.runtime.compiled import compiled

PLANE_TERMS = 3  # an offset and two gradients


def in_plane_axes(slice_axis: int) -> list[int]:
    return [axis for axis in range(3) if axis != slice_axis]


@compiled(
    terms="float32[s + 1, 3]",
    slices="positions float32[m]",
    first="float32[m]",
    second="float32[m]",
    out="out float32[m]",
)
def _planes_at(terms: Array, slices: Array, first: Array, second: Array, out: Array) -> None:
    last = len(terms) - 1
    for m in range(out.size):
        position = min(max(slices[m], np.float32(0)), np.float32(last))
        below = int(position)
        above = min(below + 1, last)
        low = terms[below, 0] + terms[below, 1] * first[m] + terms[below, 2] * second[m]
        high = terms[above, 0] + terms[above, 1] * first[m] + terms[above, 2] * second[m]
        out[m] = low + (position - np.float32(below)) * (high - low)


def planes_at(terms: Array, slice_axis: int, points: Array) -> Array:
    """Values (...) at index points (3, ...) of one plane a slice, linear between slices.

    `terms` (slices, 3) are each plane's value at index 0, and its change a voxel along the other two axes.
    """
    out = np.empty(points.shape[1:], np.float32)
    flat = np.ascontiguousarray(points, np.float32).reshape(3, -1)
    first, second = in_plane_axes(slice_axis)
    _planes_at(np.ascontiguousarray(terms, np.float32), flat[slice_axis], flat[first], flat[second], out.reshape(-1))
    return out


@lru_cache(16)
def _fitting(shape: Shape, knots: Shape) -> list[Array]:
    return [np.linalg.pinv(basis) for basis in grid_bases(shape, knots)]


def onto_lattice(field: Array, knots: Shape) -> Array:
    """The B-spline coefficients that fit a smooth volume best."""
    return along_axes(_fitting(field.shape, tuple(knots)), field)


@dataclass(frozen=True)
class FieldChanges:
    """In Hz. A few smooth modes move with the head, and a plane in each slice stays with the scanner."""

    modes: Array  # (K, a, b, c): B-spline coefficients on a lattice that spans the run's grid, in the reference pose
    weights: Array  # (T, K)
    planes: Array | None = None  # (T, slices, 3), for `planes_at`
    slice_axis: int = 2

    def in_head(self, index: int, shape: Shape) -> Array:
        """One volume's smooth change (i, j, k), in Fortran order as the volumes are."""
        coefficients = np.tensordot(self.weights[index], self.modes, 1).astype(np.float32)
        return along_axes(grid_bases(shape, coefficients.shape)[::-1], coefficients.T).T

    def slope_in_head(self, index: int, shape: Shape, step: Array) -> Array:
        """Its change (i, j, k) over a `step` (3,) in voxels."""
        coefficients = np.tensordot(self.weights[index], self.modes, 1).astype(np.float32)
        bases = grid_bases(shape, coefficients.shape)
        total = np.zeros(shape[::-1], np.float32)
        for axis, length in enumerate(step):
            own = [np.float32(length) * slope(basis, 0) if each == axis else basis for each, basis in enumerate(bases)]
            total += along_axes(own[::-1], coefficients.T)
        return total.T

    def at(self, index: int, points: Array, shape: Shape) -> Array:
        """The same at index points (3, M) alone."""
        coefficients = np.tensordot(self.weights[index], self.modes, 1)
        a, b, c = (knot_basis(*each) for each in zip(points, shape, coefficients.shape, strict=True))
        return np.asarray(np.einsum("mbc,mb,mc->m", np.tensordot(a, coefficients, 1), b, c))

    def in_scanner(self, index: int, points: Array) -> Array | float:
        """The rest of its change, at index points (3, ...) of that volume."""
        return 0.0 if self.planes is None else planes_at(self.planes[index], self.slice_axis, points)

    def slope_in_scanner(self, index: int, points: Array, axis: int) -> Array | float:
        """Of `in_scanner`, a voxel along an `axis` that lies in the slices."""
        if self.planes is None or axis == self.slice_axis:
            return 0.0
        terms = np.zeros_like(self.planes[index])
        terms[:, 0] = self.planes[index, :, 1 + in_plane_axes(self.slice_axis).index(axis)]
        return planes_at(terms, self.slice_axis, points)

    def seen_from(self, move: Array, shape: Shape) -> "FieldChanges":
        """For another reference pose, from which `move` (4, 4) leads to this one's indices."""
        points = geometry.grid_points(shape, move)
        bases = grid_bases(shape, self.modes.shape[1:])
        modes = [onto_lattice(sample(along_axes(bases, mode), points, "cubic"), mode.shape) for mode in self.modes]
        return replace(self, modes=np.array(modes, np.float32))
