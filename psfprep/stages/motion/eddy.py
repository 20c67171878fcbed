"""From a diffusion run's files to each volume's pose; with --dynamic eddy, to its eddy field and what it has lost."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from psfprep.errors import BadData
from psfprep.files.keys.gradients import LOW_B, read_gradients, read_values
from psfprep.files.keys.slices import read_excitations
from psfprep.files.scratch import Scratch
from psfprep.files.volumes import Opened
from psfprep.model.content import Role, is_blank, is_noise
from psfprep.model.diffusion import LEAST_DIRECTIONS, ORDERS, count_directions, vector_axes
from psfprep.model.dynamics import Dynamics, Tracked, percent
from psfprep.model.predictions import Predicted, Predictions
from psfprep.model.scan import Scan
from psfprep.model.track import SliceMoves, Track
from psfprep.motion.eddy.acquired import as_acquired
from psfprep.motion.eddy.fit import Fit, Fitted, fit_eddy
from psfprep.motion.eddy.prediction import Grid, Prediction, field_changes
from psfprep.motion.eddy.scans import Kept, NewStore
from psfprep.motion.eddy.volumes import Volume
from psfprep.motion.motion import track_of
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.grids import resize, resized_affine
from psfprep.numerics.masks import object_mask
from psfprep.options import TrackOptions
from psfprep.runtime.progress import counted

LARGEST_SLICE = 80  # voxels along each side: sixteen numbers a volume need no more
HELD_BYTES = 128 * 2**20  # of each copy of the series; the rest goes to a file
STRAY = 0.25  # voxels
USUAL_B = 1000.0  # s/mm2, for weighted volumes with no bval file. Only the ratios of b-values matter
MOST_LISTED = 8  # volumes, in a warning


def _reduced(run: Opened, volume: Array) -> Scan:
    scan = run.example
    shape = tuple(n if axis == run.slice_axis else min(n, LARGEST_SLICE) for axis, n in enumerate(volume.shape))
    readout = replace(scan.readout, lines=shape[scan.readout.axis])
    return Scan(resize(volume, shape), resized_affine(scan.affine, volume.shape, shape), readout)


def _slice_order(run: Opened) -> Array:
    """The stored number of each slice of the standard scan, and the other way round."""
    return np.arange(run.reader.image.shape[run.slice_axis])[:: int(run.example.to_standard[run.slice_axis, 1])]


def _gradients(run: Opened) -> tuple[Array, Array]:
    """Return the b-values (T,), and the directions (T, 3) in RAS, which are zero where they are not known."""
    image, source = run.reader.image, run.series.source
    if source.companions.bval and source.companions.bvec:
        values, vectors = read_gradients(source, image.count)
        return values, vectors @ vector_axes(image.affine).T
    assumed = USUAL_B * np.array([role is Role.WEIGHTED for role in run.volumes.roles])
    return read_values(source, image.count) if source.companions.bval else assumed, np.zeros((image.count, 3))


def _volumes(run: Opened, number: int, store: Scratch) -> Iterator[Volume]:
    """Without those that are blank, and the b = 0 volumes that are noise."""
    image, source = run.reader.image, run.series.source
    values, vectors = _gradients(run)
    last_gradients = np.vstack([np.zeros(3), np.sqrt(values)[:, None] * vectors])
    slice_axis = int(run.example.to_standard[run.slice_axis, 0])
    excitations = read_excitations(source, image.shape[run.slice_axis])
    excitations = replace(excitations, numbers=excitations.numbers[_slice_order(run)])
    for index, raw in enumerate(counted(run.reader.raw_volumes(), image.count, "reading volume")):
        is_weighted = run.volumes.roles[index] is Role.WEIGHTED
        magnitude = run.reader.magnitude(raw) if is_weighted else run.head_in(index, raw)
        if magnitude is not None and not is_blank(magnitude):
            scan = Kept.of(_reduced(run, magnitude).standard(), store)
            gradient = values[index], vectors[index], last_gradients[index]
            yield Volume(scan, slice_axis, excitations, number, index, *gradient)


@dataclass(frozen=True)
class _Result:
    """A fit of several `runs`, as it concerns the one at `number`."""

    fitted: Fitted
    runs: Sequence[Opened]
    number: int

    @property
    def run(self) -> Opened:
        return self.runs[self.number]

    def _stored(self, standard: Array) -> Array:
        """A volume in the file's order of axes."""
        scan = self.run.example
        affine = geometry.reorient_affine(scan.affine, scan.data.shape, scan.to_standard)
        return geometry.reorient(standard, geometry.orientation_to(affine, scan.affine))

    def places(self, fit: Fit) -> dict[int, int]:
        """By the index of each of the run's volumes, its number in the `fit`."""
        numbered = enumerate(fit.estimates.volumes)
        return {volume.index: number for number, volume in numbered if volume.run == self.number}

    def rigid_track(self) -> Track:
        """A volume that is lost whole has the pose that its neighbours suggest, which is no measurement."""
        count = self.run.reader.image.count
        poses: list[Array | None] = [None] * count
        measured = np.zeros(count, bool)
        for fit in self.fitted.fits:
            for index, number in self.places(fit).items():
                poses[index], measured[index] = fit.estimates.poses[number], not fit.lost[number]
        return replace(track_of(poses, self.run.example), measured=measured)

    def track(self, by_slices: bool) -> Track:
        image, order = self.run.reader.image, _slice_order(self.run)
        terms = np.zeros((image.count, ORDERS.size))
        moves = np.zeros((image.count, order.size, 6))
        for fit in self.fitted.fits:
            for index, number in self.places(fit).items():
                terms[index], moves[index] = fit.estimates.terms[number], fit.estimates.moves[number, order]
        track = self.rigid_track()
        head = self.fitted.head
        tilting = np.array([self._stored(each) for each in head.tilting.coefficients])
        shared = head.quadratics, image.shape, image.affine, tilting if tilting.any() else None
        changes = field_changes(track.poses, terms, *shared)
        return replace(track, changes=changes, slices=SliceMoves(moves, self.run.slice_axis) if by_slices else None)

    def dropped(self) -> dict[int, tuple[int, ...]]:
        order = _slice_order(self.run)
        found = {
            index: tuple(np.flatnonzero(fit.estimates.dropped[number, order]).tolist())
            for fit in self.fitted.fits
            for index, number in self.places(fit).items()
        }
        return {index: slices for index, slices in sorted(found.items()) if slices}

    def _whole_scans(self, fit: Fit) -> Iterator[Scan]:
        """The volumes of the `fit` once more, with all their voxels."""
        for number, run in enumerate(self.runs):
            for _, magnitude in run.reader.magnitudes([v.index for v in fit.estimates.volumes if v.run == number]):
                yield replace(run.example, data=magnitude).standard()

    def _as_stored(self, predicted: Predicted) -> Predicted:
        values, whole = (None if each is None else self._stored(each) for each in predicted[1:])
        return Predicted(tuple(sorted(_slice_order(self.run)[list(predicted.slices)].tolist())), values, whole)

    def predictions(self, field: Array, replaces: bool, new_store: NewStore) -> Predictions | None:
        """For the volumes with gaps, and if it `replaces` them for those with dropout."""
        scan = replace(self.run.example, data=field).standard()
        grid = Grid(scan.data, scan.affine, object_mask(self.runs[0].example.standard().data))
        volumes: dict[int, Callable[[], Predicted]] = {}

        def acquired(fit: Fit, prediction: Prediction, number: int) -> Predicted:
            image = prediction.of(number)
            return self._as_stored(as_acquired(fit.estimates, number, image, grid, scan.readout, replaces))

        for fit in self.fitted.fits:
            estimates = fit.estimates
            is_wanted = np.asarray(estimates.moves.any((1, 2)) | (estimates.dropped.any(1) & replaces))
            if wanted := {index: number for index, number in self.places(fit).items() if is_wanted[number]}:
                scans, numbers = self._whole_scans(fit), list(wanted.values())
                prediction = Prediction(estimates, fit.contrast, scans, grid, numbers, new_store())
                volumes |= {index: partial(acquired, fit, prediction, number) for index, number in wanted.items()}
        return Predictions(self.run.slice_axis, volumes) if volumes else None


