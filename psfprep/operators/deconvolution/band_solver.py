"""Deconvolution through banded factors, and through full matrices for the few columns that need them."""

from collections.abc import Callable, Sequence

import numpy as np

from psfprep.model.operator import Store
from psfprep.numerics.arrays import Array, columns
from psfprep.operators.deconvolution import skyline
from psfprep.operators.dense import CHUNK_VALUES, Chunk, ChunkedOperator, Solved, by_matrices
from psfprep.runtime.compiled import SCRATCH, compiled
from psfprep.runtime.lanes import WIDE, load_wide, summed

BAND_COLUMNS = 32  # in one chunk


@compiled(
    factors="float32[f]",
    source="complex64[v, c, n]",
    result="out complex64[v, c, n]",
    gain="out float32[c, n]",
    lanes=f"scratch float32[3, n, 2, {WIDE}]",
)
def _solve_columns(
    factors: Array, source: Array, result: Array, gain: Array, with_gain: bool, lanes: Array = SCRATCH
) -> None:
    """`source` and `result` are complex (volumes, C, N). `factors` holds the C columns' sizes, and then them.

    For the `gain` (C, N): impulses WIDE voxels apart hardly meet, so WIDE volumes give each row.
    """
    volumes, count, lines = source.shape
    lanes[:] = 0
    data, out, combs = lanes[0], lanes[1], lanes[2]
    for line in range(lines):
        combs[line, 0, line % WIDE] = 1
    end = count
    for number in range(count):
        column = factors[end : end + int(factors[number])]
        end += column.size
        for first in range(0, volumes, WIDE):
            for lane in range(min(WIDE, volumes - first)):
                for line in range(lines):
                    value = source[first + lane, number, line]
                    data[line, 0, lane], data[line, 1, lane] = value.real, value.imag
            skyline.solve(column, data, out)
            for lane in range(min(WIDE, volumes - first)):
                for line in range(lines):
                    result[first + lane, number, line] = complex(out[line, 0, lane], out[line, 1, lane])
        if with_gain:
            skyline.solve(column, combs, out)
            for line in range(lines):
                real, imag = load_wide(out, skyline.LINE * line), load_wide(out, skyline.LINE * line + WIDE)
                gain[number, line] = np.sqrt(summed(real * real + imag * imag))


def _chunks_of(wanted: Array, size: int) -> list[Chunk]:
    """The columns that are `wanted` (slow, fast), no more than `size` at a time."""
    found = [(index, np.flatnonzero(row)) for index, row in enumerate(wanted)]
    return [(index, own[start : start + size]) for index, own in found for start in range(0, own.size, size)]


class BandOperator(ChunkedOperator):
    """`factors(chunk)` gives its columns as `skyline` factors them, and `phase(chunk)` (C, N) turns their result.

    The columns in which `full` (i, j, k) is set get `matrices(chunk)` (C, N, N) instead.
    """

    def __init__(
        self,
        factors: Callable[[Chunk], list[Array]],
        phase: Callable[[Chunk], Array | None],
        matrices: Callable[[Chunk], Array],
        full: Array,
        axis: int,
        threads: int = 1,
        store: Store | None = None,
    ) -> None:
        super().__init__(full.shape, axis, threads, store)
        self._factors = factors
        self._phase = phase
        self._matrices = matrices
        is_full = np.asarray(columns(full, axis).any(-1))
        self._full_chunks = _chunks_of(is_full, max(CHUNK_VALUES // full.shape[axis] ** 2, 1))
        self._band_chunks = _chunks_of(~is_full, BAND_COLUMNS)

    def _chunks(self) -> Sequence[Chunk]:
        return self._full_chunks + self._band_chunks

    def _packed_factors(self, chunk: Chunk) -> Array:
        factors = self._factors(chunk)
        return np.concatenate([np.array([each.size for each in factors], np.float32), *factors])

    def _solve(self, number: int, chunk: Chunk, data: Array, with_gain: bool) -> Solved:
        data = np.ascontiguousarray(data, np.complex64)
        if number < len(self._full_chunks):
            return by_matrices(self._built(number, self._matrices, chunk), data, with_gain)
        values = np.empty_like(data)
        gain = np.empty(data.shape[1:], np.float32)
        _solve_columns(self._built(number, self._packed_factors, chunk), data, values, gain, with_gain)
        if (phase := self._phase(chunk)) is not None:
            values *= phase
        return values, gain if with_gain else None
