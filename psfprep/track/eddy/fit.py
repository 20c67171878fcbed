"""The pose and the eddy field of each volume of a diffusion run, coarse to fine."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psfprep.model.changes import FieldChanges, onto_lattice
from psfprep.model.diffusion import Quadratics, shells_of
from psfprep.model.scan import Scan
from psfprep.model.track import Track
from psfprep.numerics import geometry
from psfprep.numerics.arrays import TINY, Array, Shape
from psfprep.numerics.masks import object_mask
from psfprep.register.probe import Probe
from psfprep.register.tracker import LARGEST_STRETCH, Tracker
from psfprep.track.eddy import anchor
from psfprep.track.eddy.dropout import dropped_slices
from psfprep.track.eddy.gaussian_process import GaussianProcess, completed, predicted
from psfprep.track.eddy.prior import EddyPrior
from psfprep.track.eddy.step import compare, improve
from psfprep.track.eddy.volumes import Estimates, Volume
from psfprep.track.motion import track_of


class Level(NamedTuple):
    blur: float  # voxels
    every: int  # n-th point is compared
    most_steps: int
    converged: float  # voxels


LEVELS = (Level(2.0, 8, 8, 0.05), Level(1.2, 4, 4, 0.03), Level(0.7, 2, 4, 0.01))
MANY = 150  # volumes, beyond which fewer points are compared
INDEPENDENT = 0.5  # of what the blur alone would leave: anatomy is smoother than noise
BETWEEN_RUNS = 10_000  # volumes' worth of motion
ONE_INTERVAL = (4, 4, 4)  # knots, which hold any quadratic


class EddyResult(NamedTuple):
    track: Track
    dropped: dict[int, tuple[int, ...]]  # by volume, the slices of its standard scan
    unexplained_before: float  # with the static field, and poses from b = 0
    unexplained_after: float
    stray: float  # voxels of shift at the object's radius, if the eddy fields do not follow the gradients


class _Head:
    """The points at which volumes are compared. `field` (Hz) is on the grid of the `reference`."""

    def __init__(self, reference: Scan, field: Array) -> None:
        self.b0 = reference.standard()
        self.field = replace(reference, data=field).standard().data
        mask = object_mask(self.b0.data)
        probe = Probe.around(mask, self.field, self.b0.affine)
        self.probe = probe.subset(np.abs(probe.stretch(self.b0, np.eye(4)) - 1) < LARGEST_STRETCH)
        self.quadratics = Quadratics(probe.centre, probe.radius)
        self.voxel = geometry.typical_voxel(reference.affine)
        self.voxels = int(mask.sum())

    def points(self, every: int, first: int = 0) -> Probe:
        return self.probe.subset(np.arange(first, self.probe.field.size, every))


class _Fit:
    """Of volumes that can predict each other: the weighted ones, or those with b = 0."""

    def __init__(self, head: _Head, volumes: Sequence[Volume], poses: Array, threads: int) -> None:
        self.head = head
        self.estimates = estimates = Estimates(volumes, poses, head.quadratics, threads)
        values = np.array([volume.value for volume in volumes])
        vectors = np.array([volume.vector for volume in volumes])
        runs = np.array([volume.run for volume in volumes])
        self.groups = 2 * shells_of(values) + runs
        self.thinning = len(volumes) // MANY + 1
        means = estimates.read(estimates.scans, head.points(LEVELS[0].every)).values.mean(1)
        estimates.brightness = np.maximum(self._typical(means), np.float32(TINY))
        self.contrast = GaussianProcess(values, vectors, runs, estimates.brightness)
        largest = np.sqrt(values.max())
        self.prior = EddyPrior(
            np.sqrt(values)[:, None] * vectors / largest,
            np.array([volume.last_gradient for volume in volumes]) / largest,
            estimates.polarities,
            np.array([volume.index for volume in volumes]) + BETWEEN_RUNS * runs,
        )

    def _typical(self, values: Array) -> Array:
        """For each volume, the median of its shell and run."""
        medians = {group: np.median(values[self.groups == group], 0) for group in np.unique(self.groups)}
        return np.array([medians[group] for group in self.groups])

    def find_dropout(self, in_place: bool) -> None:
        """Against the shell's median at first, and against the prediction once the volumes are `in_place`."""
        estimates = self.estimates
        reading = estimates.read(estimates.scans, self.head.points(LEVELS[-1].every), nearest_slice=True)
        expected = self._typical(reading.values)
        if in_place:
            missing = estimates.missing(reading)
            precision = self.contrast.precision(np.where(missing, expected, reading.values))
            expected = predicted(completed(reading.values, missing, precision), precision)
        slices = reading.slices.astype(np.intp)
        seen = reading.seen
        estimates.dropped = dropped_slices(reading.values * seen, expected * seen, slices, estimates.dropped.shape[1])

    def run(self, level: Level) -> None:
        head = self.head
        scans = self.estimates.blurred(level.blur * head.voxel)
        probe = head.points(level.every * self.thinning)
        blobs = head.voxels / (2 * np.sqrt(np.pi) * level.blur) ** 3
        weight = INDEPENDENT * min(1, blobs / probe.field.size)
        for _ in range(level.most_steps):
            compared = compare(self.estimates, scans, probe, self.contrast)
            if improve(self.estimates, compared, self.prior, weight) < level.converged * head.voxel:
                break

    def unexplained(self) -> float:
        """At points that the fit does not use."""
        scans = self.estimates.blurred(LEVELS[-1].blur * self.head.voxel)
        return compare(self.estimates, scans, self.head.points(LEVELS[1].every, 1), self.contrast).unexplained