def _warnings(path: Path, dropped: dict[int, tuple[int, ...]], stray: float, can_replace: bool) -> Iterator[str]:
    """`dropped` are the slices with dropout that stay in the output, by volume."""
    if dropped:
        volumes = ", ".join(map(str, list(dropped)[:MOST_LISTED])) + ", ..." * (len(dropped) > MOST_LISTED)
        yield (
            f"{path}: slices with signal dropout: {sum(map(len, dropped.values()))}, in volumes {volumes} (from 0). "
            "They were left out of the fit: see DropoutSlices in the quality file."
            + " --replace-dropouts replaces them."
            * can_replace
        )
    if stray > STRAY:
        yield (
            f"{path}: its volumes are warped in a way that its b-vectors do not explain. Check that the bvec file is "
            "this run's, in the volumes' order; or the head moved within volumes."
        )


def _moves_within(track: Track, run: Opened) -> dict[str, float] | None:
    """By volume: the RMS in mm over its slices and the middle of the grid."""
    if not track.slices:
        return None
    image = run.reader.image
    points = geometry.grid_points((2, 2, 2), resized_affine(image.affine, image.shape, (2, 2, 2))).reshape(3, -1)
    sizes = {}
    for index in range(image.count):
        if (moves := track.slices.of(index)) is not None:
            squares = [np.sum((geometry.transform(move, points) - points) ** 2, 0) for move in moves]
            sizes[str(index)] = round(float(np.sqrt(np.mean(squares))), 2)
    return sizes


