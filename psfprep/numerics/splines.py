"""A volume read between its voxels by cubic B-splines (Unser 1999)."""

from typing import Any

import numpy as np

from psfprep.numerics.arrays import Array, Shape
from psfprep.numerics.kernels import POLE
from psfprep.runtime.compiled import SCRATCH, compiled, inlined
from psfprep.runtime.lanes import four, load_eight, load_four, rising, store, summed

MARGIN = 6  # voxels round a volume, over which the filter that makes B-splines interpolate forgets the ends to 0.04%
CHUNK = 256  # points whose weights are found together
SPAN = CHUNK + 8  # with room to read eight from the last
LEAST_ABREAST = 3  # points: fewer are quicker one by one


@inlined
def _filter_rows(values: Array, start: int, rows: int, length: int) -> None:
    """In place across `rows` of a flat array, up to a factor. The loops along a row are vectorised."""
    pole = np.float32(POLE)
    level = np.float32(1 / (1 - POLE))  # the filter's answer to a constant
    for first, step in ((start, length), (start + (rows - 1) * length, -length)):
        row = values[first : first + length]
        for m in range(length):
            row[m] *= level
        for n in range(1, rows):
            last, row = row, values[first + n * step : first + n * step + length]
            for m in range(length):
                row[m] += pole * last[m]


@compiled(
    values="out float32[k, j, i]",
    flat="out float32[k * j * i]",
    turned="out float32[i, j]",
    turned_flat="out float32[i * j]",
)
def _filter(values: Array, flat: Array, turned: Array, turned_flat: Array) -> None:
    """`turned` is room for one plane, transposed. Each array comes with its flat view."""
    planes, rows, length = values.shape
    origin = planes - planes  # as a constant, it would have the filter compiled twice
    _filter_rows(flat, origin, planes, rows * length)
    gain = np.float32((1 - POLE) ** 6)
    for plane in range(planes):
        _filter_rows(flat, plane * rows * length, rows, length)
        for a in range(rows):
            for b in range(length):
                turned[b, a] = values[plane, a, b]
        _filter_rows(turned_flat, origin, length, rows)
        for a in range(rows):
            for b in range(length):
                values[plane, a, b] = gain * turned[b, a]


@inlined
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


@inlined
def _across_rows(values: Array, at: int, stride: int, weights: tuple[float, ...]) -> Any:
    near = load_four(values, at) * weights[0] + load_four(values, at + stride) * weights[1]
    return near + load_four(values, at + 2 * stride) * weights[2] + load_four(values, at + 3 * stride) * weights[3]


@inlined
def _at_one(values: Array, at: int, strides: Shape, weights: Array, m: int) -> Any:
    """The value at point `m`, whose first tap is `at`."""
    along_j = weights[1, 0, m], weights[1, 1, m], weights[1, 2, m], weights[1, 3, m]
    row = _across_rows(values, at, strides[1], along_j) * weights[2, 0, m]
    for k in range(1, 4):
        row = row + _across_rows(values, at + k * strides[2], strides[1], along_j) * weights[2, k, m]
    return summed(row * four(weights[0, 0, m], weights[0, 1, m], weights[0, 2, m], weights[0, 3, m]))


@inlined
def _taps(weights: Array, axis: int, m: int) -> Any:
    """The four weights along an axis, each for eight points from `m` on."""
    at = axis * 4 * SPAN + m
    return (
        load_eight(weights, at),
        load_eight(weights, at + SPAN),
        load_eight(weights, at + 2 * SPAN),
        load_eight(weights, at + 3 * SPAN),
    )


@inlined
def _along_row(values: Array, at: int, i: Any) -> Any:
    near = load_eight(values, at) * i[0] + load_eight(values, at + 1) * i[1]
    return near + load_eight(values, at + 2) * i[2] + load_eight(values, at + 3) * i[3]


@inlined
def _in_plane(values: Array, at: int, stride: int, i: Any, j: Any) -> Any:
    near = _along_row(values, at, i) * j[0] + _along_row(values, at + stride, i) * j[1]
    return near + _along_row(values, at + 2 * stride, i) * j[2] + _along_row(values, at + 3 * stride, i) * j[3]


