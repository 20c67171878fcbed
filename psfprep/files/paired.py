"""Taking two series side by side through a combination, without holding either whole."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from psfprep.files.scratch import Scratch
from psfprep.files.series import SeriesReader
from psfprep.files.streaming import batches, each_volume, take
from psfprep.model.content import Role
from psfprep.numerics.arrays import Array

# Of two series (i, j, k, volumes), both real or both complex; their indices, and whether they are quantities.
Combine = Callable[[Array, Array, Sequence[int], bool], Array]
BATCH_SHARE = 0.5


def in_order(reader: SeriesReader, order: Sequence[int], store: Scratch) -> Iterator[Array]:
    """The volumes in another order. Those that come too early wait in the `store`."""
    volumes = enumerate(reader.volumes())
    for wanted in order:
        volume = store.get(wanted)
        while volume is None:
            index, candidate = next(volumes)
            if index == wanted:
                volume = candidate
            else:
                store[index] = candidate
        yield volume


def combined_volumes(
    reader: SeriesReader, seconds: Iterator[Array], roles: Sequence[Role], combine: Combine
) -> Iterator[Array]:
    """Complex volumes with diffusion weighting have unrelated phases, so their magnitudes are combined."""
    firsts = reader.volumes()
    for indices in batches(reader, BATCH_SHARE):
        first = take(firsts, len(indices))
        second = take(seconds, len(indices))
        quantity, weighted = (np.array([roles[i] is role for i in indices]) for role in (Role.QUANTITY, Role.WEIGHTED))
        places = np.array(indices)
        unrelated = weighted & np.iscomplexobj(first)
        signal = ~quantity & ~unrelated
        if signal.all():
            yield from each_volume(combine(first, second, indices, False))
            continue
        if unrelated.any():
            a, b = np.abs(first[..., unrelated]), np.abs(second[..., unrelated])
            magnitudes = combine(a, b, places[unrelated].tolist(), False)
            first[..., unrelated] = np.maximum(magnitudes, 0)
        for own, is_quantity in ((signal, False), (quantity, True)):
            if own.any():
                first[..., own] = combine(first[..., own], second[..., own], places[own].tolist(), is_quantity)
        yield from each_volume(first)
