"""The one optimiser of rigid registration, and the parameters of a rigid transform that every fit shares.

A registration is a measure, a pose and `search`. A pose is a (4, 4) matrix in world coordinates, which carries points
that are fixed in one image into the other. `Moves` turns a vector of parameters into a pose and gives the Jacobian.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from psfprep.numerics import geometry
from psfprep.numerics.arrays import TINY, Array, Shape

RIDGE = 0.01  # of the mean curvature: it damps a motion that the images hardly show
NEARLY_THERE = 10  # times the tolerance: a shorter step that gains nothing halves the next
SETBACK = 0.01  # share of the cost. A smaller rise is let pass, since no measure is smooth at that scale


@dataclass(frozen=True)
class Moves:
    """The parameters of a rigid transform: translations, and rotations about the `centre`.

    A step (P,) counts in voxels, and a rotation by its arc at the `radius`, so that all parameters weigh alike.
    """

    centre: Array  # (3,) mm
    radius: float  # mm
    voxel: float  # mm
    free: Array = field(default_factory=lambda: np.eye(6))  # (6, P): orthonormal columns, the motions that are allowed

    @classmethod
    def of(cls, world: Array, voxel: float, shape: Shape, affine: Array) -> "Moves":
        """The motions that the grid (`shape`, `affine`) can show of an object whose points are `world` (3, M) mm."""
        radius = float(np.sqrt(np.sum(world.var(1))))
        return cls(world.mean(1, dtype=np.float64), radius, voxel, geometry.free_motions(shape, affine))

    @cached_property
    def basis(self) -> Array:
        """(6, P): the millimetres and radians of a step of 1."""
        return np.asarray(self.voxel * self.free / np.repeat([1, self.radius], 3)[:, None])

    @property
    def can_tilt(self) -> bool:
        return self.free.shape[1] == len(self.free)

    def pose(self, step: Array) -> Array:
        return geometry.rigid(self.basis @ step, self.centre)

    def steps_to(self, poses: Iterable[Array]) -> Array:
        """(T, P): the inverse of `pose`, for each of T poses."""
        parameters = np.reshape([geometry.rigid_parameters(pose, self.centre) for pose in poses], (-1, 6))
        return np.asarray(parameters * np.repeat([1, self.radius], 3) @ self.free / self.voxel)

    def after(self, pose: Array, step: Array) -> Array:
        return np.asarray(pose @ self.pose(step))

    def size(self, pose: Array) -> float:
        """The voxels by which a pose moves the object, its rotation included."""
        moved, turned = geometry.pose_size(pose, self.centre)
        return float(np.hypot(moved, np.radians(turned) * self.radius) / self.voxel)

    def jacobian(self, world: Array, gradient: Array) -> Array:
        """(..., P, M): how values at the points `world` (3, M) change with a step.

        Their `gradient` (..., 3, M) is per mm, along the same axes as the points.
        """
        torques = np.cross(world - self.centre.astype(np.float32)[:, None], gradient, axis=-2)
        return self.basis.T.astype(np.float32) @ np.concatenate([gradient, torques], -2)

    def derivatives(self, pose: Array, world: Array, gradient: Array) -> Array:
        """The `jacobian` for a step from `pose`, of a `gradient` along the axes of the other image's world."""
        return self.jacobian(world, pose[:3, :3].T.astype(np.float32) @ gradient)

    def slope(self, pose: Array, world: Array, gradient: Array) -> Array:
        """(P,): the sum of the `derivatives` over the points, found without forming them."""
        force = pose[:3, :3].T @ gradient.sum(1)
        moments = pose[:3, :3].T @ np.vecdot(gradient[:, None], world) - np.outer(force, self.centre)
        torque = (moments.T - moments)[(1, 2, 0), (2, 0, 1)]
        return self.basis.T @ np.append(force, torque)


class Score(NamedTuple):
    """What a measure says of a pose."""

    cost: float
    slope: Array  # (P,): the gradient of the cost with respect to a step
    curvature: Callable[[], Array]  # (P, P): a rough Hessian, which only starts the search off
    detail: Any = None  # whatever else the measure hands back to its caller


class Fit(NamedTuple):
    pose: Array
    score: Score
    inverse_curvature: Array  # (P, P), as the search has estimated it


class Effort(NamedTuple):
    most_steps: int
    tolerance: float  # voxels: a shorter step ends the search
    longest_step: float = 1.0  # voxels


Measure = Callable[[Array], Score]


class Steps(Protocol):
    """How a step changes what is searched for. `Moves` is this for a rigid transform."""

    def after(self, pose: Array, step: Array) -> Array: ...


def _learnt(inverse: Array, step: Array, change: Array) -> Array:
    """The update of Broyden, Fletcher, Goldfarb and Shanno, for the slope's `change` over a `step`."""
    bend = change @ step
    if bend <= 0:  # no minimum is near
        return 2 * inverse
    pull = inverse @ change / bend
    crossed = np.outer(step, pull)
    return np.asarray(inverse - crossed - crossed.T + np.outer(step, step) * (1 + change @ pull) / bend)


def damped_inverse(curvature: Array, ridge: float = RIDGE) -> Array:
    """The inverse of a `curvature` (P, P) to whose diagonal the share `ridge` of that diagonal's mean is added."""
    return np.linalg.inv(curvature + (ridge * np.mean(np.diag(curvature)) + TINY) * np.eye(len(curvature)))


def search(measure: Measure, moves: Steps, start: Array | Fit, effort: Effort) -> Fit:
    """Takes quasi-Newton steps to where the measure's gradient vanishes, from a pose or a similar measure's fit."""
    pose = start.pose if isinstance(start, Fit) else start
    score = measure(pose)
    inverse = start.inverse_curvature if isinstance(start, Fit) else damped_inverse(score.curvature())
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
