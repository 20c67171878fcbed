"""Motion within a volume: a pose for each excitation, fitted to the volume's prediction (Andersson et al. 2017).

A head is mostly still and sometimes jerks, so the prior is on the length of its path: many small steps cost as much as
one large one. Each slice has a gain of its own, so that lost signal is not taken for a move.

This cannot use `register.search`, which needs a smooth cost: the length has a kink wherever the head is still.
Reweighted least squares solve it instead. The poses' parameters and their Jacobian are those of `Moves`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from psfprep.motion.eddy.head import Head
from psfprep.motion.eddy.step import POSE_TERMS
from psfprep.motion.eddy.volumes import Estimates
from psfprep.numerics import geometry
from psfprep.numerics.arrays import TINY, Array, slope
from psfprep.numerics.filters import gaussian, neighbourhood
from psfprep.numerics.grids import within
from psfprep.numerics.masks import MEDIAN_DEVIATION
from psfprep.numerics.sampling import sample, sample_scan, sampler
from psfprep.registration.search import Moves
from psfprep.registration.tracker import LARGEST_STRETCH

BLUR = 0.7  # voxels, within the slices alone
POINTS_A_SLICE = 500
INDEPENDENT = 0.25  # of the points: the blur, and what the prediction misses, are shared by neighbours
OUTLYING = 3.0  # deviations, at which a point counts half
STEP = 0.03  # voxels at the object's radius: the mean length of a step between two excitations
LEAST_STEP = 0.003  # the same
REWEIGHTINGS, MOST_STEPS = 8, 10
CONVERGED = 0.01  # voxels
# A volume keeps its single pose unless the poses are worth this share of its misfit: after one step, and in the end.
PROMISING, WORTHWHILE = 0.03, 0.06
FULL_SLICE = 0.3  # of the fullest one's signal: near the crown, a small error of the pose would pass for dropout
LEAST_MOVE = 0.2  # voxels RMS. On a still real head, eddy currents that differ by slice pass for up to 0.18


class SliceFit(NamedTuple):
    pose: Array  # the volume's: the mean of its slices'
    moves: Array  # (slices, 6), as in `SliceMoves`
    got: Array  # (slices,): the signal in each slice
    due: Array  # and the prediction's there


class Frame:
    """What all volumes' fits share."""

    def __init__(self, head: Head) -> None:
        self.head = head
        self.to_index = np.linalg.inv(head.b0.affine)
        self.near = neighbourhood(np.maximum, head.mask, (1, 1, 1)).astype(np.float32)
        self.field_slopes = [slope(head.field, axis) for axis in range(3)]
        self.rigid = Moves(head.quadratics.centre, head.quadratics.radius, head.voxel)


class _Slices:
    """One volume, read at points that lie still in the scanner, slice after slice."""

    def __init__(self, frame: Frame, estimates: Estimates, number: int, prediction: Array) -> None:
        self.frame, self.volume = frame, estimates.volumes[number]
        self.pose, axis = estimates.poses[number], self.volume.slice_axis
        self.field = estimates.field_of(number, frame.head.field)
        scan = self.volume.scan()
        widths = BLUR * (np.arange(3) != axis)
        self.scan = replace(scan, data=gaussian(scan.data, widths, "nearest"))
        prediction = gaussian(prediction, widths, "nearest")
        self.predict = sampler(prediction, "cubic")
        self.slopes = [sampler(slope(prediction, each), "linear") for each in range(3)]
        self.index, self.stretch = self._points()
        self.world = geometry.transform(scan.affine, self.index)
        self.slice = self.index[axis].astype(np.intp)
        self.ends = np.searchsorted(self.slice, np.arange(self.volume.slices + 1))
        terms = estimates.terms[number].astype(np.float32)
        self.eddy = terms @ estimates.quadratics.at(self.world)
        self.stretch += terms @ estimates.quadratics.slope(self.world, estimates.steps[number])
        self.is_sound = ~estimates.dropped[number, self.slice]

    def _points(self) -> tuple[Array, Array]:
        """Indices (3, M) in and near the object, where it is hardly piled up; and dy/ds there."""
        frame, scan, axis = self.frame, self.scan, self.volume.slice_axis
        area = frame.head.voxels / self.volume.slices
        step = max(int(np.sqrt(area / POINTS_A_SLICE)), 1)
        in_plane = (np.arange(0, length, step) for length in np.delete(scan.data.shape, axis))
        slices, rows, lines = np.meshgrid(np.arange(self.volume.slices), *in_plane, indexing="ij")
        index = np.array([slices, rows, lines] if axis == 0 else [rows, slices, lines], np.float32).reshape(3, -1)
        to_head = frame.to_index @ np.linalg.solve(self.pose, scan.affine)
        at_rest = geometry.transform(to_head, index)
        near = sample(frame.near, at_rest) > 0.5
        index, at_rest = index.compress(near, 1), at_rest.compress(near, 1)
        slopes = np.array([sample(each, at_rest) for each in frame.field_slopes])
        stretch = 1 + scan.readout.shift(to_head[:3, 2].astype(np.float32) @ slopes)
        calm = np.abs(stretch - 1) < LARGEST_STRETCH
        return index.compress(calm, 1), stretch[calm]

    def poses(self, path: Array) -> Array:
        """(slices, 4, 4), for each excitation's further move (excitations, 6) in the head's frame."""
        poses = self.pose @ [self.frame.rigid.pose(row) for row in path]
        return np.asarray(poses[self.volume.excitations.numbers])

    def sums(self, values: Array) -> Array:
        return np.bincount(self.slice, values, self.volume.slices)

    def compare(self, path: Array) -> tuple[Array, Array, Array]:
        """The values (M,) that were measured and those predicted, and the points (3, M) in the head's world."""
        world = np.empty_like(self.world)
        for pose, start, end in zip(np.linalg.inv(self.poses(path)), self.ends, self.ends[1:], strict=False):
            world[:, start:end] = geometry.transform(pose, self.world[:, start:end])
        at_rest = geometry.transform(self.frame.to_index, world)
        places = self.index.copy()
        places[2] += self.scan.readout.shift(sample(self.field, at_rest) + self.eddy)
        seen = within(at_rest, self.frame.near.shape)
        measured = sample_scan(self.scan.data, places, self.scan.readout.wraps) * self.stretch
        return measured * seen, self.predict(at_rest) * seen, world

    def residual(self, measured: Array, expected: Array) -> Array:
        gains = self.sums(measured * expected) / np.maximum(self.sums(expected**2), TINY)
        return np.asarray((measured - gains[self.slice] * expected) * self.is_sound, np.float32)

    def equations(self, residual: Array, expected: Array, world: Array, weights: Array) -> tuple[Array, Array]:
        """Each excitation's curvature (excitations, 6, 6) and slope (excitations, 6)."""
        frame, excitations = self.frame, self.volume.excitations
        at_rest = geometry.transform(frame.to_index, world)
        gradient = frame.to_index[:3, :3].T.astype(np.float32) @ np.array([each(at_rest) for each in self.slopes])
        design = frame.rigid.jacobian(world, gradient)
        columns = np.vstack([design, residual, expected]) * np.sqrt(weights * (expected != 0))
        parts = np.split(columns, self.ends[1:-1], axis=1)
        products = np.array([part @ part.T for part in parts], float)
        gain = products[:, :, -1:]
        products -= gain * gain.swapaxes(1, 2) / np.maximum(gain[:, -1:], TINY)
        summed = np.zeros((excitations.count, *products.shape[1:]))
        np.add.at(summed, excitations.numbers, products)
        return summed[:, :6, :6], summed[:, :6, 6]


