"""Cubic B-splines: a volume read between its voxels (Unser 1999), and a smooth field on a coarse lattice of knots."""

from collections.abc import Sequence

import numpy as np

from psfprep.model.arrays import Array, Shape
from psfprep.model.compiled import compiled
from psfprep.model.taps import weighted_cube

POLE = np.sqrt(3) - 2  # of the filter that makes cubic B-splines interpolate
MARGIN = 6  # voxels round a volume, over which that filter forgets the ends to 0.04%
EXTRA_KNOTS = 3  # more than intervals


@compiled
def _filter_rows(values: Array) -> None:
    """In place along the middle axis of (before, N, after), up to a factor. The innermost loop is vectorised."""
    pole = np.float32(POLE)
    level = np.float32(1 / (1 - POLE))  # the filter's answer to a constant
    for block in values:
        block[0] *= level
        for n in range(1, len(block)):
            row, last = block[n], block[n - 1]
            for m in range(row.size):
                row[m] += pole * last[m]
        block[-1] *= level
        for n in range(len(block) - 2, -1, -1):
            row, last = block[n], block[n + 1]
            for m in range(row.size):
                row[m] += pole * last[m]


@compiled
def _filter(values: Array) -> None:
    planes, rows, length = values.shape
    _filter_rows(values.reshape(1, planes, rows * length))
    _filter_rows(values)
    turned = np.empty((1, length, rows), np.float32)
    gain = np.float32((1 - POLE) ** 6)
    for plane in values:
        for a in range(rows):
            for b in range(length):
                turned[0, b, a] = plane[a, b]
        _filter_rows(turned)
        for a in range(rows):
            for b in range(length):
                plane[a, b] = gain * turned[0, b, a]


@compiled
def _weights(positions: Array, length: int, periodic: bool, stride: int, starts: Array, weights: Array) -> None:
    """For one axis: adds each first tap's offset to `starts` (M,), and fills `weights` (4, M)."""
    size = np.float32(length)
    sixth = np.float32(1 / 6)
    one = np.float32(1)
    for m in range(positions.size):
        x = positions[m]
        x = x - size * np.floor(x / size) if periodic else x
        x = min(max(x, np.float32(0)), size if periodic else size - one)
        whole = np.floor(x)
        t = x - whole
        s = one - t
        starts[m] += (np.int32(whole) + np.int32(MARGIN - 1)) * np.int32(stride)
        weights[0, m] = sixth * s * s * s
        weights[1, m] = np.float32(2 / 3) - t * t * (one - np.float32(0.5) * t)
        weights[2, m] = np.float32(2 / 3) - s * s * (one - np.float32(0.5) * s)
        weights[3, m] = sixth * t * t * t


@compiled
def _read(coefficients: Array, points: Array, periodic: int, out: Array) -> None:
    """`coefficients` is (k, j, i) with its margins, and `points` (3, M) in the order i, j, k."""
    flat = coefficients.ravel()
    planes, rows, length = coefficients.shape
    strides = (1, length, length * rows)
    lengths = (length - 2 * MARGIN, rows - 2 * MARGIN, planes - 2 * MARGIN)
    chunk = 256
    starts = np.empty(chunk, np.int32)
    weights = np.empty((3, 4, chunk), np.float32)
    for first in range(0, out.size, chunk):
        count = min(chunk, out.size - first)
        starts[:] = 0
        for axis in range(3):
            own = points[axis, first : first + count]
            _weights(own, lengths[axis], axis == periodic, strides[axis], starts, weights[axis])
        for m in range(count):
            x, y, z = weights[0, :, m], weights[1, :, m], weights[2, :, m]
            own_weights = (x[0], x[1], x[2], x[3], y[0], y[1], y[2], y[3], z[0], z[1], z[2], z[3])
            out[first + m] = weighted_cube(flat, starts[m], (strides[1], strides[2]), own_weights)


def padded(volume: Array, periodic: int | None) -> Array:
    """With MARGIN voxels all round: the edge's values, or along the `periodic` axis those of the other end."""
    for axis in range(3):
        widths = [(MARGIN, MARGIN) if each == axis else (0, 0) for each in range(3)]
        volume = np.pad(volume, widths, "wrap" if axis == periodic else "edge")
    return volume


class Spline:
    """A real volume (i, j, k) that can be read anywhere. Beyond its faces it is level, or wraps along `periodic`."""

    def __init__(self, volume: Array, periodic: int | None = None) -> None:
        self.periodic = -1 if periodic is None else periodic
        self.coefficients = np.ascontiguousarray(padded(volume, periodic).T, np.float32)
        _filter(self.coefficients)

    def at(self, points: Array) -> Array:
        """Values (...) at index points (3, ...)."""
        out = np.empty(points.shape[1:], np.float32)
        flat = np.ascontiguousarray(points, np.float32).reshape(3, -1)
        _read(self.coefficients, flat, self.periodic, out.reshape(-1))
        return out


def knot_counts(shape: Shape, voxel: Array, spacing: float) -> Shape:
    """Of a lattice over a grid, whose knots are about `spacing` apart, in the unit of the `voxel` sizes."""
    return tuple(max(round(n * size / spacing), 1) + EXTRA_KNOTS for n, size in zip(shape, voxel, strict=True))


def knot_basis(positions: Array, length: int, knots: int) -> Array:
    """(P, knots): each knot's B-spline at `positions` (P,) along an axis of `length` voxels, which the knots span."""
    distance = np.abs((positions[:, None] + 0.5) / length * (knots - EXTRA_KNOTS) + 1 - np.arange(knots))
    return np.asarray((np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6, np.float32)


def grid_bases(shape: Shape, knots: Shape) -> list[Array]:
    return [knot_basis(np.arange(length), length, count) for length, count in zip(shape, knots, strict=True)]


def along_axes(matrices: Sequence[Array], values: Array) -> Array:
    """One matrix applied to each axis of a volume."""
    first, second, third = matrices
    rows, columns, length = values.shape
    result = (first @ values.reshape(rows, -1)).reshape(-1, length) @ third.T
    return np.asarray(second @ result.reshape(len(first), columns, len(third)))
