"""Arrays set aside for later: in memory up to a budget, beyond it in a nameless file that dies with the process."""

import os
import tempfile
import threading
import weakref
from collections.abc import Hashable
from pathlib import Path
from typing import IO, Any

import numpy as np

from psfprep.files.atomic import writing
from psfprep.model.arrays import Array, Shape

BUDGET = 300 * 2**20


class Scratch:
    def __init__(self, folder: Path | None = None, budget: int = BUDGET) -> None:
        self._folder = folder
        self._room = budget
        self._lock = threading.Lock()
        self._held: dict[Hashable, Array] = {}
        self._spilled: dict[Hashable, tuple[int, Shape, np.dtype[Any]]] = {}
        self._file: IO[bytes] | None = None

    def __setitem__(self, key: Hashable, array: Array) -> None:
        array = np.ascontiguousarray(array)
        with self._lock, writing(self._folder or Path(tempfile.gettempdir())):
            if array.nbytes <= self._room:
                self._held[key] = array
                self._room = self._room - array.nbytes
                return
            if self._file is None:
                self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            self._spilled[key] = (self._file.seek(0, 2), array.shape, array.dtype)
            self._file.write(array.data)
            self._file.flush()

    def __getitem__(self, key: Hashable) -> Array:
        if key in self._held:
            return self._held[key]
        offset, shape, dtype = self._spilled[key]
        array = np.empty(shape, dtype)
        assert self._file
        rest = array.reshape(-1).view(np.uint8).data
        while rest:  # by position, so that threads need not take turns
            done = os.preadv(self._file.fileno(), [rest], offset + array.nbytes - len(rest))
            if not done:
                raise OSError("the scratch file was cut short")
            rest = rest[done:]
        return array

    def get(self, key: Hashable) -> Array | None:
        return self[key] if key in self._held or key in self._spilled else None
