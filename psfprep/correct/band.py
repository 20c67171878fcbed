"""Deconvolution through banded factors, and through full matrices for the few columns that need them."""

from collections.abc import Callable, Sequence

import numpy as np

from psfprep.correct import skyline
from psfprep.correct.dense import CHUNK_VALUES, Chunk, ChunkedOperator
from psfprep.model.arrays import Array, columns, from_columns
from psfprep.model.compiled import compiled
from psfprep.model.lanes import WIDE, load_wide, summed
from psfprep.model.operator import Store
from psfprep.model.threads import thread_map

BAND_COLUMNS = 32  # in one chunk


@compiled
def _solve_columns(factors: Array, source: Array, result: Array, gain: Array) -> None:
    """`source` and `result` are complex (volumes, C, N). `factors` holds the C columns' sizes, and then them.

    `gain` (C, N) is filled unless it is empty: impulses WIDE voxels apart hardly meet, so WIDE volumes give each row.
    """
    volumes, count, lines = source.shape
    data = np.zeros((lines, 2, WIDE), np.float32)
    out = np.zeros((lines, 2, WIDE), np.float32)
    combs = np.zeros((lines, 2, WIDE), np.float32)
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
        if gain.size:
            skyline.solve(column, combs, out)
            for line in range(lines):
                real, imag = load_wide(out, skyline.LINE * line), load_wide(out, skyline.LINE * line + WIDE)
                gain[number, line] = np.sqrt(summed(real * real + imag * imag))


def _chunks(wanted: Array, size: int) -> list[Chunk]:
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
        self._jobs = [(True, chunk) for chunk in _chunks(is_full, max(CHUNK_VALUES // full.shape[axis] ** 2, 1))]
        self._jobs += [(False, chunk) for chunk in _chunks(~is_full, BAND_COLUMNS)]

    def _packed_factors(self, chunk: Chunk) -> Array:
        factors = self._factors(chunk)
        return np.concatenate([np.array([each.size for each in factors], np.float32), *factors])

    def apply(self, series: Array, indices: Sequence[int] | None = None) -> Array:
        out = np.empty(series.shape, np.result_type(series.dtype, np.float32), order="F")
        source, result = columns(series, self._axis), columns(out, self._axis)
        gain = np.empty(source.shape[1:], np.float32) if self._gain is None else None

        def work(number: int) -> None:
            is_full, (index, own) = self._jobs[number]
            built = self._built(number, self._matrices if is_full else self._packed_factors, (index, own))
            data = np.ascontiguousarray(source[:, index][:, own], np.complex64)
            gains = np.empty((0, 0) if gain is None else data.shape[1:], np.float32)
            if is_full:
                values = (built @ np.ascontiguousarray(data.transpose(1, 2, 0))).transpose(2, 0, 1)
                gains = gains if gain is None else np.sqrt(np.vecdot(built, built).real)
            else:
                values = np.empty_like(data)
                _solve_columns(built, data, values, gains)
                if (phase := self._phase((index, own))) is not None:
                    values *= phase
            result[:, index][:, own] = values if np.iscomplexobj(out) else values.real
            if gain is not None:
                gain[index, own] = gains

        for _ in thread_map(work, range(len(self._jobs)), self._threads):
            pass
        if gain is not None:
            self._gain = from_columns(gain, self._axis)
        return out
