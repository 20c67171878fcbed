"""The compiled loops of conjugate gradients on a volume.

Rows are read WIDE voxels at a time, and a little beyond their ends, where the weights are zero. Volumes that are so
read or written must come from `with_margins`. Sums are taken over the planes from `first` to before `end`.
"""

import math
from typing import Any

import numpy as np

from psfprep.numerics.arrays import Array, Shape
from psfprep.runtime.array_checks import PADDING
from psfprep.runtime.compiled import SCRATCH, compiled, inlined
from psfprep.runtime.lanes import WIDE, leading, load_wide, store, summed, zeros

PARTIAL_SUM = 256 * WIDE  # values that are added up in single precision
IN, OUT = "padded float32[i, j, k]", "out padded float32[i, j, k]"
NEIGHBOURS = (-2, -1, 1, 2)  # voxels away along an axis, each with a band
BEHIND_TWO, BEHIND, AHEAD, AHEAD_TWO = range(len(NEIGHBOURS))


def zeros_with_margins(shape: Shape) -> Array:
    size = math.prod(shape)
    return np.zeros(size + PADDING, np.float32)[WIDE : WIDE + size].reshape(shape)


def with_margins(values: Array) -> Array:
    """A float32 copy in C order, with zeros before and after it in memory."""
    copy = zeros_with_margins(values.shape)
    copy[:] = values
    return copy


@inlined
def _stencil(bands: Array, axis: int, index: int, length: int, stride: int) -> Any:
    """The offset and the weight of each neighbour. One beyond the ends has no weight, and is read nearer by."""
    room = length - 1 - index
    return (
        (-min(index, 2) * stride, bands[axis, BEHIND_TWO, index]),
        (-min(index, 1) * stride, bands[axis, BEHIND, index]),
        (min(room, 1) * stride, bands[axis, AHEAD, index]),
        (min(room, 2) * stride, bands[axis, AHEAD_TWO, index]),
    )


@inlined
def _applied(stencil: Any, x: Array, at: int) -> Any:
    total = zeros()
    for offset, weight in stencil:
        total = total + load_wide(x, at + offset) * weight
    return total


@compiled(x=IN, diagonal=IN, upper=IN, bands="float32[3, 4, i + j + k + 16]", out=OUT)
def multiply(x: Array, diagonal: Array, upper: Array, bands: Array, out: Array, first: int, end: int) -> float:
    """out = A x. Returns x . A x. `bands` couple each voxel with its NEIGHBOURS along each axis."""
    rows, cols, n = x.shape
    span = bands.shape[2]
    last_axis = 2 * bands.shape[1] * span
    energy = 0.0
    for i in range(max(first, 0), min(end, rows)):
        total = zeros()
        along_i = _stencil(bands, 0, i, rows, cols * n)
        for j in range(cols):
            along_j = _stencil(bands, 1, j, cols, n)
            for k in range(0, n, WIDE):
                at, band = (i * cols + j) * n + k, last_axis + k
                own = load_wide(x, at)
                behind = load_wide(bands, band + BEHIND * span) + load_wide(upper, at - 1)
                ahead = load_wide(bands, band + AHEAD * span) + load_wide(upper, at)
                value = own * load_wide(diagonal, at) + _applied(along_i, x, at) + _applied(along_j, x, at)
                value = value + load_wide(x, at - 1) * behind + load_wide(x, at + 1) * ahead
                value = value + load_wide(x, at - 2) * load_wide(bands, band + BEHIND_TWO * span)
                value = value + load_wide(x, at + 2) * load_wide(bands, band + AHEAD_TWO * span)
                store(out, at, value)  # what runs into the next row is overwritten with it
                total = total + leading(value * own, n - k)
        energy += summed(total)
    return energy


