"""Taking a series from its files, through an operator, to new files, without ever holding it whole."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from psfprep.files.atomic import Transaction
from psfprep.files.scratch import Scratch
from psfprep.files.series import Raw, SeriesReader
from psfprep.files.writer import Piece, Writer, header_in
from psfprep.model.operator import BuildOperator, Operator
from psfprep.model.space import Space
from psfprep.numerics.arrays import Array
from psfprep.runtime.machine import give_back_memory
from psfprep.runtime.progress import counted
from psfprep.runtime.threads import thread_map

Item = TypeVar("Item")
Watcher = Callable[[int, Array], None]  # sees each finished volume with its index, on any thread
BATCH_BYTES = 32 * 2**20  # of input for one pass through a dense operator
STORE_BUDGET = 4 * 2**20  # of its matrices; the rest go to a file, and so mostly to the system's cache


def write_series(
    files: Transaction,
    reader: SeriesReader,
    paths: Sequence[Path],
    items: Iterable[Item],
    finish: Callable[[int, Item], Array],
    threads: int,
    watch: Watcher | None = None,
    ahead: int = 2,
    space: Space | None = None,
) -> None:
    """Write `finish(index, item)` for each item, split into parts and with the headers of `reader`'s files."""
    with ExitStack() as stack:
        headers = [header_in(space, image.header) for image in reader.images]
        writers = [stack.enter_context(Writer(files, *each)) for each in zip(paths, headers, strict=True)]

        def work(numbered: tuple[int, Item]) -> list[Piece]:
            volume = finish(*numbered)
            if watch:
                watch(numbered[0], volume)
            return [writer.pack(part) for writer, part in zip(writers, reader.parts(volume), strict=True)]

        finished = thread_map(work, enumerate(items), threads, ahead)
        for pieces in counted(finished, reader.image.count, "volume"):
            for writer, piece in zip(writers, pieces, strict=True):
                writer.add(piece)


def batches(reader: SeriesReader, share: float = 1) -> list[range]:
    """The indices of a series' volumes, in groups that each take that `share` of BATCH_BYTES."""
    count = reader.image.count
    volume_bytes = np.dtype(np.float32).itemsize * len(reader.images) * math.prod(reader.image.shape)
    size = max(int(share * BATCH_BYTES) // volume_bytes, 1)
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


def take(volumes: Iterator[Array], count: int) -> Array:
    """The next `count` volumes as a series (i, j, k, count)."""
    first = next(volumes)
    series = np.empty((*first.shape, count), first.dtype, order="F")
    series[..., 0] = first
    for index, volume in enumerate(islice(volumes, count - 1), 1):
        series[..., index] = volume
    return series


def each_volume(series: Array) -> Iterator[Array]:
    """Copies, so that a volume in flight does not keep its whole batch alive."""
    return (series[..., index].copy("F") for index in range(series.shape[-1]))


def corrections(reader: SeriesReader, operator: Operator) -> Iterator[Callable[[], Array]]:
    """For each volume a function that gives it corrected, and may run on any thread."""

    def one(index: int, raw: Raw) -> Array:
        return operator.apply(reader.decode(raw)[..., None], [index])[..., 0]

    if not operator.dense:
        yield from (partial(one, *numbered) for numbered in enumerate(reader.raw_volumes()))
        return
    volumes = reader.volumes()
    groups = batches(reader)
    for indices in groups:
        if len(groups) > 1:
            give_back_memory()  # on a first run, the compiler leaves as much behind as a full batch takes
        yield from (
            partial(np.asarray, each) for each in each_volume(operator.apply(take(volumes, len(indices)), indices))
        )


def built_for(reader: SeriesReader, build: BuildOperator, threads: int, scratch: Path | None) -> Operator:
    """`scratch` is a folder for what outgrows memory. Matrices are kept only if a second batch will need them."""
    return build(threads, Scratch(scratch, STORE_BUDGET) if len(batches(reader)) > 1 else None)


def apply_to_series(
    files: Transaction,
    reader: SeriesReader,
    paths: Sequence[Path],
    build: BuildOperator,
    threads: int,
    scratch: Path | None,
    watch: Watcher | None = None,
    space: Space | None = None,
) -> Operator:
    """Correct a series into `paths`, and return the operator."""
    operator = built_for(reader, build, threads, scratch)
    ahead = 1 if operator.dense else 2  # volumes that wait to be written would be held throughout the next batch
    write_series(
        files, reader, paths, corrections(reader, operator), lambda _, get: get(), threads, watch, ahead, space
    )
    return operator


def write_volumes(
    files: Transaction, path: Path, header: Any, volumes: Iterable[Callable[[], Array]], threads: int
) -> None:
    """One real series, from a function for each volume."""
    with Writer(files, path, header) as writer:
        pieces = thread_map(lambda get: writer.pack(get()), volumes, threads, ahead=1)
        for piece in counted(pieces, header.get_data_shape()[-1], "volume"):
            writer.add(piece)
