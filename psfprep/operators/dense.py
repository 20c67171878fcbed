"""Operators with a full matrix for each column, built a few columns at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from psfprep.model.operator import Store
from psfprep.numerics.arrays import Array, Shape, columns, from_columns
from psfprep.runtime.threads import thread_map

Chunk = tuple[int, slice | Array]  # some columns of one slab, as an index into `columns(volume, axis)`
Solved = tuple[Array, Array | None]  # a chunk's result (volumes, C, N), and its noise gain (C, N) if asked for
CHUNK_VALUES = 150_000  # matrix entries built at once: about what a core's cache holds


def chunks(shape: Shape, axis: int) -> list[Chunk]:
    slow, fast, lines = columns(np.empty(shape, bool), axis).shape
    size = max(CHUNK_VALUES // lines**2, 1)
    return [(index, slice(start, start + size)) for index in range(slow) for start in range(0, fast, size)]


def by_matrices(matrices: Array, data: Array, with_gain: bool) -> Solved:
    """`matrices` (C, N, N) applied to `data` (volumes, C, N)."""
    values = matrices @ np.ascontiguousarray(data.transpose(1, 2, 0))
    return values.transpose(2, 0, 1), np.sqrt(np.vecdot(matrices, matrices).real) if with_gain else None


class ChunkedOperator(ABC):
    """Builds what a chunk of columns needs when it is first applied, and finds the noise gain on the way."""

    dense = True

    def __init__(self, shape: Shape, axis: int, threads: int, store: Store | None) -> None:
        self._shape = shape
        self._axis = axis
        self._threads = threads
        self._store = store
        self._gain: Array | None = None

    @abstractmethod
    def _chunks(self) -> Sequence[Chunk]: ...

    @abstractmethod
    def _solve(self, number: int, chunk: Chunk, data: Array, with_gain: bool) -> Solved:
        """Of the chunk with this `number`, whose columns are `data` (volumes, C, N)."""

    def apply(self, series: Array, indices: Sequence[int] | None = None) -> Array:
        out = np.empty(series.shape, np.result_type(series.dtype, np.float32), order="F")
        source, result = columns(series, self._axis), columns(out, self._axis)
        with_gain = self._gain is None
        gain = np.empty(source.shape[1:], np.float32)

        def work(numbered: tuple[int, Chunk]) -> None:
            number, (index, own) = numbered
            values, gains = self._solve(number, (index, own), source[:, index][:, own], with_gain)
            result[:, index][:, own] = values if np.iscomplexobj(out) else values.real
            if with_gain:
                gain[index, own] = gains

        for _ in thread_map(work, enumerate(self._chunks()), self._threads):
            pass
        if with_gain:
            self._gain = from_columns(gain, self._axis)
        return out

    def _built(self, number: int, build: Callable[[Chunk], Array], chunk: Chunk) -> Array:
        built = self._store.get(number) if self._store is not None else None
        if built is None:
            built = build(chunk)
            if self._store is not None:
                self._store[number] = built
        return built

    def noise_gain(self) -> Array:
        if self._gain is None:
            self.apply(np.zeros((*self._shape, 1), np.float32))
        assert self._gain is not None
        return self._gain


class DenseOperator(ChunkedOperator):
    """`matrices(chunk)` gives (C, N, N): for each of the chunk's columns, output voxels by input voxels."""

    def __init__(
        self, matrices: Callable[[Chunk], Array], shape: Shape, axis: int, threads: int = 1, store: Store | None = None
    ) -> None:
        super().__init__(shape, axis, threads, store)
        self._matrices = matrices

    def _chunks(self) -> Sequence[Chunk]:
        return chunks(self._shape, self._axis)

    def _solve(self, number: int, chunk: Chunk, data: Array, with_gain: bool) -> Solved:
        return by_matrices(self._built(number, self._matrices, chunk), data, with_gain)
