"""A sample of a run's corrected volumes, and how far they lie from each other."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psfprep.model.diffusion import ORDERS, Quadratics
from psfprep.model.recipe import Recipe
from psfprep.model.track import Track
from psfprep.numerics import geometry
from psfprep.numerics.arrays import TINY, Array
from psfprep.numerics.filters import neighbourhood
from psfprep.numerics.grids import coarser_shape, resize, resized_affine, within
from psfprep.numerics.masks import object_mask
from psfprep.numerics.sampling import sample
from psfprep.quality.residual_moves import residual_moves
from psfprep.registration.search import Moves
from psfprep.registration.slice_gains import SliceGains
from psfprep.registration.tracker import THIN_SLAB

SPREAD, STRIKING = 12, 4  # volumes: those that are spread over the run, and those whose correction stands out
ACROSS = 52  # voxels across the field of view, at most
POINTS, LEAST_POINTS = 5000, 300
UNLIKE = 0.5  # voxels RMS, by which a b = 0 seems to lie off the weighted volumes when it does not


class Sample:
    """Some of a run's corrected volumes, on a coarse grid."""

    def __init__(self, recipe: Recipe, track: Track) -> None:
        self.recipe, self.track = recipe, track
        spacing = geometry.voxel_sizes(recipe.affine)
        self.shape = coarser_shape(recipe.shape, spacing, float(np.max(spacing * recipe.shape)) / ACROSS)
        self.affine = resized_affine(recipe.affine, recipe.shape, self.shape)
        self.weights = self._chosen()
        self.volumes: dict[int, Array] = {}

    def _chosen(self) -> dict[int, float]:
        """By index, the number of volumes that each stands for."""
        measured = np.flatnonzero(self.track.measured)
        if measured.size <= SPREAD + STRIKING:
            return dict.fromkeys(measured.tolist(), 1.0)
        # Steps of the golden ratio keep time with no alternation of the volumes.
        spread = measured[(np.arange(SPREAD) * (5**0.5 - 1) / 2 % 1 * measured.size).astype(int)]
        corners = geometry.transform(self.affine, np.indices((2, 2, 2)).reshape(3, -1) * np.array(self.shape)[:, None])
        centre = corners.mean(1, keepdims=True)
        places = np.array([self.applied(index, (corners + centre) / 2).sum(0).ravel() for index in measured.tolist()])
        around = np.pad(places, ((1, 1), (0, 0)), "reflect")
        bends = np.linalg.norm(2 * places - around[:-2] - around[2:], axis=1)
        striking = measured[np.argsort(bends)[-STRIKING:]]
        weights = dict.fromkeys(spread.tolist(), (measured.size - STRIKING) / SPREAD)
        return dict.fromkeys(striking.tolist(), 1.0) | weights

    def add(self, index: int, volume: Array) -> None:
        if index not in self.weights:
            return
        volume = resize(np.nan_to_num(np.abs(volume)), self.shape)
        if not self.track.realign:
            move = np.linalg.solve(self.affine, self.track.poses[index] @ self.affine)
            volume = sample(volume, geometry.grid_points(self.shape, move), "cubic")
        self.volumes[index] = volume

    def applied(self, index: int, world: Array) -> Array:
        """(2, 3, M): the mm by which a volume's pose, and its change of field, have moved the points `world` (3, M)."""
        recipe, changes = self.recipe, self.track.changes
        moved = geometry.transform(self.track.poses[index], world)
        hertz = np.zeros(world.shape[1])
        if changes:
            to_index = np.linalg.inv(recipe.affine)
            hertz += changes.at(index, geometry.transform(to_index, world), recipe.shape)
            hertz += changes.in_scanner(index, geometry.transform(to_index, moved))
        step = recipe.affine[:3, recipe.readout.axis] * recipe.readout.voxels_per_hz
        return np.array([moved - world, np.outer(step, hertz)])

    def points(self) -> Array:
        """Indices (3, M) in and round the object, which no volume has lost from view."""
        mean = np.mean([volume / (volume.mean() + TINY) for volume in self.volumes.values()], 0)
        points = np.argwhere(neighbourhood(np.maximum, object_mask(mean), (1, 1, 1))).T
        margin = -1 if min(self.shape) > THIN_SLAB else 0.5
        for index in self.volumes:
            move = np.linalg.solve(self.affine, self.track.poses[index] @ self.affine)
            points = points[:, within(geometry.transform(move, points), self.shape, margin)]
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


def how_far_apart(sample: Sample, slice_axis: int, unweighted: Sequence[int], threads: int = 1) -> Apart | None:
    """None if too little can be compared. `unweighted` are the b = 0 volumes of a diffusion run."""
    if len(sample.volumes) < 2 or (points := sample.points()).shape[1] < LEAST_POINTS:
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

    def size(values: Array, allowance: Array | float = 0.0) -> float:
        squares = np.maximum(np.sum(values**2, 1).mean(1) - allowance, 0)
        return float(np.sqrt(np.average(squares, weights=[sample.weights[index] for index in indices])))

    left, of_pose, with_stretch = (displacements(found.amounts, count) for count in (-len(others), len(rigid), -1))
    noise = size(displacements(found.halves, -len(others)))
    is_unlike = np.isin(indices, unweighted)
    allowance = (UNLIKE * moves.voxel) ** 2 * is_unlike * (not is_unlike.all())
    after, without_poses, without_field = (
        max(size(left + step, allowance) ** 2 - noise**2, 0) ** 0.5 for step in (0, applied[:, 0], applied[:, 1])
    )
    is_warp, stretch = size(left - of_pose) > size(of_pose), size(with_stretch - left)
    return Apart(after, noise, without_poses, without_field, is_warp, stretch, len(indices), moves.centre, moves.radius)
