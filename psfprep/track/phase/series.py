"""A complex run's poses and changes of field, volume by volume and in flat memory."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from psfprep.model.changes import PLANE_TERMS, FieldChanges
from psfprep.model.track import Track
from psfprep.numerics.arrays import TINY, Array
from psfprep.register.tracker import Match
from psfprep.runtime.threads import thread_map
from psfprep.track.motion import filled_in, track_of
from psfprep.track.phase.change import Change, PhaseTracker, Shot

Item = TypeVar("Item")
MOST_MODES = 32  # six poses, their products, breathing and drift need fewer; the rest is noise
LEAST_SUPPORT = 1e-3  # of a full knot's


class Deviation:
    """The temporal deviation of a run's corrected magnitude, at the tracker's points."""

    def __init__(self, target: Array) -> None:
        self.target = target
        self.sums = np.zeros((3, target.size))

    def add(self, fit: Match, seen: Array) -> None:
        residual = (fit.values - self.target) * seen
        self.sums += (seen, residual, residual**2)

    @property
    def share(self) -> float:
        """Its mean, over the mean signal."""
        count, total, squares = self.sums
        count = np.maximum(count, 1)
        deviation = np.sqrt(np.maximum(squares / count - (total / count) ** 2, 0))
        return float(deviation.sum() / max(self.target.sum(), TINY))


class PhaseResult(NamedTuple):
    track: Track
    deviation_before: float  # realigned with the static field
    deviation_after: float


def principal_modes(smooth: Array, support: Array) -> tuple[Array, Array]:
    """Modes (K, a, b, c) and weights (T, K) for coefficients (T, a, b, c), best where the knots have `support`."""
    rows = smooth.reshape(len(smooth), -1)
    weighted = rows * np.sqrt(np.maximum(support / (support.max() or 1), LEAST_SUPPORT)).ravel().astype(np.float32)
    if len(rows) <= rows.shape[1]:
        weights = np.linalg.eigh((weighted @ weighted.T).astype(float))[1][:, -MOST_MODES:]
    else:
        weights = np.linalg.qr(weighted @ np.linalg.eigh(weighted.T @ weighted)[1][:, -MOST_MODES:])[0]
    weights = weights.astype(np.float32)
    return (weights.T @ rows).reshape(-1, *smooth.shape[1:]), weights


def track_phase(
    tracker: PhaseTracker, items: Iterable[Item], shot_of: Callable[[Item], Shot | None], threads: int = 1
) -> PhaseResult:
    """Volumes with no shot, or no head in it, get a pose and a smooth change interpolated from their neighbours'."""

    def measure(item: Item) -> Change | None:
        shot = shot_of(item)
        return shot and tracker.change_in(shot)

    before, after = (Deviation(tracker.tracker.fine.target) for _ in range(2))
    poses: list[Array | None] = []
    smooth: list[Array | None] = []
    planes = []
    last_mean = 0.0
    for change in thread_map(measure, items, threads):
        if change is None:
            poses.append(None)
            smooth.append(None)
            continue
        # The phase leaves the mean open by multiples of 1 / time. A drift can go further, but not in one step.
        mean = tracker.mean_of(change.smooth)
        offset = round((last_mean - mean) * tracker.time) / tracker.time
        last_mean = mean + offset
        poses.append(tracker.pose_for_offset(offset) @ change.dynamic.pose)
        smooth.append(change.smooth + np.float32(offset))
        planes.append(change.planes)
        seen = change.rigid.seen & change.dynamic.seen
        before.add(change.rigid, seen)
        after.add(change.dynamic, seen)
    track = track_of(poses, tracker.grid)
    every_plane = np.zeros((len(poses), tracker.grid.data.shape[tracker.slice_axis], PLANE_TERMS), np.float32)
    if planes:  # breathing averages out over a run: what is left was the reference's own
        every_plane[track.measured] = planes - np.mean(planes, 0)
    modes, weights = principal_modes(filled_in(smooth, tracker.knots), np.asarray(tracker.from_values.support))
    changes = FieldChanges(modes, weights, every_plane, tracker.slice_axis)
    return PhaseResult(replace(track, changes=changes), before.share, after.share)