def _read(runs: Sequence[Opened], own: int, store: Scratch) -> tuple[list[Volume], list[Volume]]:
    """Return the volumes with b = 0, and the weighted ones; none of those if the run at `own` has only noise there."""
    volumes = [volume for number, each in enumerate(runs) for volume in _volumes(each, number, store)]
    weighted = [volume for volume in volumes if volume.value >= LOW_B]
    own_sum = sum(volume.scan().data for volume in weighted if volume.run == own)
    shows_head = np.ndim(own_sum) > 0 and not is_noise(np.asarray(own_sum))
    return [volume for volume in volumes if volume.value < LOW_B], weighted if shows_head else []


def _reference(first: Opened, field: Array) -> tuple[Scan, int, Array]:
    """Return the reference volume, its index and the static field, as `fit_eddy` takes them."""
    return _reduced(first, first.example.data), first.volumes.example, _reduced(first, field).data


def with_rigid_poses(
    runs: Sequence[Opened], own: int, field: Array, options: TrackOptions, folder: Path, threads: int
) -> Tracked:
    """Return a rigid pose for every volume of a diffusion run, and no field. The arguments are `with_eddy_currents`'.

    The eddy fields are fitted all the same, or their shear would pass for a rotation and turn the b-vectors.
    Weighted volumes that are only noise get poses interpolated from b = 0.
    """
    new_store = partial(Scratch, folder, HELD_BYTES)
    fitted = fit_eddy(*_reference(runs[0], field), *_read(runs, own, new_store()), False, new_store, threads)
    for fit in fitted.fits:
        fit.make_rigid()
    return Tracked(_Result(fitted, runs, own).rigid_track())


def with_eddy_currents(
    runs: Sequence[Opened], own: int, field: Array, options: TrackOptions, folder: Path, threads: int
) -> Tracked:
    """For the run at `own`; the others help its fit. The static `field` (Hz) is that of the first, on the grid of both.

    `folder` takes what outgrows memory.
    """
    path = runs[own].series.source.path
    new_store = partial(Scratch, folder, HELD_BYTES)
    unweighted, weighted = _read(runs, own, new_store())
    if not weighted:
        cause = "none of its weighted volumes show the head, so their eddy currents cannot be measured"
        raise BadData(cause, "Check the scan, or give --dynamic none.", path)
    vectors = np.array([volume.vector for volume in weighted])
    vectors = vectors[vectors.any(1)]
    if options.for_prediction and len(vectors) < LEAST_DIRECTIONS:
        cause = f"fewer than {LEAST_DIRECTIONS} of its weighted volumes show the head, too few to predict each other"
        raise BadData(cause, f"Check the scan, or leave out {options.for_prediction}.", path)
    by_slices = options.motion == "slices"
    fitted = fit_eddy(*_reference(runs[0], field), unweighted, weighted, by_slices, new_store, threads)
    result = _Result(fitted, runs, own)
    track, dropped = result.track(by_slices), result.dropped()
    dynamics = Dynamics(
        kind="eddy",
        residual_before=percent(fitted.unexplained_before),
        residual_after=percent(fitted.unexplained_after),
        dropout_slices={str(index): slices for index, slices in dropped.items()},
        dropouts_replaced=options.replace_dropouts,
        moves_within_volumes=_moves_within(track, runs[own]),
        follows_vectors=fitted.stray <= STRAY,
    )
    can_replace = count_directions(vectors) >= LEAST_DIRECTIONS
    warnings = tuple(_warnings(path, {} if options.replace_dropouts else dropped, fitted.stray, can_replace))
    return Tracked(track, dynamics, warnings, result.predictions(field, options.replace_dropouts, new_store))
