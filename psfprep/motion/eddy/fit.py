"""The pose and the eddy field of each volume of a diffusion run, coarse to fine."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psfprep.model.diffusion import shells_of
from psfprep.model.scan import Scan
from psfprep.motion.eddy import anchor
from psfprep.motion.eddy.dropout import Sums, dropped_slices, lost_volumes
from psfprep.motion.eddy.gaussian_process import GaussianProcess, completed, levelled, predicted
from psfprep.motion.eddy.head import Head
from psfprep.motion.eddy.prediction import Grid, Prediction
from psfprep.motion.eddy.prior import EddyPrior
from psfprep.motion.eddy.scans import NewStore
from psfprep.motion.eddy.step import compare, improve, improve_tilting
from psfprep.motion.eddy.tilting import LEAST_SPREAD, tilts_of
from psfprep.motion.eddy.volumes import Estimates, Volume
from psfprep.motion.eddy.within import Frame, SliceFit, fit_slices
from psfprep.numerics.arrays import TINY, Array
from psfprep.registration.tracker import Tracker
from psfprep.runtime.progress import counted
from psfprep.runtime.threads import thread_map


class Level(NamedTuple):
    blur: float  # voxels
    every: int  # n-th point is compared
    most_steps: int
    converged: float  # voxels


LEVELS = (Level(2.0, 8, 8, 0.05), Level(1.2, 4, 4, 0.03), Level(0.7, 2, 4, 0.01))
MANY = 150  # volumes, beyond which fewer points are compared
INDEPENDENT = 0.5  # of what the blur alone would leave: anatomy is smoother than noise
BETWEEN_RUNS = 10_000  # volumes' worth of motion
IN_TURN = 2  # times as many steps, where the tilts' field and the poses are fitted in turn
SLICE_ROUNDS = 2  # of fitting the slices' poses, and then the volumes' again
LEAST_COMPARED = 3  # volumes, to tell which of them has lost signal


class Fit:
    """Of volumes that can predict each other: the weighted ones, or those with b = 0."""

    def __init__(self, head: Head, volumes: Sequence[Volume], poses: Array, new_store: NewStore, threads: int) -> None:
        self.head, self.new_store = head, new_store
        self.estimates = estimates = Estimates(volumes, poses, head.quadratics, head.tilting, threads)
        self.jerks: dict[int, SliceFit] = {}
        values = np.array([volume.value for volume in volumes])
        self.vectors = vectors = np.array([volume.vector for volume in volumes])
        runs = np.array([volume.run for volume in volumes])
        self.groups = (runs.max() + 1) * shells_of(values) + runs
        self.thinning = len(volumes) // MANY + 1
        means = estimates.read(estimates.scans, head.points(LEVELS[0].every)).values.mean(1)
        self.lost = lost_volumes(means, self.groups)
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
        if len(self.vectors) < LEAST_COMPARED:
            estimates.dropped[self.lost] = True
            return
        probe = self.head.points(LEVELS[-1].every)
        reading = estimates.read(estimates.scans, probe, nearest_slice=True)
        missing = estimates.missing(reading)
        values = reading.values / levelled(reading.values, ~missing)[1]
        expected = self._typical(values)
        if in_place:
            precision = self.contrast.precision(np.where(missing, expected, values))
            expected = predicted(completed(values, missing, precision), precision)
        count = estimates.dropped.shape[1]
        sums = Sums.of(values * reading.seen, expected * reading.seen, reading.slices.astype(np.intp), count)
        excitations = np.tile(np.arange(count), (len(values), 1))
        for number, volume in enumerate(estimates.volumes):
            excitations[number, : volume.slices] = volume.excitations.numbers
            if jerk := self.jerks.get(number):  # its slices do not lie where the volume's pose puts them
                sums.got[number, : volume.slices], sums.due[number, : volume.slices] = jerk.got, jerk.due
        estimates.dropped = dropped_slices(sums, excitations) | self.lost[:, None]

    def run(self, level: Level, with_tilting: bool = False) -> None:
        """Fits the volumes to each other at one level. A single volume has none to be fitted to."""
        if len(self.vectors) == 1:
            return
        head = self.head
        scans = self.estimates.blurred(level.blur * head.voxel, self.new_store())
        probe = head.points(level.every * self.thinning)
        blobs = head.voxels / (2 * np.sqrt(np.pi) * level.blur) ** 3
        weight = INDEPENDENT * min(1, blobs / probe.field.size)
        self.contrast.turn_to(np.einsum("tab,ta->tb", self.estimates.poses[:, :3, :3], self.vectors))
        is_tilted = with_tilting and np.linalg.norm(tilts_of(self.estimates.poses).std(0)) > LEAST_SPREAD
        steps = level.most_steps * (IN_TURN if is_tilted else 1)
        for _ in counted(range(steps), steps, f"fitting at a blur of {level.blur} voxels, step"):
            if is_tilted:
                improve_tilting(self.estimates, compare(self.estimates, scans, probe, self.contrast), weight)
            compared = compare(self.estimates, scans, probe, self.contrast)
            if improve(self.estimates, compared, self.prior, weight) < level.converged * head.voxel:
                break

    def follow_slices(self) -> None:
        """Gives the volumes that need it a pose for each excitation. Later rounds look at those alone."""
        estimates, head = self.estimates, self.head
        frame, grid = Frame(head), Grid(head.field, head.b0.affine, head.mask)
        wanted = [number for number, volume in enumerate(estimates.volumes) if volume.excitations.are_timed]
        for _ in range(SLICE_ROUNDS):
            scans = (scan() for scan in estimates.scans)
            prediction = Prediction(estimates, self.contrast, scans, grid, wanted, self.new_store())

            def one(number: int, prediction: Prediction = prediction) -> SliceFit | None:
                return fit_slices(frame, estimates, number, prediction.of(number))

            found = counted(thread_map(one, wanted, estimates.threads), len(wanted), "fitting the slices of volume")
            self.jerks = {number: jerk for number, jerk in zip(wanted, found, strict=True) if jerk}
            estimates.moves[:] = 0
            for number, jerk in self.jerks.items():
                estimates.poses[number] = jerk.pose
                estimates.moves[number, : len(jerk.moves)] = jerk.moves
            if not (wanted := list(self.jerks)):
                break
            self.find_dropout(in_place=True)
            self.run(LEVELS[-1])

    def make_rigid(self) -> None:
        """Drops the eddy fields. The mean shift that each gave the head becomes part of its translation."""
        estimates = self.estimates
        hertz = estimates.terms @ estimates.quadratics.at(self.head.probe.world).mean(1)
        estimates.poses[:, :3, 3] += hertz[:, None] * estimates.steps
        estimates.terms[:] = 0

    def unexplained(self) -> float:
        """At points that the fit does not use; 0 for a single volume, which nothing predicts."""
        if len(self.vectors) == 1:
            return 0.0
        scans = self.estimates.blurred(LEVELS[-1].blur * self.head.voxel, self.new_store())
        probe = self.head.points(LEVELS[1].every * self.thinning, 1)
        return compare(self.estimates, scans, probe, self.contrast).unexplained


def _fit_unweighted(fit: Fit, at_rest: int) -> None:
    """They have no eddy currents of their own, but a turn of the head changes their field.

    The volume with the number `at_rest` is the reference, and so has neither moved nor another field.
    """
    estimates = fit.estimates
    for level in LEVELS[1:]:
        fit.run(level)
        estimates.poses = estimates.poses @ np.linalg.inv(estimates.poses[at_rest])
        estimates.terms -= estimates.terms[at_rest]
        if len(estimates.volumes) >= LEAST_COMPARED:
            fit.find_dropout(in_place=True)
    # With no gradient to tie it to, a uniform change cannot be told from a move along phase encoding.
    estimates.poses[:, :3, 3] += estimates.terms[:, :1] * estimates.steps
    estimates.terms[:, 0] = 0


def _fit_weighted(fit: Fit, by_slices: bool) -> tuple[float, float]:
    """Fits weighted volumes to each other, and returns what they leave `unexplained` before and after."""
    estimates, head = fit.estimates, fit.head
    fit.find_dropout(in_place=False)
    before = fit.unexplained()
    for level in LEVELS:
        fit.run(level, with_tilting=level is not LEVELS[0] and bool(fit.vectors.any()))
        fit.find_dropout(in_place=True)
        fit.prior.learn(estimates.parameters, estimates.terms)
        if level is LEVELS[0]:  # early, so that the static field lies where the head does
            estimates.poses = estimates.poses @ anchor.roughly(estimates, head)
    if by_slices:
        fit.follow_slices()
    return before, fit.unexplained()


class Fitted(NamedTuple):
    head: Head
    # Of those kinds that there are: the first run's b = 0 volumes, weighted ones with a direction, and ones without.
    fits: tuple[Fit, ...]
    # These three are of the volumes with a direction.
    unexplained_before: float  # with the static field, and poses from b = 0
    unexplained_after: float
    stray: float  # voxels of shift at the object's radius, if the eddy fields do not follow the gradients


def fit_eddy(
    reference: Scan,
    index: int,
    field: Array,
    unweighted: Sequence[Volume],
    weighted: Sequence[Volume],
    by_slices: bool,
    new_store: NewStore,
    threads: int = 1,
) -> Fitted:
    """Return the pose and the eddy field of each volume, against the `reference`.

    That is the first run's volume at `index`, with the static `field` (Hz) on its grid. Volumes are in order.

    Weighted volumes with no direction are fitted apart, and get a rigid pose alone. A trace image is computed from
    the other volumes as they were acquired, so among them it would hold each one where it is.
    """
    head = Head(reference, field)
    tracker = Tracker(reference, field)
    found = [(volume, rigid[0].pose) for volume in unweighted if (rigid := tracker.find(volume.scan()))]

    def start_of(volume: Volume) -> Array:
        near = [(abs(each.index - volume.index), pose) for each, pose in found if each.run == volume.run]
        return min(near, key=lambda pair: pair[0], default=(0, np.eye(4)))[1]

    def fit_of(volumes: Sequence[Volume]) -> Fit | None:
        return Fit(head, volumes, np.array(list(map(start_of, volumes))), new_store, threads) if volumes else None

    own = [volume for volume, _ in found if volume.run == 0]
    of_b0 = fit_of([replace(volume, value=1.0, vector=np.zeros(3), last_gradient=np.zeros(3)) for volume in own])
    directed = fit_of([volume for volume in weighted if volume.vector.any()])
    undirected = fit_of([volume for volume in weighted if not volume.vector.any()])
    # These come first, since they alone fit the field's change with tilt, which all others then use.
    before, after = _fit_weighted(directed, by_slices) if directed else (0.0, 0.0)
    b0_poses: dict[int, Array] = {}
    stray = 0.0
    if of_b0:
        _fit_unweighted(of_b0, int(np.argmin([abs(volume.index - index) for volume in own])))
        b0_poses = {volume.index: pose for volume, pose in zip(own, of_b0.estimates.poses, strict=True)}
    if directed:
        estimates = directed.estimates
        anchor.to_b0(estimates, head, directed.prior, b0_poses)
        stray = directed.prior.stray(estimates.terms, tilts_of(estimates.poses)) * abs(reference.readout.voxels_per_hz)
    if undirected:
        _fit_weighted(undirected, by_slices=False)
        anchor.to_b0(undirected.estimates, head, undirected.prior, b0_poses)
        undirected.make_rigid()
    return Fitted(head, tuple(filter(None, (of_b0, directed, undirected))), before, after, stray)
