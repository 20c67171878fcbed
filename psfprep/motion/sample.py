"""A few of a run's corrected volumes, which show afterwards whether its motion was undone."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from psfprep.model.recipe import Recipe
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.grids import coarser_shape, resize, resized_affine
from psfprep.numerics.sampling import sample

Item = TypeVar("Item")
SPREAD, STRIKING = 12, 4  # volumes: those that are spread over the run, and those whose correction stands out
ACROSS = 52  # voxels across the field of view, at most


def sampled_echo(echoes: Sequence[Item]) -> Item:
    """Return the second echo if there is one: the poses come from the first, so it has had no part in them."""
    return echoes[:2][-1]


class Sample:
    """Some of a run's corrected volumes, on a coarse grid."""

    def __init__(self, recipe: Recipe) -> None:
        assert recipe.track
        self.recipe, self.track = recipe, recipe.track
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