def _fit_unweighted(head: _Head, volumes: Sequence[Volume], poses: Array, threads: int) -> Estimates:
    """They have no eddy currents of their own, but a turn of the head changes their field. The first is at rest."""
    alike = [replace(volume, value=1.0, vector=np.zeros(3), last_gradient=np.zeros(3)) for volume in volumes]
    fit = _Fit(head, alike, poses, threads)
    estimates = fit.estimates
    for level in LEVELS[1:] if volumes[1:] else ():
        fit.run(level)
        estimates.poses = estimates.poses @ np.linalg.inv(estimates.poses[0])
        estimates.terms -= estimates.terms[0]
    # With no gradient to tie it to, a uniform change cannot be told from a move along phase encoding.
    estimates.poses[:, :3, 3] += estimates.terms[:, :1] * estimates.steps
    estimates.terms[:, 0] = 0
    return estimates


def _changes(poses: Array, terms: Array, quadratics: Quadratics, shape: Shape, affine: Array) -> FieldChanges:
    """A quadratic in the scanner is another one in the head."""
    corners = geometry.transform(affine, np.indices((3, 3, 3)).reshape(3, -1) * (np.array(shape)[:, None] / 2))
    moved = [own @ quadratics.at(geometry.transform(pose, corners)) for pose, own in zip(poses, terms, strict=True)]
    weights = np.linalg.lstsq(quadratics.at(corners).T.astype(float), np.transpose(moved))[0].T
    fields = quadratics.at(geometry.grid_points(shape, affine).reshape(3, -1)).reshape(-1, *shape)
    return FieldChanges(np.array([onto_lattice(each, ONE_INTERVAL) for each in fields]), weights.astype(np.float32))


def track_eddy(
    reference: Scan,
    field: Array,
    count: int,
    unweighted: Sequence[Volume],
    weighted: Sequence[Volume],
    threads: int = 1,
) -> EddyResult:
    """For a run of `count` volumes. `reference` is its first b = 0, with the static `field` (Hz) on its grid.

    The volumes are in order, the run's own first. Those of a second run help the fit, and get no result.
    """
    head = _Head(reference, field)
    tracker = Tracker(reference, field)
    found = [(volume, rigid[0].pose) for volume in unweighted if (rigid := tracker.find(volume.scan))]

    def start_of(volume: Volume) -> Array:
        near = [(abs(each.index - volume.index), pose) for each, pose in found if each.run == volume.run]
        return min(near, key=lambda pair: pair[0], default=(0, np.eye(4)))[1]

    own = [volume for volume, _ in found if volume.run == 0]
    results = [_fit_unweighted(head, own, np.array(list(map(start_of, own))), threads)] if own else []
    b0_poses = {volume.index: pose for each in results for volume, pose in zip(own, each.poses, strict=True)}

    fit = _Fit(head, weighted, np.array(list(map(start_of, weighted))), threads)
    estimates = fit.estimates
    fit.find_dropout(in_place=False)
    before = fit.unexplained()
    for level in LEVELS:
        fit.run(level)
        fit.find_dropout(in_place=True)
        if level is LEVELS[0]:  # early, so that the static field lies where the head does
            estimates.poses = estimates.poses @ anchor.roughly(estimates, head.b0, head.field)
    after = fit.unexplained()
    estimates.poses = estimates.poses @ anchor.by_edges(estimates, head.b0, head.field, head.probe)
    estimates.poses = estimates.poses @ anchor.by_neighbours(estimates, b0_poses)

    poses: list[Array | None] = [None] * count
    terms = np.zeros((count, estimates.terms.shape[1]))
    dropped = {}
    for each in (*results, estimates):
        for volume, pose, row, slices in zip(each.volumes, each.poses, each.terms, each.dropped, strict=True):
            if volume.run == 0:
                poses[volume.index] = pose
                terms[volume.index] = row
                own = slices[: volume.scan.data.shape[volume.slice_axis]]
                dropped[volume.index] = tuple(np.flatnonzero(own).tolist())
    track = track_of(poses, reference)
    changes = _changes(track.poses, terms, head.quadratics, field.shape, reference.affine)
    listed = {index: slices for index, slices in dropped.items() if slices}
    stray = fit.prior.stray(estimates.terms) * abs(reference.readout.voxels_per_hz)
    return EddyResult(replace(track, changes=changes), listed, before, after, stray)
