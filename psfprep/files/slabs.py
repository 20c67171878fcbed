"""A complex series, rearranged so that one slab of all its volumes can be read at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from psfprep.files.scratch import ScratchFile
from psfprep.files.series import SeriesReader
from psfprep.numerics.arrays import Array, columns
from psfprep.numerics.geometry import reorient
from psfprep.runtime.threads import thread_map


@dataclass(frozen=True)
class StoredSlab:
    """Gives complex (X, N, volumes) for a slice of its columns. A few at a time stay in the processor's cache."""

    reader: SeriesReader
    parts: list[Array]  # (volumes, X, N) each

    def __len__(self) -> int:
        return self.parts[0].shape[1]

    def __getitem__(self, wanted: slice) -> Array:
        parts = (image.scaled(part[:, wanted].T) for image, part in zip(self.reader.images, self.parts, strict=True))
        return self.reader.joined(*parts).swapaxes(0, 1)


class Slabs:
    """As `columns` gives them along `axis`, once the volumes have this `orientation`. `folder` takes the copy."""

    def __init__(self, reader: SeriesReader, orientation: Array, axis: int, folder: Path | None, threads: int) -> None:
        self._reader = reader
        # Values are kept as the files have them, which is mostly half their size as complex numbers.
        self._files = [ScratchFile(folder) for _ in reader.images]
        self.count, *shape = columns(reorient(np.empty(reader.image.shape, bool), orientation), axis).shape
        self._shape = (reader.image.count, *shape)

        def load(part: int) -> None:
            image = reader.images[part]
            for number, raw in enumerate(image.raw_volumes()):
                for index, slab in enumerate(columns(reorient(image.stored(raw), orientation), axis)):
                    self._files[part].write((index * image.count + number) * slab.nbytes, slab)

        list(thread_map(load, range(len(self._files)), threads))

    def read(self, index: int, volumes: Sequence[int]) -> StoredSlab:
        first, count = min(volumes), max(volumes) - min(volumes) + 1
        total, *shape = self._shape
        parts = []
        for file, image in zip(self._files, self._reader.images, strict=True):
            offset = (index * total + first) * (image.volume_bytes // self.count)
            span = file.read(offset, (count, *shape), image.header.get_data_dtype())
            is_whole = np.array_equal(volumes, first + np.arange(count))
            parts.append(span if is_whole else span[np.subtract(volumes, first)])
        return StoredSlab(self._reader, parts)
