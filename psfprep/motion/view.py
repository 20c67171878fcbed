"""Which part of a moving head stays within the field of view."""

from typing import NamedTuple

import numpy as np

from psfprep.model.recipe import Recipe
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.grids import within

# The share of a run's volumes in which a voxel may be out of view and still count. So few can be censored, whereas
# the voxel would be lost for the whole run.
BRIEFLY = 0.05


class View(NamedTuple):
    stayed: Array  # (i, j, k): the voxels of the mask that were in view in all volumes, or all but a few
    missing: Array  # (T,): how many of those voxels each volume lacks


def _outside(recipe: Recipe, move: Array, voxels: Array) -> Array:
    """Return which `voxels` (3, M) of the head at rest lie out of view after a `move` (4, 4) between indices."""
    points, axis = geometry.transform(move, voxels), recipe.readout.axis
    # Signal that wraps round along phase encoding is still recorded, and the correction puts it back.
    points[axis] = 0 if recipe.readout.wraps else points[axis] + recipe.shift[tuple(voxels)]
    return ~within(points, recipe.shape)


def view_of(mask: Array, recipe: Recipe) -> View:
    """Return what the volumes show of a `mask` (i, j, k) of the head at rest, by the poses in the recipe's track."""
    assert recipe.track
    moves = np.linalg.solve(recipe.affine, recipe.track.poses @ recipe.affine)
    voxels = np.argwhere(mask).T
    # Only voxels that some move can bring to a face need be followed through the run.
    reach = max(geometry.largest_move(move, mask.shape) for move in moves)
    steps = [geometry.translation(way * reach * np.ones(3)) for way in (-1, 1)]
    voxels = voxels[:, _outside(recipe, steps[0], voxels) | _outside(recipe, steps[1], voxels)]

    is_lost = sum(_outside(recipe, move, voxels).astype(int) for move in moves) > BRIEFLY * len(moves)
    stayed = mask.copy()
    stayed[tuple(voxels[:, is_lost])] = False
    kept = voxels[:, np.logical_not(is_lost)]
    return View(stayed, np.array([_outside(recipe, move, kept).sum() for move in moves]))
