"""Arrays set aside for later: in memory up to a budget, beyond it in a nameless file that dies with the process."""

import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import numpy as np

from psfprep.files.atomic import writing
from psfprep.numerics.arrays import Array, Shape


class ScratchFile:
    """Read and written by position, so that threads need not take turns."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder or Path(tempfile.gettempdir())
        with writing(self._folder):
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def _move(self, transfer: Callable[[int, list[memoryview], int], int], array: Array, offset: int) -> None:
        rest = array.reshape(-1).view(np.uint8).data
        while rest:
            done = transfer(self._file.fileno(), [rest], offset + array.nbytes - len(rest))
            if not done:
                raise OSError("the scratch file was cut short")
            rest = rest[done:]

    def write(self, offset: int, array: Array) -> None:
        with writing(self._folder):
            self._move(os.pwritev, np.ascontiguousarray(array), offset)

    def read(self, offset: int, shape: Shape, dtype: np.dtype[Any]) -> Array:
        array = np.empty(shape, dtype)
        self._move(os.preadv, array, offset)
        return array


class Scratch:
    def __init__(self, folder: Path | None, budget: int) -> None:
        self._folder = folder
        self._room = budget
        self._lock = threading.Lock()
        self._held: dict[Hashable, Array] = {}
        self._spilled: dict[Hashable, tuple[int, Shape, np.dtype[Any]]] = {}
        self._file: ScratchFile | None = None
        self._end = 0

    def __setitem__(self, key: Hashable, array: Array) -> None:
        with self._lock:
            if (earlier := self._held.pop(key, None)) is not None:
                self._room += earlier.nbytes
            if array.nbytes <= self._room:
                self._held[key] = np.ascontiguousarray(array)
                self._room -= array.nbytes
                return
            self._file = self._file or ScratchFile(self._folder)
            offset = self._end
            self._end += array.nbytes
        self._file.write(offset, array)
        self._spilled[key] = (offset, array.shape, array.dtype)

    def __getitem__(self, key: Hashable) -> Array:
        if key in self._held:
            return self._held[key]
        assert self._file
        return self._file.read(*self._spilled[key])

    def get(self, key: Hashable) -> Array | None:
        return self[key] if key in self._held or key in self._spilled else None
