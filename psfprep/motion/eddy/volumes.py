"""Diffusion volumes with their poses and eddy fields, read at points of the head as if they had been corrected."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from psfprep.model.diffusion import ORDERS, Excitations, Quadratics
from psfprep.model.operator import Store
from psfprep.model.scan import Scan
from psfprep.model.track import SliceMoves, Track
from psfprep.motion.eddy.scans import Kept, keep
from psfprep.motion.eddy.tilting import Tilting, tilts_of
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.grids import within
from psfprep.numerics.kernels import interpolation_matrix, linear
from psfprep.numerics.sampling import sample_with_gradient
from psfprep.operators.moving import Realigning
from psfprep.registration.probe import Probe
from psfprep.registration.search import Moves
from psfprep.registration.tracker import blurred_scan
from psfprep.runtime.threads import thread_map

POSE_TERMS = 6  # three translations and three rotations
UNKNOWNS = POSE_TERMS + ORDERS.size  # of each volume: its pose, and then the terms of its eddy field
MARGIN = 0.1  # voxels beyond the outermost centres that count as in view
TOUCHED = 0.25  # the share of a point's value that may come from a slice with dropout


@dataclass(frozen=True)
class Volume:
    scan: Kept  # standard, and perhaps with fewer voxels in a slice than it was acquired with
    slice_axis: int  # of that scan
    excitations: Excitations  # in that scan's order
    run: int  # 0 for the one that the reference is from
    index: int  # in its run
    value: float  # b
    vector: Array  # (3,): of unit length, in RAS
    last_gradient: Array  # (3,): the vector of the volume before, times the root of its b

    @property
    def slices(self) -> int:
        return self.scan.shape[self.slice_axis]


class Reading(NamedTuple):
    """The corrected values of T volumes at M points."""

    values: Array  # (T, M)
    gradient: Array  # (T, 3, M) a mm, in the head's frame
    slices: Array  # (T, M): where the points lie along the slice axis
    seen: Array  # (T, M)


class Estimates:
    """The state of a fit: `poses` (T, 4, 4), `terms` (T, 10) in Hz, and which slices (T, slices) are `dropped`.

    `moves` (T, slices, 6) are as in `SliceMoves`.
    """

    def __init__(
        self, volumes: Sequence[Volume], poses: Array, quadratics: Quadratics, tilting: Tilting, threads: int
    ) -> None:
        self.volumes = volumes
        self.quadratics = quadratics
        self.rigid = Moves(quadratics.centre, quadratics.radius, quadratics.radius)  # steps in radii, and in radians
        self.tilting = tilting
        self.threads = threads
        self.scans = [volume.scan for volume in volumes]
        self.poses = poses
        self.terms = np.zeros((len(volumes), ORDERS.size))
        self.dropped = np.zeros((len(volumes), max(volume.slices for volume in volumes)), bool)
        self.moves = np.zeros((*self.dropped.shape, 6))
        self.brightness = np.ones(len(volumes), np.float32)  # by which the values are divided
        self.steps = np.array([scan.affine[:3, 2] * scan.readout.voxels_per_hz for scan in self.scans])  # mm a Hz
        self.lines_per_hz = (self.steps @ np.linalg.inv(tilting.affine)[2, :3]).astype(np.float32)  # of the head's grid

    @property
    def polarities(self) -> Array:
        """(T,): the field that moves each volume as 1 Hz moves the first."""
        return np.asarray(self.steps[0] @ self.steps[0] / (self.steps @ self.steps[0]))

    @property
    def parameters(self) -> Array:
        """(T, 6): the poses' translations in radii of the object, and their rotations in radians."""
        return self.rigid.steps_to(self.poses)

    def field_of(self, number: int, static: Array) -> Array:
        """A `static` field on a standard grid of the head, with what that volume's tilt adds."""
        return static + self.tilting.on_grid(self.poses[number], static.shape)

    def slice_moves(self, number: int) -> SliceMoves:
        """The motion of the slices within one volume."""
        volume = self.volumes[number]
        return SliceMoves(self.moves[None, number, : volume.slices], volume.slice_axis)

    def bridged(self, number: int, scan: Scan) -> Scan:
        """With the slices that have dropout filled from their neighbours, so that they darken nothing."""
        volume = self.volumes[number]
        sound = np.flatnonzero(~self.dropped[number, : volume.slices])
        if sound.size in (0, volume.slices):
            return scan
        places = np.interp(np.arange(volume.slices), sound, np.arange(sound.size))
        across = interpolation_matrix(places, sound.size, linear)
        values = np.tensordot(across, scan.data.take(sound, volume.slice_axis), (1, volume.slice_axis))
        return replace(scan, data=np.ascontiguousarray(np.moveaxis(values, 0, volume.slice_axis)))

    def _straightened(self, number: int, scan: Scan) -> Scan:
        """The scan as it would be if the head had stayed in the volume's pose for all slices."""
        if not self.moves[number].any():
            return scan
        track = replace(Track.still(1), slices=self.slice_moves(number))
        operator = Realigning(np.zeros_like(scan.data), scan.readout, scan.affine, track, "linear", scale=False)
        return replace(scan, data=operator.apply(scan.data[..., None])[..., 0])

    def blurred(self, millimetres: float, store: Store) -> list[Kept]:
        def one(number: int) -> Scan:
            return blurred_scan(self._straightened(number, self.bridged(number, self.scans[number]())), millimetres)

        return keep(thread_map(one, range(len(self.scans)), self.threads), store)

    def read_one(self, number: int, scan: Scan, probe: Probe, tilted: Array, nearest_slice: bool = False) -> Reading:
        """The reading of one volume, without the axis T. `tilted` is from `Tilting.at`."""
        pose, axis = self.poses[number], self.volumes[number].slice_axis
        terms = self.terms[number].astype(np.float32)
        world = geometry.transform(pose, probe.world)
        points = geometry.transform(np.linalg.inv(scan.affine), world)
        seen = within(points, scan.data.shape, MARGIN)
        hertz, rise, shading = tilts_of(pose[None])[0] @ tilted
        points[2] += scan.readout.shift(probe.field + hertz + terms @ self.quadratics.at(world))
        slices = np.clip(points[axis], 0, scan.data.shape[axis] - 1)
        points[axis] = np.rint(slices) if nearest_slice else slices
        stretch = probe.stretch(scan, pose) + terms @ self.quadratics.slope(world, self.steps[number])
        stretch += self.lines_per_hz[number] * rise
        gain = np.abs(stretch) * np.exp(shading) / self.brightness[number]
        values, gradient = sample_with_gradient(scan.data, points, scan.readout.wraps)
        to_head = (np.linalg.inv(scan.affine[:3, :3]) @ pose[:3, :3]).T.astype(np.float32)
        return Reading(values * gain, to_head @ gradient * gain, points[axis], seen)

    def read(self, scans: Sequence[Kept], probe: Probe, nearest_slice: bool = False) -> Reading:
        """Reads all volumes at the probe. With `nearest_slice`, slices are not mixed and no gradient is kept."""
        tilted = self.tilting.at(probe)

        def one(number: int) -> Reading:
            reading = self.read_one(number, scans[number](), probe, tilted, nearest_slice)
            return reading._replace(gradient=np.zeros(0)) if nearest_slice else reading

        return Reading(*map(np.array, zip(*thread_map(one, range(len(scans)), self.threads), strict=True)))

    def missing(self, reading: Reading) -> Array:
        """(T, M): out of view, or in a slice with dropout."""
        numbers = np.arange(self.dropped.shape[1])
        shares = [np.interp(own, numbers, row) for own, row in zip(reading.slices, self.dropped, strict=True)]
        return ~reading.seen | (np.array(shares) > TOUCHED)
