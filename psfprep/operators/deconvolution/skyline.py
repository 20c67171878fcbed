"""Ridge regression for one column whose imaging matrix is a band that bends with the field, and wraps round.

Complex numbers lie in two planes, real and imaginary. The normal matrix is stored by its skyline: each row from its
first entry that is not zero, a shape that Cholesky's factor shares.
"""

from typing import Any

import numpy as np

from psfprep.numerics.arrays import Array
from psfprep.runtime.compiled import SCRATCH, compiled, inlined
from psfprep.runtime.lanes import WIDE, leading, load_wide, store, summed, zeros

# A factored column is one float32 array: these four rows of N whole numbers, then the two planes of its values.
START, IMAGE_END, FIRST, ORIGIN, HEADER_ROWS = range(5)
NEGLIGIBLE = 1e-9  # the rows that wrap round die away, and arithmetic on subnormal numbers is slow
LINE = 2 * WIDE  # values of `solve`'s data for one voxel


@inlined
def _dot(values: Array, plane: int, a: int, b: int, count: int) -> tuple[Any, Any]:
    """Lanes that add up to the sum of values[a + n] conj(values[b + n]). Imaginary parts lie `plane` further on."""
    real = imag = zeros()
    for n in range(0, count, WIDE):
        p, q = leading(load_wide(values, a + n), count - n), leading(load_wide(values, plane + a + n), count - n)
        x, y = load_wide(values, b + n), load_wide(values, plane + b + n)
        real = real + p * x + q * y
        imag = imag + q * x - p * y
    return real, imag


@inlined
def _skyline(starts: Array, widths: Array, first: Array) -> None:
    """For each voxel, the `first` whose image overlaps its own. The penalty couples neighbours, and the two ends."""
    lines = starts.size
    first[:] = 0
    for row in range(1, lines - 1):
        found = np.int32(row - 1)
        for other in range(row):
            gap = np.int32(starts[row] - starts[other])
            gap = np.int32(gap + lines) if gap < 0 else gap
            overlaps = (gap < widths[other]) | (np.int32(lines - gap) < widths[row])
            found = min(found, np.int32(other) if overlaps else found)
        first[row] = found


@inlined
def _factor(
    starts: Array, widths: Array, images: Array, column: Array, diagonal: float, neighbour: float, rows: Array
) -> int:
    """Returns how much of `column` it has filled."""
    lines = starts.size
    # The second and third are where each image begins in a plane, and where entry 0 of each factor's row would lie.
    first, begins, origins, active = rows[0], rows[1], rows[2], rows[3]
    _skyline(starts, widths, first)
    used = 0
    for row in range(lines):
        begins[row] = used
        used += widths[row]
    for row in range(lines):
        origins[row] = used - first[row]
        used += row - first[row] + 1
    plane = used + WIDE
    size = HEADER_ROWS * lines + 2 * plane
    column[:size] = 0
    values = column[HEADER_ROWS * lines :]
    for row in range(lines):
        column[START * lines + row], column[IMAGE_END * lines + row] = starts[row], begins[row] + widths[row]
        column[FIRST * lines + row], column[ORIGIN * lines + row] = first[row], origins[row]
        for n in range(widths[row]):
            values[begins[row] + n], values[plane + begins[row] + n] = images[0, row, n], images[1, row, n]
    # Column by column: the rows that reach a column do not wait for each other, so the processor overlaps them.
    for other in range(lines):
        count = 0
        for row in range(other, lines):
            active[count] = row
            count += first[row] <= other
        for row in active[:count]:
            gap = starts[row] - starts[other]
            gap += lines * (gap < 0)
            ahead = _dot(values, plane, begins[other] + gap, begins[row], min(widths[other] - gap, widths[row]))
            overlap = min(widths[row] - lines + gap, widths[other])
            behind = _dot(values, plane, begins[other], begins[row] + lines - gap, overlap)
            low = max(first[row], first[other])
            known = _dot(values, plane, origins[row] + low, origins[other] + low, other - low)
            real, imag = summed(ahead[0] + behind[0] - known[0]), summed(ahead[1] + behind[1] - known[1])
            at = origins[row] + other
            if row == other:
                if real + diagonal <= 0:
                    return 0
                values[at] = 1 / np.sqrt(real + diagonal)  # kept as its inverse
            else:
                real += np.float32(neighbour if row - other == 1 or row - other == lines - 1 else 0)
                scale = values[origins[other] + other] * np.float32(abs(real) + abs(imag) > NEGLIGIBLE)
                values[at], values[plane + at] = real * scale, imag * scale
    return size