@inlined
def _at_eight(values: Array, at: int, strides: Shape, weights: Array, m: int) -> Any:
    """The values at eight points from `m` on, as far as each lies one voxel along i from the last."""
    i, j, k = _taps(weights, 0, m), _taps(weights, 1, m), _taps(weights, 2, m)
    total = _in_plane(values, at, strides[1], i, j) * k[0]
    for tap in range(1, 4):
        total = total + _in_plane(values, at + tap * strides[2], strides[1], i, j) * k[tap]
    return total


@compiled(
    coefficients="float32[k + 13, j + 13, i + 13]",
    points="positions float32[3, m]",
    out="out float32[m]",
    starts=f"scratch int32[{SPAN}]",
    weights=f"scratch float32[3, 4, {SPAN}]",
    found=f"scratch float32[{SPAN}]",
)
def _read(
    coefficients: Array,
    points: Array,
    out: Array,
    periodic: int,
    starts: Array = SCRATCH,
    weights: Array = SCRATCH,
    found: Array = SCRATCH,
) -> None:
    """`coefficients` has a MARGIN round at least one voxel, and `points` are in the order i, j, k.

    The points of a grid that has hardly turned follow each other voxel by voxel, and are then read side by side.
    """
    planes, rows, length = coefficients.shape
    strides = (1, length, length * rows)
    lengths = (length - 2 * MARGIN, rows - 2 * MARGIN, planes - 2 * MARGIN)
    weights[:] = 0
    for first in range(0, out.size, CHUNK):
        count = min(CHUNK, out.size - first)
        for m in range(SPAN):
            starts[m] = 0
        for axis in range(3):
            own = points[axis, first : first + count]
            _weights(own, lengths[axis], axis == periodic, strides[axis], starts, weights[axis])
        m = 0
        while m < count:
            at, abreast = int(starts[m]), rising(starts, m)
            if abreast < LEAST_ABREAST:
                found[m], abreast = _at_one(coefficients, at, strides, weights, m), 1
            else:
                store(found, m, _at_eight(coefficients, at, strides, weights, m))  # the rest is overwritten
            m += abreast
        result = out[first : first + count]
        for m in range(count):
            result[m] = found[m]


def padded(volume: Array, periodic: int | None) -> Array:
    """With MARGIN voxels all round: the edge's values, or along the `periodic` axis those of the other end."""
    result = np.empty(np.add(volume.shape, 2 * MARGIN), volume.dtype, order="F")
    result[MARGIN:-MARGIN, MARGIN:-MARGIN, MARGIN:-MARGIN] = volume
    for axis, length in enumerate(volume.shape):
        planes = result.swapaxes(0, axis)
        inner = planes[MARGIN:-MARGIN]
        if axis == periodic:
            planes[:MARGIN], planes[-MARGIN:] = (inner[np.arange(a, a + MARGIN) % length] for a in (-MARGIN, 0))
        else:
            planes[:MARGIN], planes[-MARGIN:] = inner[0].copy("K"), inner[-1].copy("K")
    return result


class Spline:
    """A real volume (i, j, k) that can be read anywhere. Beyond its faces it is level, or wraps along `periodic`."""

    def __init__(self, volume: Array, periodic: int | None = None) -> None:
        self.periodic = -1 if periodic is None else periodic
        self.coefficients = np.ascontiguousarray(padded(volume, periodic).T, np.float32)
        turned = np.empty(self.coefficients.shape[:0:-1], np.float32)
        _filter(self.coefficients, self.coefficients.ravel(), turned, turned.ravel())

    def at(self, points: Array) -> Array:
        """Values (...) at index points (3, ...)."""
        out = np.empty(points.shape[1:], np.float32)
        flat = np.ascontiguousarray(points, np.float32).reshape(3, -1)
        _read(self.coefficients, flat, out.reshape(-1), self.periodic)
        return out
