"""One Gauss-Newton step on the field that makes corrected scans alike, and on their poses.

This cannot use `register.search`, which keeps a dense Hessian: the field has an unknown at every voxel, and is solved
with the poses because it can mimic a motion. The poses' parameters and their Jacobian are those of `Moves`.
"""

from collections.abc import Sequence

import numpy as np

from psfprep.estimate.pepolar.brightness import Corrected
from psfprep.estimate.pepolar.level import Level
from psfprep.estimate.pepolar.measure import Difference
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.smoothing import LARGE_ITERATIONS, LARGE_VOXELS, Penalty
from psfprep.registration.search import Moves
from psfprep.runtime.threads import thread_map

ITERATIONS = 60  # of conjugate gradients, in each step
MEDIUM_VOXELS = 100_000  # on larger grids, what only steers a step is solved with half of those
LONGEST_STEP = 1.0  # voxels: as far as the linearisation holds
# A nod of a long, thin object such as the spinal cord looks like a field that rises along it, and should be taken for
# that. So a squared move in voxels has this weight, which gives way once the scans have shown more than a slight one.
STILLNESS, SLIGHT_MOVE = 5.0, 0.5
DAMPING = 1e-3
UNSEEN = 1e-10  # of the largest curvature: a motion along which the object does not change shows only in rounding


def _to_nodes(level: Level, difference: Difference, values: Array, total: Array) -> None:
    """Add the transposed derivative of a difference, applied to weighted `values` in the cells."""
    weighted = difference.weights * values
    for corner, by in zip(level.corners, difference.by_corner, strict=True):
        total[level.at(corner)] += by * weighted


def _curvature(level: Level, differences: Sequence[Difference]) -> tuple[Array, Array, Array | None]:
    """The data's part of the normal matrix, as `Penalty.solve` takes it."""
    diagonal, upper = np.zeros((2, *level.shape), np.float32)
    crossed = np.zeros((3, *level.shape), np.float32) if level.crossed else None
    for each in differences:
        for number, (corner, by) in enumerate(zip(level.corners, each.by_corner, strict=True)):
            weighted = each.weights * by
            for other, by_other in zip(level.corners[number:], each.by_corner[number:], strict=True):
                along = other[1] - corner[1]
                band = crossed[1 + along] if crossed is not None and other[0] > corner[0] else (diagonal, upper)[along]
                band[level.at(corner)] += weighted * by_other
    return diagonal, upper, crossed


def _slope(level: Level, penalty: Penalty, shift: Array, differences: Sequence[Difference]) -> Array:
    """Half the cost's derivative by the field at each node."""
    total = penalty.gradient(shift)
    for each in differences:
        _to_nodes(level, each, each.residual, total)
    return total


def field_step(level: Level, penalty: Penalty, shift: Array, differences: Sequence[Difference], threads: int) -> Array:
    diagonal, upper, crossed = _curvature(level, differences)
    iterations = LARGE_ITERATIONS if shift.size > LARGE_VOXELS else ITERATIONS
    change = penalty.solve(diagonal, upper, _slope(level, penalty, shift, differences), iterations, crossed, threads)
    return np.asarray(shift - np.clip(change, -LONGEST_STEP, LONGEST_STEP))


def _moves(level: Level, pose: Array) -> Moves:
    """The rigid motions of the grid at this `pose`, about its centre. The radius reaches its furthest face."""
    radius = float(np.max(level.spacing * level.shape)) / 2
    return Moves(geometry.grid_centre(level.shape, pose @ level.affine), radius, level.spacing[2])


def _by_motion(level: Level, number: int, image: Corrected, pose: Array) -> Array:
    """The change (6, cells) of a corrected member with a step of its motion."""
    world = geometry.transform(pose @ level.affine, level.points).reshape(3, -1)
    gradient = np.linalg.inv(level.affines[number][:3, :3]).T.astype(np.float32) @ image.gradient.reshape(3, -1)
    return _moves(level, pose).jacobian(world, gradient * image.stretch.ravel())


def _motion_system(
    level: Level, poses: Sequence[Array], images: Sequence[Corrected], differences: Sequence[Difference]
) -> tuple[Array, Array, Array]:
    """For the Q motions of the later members: normal matrix (Q, Q), slope (Q,) and coupling to the nodes (Q, nodes)."""
    later = len(poses) - 1
    rows = [_by_motion(level, m, images[m], poses[m]) for m in range(1, later + 1)]
    normal = np.zeros((later, 6, later, 6))
    slope = np.zeros((later, 6))
    coupling = np.zeros((later, 6, *level.shape), np.float32)
    for each in differences:
        numbered = zip((each.first, each.second), each.factors, strict=True)
        own = {number - 1: rows[number - 1] * factor.ravel() for number, factor in numbered if number}
        for m, by_motion in own.items():
            weighted = by_motion * each.weights.ravel()
            slope[m] += weighted @ each.residual.ravel()
            for other, by_other in own.items():
                normal[m, :, other] += weighted @ by_other.T
            for row, total in zip(by_motion, coupling[m], strict=True):
                _to_nodes(level, each, row.reshape(level.cells), total)
    return normal.reshape(6 * later, -1), slope.ravel(), coupling.reshape(6 * later, -1)


def joint_step(
    level: Level,
    penalty: Penalty,
    shift: Array,
    poses: Sequence[Array],
    compared: tuple[Sequence[Corrected], Sequence[Difference]],
    basis: Array,
    threads: int,
) -> tuple[Array, list[Array]]:
    """The new shift and poses. `basis` (6 x later members, P) spans the motions that are allowed."""
    images, differences = compared
    diagonal, upper, crossed = _curvature(level, differences)
    normal, slope, coupling = _motion_system(level, poses, images, differences)
    so_far = _moves(level, np.eye(4)).steps_to(poses[1:]).ravel()
    precision = STILLNESS / (1 + (so_far / SLIGHT_MOVE) ** 2)
    normal, slope = normal + np.diag(precision), slope + precision * so_far
    normal, slope, coupling = basis.T @ normal @ basis, basis.T @ slope, basis.T.astype(np.float32) @ coupling
    fewer = ITERATIONS if shift.size < MEDIUM_VOXELS else ITERATIONS // 2
    jobs = [(_slope(level, penalty, shift, differences), ITERATIONS)]
    jobs += [(row.reshape(level.shape), fewer) for row in coupling]
    solutions = thread_map(lambda job: penalty.solve(diagonal, upper, *job, crossed), jobs, threads)
    solved = np.array([each.ravel() for each in solutions])
    # Eliminating the field leaves a small system for the motion, which so accounts for what the field can explain.
    reduced = normal - coupling @ solved[1:].T + DAMPING * np.diag(np.diag(normal))
    update = -np.linalg.lstsq(reduced, slope - coupling @ solved[0], rcond=UNSEEN)[0]
    steps = (basis @ update).reshape(-1, 6)
    voxels = np.linalg.norm(steps[:, :3], axis=1) + np.linalg.norm(steps[:, 3:], axis=1)
    share = 1 / max(1, voxels.max() / LONGEST_STEP)
    change = (solved[0] + (share * update).astype(np.float32) @ solved[1:]).reshape(shift.shape)
    moved = [_moves(level, pose).pose(share * step) @ pose for step, pose in zip(steps, poses[1:], strict=True)]
    return shift - np.clip(change, -LONGEST_STEP, LONGEST_STEP), [poses[0], *moved]
