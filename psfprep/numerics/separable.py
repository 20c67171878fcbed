"""One matrix applied to each axis of a volume, as in a blur or a lattice of knots. Such matrices are mostly zeros."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from psfprep.numerics.arrays import Array
from psfprep.runtime.compiled import SCRATCH, compiled, inlined
from psfprep.runtime.lanes import WIDE, load_wide, store, zeros

MOST_TAPS = 20  # in a matrix's mean row: with more, BLAS is quicker for all its products with zeros


@inlined
def _find_spans(matrix: Array, together: int, spans: Array) -> None:
    """The first column, and the one after the last, that are not zero in so many rows from each row on."""
    rows, columns = matrix.shape
    for first in range(0, rows, together):
        start, end = columns, 0
        for row in range(first, min(first + together, rows)):
            for column in range(columns):
                if matrix[row, column] != 0:
                    start, end = min(start, column), max(end, column + 1)
        spans[first, 0], spans[first, 1] = start, end


@inlined
def _mixed(values: Array, at: int, stride: int, weights: Array, row: int, span: Array) -> Any:
    """The sum of the `values` at every `stride` from `at` on, by a row of `weights`."""
    total = zeros()
    for tap in range(span[0], span[1]):
        total = total + load_wide(values, at + tap * stride) * weights[row, np.uint64(tap)]
    return total


@compiled(
    values="float32[i, j, k]",
    first="float32[a, i]",
    second="float32[b, j]",
    third="float32[c, k]",
    out="out float32[a, b, c]",
    spans="scratch int64[3, a + b + c, 2]",
    turned=f"scratch float32[k, c + {WIDE}]",
    plane=f"scratch float32[j * k + {WIDE}]",
    lines=f"scratch float32[b, k + {WIDE}]",
    line=f"scratch float32[c + {WIDE}]",
)
def _plane_by_plane(
    values: Array,
    first: Array,
    second: Array,
    third: Array,
    out: Array,
    spans: Array = SCRATCH,
    turned: Array = SCRATCH,
    plane: Array = SCRATCH,
    lines: Array = SCRATCH,
    line: Array = SCRATCH,
) -> None:
    """A plane of `values` must hold WIDE of them."""
    length, area = values.shape[2], values.shape[1] * values.shape[2]
    for axis, matrix in enumerate((first, second, third)):
        _find_spans(matrix, WIDE if axis == 2 else 1, spans[axis])
    turned[:] = 0
    plane[:] = 0
    for c in range(len(third)):
        for k in range(length):
            turned[k, c] = third[c, k]
    for a in range(len(first)):
        for start in range(0, area, WIDE):
            at = min(start, area - WIDE)
            store(plane, at, _mixed(values, at, area, first, a, spans[0, a]))
        for b in range(len(second)):
            for k in range(0, length, WIDE):
                store(lines, b * lines.shape[1] + k, _mixed(plane, k, length, second, b, spans[1, b]))
        for b in range(len(second)):
            for c in range(0, len(third), WIDE):
                store(line, c, _mixed(turned, c, turned.shape[1], lines, b, spans[2, c]))
            for c in range(len(third)):
                out[a, b, c] = line[c]


def along_axes(matrices: Sequence[Array], values: Array) -> Array:
    """(a, b, c) from `values` (i, j, k) and `matrices` (a, i), (b, j) and (c, k)."""
    first, second, third = matrices
    rows, columns, length = values.shape
    is_full = np.count_nonzero(second) > MOST_TAPS * len(second)
    if is_full or np.result_type(values, *matrices) != np.float32 or columns * length < WIDE:
        result = (first @ values.reshape(rows, -1)).reshape(-1, length) @ third.T
        return np.asarray(second @ result.reshape(len(first), columns, len(third)))
    out = np.empty((len(first), len(second), len(third)), np.float32)
    values, first, second, third = (np.ascontiguousarray(each, np.float32) for each in (values, *matrices))
    _plane_by_plane(values, first, second, third, out)
    return out
