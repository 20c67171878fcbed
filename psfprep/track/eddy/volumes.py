"""Diffusion volumes with their poses and eddy fields, read at points of the head as if they had been corrected."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from psfprep.model.diffusion import ORDERS, Quadratics
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import TINY, Array
from psfprep.numerics.filters import blur_matrix
from psfprep.numerics.grids import within
from psfprep.numerics.sampling import sample_with_gradient
from psfprep.numerics.splines import along_axes
from psfprep.register.probe import Probe
from psfprep.runtime.threads import thread_map

MARGIN = 0.1  # voxels beyond the outermost centres that count as in view
TOUCHED = 0.25  # the share of a point's value that may come from a slice with dropout


@dataclass(frozen=True)
class Volume:
    scan: Scan  # standard
    slice_axis: int  # of that scan
    run: int  # 0, or 1 for the run of the other polarity
    index: int  # in its run
    value: float  # b
    vector: Array  # (3,): of unit length, in RAS
    last_gradient: Array  # (3,): the vector of the volume before, times the root of its b


class Reading(NamedTuple):
    """Of T volumes at M points."""

    values: Array  # (T, M)
    gradient: Array  # (T, 3, M) a mm, in the head's frame
    slices: Array  # (T, M): where the points lie along the slice axis
    seen: Array  # (T, M)


class Estimates:
    """The state of a fit: `poses` (T, 4, 4), `terms` (T, 10) in Hz, and which slices (T, slices) are `dropped`."""

    def __init__(self, volumes: Sequence[Volume], poses: Array, quadratics: Quadratics, threads: int) -> None:
        self.volumes = volumes
        self.quadratics = quadratics
        self.threads = threads
        self.scans = [volume.scan for volume in volumes]
        self.poses = poses
        self.terms = np.zeros((len(volumes), ORDERS.size))
        self.dropped = np.zeros((len(volumes), max(v.scan.data.shape[v.slice_axis] for v in volumes)), bool)
        self.brightness = np.ones(len(volumes), np.float32)  # by which the values are divided
        self.steps = np.array([scan.affine[:3, 2] * scan.readout.voxels_per_hz for scan in self.scans])  # mm a Hz

    @property
    def polarities(self) -> Array:
        """(T,): the field that moves each volume as 1 Hz moves the first."""
        return np.asarray(self.steps[0] @ self.steps[0] / (self.steps @ self.steps[0]))

    @property
    def parameters(self) -> Array:
        """(T, 6) of the poses, in mm and radians."""
        return np.array([geometry.rigid_parameters(pose, self.quadratics.centre) for pose in self.poses])

    def blurred(self, millimetres: float) -> list[Scan]:
        """Slices with dropout are filled from their neighbours, and so darken nothing."""

        def one(number: int) -> Scan:
            scan, axis = self.scans[number], self.volumes[number].slice_axis
            widths = millimetres / geometry.voxel_sizes(scan.affine)
            matrices = [blur_matrix(*each) for each in zip(scan.data.shape, widths, strict=True)]
            across = (matrices[axis] + np.float32(TINY)) * ~self.dropped[number, : scan.data.shape[axis]]
            matrices[axis] = across / np.maximum(across.sum(1, keepdims=True), np.float32(TINY))
            return replace(scan, data=along_axes(matrices, scan.data))

        return list(thread_map(one, range(len(self.scans)), self.threads))

    def read_one(self, number: int, scan: Scan, probe: Probe, nearest_slice: bool = False) -> Reading:
        """Without the first axis."""
        pose, axis = self.poses[number], self.volumes[number].slice_axis
        terms = self.terms[number].astype(np.float32)
        world = geometry.transform(pose, probe.world)
        points = geometry.transform(np.linalg.inv(scan.affine), world)
        seen = within(points, scan.data.shape, MARGIN)
        points[2] += scan.readout.shift(probe.field + terms @ self.quadratics.at(world))
        slices = np.clip(points[axis], 0, scan.data.shape[axis] - 1)
        points[axis] = np.rint(slices) if nearest_slice else slices
        stretch = probe.stretch(scan, pose) + terms @ self.quadratics.slope(world, self.steps[number])
        gain = np.abs(stretch) / self.brightness[number]
        values, gradient = sample_with_gradient(scan.data, points)
        to_head = (np.linalg.inv(scan.affine[:3, :3]) @ pose[:3, :3]).T.astype(np.float32)
        return Reading(values * gain, to_head @ gradient * gain, points[axis], seen)

    def read(self, scans: Sequence[Scan], probe: Probe, nearest_slice: bool = False) -> Reading:
        def one(number: int) -> Reading:
            return self.read_one(number, scans[number], probe, nearest_slice)

        return Reading(*map(np.array, zip(*thread_map(one, range(len(scans)), self.threads), strict=True)))

    def missing(self, reading: Reading) -> Array:
        """(T, M): out of view, or in a slice with dropout."""
        numbers = np.arange(self.dropped.shape[1])
        shares = [np.interp(own, numbers, row) for own, row in zip(reading.slices, self.dropped, strict=True)]
        return ~reading.seen | (np.array(shares) > TOUCHED)
