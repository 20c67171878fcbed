"""How far a sample of a run's corrected volumes lie from each other."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psfprep.model.diffusion import ORDERS, Quadratics
from psfprep.motion.residual_moves import residual_moves
from psfprep.motion.sample import Sample
from psfprep.numerics import geometry
from psfprep.numerics.arrays import TINY, Array
from psfprep.numerics.filters import neighbourhood
from psfprep.numerics.grids import within
from psfprep.numerics.masks import object_mask
from psfprep.registration.search import Moves
from psfprep.registration.slice_gains import SliceGains
from psfprep.registration.tracker import THIN_SLAB

POINTS, LEAST_POINTS = 5000, 300
UNLIKE = 0.5  # voxels RMS, by which a b = 0 seems to lie off the weighted volumes when it does not


def common_points(sample: Sample) -> Array:
    """Indices (3, M) in and round the object, which no volume has lost from view."""
    mean = np.mean([volume / (volume.mean() + TINY) for volume in sample.volumes.values()], 0)
    points = np.argwhere(neighbourhood(np.maximum, object_mask(mean), (1, 1, 1))).T
    margin = -1 if min(sample.shape) > THIN_SLAB else 0.5
    for index in sample.volumes:
        move = np.linalg.solve(sample.affine, sample.track.poses[index] @ sample.affine)
        points = points[:, within(geometry.transform(move, points), sample.shape, margin)]
    return points[:, :: points.shape[1] // POINTS + 1]


def _modes(sample: Sample, world: Array, moves: Moves) -> tuple[Array, Array, Array]:
    """Each (P, 3, M) in mm: the ways in which a pose may be wrong, those of a field, and those that are no step's."""
    offsets = world - moves.centre[:, None]
    turns = np.cross(np.eye(3)[:, :, None], offsets[None], axis=1)
    rigid = np.tensordot(moves.basis.T, np.concatenate([np.eye(3)[..., None] + 0 * offsets, turns]), 1) / moves.voxel
    encoding = sample.recipe.readout.world_direction(sample.affine)
    terms = Quadratics(moves.centre, moves.radius).at(world)[ORDERS > 0]
    of_field = encoding[:, None] * (terms - terms.mean(1, keepdims=True))[:, None]
    swelling = offsets[None] / moves.radius  # as by a rim that grows brighter
    if sample.track.changes:
        return rigid, of_field, swelling
    stretch = np.outer(encoding, encoding @ offsets) / moves.radius  # a nod's, which no pose can undo
    return rigid, of_field[:0], np.array([stretch, stretch * offsets[2] / moves.radius, swelling[0]])


class Benefit(NamedTuple):
    """What one step of the correction has done for the volumes."""

    gain: float  # square mm, by which it has lowered their mean squared distance
    uncertainty: float  # the standard deviation of that


class Apart(NamedTuple):
    """In mm, as an RMS over the object and the run."""

    after: float
    uncertainty: float
    without_poses: float
    without_field: float
    is_mostly_warp: bool  # and not a rigid move
    stretch: float  # along phase encoding, where no field for each volume was applied
    volumes: int
    centre: Array
    radius: float
    of_poses: Benefit
    of_field: Benefit


def how_far_apart(sample: Sample, slice_axis: int, unweighted: Sequence[int], threads: int = 1) -> Apart | None:
    """None if too little can be compared. `unweighted` are the b = 0 volumes of a diffusion run."""
    if len(sample.volumes) < 2 or (points := common_points(sample)).shape[1] < LEAST_POINTS:
        return None
    indices = sorted(sample.volumes)
    world = geometry.transform(sample.affine, points)
    moves = Moves.of(world, geometry.typical_voxel(sample.affine), sample.shape, sample.affine)
    applied = np.array([sample.applied(index, world) for index in indices], np.float32)
    applied -= applied.mean(0)
    rigid, of_field, others = _modes(sample, world, moves)
    # A field may be wrong in any shape, but a wrong one is in part its own.
    modes = [np.concatenate([rigid, of_field, own[1:] / (own[1].std() + TINY), others], dtype="f4") for own in applied]

    gains = SliceGains(sample.volumes[indices[0]], slice_axis)
    volumes = [gains.levelled(sample.volumes[index], gains.of(sample.volumes[index])) for index in indices]
    found = residual_moves(volumes, sample.affine, points, modes, threads)

    def displacements(amounts: Array, count: int) -> Array:
        """(T, 3, M), by the first modes."""
        return np.array([np.tensordot(own[:count], each[:count], 1) for own, each in zip(amounts, modes, strict=True)])

    weights = np.array([sample.weights[index] for index in indices])
    weights /= weights.sum()

    def size(values: Array, allowance: Array | float = 0.0) -> float:
        squares = np.maximum(np.sum(values**2, 1).mean(1) - allowance, 0)
        return float(np.sqrt(weights @ squares))

    left, of_pose, with_stretch = (displacements(found.amounts, count) for count in (-len(others), len(rigid), -1))
    errors = displacements(found.halves, -len(others))
    noise = size(errors)
    is_unlike = np.isin(indices, unweighted)
    allowance = (UNLIKE * moves.voxel) ** 2 * is_unlike * (not is_unlike.all())
    after, without_poses, without_field = (
        max(size(left + step, allowance) ** 2 - noise**2, 0) ** 0.5 for step in (0, applied[:, 0], applied[:, 1])
    )
    is_warp, stretch = size(left - of_pose) > size(of_pose), size(with_stretch - left)

    def benefit(step: Array) -> Benefit:
        """Only the part of the errors that lies along the `step` (T, 3, M) could pass for a gain."""
        gain = size(left + step, allowance) ** 2 - size(left, allowance) ** 2
        false_gains = 2 * weights * np.sum(step * errors, 1).mean(1)
        return Benefit(gain, float(np.linalg.norm(false_gains)))

    sizes = after, noise, without_poses, without_field, is_warp, stretch
    return Apart(*sizes, len(indices), moves.centre, moves.radius, benefit(applied[:, 0]), benefit(applied[:, 1]))