@compiled(
    x=IN,
    bending=IN,
    harmonic=IN,
    scales="float32[3]",
    out=OUT,
    bends=f"scratch float32[9, j + 2, k + {2 * WIDE}]",
    inner=f"scratch float32[k + {2 * WIDE}]",
)
def add_local(
    x: Array,
    bending: Array,
    harmonic: Array,
    scales: Array,
    out: Array,
    first: int,
    end: int,
    bends: Array = SCRATCH,
    inner: Array = SCRATCH,
) -> float:
    """out += P x, where x . P x sums `bending` x squared second differences and `harmonic` x the squared Laplacian.

    Voxels on the faces of the grid lack a second difference, and must have no `harmonic` weight. Returns x . P x.
    """
    rows, cols, n = x.shape
    width = n + 2 * WIDE
    plane = (cols + 2) * width
    # The weighted second differences along each axis, of the last three planes, with zeros all round.
    bends[:] = 0
    inner[:] = 0
    for k in range(1, n - 1):
        inner[k] = scales[2]
    energy = 0.0
    for i in range(rows + 1):
        own = min(i, rows - 1)
        a = scales[0] * np.float32(0 < i < rows - 1)
        step = cols * n * (0 < i < rows - 1)
        newest, middle, oldest = i % 3 * 3 * plane, (i + 2) % 3 * 3 * plane, (i + 1) % 3 * 3 * plane
        total = zeros()
        for j in range(cols):
            b = scales[1] * np.float32(0 < j < cols - 1)
            across = n * (0 < j < cols - 1)
            for k in range(0, n, WIDE):
                at, held = (own * cols + j) * n + k, newest + (j + 1) * width + k + 1
                twice, c = load_wide(x, at) * 2, load_wide(inner, k)
                p = (load_wide(x, at - step) + load_wide(x, at + step) - twice) * a
                q = (load_wide(x, at - across) + load_wide(x, at + across) - twice) * b
                r = (load_wide(x, at - 1) + load_wide(x, at + 1) - twice) * c
                weight, shared = load_wide(bending, at), load_wide(harmonic, at) * (p + q + r)
                store(bends, held, (weight * p + shared) * a)
                store(bends, held + plane, (weight * q + shared) * b)
                store(bends, held + 2 * plane, (weight * r + shared) * c)
        for j in range(cols if max(first, 0) < i <= end else 0):
            for k in range(0, n, WIDE):
                at, place = ((i - 1) * cols + j) * n + k, (j + 1) * width + k + 1
                u, v, w = middle + place, middle + plane + place, middle + 2 * plane + place
                value = load_wide(bends, oldest + place) + load_wide(bends, newest + place)
                value = value + load_wide(bends, v - width) + load_wide(bends, v + width)
                value = value + load_wide(bends, w - 1) + load_wide(bends, w + 1)
                value = leading(value - (load_wide(bends, u) + load_wide(bends, v) + load_wide(bends, w)) * 2, n - k)
                store(out, at, load_wide(out, at) + value)
                total = total + value * load_wide(x, at)
        energy += summed(total)
    return energy


@compiled(x="float32[i, j, k]", crossed="float32[3, i, j, k]", out="out float32[i, j, k]")
def add_crossed(x: Array, crossed: Array, out: Array, first: int, end: int) -> float:
    """out += C x, where C (3, ...) couples each voxel with three of the next row. Returns x . C x."""
    rows, cols, n = x.shape
    energy = 0.0
    for i in range(max(first, 0), min(end, rows)):
        for j in range(cols - 1):
            total = np.float32(0)
            for k in range(n):
                out[i, j, k] += crossed[1, i, j, k] * x[i, j + 1, k]
                total += crossed[1, i, j, k] * x[i, j + 1, k] * x[i, j, k]
            for k in range(n):
                out[i, j + 1, k] += crossed[1, i, j, k] * x[i, j, k]
            for k in range(n - 1):
                out[i, j, k] += crossed[2, i, j, k] * x[i, j + 1, k + 1]
                out[i, j + 1, k] += crossed[0, i, j, k + 1] * x[i, j, k + 1]
                total += crossed[2, i, j, k] * x[i, j + 1, k + 1] * x[i, j, k]
            for k in range(n - 1):
                out[i, j + 1, k + 1] += crossed[2, i, j, k] * x[i, j, k]
                out[i, j, k + 1] += crossed[0, i, j, k + 1] * x[i, j + 1, k]
                total += crossed[0, i, j, k + 1] * x[i, j + 1, k] * x[i, j, k + 1]
            energy += 2 * float(total)
    return energy


@compiled(residual=OUT, product=IN, inverse=IN)
def advance(residual: Array, product: Array, inverse: Array, first: int, end: int, step: float) -> float:
    """Takes a `step` along the direction off the residual, and returns the size of what is left."""
    area = residual.shape[1] * residual.shape[2]
    stop = min(end * area, residual.size)
    size = 0.0
    for start in range(max(first, 0) * area, stop, PARTIAL_SUM):
        total = zeros()
        for at in range(start, min(start + PARTIAL_SUM, stop), WIDE):
            left = load_wide(residual, at) - load_wide(product, at) * step
            store(residual, at, left)
            total = total + leading(left * left, stop - at) * load_wide(inverse, at)
        size += summed(total)
    return size


@compiled(x=OUT, direction=OUT, residual=IN, inverse=IN)
def turn(x: Array, direction: Array, residual: Array, inverse: Array, step: float, memory: float) -> None:
    """Takes the `step`. The next direction is the preconditioned residual, plus `memory` times the last."""
    for at in range(0, x.size, WIDE):
        last = load_wide(direction, at)
        store(x, at, load_wide(x, at) + last * step)
        store(direction, at, load_wide(residual, at) * load_wide(inverse, at) + last * memory)
