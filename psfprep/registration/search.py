"""The one optimiser of rigid poses, and the moves that it may make. What varies is the measure.

A pose is a (4, 4) matrix in world coordinates. It carries points that are fixed in one image into the other.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from psfprep.numerics import geometry
from psfprep.numerics.arrays import TINY, Array, Shape

RIDGE = 0.01  # of the mean curvature: steadies a move that the images hardly show
NEARLY_THERE = 10  # times the tolerance
SETBACK = 0.01  # share of the cost. A smaller rise is let pass, since no measure is smooth at that scale


@dataclass(frozen=True)
class Moves:
    """The rigid moves that a grid can show. A step (P,) counts in voxels, and a turn by its arc at the `radius`."""

    centre: Array  # (3,) mm
    radius: float  # mm
    voxel: float  # mm
    basis: Array  # (6, P): millimetres and radians for a step of 1

    @classmethod
    def of(cls, world: Array, voxel: float, shape: Shape, affine: Array) -> "Moves":
        """For an object whose points are `world` (3, M), on the grid (`shape`, `affine`)."""
        radius = float(np.sqrt(np.sum(world.var(1))))
        basis = voxel * geometry.free_motions(shape, affine) / np.repeat([1, radius], 3)[:, None]
        return cls(world.mean(1, dtype=np.float64), radius, voxel, basis)

    @property
    def can_tilt(self) -> bool:
        return self.basis.shape[1] == len(self.basis)

    def pose(self, step: Array) -> Array:
        return geometry.rigid(self.basis @ step, self.centre)

    def after(self, pose: Array, step: Array) -> Array:
        return np.asarray(pose @ self.pose(step))

    def size(self, pose: Array) -> float:
        """Voxels by which a pose moves the object, its turn included."""
        moved, turned = geometry.pose_size(pose, self.centre)
        return float(np.hypot(moved, np.radians(turned) * self.radius) / self.voxel)

    def derivatives(self, pose: Array, world: Array, gradient: Array) -> Array:
        """(P, M): how values change with a step from `pose`, given their `gradient` (3, M) in the other image."""
        offsets = world - self.centre.astype(np.float32)[:, None]
        in_head = pose[:3, :3].T.astype(np.float32) @ gradient
        return self.basis.T.astype(np.float32) @ geometry.rigid_derivatives(offsets, in_head)

    def slope(self, pose: Array, world: Array, gradient: Array) -> Array:
        """(P,): the sum of the `derivatives`, found without them."""
        force = pose[:3, :3].T @ gradient.sum(1)
        moments = pose[:3, :3].T @ np.vecdot(gradient[:, None], world) - np.outer(force, self.centre)
        torque = (moments.T - moments)[(1, 2, 0), (2, 0, 1)]
        return self.basis.T @ np.append(force, torque)


class Score(NamedTuple):
    """What a measure says of a pose."""

    cost: float
    slope: Array  # (P,), by a step
    curvature: Callable[[], Array]  # (P, P), roughly: it only starts the search off
    detail: Any = None  # the measure's own


class Fit(NamedTuple):
    pose: Array
    score: Score
    inverse_curvature: Array  # as learnt on the way


class Effort(NamedTuple):
    most_steps: int
    tolerance: float  # voxels: a shorter step ends the search
    longest_step: float = 1.0  # voxels


Measure = Callable[[Array], Score]


class Steps(Protocol):
    """`Moves`, or the like for a search that changes more than the pose."""

    def after(self, pose: Array, step: Array) -> Array: ...


def _learnt(inverse: Array, step: Array, change: Array) -> Array:
    """The update of Broyden, Fletcher, Goldfarb and Shanno, for the slope's `change` over a `step`."""
    bend = change @ step
    if bend <= 0:  # no minimum is near
        return 2 * inverse
    pull = inverse @ change / bend
    crossed = np.outer(step, pull)
    return np.asarray(inverse - crossed - crossed.T + np.outer(step, step) * (1 + change @ pull) / bend)


def _first_inverse(curvature: Array) -> Array:
    ridge = RIDGE * np.mean(np.diag(curvature)) + TINY
    return np.linalg.inv(curvature + ridge * np.eye(len(curvature)))


def search(measure: Measure, moves: Steps, start: Array | Fit, effort: Effort) -> Fit:
    """Quasi-Newton steps to where the measure's slope vanishes, from a pose or from the fit of a like measure."""
    pose = start.pose if isinstance(start, Fit) else start
    score = measure(pose)
    inverse = start.inverse_curvature if isinstance(start, Fit) else _first_inverse(score.curvature())
    best = Fit(pose, score, inverse)
    longest = effort.longest_step
    for _ in range(effort.most_steps):
        step = -inverse @ score.slope
        step *= min(1, longest / (np.linalg.norm(step) + TINY))
        length = float(np.linalg.norm(step))
        moved = moves.after(pose, step)
        if length < effort.tolerance:
            return Fit(moved, score, inverse)
        trial = measure(moved)
        inverse = _learnt(inverse, step, trial.slope - score.slope)
        if trial.cost > best.score.cost + SETBACK * abs(best.score.cost):
            longest = length / 2
            continue
        is_no_better = trial.cost >= score.cost and np.linalg.norm(trial.slope) >= np.linalg.norm(score.slope)
        if is_no_better and length < NEARLY_THERE * effort.tolerance:
            longest = length / 2  # or it would wander in the measure's noise until its steps ran out
        pose, score = moved, trial
        if score.cost < best.score.cost:
            best = Fit(pose, score, inverse)
    return best