@compiled(
    starts="indices int32[c, n]",
    widths="indices int32[c, n]",
    images="float32[c, 2, n, n]",
    columns=f"out float32[c, 3 * n * n + 5 * n + {2 * WIDE}]",
    sizes="out int64[c]",
    rows="scratch int64[4, n]",
)
def _factor_columns(
    starts: Array,
    widths: Array,
    images: Array,
    columns: Array,
    sizes: Array,
    diagonal: float,
    neighbour: float,
    rows: Array = SCRATCH,
) -> None:
    for number in range(sizes.size):
        own = columns[number]
        sizes[number] = _factor(starts[number], widths[number], images[number], own, diagonal, neighbour, rows)


def factored(starts: Array, widths: Array, images: Array, diagonal: float, neighbour: float) -> list[Array]:
    """For each column, its imaging matrix A and the Cholesky factor of A^H A + a periodic tridiagonal penalty.

    The image of voxel s of column c begins at `starts[c, s]`, from 0 to N - 1. It is at most N long, and is
    `images[c, :, s, : widths[c, s]]`. A column that has no such factor is empty.
    """
    count, lines = starts.shape
    fullest = lines * lines + lines * (lines + 1) // 2 + WIDE  # of a plane
    columns, sizes = np.empty((count, HEADER_ROWS * lines + 2 * fullest), np.float32), np.empty(count, np.int64)
    _factor_columns(starts, widths, images, columns, sizes, diagonal, neighbour)
    return [column[:size].copy() for column, size in zip(columns, sizes, strict=True)]


@inlined
def _times(a: float, b: float, data: Array, line: int) -> tuple[Any, Any]:
    """(a + ib) x one voxel's values."""
    x, y = load_wide(data, LINE * line), load_wide(data, LINE * line + WIDE)
    return x * a - y * b, y * a + x * b


@inlined
def solve(column: Array, data: Array, out: Array) -> None:
    """out = (A^H A + penalty)^-1 A^H data, for a `factored` column. Both are (N, 2, WIDE): that many volumes."""
    lines = len(data)
    values = column[HEADER_ROWS * lines :]
    plane = values.size // 2
    for row in range(lines):
        real = imag = zeros() + np.float32(NEGLIGIBLE**2)
        line = int(column[START * lines + row])
        for at in range(int(column[IMAGE_END * lines + row - 1]) if row else 0, int(column[IMAGE_END * lines + row])):
            x, y = _times(values[at], -values[plane + at], data, line)
            real, imag = real + x, imag + y
            line = line + 1 if line + 1 < lines else 0
        origin = int(column[ORIGIN * lines + row])
        for other in range(int(column[FIRST * lines + row]), row):
            x, y = _times(values[origin + other], values[plane + origin + other], out, other)
            real, imag = real - x, imag - y
        store(out, LINE * row, real * values[origin + row])
        store(out, LINE * row + WIDE, imag * values[origin + row])
    for row in range(lines - 1, -1, -1):
        origin = int(column[ORIGIN * lines + row])
        real, imag = _times(values[origin + row], values[plane + origin + row], out, row)  # the diagonal is real
        store(out, LINE * row, real)
        store(out, LINE * row + WIDE, imag)
        for other in range(int(column[FIRST * lines + row]), row):
            a, b = values[origin + other], values[plane + origin + other]
            store(out, LINE * other, load_wide(out, LINE * other) - real * a - imag * b)
            store(out, LINE * other + WIDE, load_wide(out, LINE * other + WIDE) - imag * a + real * b)
