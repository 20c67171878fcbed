"""One volume's change of field, from its phase against the reference volume's (In 2012, section 5.2.2).

In the head's frame that difference is 2 pi x time x the change. The change also moves the image, so the pose and the
field are estimated in turn.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psfprep.model.changes import PLANE_TERMS, in_plane_axes, planes_at
from psfprep.model.scan import Scan
from psfprep.motion.phase.false_phase import SliceShifts
from psfprep.motion.phase.slice_planes import fit_planes, own_phases
from psfprep.numerics import geometry
from psfprep.numerics.arrays import TINY, TURN, Array, bright_level, modulo, phasor, slope, steepness
from psfprep.numerics.columnwise import jacobian
from psfprep.numerics.grids import within
from psfprep.numerics.knots import knot_basis, knot_counts
from psfprep.numerics.lattice import LatticeFit, Samples
from psfprep.numerics.masks import object_mask
from psfprep.numerics.phasors import angle_of, from_polar
from psfprep.numerics.sampling import sample
from psfprep.numerics.separable import along_axes
from psfprep.registration.probe import Probe
from psfprep.registration.tracker import Match, Tracker

INTERVALS = 12  # between knots, along the grid's longest side: about 17 mm for a human head
SAMPLES_ACROSS = 56  # of a slice: finer grids are read at every second or third voxel
STIFFNESS = 0.01
ROUNDS = 2
OUTLIER = 1.0  # radians of misfit, at which a point's weight is halved
PILED_UP = (0.3, 0.6)  # dy/ds, between which a point's weight goes from none to whole
STEEP = 1.7  # radians a voxel, at which a point's weight is halved
SIGN_LAG = 2  # samples
CLEAR_SIGN = 0.85  # of the phase's roughness with the other sign


class Shot(NamedTuple):
    magnitude: Array
    signal: Array  # complex, with a phase that grows as the field times `PhaseTracker.time`


class Change(NamedTuple):
    smooth: Array  # (a, b, c) Hz: B-spline coefficients
    planes: Array  # (slices, 3) Hz
    rigid: Match  # with the static field
    dynamic: Match
    has_false_slices: bool = False  # whether its slices' own phases were found to move nothing


def _neighbours(values: Array, axis: int, lag: int = 1) -> tuple[Array, Array]:
    before = (slice(None),) * axis
    return values[(*before, slice(lag, None))], values[(*before, slice(None, -lag))]


class PhaseTracker:
    """`field` (Hz) is the static one. `grid` is the reference volume's magnitude, and `reference` its signal."""

    def __init__(self, reference: Array, grid: Scan, field: Array, time: float, slice_axis: int) -> None:
        self.tracker = Tracker(grid, field, slice_axis, knows_changes=True)
        self.grid = grid
        self.time = time
        self.slice_axis = slice_axis
        shape = grid.data.shape
        axis = grid.readout.axis
        steps = [1 if each == slice_axis else max(round(n / SAMPLES_ACROSS), 1) for each, n in enumerate(shape)]
        self.lines = [np.arange(0, n, step) for n, step in zip(shape, steps, strict=True)]
        self.steps = np.array(steps, np.float32)[:, None]
        sampled = np.ix_(*self.lines)
        # Left in, the reference's own breath would be taken to move with the head.
        self.levelling = np.expand_dims(phasor(-own_phases(reference, slice_axis)), in_plane_axes(slice_axis))

        points = np.array(np.meshgrid(*self.lines, indexing="ij"), np.float32)
        arrivals = points.copy()
        arrivals[axis] = modulo(arrivals[axis] + grid.readout.shift(field[sampled]), shape[axis])
        signal = sample(reference * self.levelling, arrivals)
        stretch = jacobian(grid.readout.shift(field), axis)[sampled]
        weights = np.minimum(np.abs(signal) / (bright_level(reference) or 1), 1) ** 2
        weights *= np.interp(stretch, PILED_UP, (0, 1)) * (sample(object_mask(grid.data), arrivals) > 0.5)
        # Where the phase turns quickly from voxel to voxel, it cannot be read between them.
        weights /= 1 + (TURN * time * steepness(field)[sampled] / STEEP) ** 6
        self.inside = weights > 0
        self.weights = weights.astype(np.float32)
        self.points = np.ascontiguousarray(points[:, self.inside])
        self.field = field[sampled][self.inside]
        self.signal = signal[self.inside]
        self.per_signal = 1 / self.signal
        magnitude = grid.data / (bright_level(grid.data) or 1)
        self.magnitude = np.array(
            [sample(each, arrivals[:, self.inside]) for each in (magnitude, slope(magnitude, axis))]
        )

        sizes = geometry.voxel_sizes(grid.affine)
        self.knots = knot_counts(shape, sizes, float(np.max(sizes * shape)) / INTERVALS)
        self.bases = [knot_basis(*each) for each in zip(self.lines, shape, self.knots, strict=True)]
        self.from_values = LatticeFit([Samples(self.bases, self.weights)], STIFFNESS)
        self.sloping = [each for each in range(3) if len(self.lines[each]) > 1]
        self.from_slopes = LatticeFit(list(map(self._slopes, self.sloping)), STIFFNESS)
        self.probe_index = geometry.transform(np.linalg.inv(grid.affine), self.tracker.fine.probe.world)
        self.sign = 1

    def _slopes(self, axis: int) -> Samples:
        bases = [np.diff(basis, axis=0) if each == axis else basis for each, basis in enumerate(self.bases)]
        return Samples(bases, np.minimum(*_neighbours(self.weights, axis)))

    def _on_samples(self, values: Array) -> Array:
        volume = np.zeros(self.inside.shape, values.dtype)
        volume[self.inside] = values
        return volume

    def sign_in_data(self) -> int | None:
        """+1 if the phase rises with the field: the static field, taken off rightly, leaves a smoother phase."""
        unit = self.signal / np.maximum(np.abs(self.signal), TINY)
        roughness = {}
        for sign in (1, -1):
            rest = self._on_samples(unit * phasor(-sign * TURN * self.time * self.field)) * self.weights
            pairs = (_neighbours(rest, axis, SIGN_LAG) for axis in in_plane_axes(self.slice_axis))
            turns = [first * second.conj() for first, second in pairs]
            roughness[sign] = sum(np.abs(turn).sum() - np.abs(turn.sum()) for turn in turns)
        return next((sign for sign in roughness if roughness[sign] < CLEAR_SIGN * roughness[-sign]), None)

    def mean_of(self, smooth: Array) -> float:
        """Hz, over the object."""
        return float(np.sum(along_axes(self.bases, smooth) * self.weights) / max(self.weights.sum(), TINY))

    def _arrivals(self, points: Array, change: Array) -> Array:
        readout = self.grid.readout
        arrivals = points.copy()
        arrivals[readout.axis] = modulo(points[readout.axis] + readout.shift(self.field + change), readout.lines)
        return arrivals

    def _nearest_slices(self, points: Array) -> Array:
        return np.clip(np.rint(points[self.slice_axis]), 0, self.grid.data.shape[self.slice_axis] - 1).astype(np.intp)

    def _difference(self, signal: Array, points: Array, change: Array) -> Array:
        """Complex (M,): the phase that `change` (Hz) leaves unexplained, with a length of 0 to 1 for its trust."""
        ratio = sample(signal, self._arrivals(points, change)) * self.per_signal
        ratio = ratio if self.sign > 0 else ratio.conj()
        capping = within(points, signal.shape) / np.maximum(np.abs(ratio), 1)
        return ratio * from_polar(capping, -TURN * self.time * change)

    def _unwrapped(self, difference: Array) -> Array:
        """A first smooth change in Hz, from the differences of neighbours, which do not wrap."""
        volume = self._on_samples(difference)
        turns = [first * second.conj() for first, second in (_neighbours(volume, axis) for axis in self.sloping)]
        # Where a point is out of view, the mean slope is a better guess than none.
        smooth = self.from_slopes(*(angle_of(np.where(turn == 0, turn.sum(), turn)) for turn in turns))
        smooth += np.angle(np.sum(volume * from_polar(self.weights, -along_axes(self.bases, smooth))))
        return smooth / np.float32(TURN * self.time)

    def _refined(self, signal: Array, points: Array, smooth: Array, planes: Array) -> tuple[Array, Array]:
        """The smooth part takes all that it can, and the planes the rest."""
        in_head = along_axes(self.bases, smooth)[self.inside]
        in_scanner = planes_at(planes, self.slice_axis, points)
        difference = self._difference(signal, points, in_head + in_scanner)
        misfit = angle_of(difference)
        trust = np.abs(difference) / (1 + (misfit / OUTLIER) ** 2)
        measured = in_head + in_scanner + trust * misfit / np.float32(TURN * self.time)
        smooth = self.from_values(self._on_samples(measured - in_scanner))
        rest = measured - along_axes(self.bases, smooth)[self.inside]
        weights = self.weights[self.inside] * (trust > 0)
        return smooth, fit_planes(points, rest, weights, signal.shape, self.slice_axis)

    def _first_planes(self, signal: Array, points: Array, smooth: Array) -> Array:
        """Each slice's mean phase, which may be too large for the robust fit to take up."""
        count = signal.shape[self.slice_axis]
        rest = self._difference(signal, points, along_axes(self.bases, smooth)[self.inside]) * self.weights[self.inside]
        nearest = self._nearest_slices(points)
        planes = np.zeros((count, PLANE_TERMS), np.float32)
        planes[:, 0] = np.arctan2(*(np.bincount(nearest, part, count) for part in (rest.imag, rest.real)))
        return planes / np.float32(TURN * self.time)

    def _probe_with(self, smooth: Array, planes: Array, move: Array) -> Probe:
        """The tracker's points, with the change added to their field."""
        probe = self.tracker.fine.probe
        axis = self.grid.readout.axis
        in_head = along_axes(self.bases, smooth)
        index = self.probe_index / self.steps
        change = sample(in_head, index)
        change += planes_at(planes, self.slice_axis, geometry.transform(move, self.probe_index))
        rise = sample(slope(in_head, axis), index) / self.steps[axis]
        per_mm = np.linalg.inv(self.grid.affine)[axis, :3, None].astype(np.float32)
        return replace(probe, field=probe.field + change, field_gradient=probe.field_gradient + per_mm * rise)

    def _slice_shifts(self, magnitude: Array, change: Change) -> SliceShifts:
        points = geometry.transform(self._move(change.dynamic.pose), self.points)
        hertz = along_axes(self.bases, change.smooth)[self.inside] + planes_at(change.planes, self.slice_axis, points)
        weights = self.weights[self.inside] * within(points, magnitude.shape, 0)
        values = sample(magnitude, self._arrivals(points, hertz)) / self.tracker.unit
        slices, count = self._nearest_slices(points), magnitude.shape[self.slice_axis]
        return SliceShifts.of(slices, count, weights, self.grid.readout.shift(hertz), self.magnitude, values)

    def _without(self, signal: Array, shifts: Array) -> Array:
        """Less the phase that implies each slice's `shifts` (slices,) in voxels."""
        turn = phasor(-self.sign * TURN * self.time * shifts / self.grid.readout.voxels_per_hz)
        return np.asfortranarray(signal * np.expand_dims(turn, in_plane_axes(self.slice_axis)))

    def change_in(self, shot: Shot) -> Change | None:
        """None if the volume does not show the head."""
        found = self.tracker.find(self.tracker.scan_of(shot.magnitude))
        if found is None:
            return None
        signal = np.asfortranarray(shot.signal * self.levelling)
        change = self._from_phase(signal, *found)
        shifts = self._slice_shifts(shot.magnitude, change)
        if not shifts.are_false:
            return change
        # Then the magnitude must say how far each slice has moved, and the phase only what differs within it.
        signal = self._without(signal, shifts.implied)
        excess = self._slice_shifts(shot.magnitude, self._from_phase(signal, *found)).likely_excess
        return self._from_phase(self._without(signal, excess), *found)._replace(has_false_slices=True)

    def _from_phase(self, signal: Array, rigid: Match, scan: Scan) -> Change:
        points = geometry.transform(self._move(rigid.pose), self.points)
        smooth = self._unwrapped(self._difference(signal, points, np.zeros_like(self.field)))
        # The rigid fit has taken the mean change for a move along phase encoding.
        fit = rigid._replace(pose=self.pose_for_offset(self.mean_of(smooth)) @ rigid.pose)
        planes = self._first_planes(signal, geometry.transform(self._move(fit.pose), self.points), smooth)
        for _ in range(ROUNDS):
            move = self._move(fit.pose)
            smooth, planes = self._refined(signal, geometry.transform(move, self.points), smooth, planes)
            probe = self._probe_with(smooth, planes, move)
            fit = self.tracker.fit(self.tracker.fine, scan, fit.pose, fit.freedom, probe) or fit
        return Change(smooth, planes, rigid, fit)

    def _move(self, pose: Array) -> Array:
        """From index to index."""
        return np.linalg.solve(self.grid.affine, pose @ self.grid.affine)

    def pose_for_offset(self, hertz: float) -> Array:
        """The move (4, 4) that cancels a uniform change of the field."""
        readout = self.grid.readout
        return geometry.translation(-hertz * readout.voxels_per_hz * self.grid.affine[:3, readout.axis])
