"""Where the weighted volumes lie against b = 0, which they cannot tell from each other.

Comparing them with each other leaves open a rigid transform and a warp that they all share. Three things tell those:

- The edges of their mean lie on those of b = 0, though the change of contrast always leaves some bias.
- An eddy field vanishes with its gradient. Many directions fix the shared warp by that alone; three cannot.
- The head moves little from one volume to the next, also between a b = 0 and its neighbours.

Each counts by its precision, so one model serves any number of directions. The last two also divide each volume's
shift along phase encoding between a translation of the head and a uniform eddy field, which look the same.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from psfprep.model.diffusion import ORDERS
from psfprep.motion.eddy.head import Head
from psfprep.motion.eddy.offset import SHARED_TERMS, WARPS, Offset, offset_of
from psfprep.motion.eddy.prior import LEAST_STEP, SHRINKAGE, STEP, EddyPrior
from psfprep.motion.eddy.volumes import POSE_TERMS, Estimates
from psfprep.numerics.arrays import Array
from psfprep.registration.alignment import Registration, undistorted
from psfprep.registration.probe import Probe

MOST_AVERAGED = 16  # volumes, in the mean that is compared with b = 0: by then its noise no longer matters
POOLED_STEPS = 3  # that the mean over all six parameters counts for, in each one's own variance: few steps say little
JUMP = 3  # deviations, beyond which the head has moved between a b = 0 and its neighbour after all


def _images(estimates: Estimates, head: Head) -> tuple[Array, Array]:
    """The corrected b = 0, and the mean of the least weighted volumes, on the head's grid."""
    grid, shape = Probe.everywhere(head.field, head.b0.affine), head.field.shape
    is_spoilt = estimates.dropped.any(1) | estimates.moves.any((1, 2))
    order = np.lexsort(np.array([[volume.value for volume in estimates.volumes], is_spoilt]))[:MOST_AVERAGED]
    tilted = estimates.tilting.at(grid)
    mean = sum(estimates.read_one(number, estimates.scans[number](), grid, tilted).values for number in order)
    return grid.values(head.b0, np.eye(4)).reshape(shape), np.reshape(mean, shape)


def roughly(estimates: Estimates, head: Head) -> Array:
    """The move (4, 4) from the reference to the head that the poses start from, by mutual information."""
    fixed, mean = _images(estimates, head)
    registration = Registration(undistorted(fixed, head.b0.affine), replace(head.b0, data=mean))
    return registration.best if registration.is_plausible else np.eye(4)


class _Equations(NamedTuple):
    """Linear equations, `design @ unknowns + present = 0`, that hold to within their `precision`.

    The unknowns are the SHARED_TERMS of an `Offset`, and then for each of the T volumes the Hz that are added to its
    uniform field and taken from its translation.
    """

    design: Array  # (N, SHARED_TERMS + T)
    present: Array  # (N,)
    precision: Array  # (N, N)


def _solved(equations: list[_Equations]) -> tuple[Array, Array]:
    """Return the likeliest unknowns, and their covariance."""
    covariance = np.linalg.inv(sum(each.design.T @ each.precision @ each.design for each in equations))
    return -covariance @ sum(each.design.T @ (each.precision @ each.present) for each in equations), covariance


def _by_edges(offset: Offset, count: int) -> _Equations:
    return _Equations(np.eye(SHARED_TERMS, SHARED_TERMS + count), -offset.value, offset.precision)


def _by_gradients(estimates: Estimates, prior: EddyPrior) -> list[_Equations]:
    """Return, for each term of the eddy fields, the equations that it follows the gradients and vanishes with them."""
    count = len(estimates.volumes)
    precisions = prior.anchored(estimates.terms, np.degrees(estimates.parameters[:, 3:]))
    designs = np.zeros((ORDERS.size, count, SHARED_TERMS + count))
    designs[0, :, SHARED_TERMS:] = np.eye(count)
    designs[WARPS, :, np.arange(POSE_TERMS, SHARED_TERMS)] = estimates.polarities
    terms = zip(designs, estimates.terms.T, ORDERS, strict=True)
    return [_Equations(design, present, precisions[order]) for design, present, order in terms]