def _shortest_path(curvatures: Array, slopes: Array, path: Array) -> Array:
    """The path (excitations, 6) that balances the linearised misfit against its length."""
    target = (np.einsum("gab,gb->ga", curvatures, path) - slopes).ravel()
    # The equations are a band, stored by its lower diagonals. The last couples each excitation with the next.
    data = np.zeros((POSE_TERMS + 1, *path.shape))
    for below in range(POSE_TERMS):
        data[below, :, : POSE_TERMS - below] = np.diagonal(curvatures, -below, 1, 2)
    lengths = np.maximum(np.linalg.norm(np.diff(path, axis=0), axis=1), STEP)
    for _ in range(REWEIGHTINGS):
        pulls = np.concatenate([[0], 1 / (STEP * lengths), [0]])[:, None]
        band = data.copy()
        band[0] += 1 + pulls[:-1] + pulls[1:]
        band[-1] = -pulls[1:]
        path = scipy.linalg.solveh_banded(band.reshape(len(band), -1), target, lower=True).reshape(path.shape)
        lengths = np.maximum(np.linalg.norm(np.diff(path, axis=0), axis=1), LEAST_STEP)
    return path


def fit_slices(frame: Frame, estimates: Estimates, number: int, prediction: Array) -> SliceFit | None:
    """None if one pose serves that volume. Its `prediction` is on the head's grid."""
    slices = _Slices(frame, estimates, number, prediction)
    if not slices.is_sound.any():
        return None
    path = np.zeros((slices.volume.excitations.count, 6))
    measured, expected, world = slices.compare(path)
    residual = slices.residual(measured, expected)
    in_one_pose = float(np.abs(residual).mean())
    for step in range(MOST_STEPS):
        deviation = np.median(np.abs(residual[slices.is_sound])) / MEDIAN_DEVIATION + np.float32(TINY)
        weights = INDEPENDENT * slices.is_sound / (deviation**2 + (residual / OUTLYING) ** 2)
        last, path = path, _shortest_path(*slices.equations(residual, expected, world, weights), path)
        measured, expected, world = slices.compare(path)
        residual = slices.residual(measured, expected)
        explained = 1 - float(np.abs(residual).mean()) / max(in_one_pose, TINY)
        if (step == 0 and explained < PROMISING) or np.abs(path - last).max() < CONVERGED:
            break
    if explained < WORTHWHILE or np.sqrt(np.sum(path.var(0))) < LEAST_MOVE:
        return None
    pose = frame.rigid.after(slices.pose, path.mean(0))
    moves = [geometry.rigid_parameters(each, np.zeros(3)) for each in slices.poses(path) @ np.linalg.inv(pose)]
    got, due = slices.sums(measured), slices.sums(expected)
    is_judged = due > FULL_SLICE * due.max()
    return SliceFit(pose, np.array(moves), got * is_judged, due * is_judged)
