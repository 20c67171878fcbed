"""Head motion through a run."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import numpy as np

from psfprep.model.scan import Scan
from psfprep.model.track import Track
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.register.tracker import Tracker
from psfprep.runtime.threads import thread_map

Item = TypeVar("Item")


def filled_in(rows: Sequence[Array | None], shape: tuple[int, ...]) -> Array:
    """(T, *shape): each missing row is interpolated from its neighbours, or zero if there are none."""
    known = [index for index, row in enumerate(rows) if row is not None]
    result = np.zeros((len(rows), *shape), np.float32)
    for index, place in enumerate(np.interp(range(len(rows)), known, range(len(known))) if known else ()):
        before, after = (np.asarray(rows[known[int(each)]]) for each in (np.floor(place), np.ceil(place)))
        result[index] = before + place % 1 * (after - before)
    return result


def track_of(poses: Sequence[Array | None], grid: Scan) -> Track:
    """Missing poses are interpolated from their neighbours."""
    centre = geometry.grid_centre(grid.data.shape, grid.affine)
    parameters = [None if pose is None else geometry.rigid_parameters(pose, centre) for pose in poses]
    measured = np.array([pose is not None for pose in poses])
    return Track.from_parameters(filled_in(parameters, (6,)).astype(float), measured, centre)


def track(
    reference: Scan, field: Array, items: Iterable[Item], volume_of: Callable[[Item], Array | None], threads: int = 1
) -> Track:
    """Items with no volume, or with no head in it, get poses interpolated from their neighbours'."""
    tracker = Tracker(reference, field)

    def measure(item: Item) -> Array | None:
        volume = volume_of(item)
        return None if volume is None else tracker.pose(volume)

    return track_of(list(thread_map(measure, items, threads)), reference)