def _differences(times: list[tuple[int, int]], count: int) -> Array:
    """Return the matrix (N, V) from the poses of V volumes to the steps between neighbours, scaled to one volume's.

    `times` are each volume's run and index. The first `count` are weighted; a step between two others is left out.
    """
    rows = []
    for earlier, later in pairwise(sorted(range(len(times)), key=times.__getitem__)):
        (run, start), (next_run, end) = times[earlier], times[later]
        if run == next_run and min(earlier, later) < count:
            rows.append(np.zeros(len(times)))
            rows[-1][[earlier, later]] = np.array([-1, 1]) / np.sqrt(end - start)
    return np.reshape(rows, (-1, len(times)))


def _by_neighbours(estimates: Estimates, b0_poses: dict[int, Array]) -> tuple[list[_Equations], list[_Equations]]:
    """Return the equations that the head stays put: between weighted volumes, and for each step to or from a b = 0.

    How well they hold is learnt from the steps between the weighted volumes.
    """
    count = len(estimates.volumes)
    times = [(volume.run, volume.index) for volume in estimates.volumes] + [(0, index) for index in b0_poses]
    differences = _differences(times, count)
    steps = differences @ np.vstack([estimates.parameters, estimates.rigid.steps_to(b0_poses.values())])
    is_gap = differences[:, count:].any(1)
    squares = (SHRINKAGE * steps[~is_gap]) ** 2
    pooled = squares.mean() if squares.size else STEP**2
    variances = (squares.sum(0) + POOLED_STEPS * pooled) / (len(squares) + POOLED_STEPS) + LEAST_STEP**2
    designs = np.zeros((len(steps), POSE_TERMS, SHARED_TERMS + count))
    designs[:, :, :POSE_TERMS] = differences[:, :count].sum(1)[:, None, None] * np.eye(POSE_TERMS)
    designs[:, :3, SHARED_TERMS:] = -differences[:, None, :count] * estimates.steps.T / estimates.rigid.radius
    within = [
        _Equations(designs[~is_gap, term], steps[~is_gap, term], np.eye(len(squares)) / variance)
        for term, variance in enumerate(variances)
    ]
    gaps = zip(designs[is_gap], steps[is_gap], strict=True)
    return within, [_Equations(design, step, np.diag(1 / variances)) for design, step in gaps]


def _is_calm(gap: _Equations, unknowns: Array, covariance: Array) -> bool:
    """Return whether a step to or from a b = 0 is as small as expected, given `unknowns` that were found without it."""
    variances = 1 / np.diag(gap.precision) + np.sum(gap.design @ covariance * gap.design, 1)
    return bool(np.all((gap.design @ unknowns + gap.present) ** 2 < JUMP**2 * variances))


def to_b0(estimates: Estimates, head: Head, prior: EddyPrior, b0_poses: dict[int, Array]) -> None:
    """Give the `estimates` the pose and the warp that they share. They must be `roughly` in place.

    `b0_poses` (4, 4) are those of the first run's b = 0 volumes, by their index in it.
    """
    b0, mean = _images(estimates, head)
    within, gaps = _by_neighbours(estimates, b0_poses)
    by_edges = _by_edges(offset_of(mean, b0, estimates, head), len(estimates.volumes))
    equations = [by_edges, *_by_gradients(estimates, prior), *within]
    without_gaps = _solved(equations)
    unknowns = _solved(equations + [gap for gap in gaps if _is_calm(gap, *without_gaps)])[0]
    step, warp, uniform = np.split(unknowns, [POSE_TERMS, SHARED_TERMS])
    estimates.poses = estimates.poses @ estimates.rigid.pose(step)
    estimates.terms[:, WARPS] += np.outer(estimates.polarities, warp)
    estimates.terms[:, 0] += uniform
    estimates.poses[:, :3, 3] -= uniform[:, None] * estimates.steps
