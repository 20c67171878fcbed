"""Operators with a full matrix for each column, built a few columns at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from psfprep.model.arrays import Array, Shape, columns, from_columns
from psfprep.model.operator import Store
from psfprep.model.threads import thread_map

Chunk = tuple[int, slice | Array]  # some columns of one slab, as an index into `columns(volume, axis)`
CHUNK_VALUES = 150_000  # matrix entries built at once: about what a core's cache holds


def chunks(shape: Shape, axis: int) -> list[Chunk]:
    slow, fast, lines = columns(np.empty(shape, bool), axis).shape
    size = max(CHUNK_VALUES // lines**2, 1)
    return [(index, slice(start, start + size)) for index in range(slow) for start in range(0, fast, size)]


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
    def apply(self, series: Array, indices: Sequence[int] | None = None) -> Array: ...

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

    def apply(self, series: Array, indices: Sequence[int] | None = None) -> Array:
        out = np.empty(series.shape, np.result_type(series.dtype, np.float32), order="F")
        source = columns(series, self._axis)
        result = columns(out, self._axis)
        gain = np.empty(source.shape[1:], np.float32)

        def work(numbered: tuple[int, Chunk]) -> None:
            number, (index, span) = numbered
            matrices = self._built(number, self._matrices, (index, span))
            if self._gain is None:
                gain[index, span] = np.sqrt(np.vecdot(matrices, matrices).real)
            values = matrices @ np.ascontiguousarray(source[:, index, span].transpose(1, 2, 0))
            result[:, index, span] = (values if np.iscomplexobj(out) else values.real).transpose(2, 0, 1)

        for _ in thread_map(work, enumerate(chunks(self._shape, self._axis)), self._threads):
            pass
        if self._gain is None:
            self._gain = from_columns(gain, self._axis)
        return out
