"""A complex run's poses and changes of field, volume by volume and in flat memory."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from psfprep.model.changes import PLANE_TERMS, FieldChanges
from psfprep.model.track import Track
from psfprep.motion.motion import Found, at_places, filled_in, track_of, unbiased
from psfprep.motion.phase.change import Change, PhaseTracker, Shot
from psfprep.motion.phase.false_phase import false_part
from psfprep.numerics import geometry
from psfprep.numerics.arrays import TINY, Array
from psfprep.registration.search import Moves
from psfprep.registration.tracker import Match
from psfprep.runtime.threads import thread_map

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
    false_hertz: float  # the range of the uniform field that the phase implied and the images denied
    false_slices: int  # volumes whose slices had phases of their own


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


def _false_offsets(tracker: PhaseTracker, poses: list[Array], means: Array) -> Array:
    """Hz (T,) of the changes' `means` (T,) that have moved nothing."""
    grid, moves = tracker.grid, tracker.tracker.moves
    axis, per_hz = grid.readout.axis, grid.readout.voxels_per_hz
    sizes = geometry.voxel_sizes(grid.affine)
    parameters = Moves(moves.centre, moves.radius, sizes[axis]).steps_to(poses)
    steps = parameters[:, :3] @ (grid.affine[:3, :3] / sizes)
    along, across = steps[:, axis] + means * per_hz, np.delete(steps, axis, 1)
    return false_part(means * per_hz, along, across, parameters[:, 3:]) / per_hz


def track_phase(
    tracker: PhaseTracker, items: Iterable[Item], shot_of: Callable[[Item], Shot | None], threads: int = 1
) -> PhaseResult:
    """Volumes with no shot, or no head in it, get a pose and a smooth change interpolated from their neighbours'."""

    def measure(item: Item) -> Change | None:
        shot = shot_of(item)
        return shot and tracker.change_in(shot)

    before, after = (Deviation(tracker.tracker.fine.target) for _ in range(2))
    measured, poses, contrasts, smooth, planes = [], [], [], [], []
    false_slices = 0
    for change in thread_map(measure, items, threads):
        measured.append(change is not None)
        if change:
            poses.append(change.dynamic.pose)
            contrasts.append(tracker.tracker.contrast_of(change.dynamic))
            smooth.append(change.smooth)
            planes.append(change.planes)
            false_slices += change.has_false_slices
            seen = change.rigid.seen & change.dynamic.seen
            before.add(change.rigid, seen)
            after.add(change.dynamic, seen)

    def with_offsets(hertz: Array) -> list[Array]:
        return [tracker.pose_for_offset(each) @ pose for each, pose in zip(hertz, poses, strict=True)]

    # The phase leaves the mean open by multiples of 1 / time. A drift can go further, but not in one step.
    wrapped = np.array([tracker.mean_of(each) for each in smooth])
    means = np.unwrap(wrapped, period=1 / tracker.time)
    false = _false_offsets(tracker, with_offsets(means - wrapped), means)
    offsets = (means - false - wrapped).astype(np.float32)

    found = at_places(measured, map(Found, with_offsets(offsets), contrasts))
    track = track_of(unbiased(found, tracker.tracker), tracker.grid)
    every_plane = np.zeros((len(measured), tracker.grid.data.shape[tracker.slice_axis], PLANE_TERMS), np.float32)
    if planes:  # breathing averages out over a run: what is left was the reference's own
        every_plane[track.measured] = planes - np.mean(planes, 0)
    every_smooth = filled_in(at_places(measured, map(np.add, smooth, offsets)), tracker.knots)
    modes, weights = principal_modes(every_smooth, np.asarray(tracker.from_values.support))
    track = replace(track, changes=FieldChanges(modes, weights, every_plane, tracker.slice_axis))
    return PhaseResult(track, before.share, after.share, float(np.ptp(np.append(false, 0))), false_slices)
