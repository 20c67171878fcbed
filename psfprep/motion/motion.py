"""Head motion through a run."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from psfprep.model.scan import Scan
from psfprep.model.track import Track
from psfprep.motion.contrast_bias import contrast_bias
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.registration.search import Moves
from psfprep.registration.tracker import Tracker
from psfprep.runtime.threads import thread_map

Item = TypeVar("Item")


def at_places(places: Iterable[object], items: Iterable[Item]) -> list[Item | None]:
    """The `items` in turn at those of the `places` that are true, and None at the others."""
    remaining = iter(items)
    return [next(remaining) if place else None for place in places]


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


class Found(NamedTuple):
    pose: Array
    contrast: Array


def unbiased(found: Sequence[Found | None], tracker: Tracker) -> list[Array | None]:
    """The poses, without what the volumes' contrasts have added."""
    moves = Moves(tracker.moves.centre, tracker.moves.radius, tracker.moves.voxel)  # all six, even of a single slice
    measured = [each for each in found if each]
    steps = moves.steps_to(each.pose for each in measured)
    steps -= contrast_bias(steps, np.array([each.contrast for each in measured]))
    return at_places(found, map(moves.pose, steps))


def track(
    tracker: Tracker, items: Iterable[Item], volume_of: Callable[[Item], Array | None], threads: int = 1
) -> Track:
    """Items with no volume, or with no head in it, get poses interpolated from their neighbours'."""

    def measure(item: Item) -> Found | None:
        volume = volume_of(item)
        found = None if volume is None else tracker.find(tracker.scan_of(volume))
        return found and Found(found[0].pose, tracker.contrast_of(found[0]))

    return track_of(unbiased(list(thread_map(measure, items, threads)), tracker), tracker.reference)
