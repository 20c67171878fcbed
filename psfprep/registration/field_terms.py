"""Fitting a field's terms, and the pose, so that a run looks like undistorted images of its head.

Each term is scaled to its deviation among heads, so that the prior of all coefficients is a unit normal. What the
images leave open therefore stays near none.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from psfprep.numerics.arrays import Array
from psfprep.registration.patches import ENCODING, Patches
from psfprep.registration.search import Effort, Score, search

Terms = Callable[[Array], Array]  # from points (3, M) in the run's world to Hz (K, M)
LEAST_STRETCH = 0.2
FOR_CURVATURE = 4  # points of each patch
POSE_PRECISION = 0.01  # per squared voxel
EFFORT = Effort(16, 0.3, 30.0)  # in deviations of the result


class Fitted(NamedTuple):
    coefficients: Array  # (K,)
    poses: list[Array]  # from each witness's patches to the run


class _Comparison:
    """With one witness. Its parameters are the coefficients, and then a step of its pose."""

    def __init__(self, patches: Patches, terms: Terms, pose: Array, belief: float) -> None:
        self.patches, self.start = patches, pose
        self.world = patches.world.reshape(3, -1)
        run = patches.run
        self.measured = patches.shift, patches.factor ** (1 / run.readout.stretch_power)
        self.shifts = terms(self.world)
        self.shifts *= run.readout.voxels_per_hz
        half_voxel = run.affine[:3, ENCODING, None].astype(np.float32) / 2
        self.stretches = terms(self.world + half_voxel)
        self.stretches *= run.readout.voxels_per_hz
        self.stretches -= self.shifts
        self.stretches *= 2
        self.samples = belief * patches.voxels_per_patch

    def pose(self, step: Array) -> Array:
        return self.patches.moves.after(self.start, step)

    def _set(self, coefficients: Array) -> Array:
        """Returns the stretch."""
        patches = self.patches
        shift, stretch = (
            start + (coefficients.astype(np.float32) @ each).reshape(start.shape)
            for start, each in zip(self.measured, (self.shifts, self.stretches), strict=True)
        )
        patches.shift, patches.factor = shift, np.maximum(stretch, LEAST_STRETCH) ** patches.run.readout.stretch_power
        return np.asarray(stretch)

    def cost(self, coefficients: Array, step: Array) -> tuple[float, Array]:
        """With its slope."""
        patches = self.patches
        stretch, pose = self._set(coefficients), self.pose(step)
        found = patches.linearised(pose)
        pulls = found.gradient * found.by_value
        by_stretch = found.by_value * found.values * (stretch > LEAST_STRETCH) / np.maximum(stretch, LEAST_STRETCH)
        by_term = self.shifts @ pulls[ENCODING].ravel().astype(np.float32)
        by_term += patches.run.readout.stretch_power * (self.stretches @ by_stretch.ravel().astype(np.float32))
        by_move = patches.moves.slope(pose, self.world, patches.in_world(pulls))
        return -self.samples * float(found.scores.sum()), self.samples * np.append(by_term, by_move)

    def curvature(self, coefficients: Array, step: Array) -> Array:
        """As if each patch were displaced as a whole, by as much as a few of its points are."""
        patches = self.patches
        self._set(coefficients)
        pose = self.pose(step)
        found = patches.linearised(pose)
        tensors = patches.curvatures(found, found.gradient).repeat(FOR_CURVATURE, 0)
        chosen = np.arange(self.world.shape[1]).reshape(found.values.shape)[:, :FOR_CURVATURE].ravel()
        shifts, world = self.shifts[:, chosen], self.world[:, chosen]
        to_index = np.linalg.inv(patches.run.affine[:3, :3]).astype(np.float32)
        moves = patches.moves.derivatives(pose, world, np.tile(to_index[..., None], chosen.size))
        pulled = np.einsum("mab,bpm->apm", tensors, moves)
        coupling = shifts @ pulled[ENCODING].T
        of_terms = (shifts * tensors[:, ENCODING, ENCODING]) @ shifts.T
        blocks = [[of_terms, coupling], [coupling.T, np.einsum("apm,aqm->pq", moves, pulled)]]
        return np.block(blocks).astype(np.float64) * self.samples / FOR_CURVATURE


class _Problem:
    """The parameters are the coefficients, and then each witness's step. A step of 1 is about one deviation."""

    def __init__(self, comparisons: Sequence[_Comparison], start: Array) -> None:
        self.comparisons = comparisons
        count, moves = start.size, comparisons[0].patches.moves.basis.shape[1]
        self.count = count
        self.steps = [count + number * moves + np.arange(moves) for number in range(len(comparisons))]
        self.start = np.append(start, np.zeros(moves * len(comparisons)))
        self.precision = np.where(np.arange(self.start.size) < count, 1, POSE_PRECISION)
        self.root = self._covariance_root(self.start)

    def _covariance_root(self, parameters: Array) -> Array:
        total = np.diag(self.precision)
        for comparison, own in zip(self.comparisons, self.steps, strict=True):
            used = np.r_[: self.count, own]
            total[np.ix_(used, used)] += comparison.curvature(parameters[: self.count], parameters[own])
        return np.asarray(scipy.linalg.solve_triangular(np.linalg.cholesky(total), np.eye(len(total)), lower=True).T)

    def after(self, pose: Array, step: Array) -> Array:
        return np.asarray(pose + self.root @ step)

    def score(self, parameters: Array) -> Score:
        slope = self.precision * parameters
        total = float(slope @ parameters) / 2
        for comparison, own in zip(self.comparisons, self.steps, strict=True):
            cost, own_slope = comparison.cost(parameters[: self.count], parameters[own])
            total += cost
            slope[np.r_[: self.count, own]] += own_slope
        return Score(total, self.root.T @ slope, lambda: np.eye(slope.size))


def fit_terms(compared: Sequence[Patches], beliefs: Sequence[float], terms: Terms, start: Fitted) -> Fitted:
    """The terms add to the field of the patches, which are of one run and are changed.

    `beliefs` are the independent samples in a voxel, for each of the patches.
    """
    each_one = zip(compared, start.poses, beliefs, strict=True)
    comparisons = [_Comparison(patches, terms, pose, belief) for patches, pose, belief in each_one]
    problem = _Problem(comparisons, start.coefficients)
    found = search(problem.score, problem, problem.start, EFFORT).pose
    poses = [each.pose(found[own]) for each, own in zip(comparisons, problem.steps, strict=True)]
    return Fitted(found[: problem.count], poses)
