"""The compiled loops of conjugate gradients on a volume.

Rows are read WIDE voxels at a time, and a little beyond their ends, where the weights are zero. Volumes that are so
read or written must come from `with_margins`.
"""

import numpy as np

from psfprep.numerics.arrays import Array
from psfprep.runtime.compiled import compiled
from psfprep.runtime.lanes import WIDE, leading, load_wide, store, summed, zeros

PARTIAL_SUM = 256 * WIDE  # values that are added up in single precision


def with_margins(values: Array) -> Array:
    """A float32 copy in C order, with zeros before and after it in memory."""
    copy = np.zeros(values.size + 3 * WIDE, np.float32)[WIDE : -2 * WIDE].reshape(values.shape)
    copy[:] = values
    return copy


@compiled
def multiply(x: Array, diagonal: Array, upper: Array, bands: Array, out: Array) -> float:
    """out = A x. Returns x . A x. `bands` (3, 5, longest axis + WIDE) couple each voxel with four along each axis."""
    rows, cols, n = x.shape
    span = bands.shape[2]
    energy = 0.0
    for i in range(rows):
        a0, a1, a3, a4 = bands[0, 0, i], bands[0, 1, i], bands[0, 3, i], bands[0, 4, i]
        i0, i1 = -min(i, 2) * cols * n, -min(i, 1) * cols * n
        i3, i4 = min(rows - 1 - i, 1) * cols * n, min(rows - 1 - i, 2) * cols * n
        total = zeros()
        for j in range(cols):
            b0, b1, b3, b4 = bands[1, 0, j], bands[1, 1, j], bands[1, 3, j], bands[1, 4, j]
            j0, j1, j3, j4 = -min(j, 2) * n, -min(j, 1) * n, min(cols - 1 - j, 1) * n, min(cols - 1 - j, 2) * n
            for k in range(0, n, WIDE):
                at = (i * cols + j) * n + k
                own = load_wide(x, at)
                value = own * load_wide(diagonal, at)
                value = value + load_wide(x, at + i0) * a0 + load_wide(x, at + i1) * a1
                value = value + load_wide(x, at + i3) * a3 + load_wide(x, at + i4) * a4
                value = value + load_wide(x, at + j0) * b0 + load_wide(x, at + j1) * b1
                value = value + load_wide(x, at + j3) * b3 + load_wide(x, at + j4) * b4
                value = value + load_wide(x, at - 2) * load_wide(bands, 10 * span + k)
                value = value + load_wide(x, at - 1) * (load_wide(bands, 11 * span + k) + load_wide(upper, at - 1))
                value = value + load_wide(x, at + 1) * (load_wide(bands, 13 * span + k) + load_wide(upper, at))
                value = value + load_wide(x, at + 2) * load_wide(bands, 14 * span + k)
                store(out, at, value)  # what runs into the next row is overwritten with it
                total = total + leading(value * own, n - k)
        energy += summed(total)
    return energy


@compiled
def add_local(x: Array, bending: Array, harmonic: Array, scales: Array, out: Array) -> float:
    """out += P x, where x . P x sums `bending` x squared second differences and `harmonic` x the squared Laplacian.

    Voxels on the faces of the grid lack a second difference, and must have no `harmonic` weight. Returns x . P x.
    """
    rows, cols, n = x.shape
    width = n + 2 * WIDE
    plane = (cols + 2) * width
    # The weighted second differences along each axis, of the last three planes, with zeros all round.
    bends = np.zeros(9 * plane, np.float32)
    inner = np.zeros(width, np.float32)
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
        for j in range(cols if i else 0):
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


@compiled
def add_crossed(x: Array, crossed: Array, out: Array) -> float:
    """out += C x, where C (3, ...) couples each voxel with three of the next row. Returns x . C x."""
    rows, cols, n = x.shape
    energy = 0.0
    for i in range(rows):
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


@compiled
def advance(
    x: Array, residual: Array, direction: Array, product: Array, inverse: Array, step: float, size: float
) -> float:
    """One update of preconditioned conjugate gradients. Returns the new size of the residual."""
    new_size = 0.0
    for start in range(0, x.size, PARTIAL_SUM):
        total = zeros()
        for at in range(start, min(start + PARTIAL_SUM, x.size), WIDE):
            left = load_wide(residual, at) - load_wide(product, at) * step
            store(residual, at, left)
            total = total + left * left * load_wide(inverse, at)
        new_size += summed(total)
    for at in range(0, x.size, WIDE):
        last = load_wide(direction, at)
        store(x, at, load_wide(x, at) + last * step)
        store(direction, at, load_wide(residual, at) * load_wide(inverse, at) + last * (new_size / size))
    return new_size
