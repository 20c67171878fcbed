"""Correction of a run in which the head moves. To first order the field moves with it (In 2012, section 5.2.2)."""

import numpy as np
from scipy import ndimage

from psfprep.correct.resample import resampling_operator
from psfprep.model import geometry
from psfprep.model.arrays import Array, slope
from psfprep.model.recipe import Recipe

SPLINE_ORDERS = {"linear": 1, "cubic": 3, "sinc": 5}
PADDING = 8  # voxels of wrap-round that a spline needs at each end of the phase-encoding axis


class MovingCorrection:
    """From a recipe of the kind `resample`, and the motion (T, 6) for `geometry.rigid` about the grid's centre."""

    def __init__(self, recipe: Recipe, motion: Array) -> None:
        self.recipe, self.shift, self.axis = recipe, recipe.arrays["shift"], recipe.readout.axis
        centre = geometry.grid_centre(recipe.shape, recipe.affine)
        self.moves = [np.linalg.solve(recipe.affine, geometry.rigid(row, centre) @ recipe.affine) for row in motion]
        self.gradient = np.stack([slope(self.shift, axis) for axis in range(3)])
        self.spline = ndimage.spline_filter(self.shift, 2, np.float32, "nearest")

    def follow(self, index: int, volume: Array) -> Array:
        """Correct a volume with the field moved to its pose. The head stays where it is."""
        back = np.linalg.inv(self.moves[index])
        shift = ndimage.affine_transform(self.spline, back, order=2, mode="nearest", prefilter=False)
        settings = self.recipe.settings
        return resampling_operator(shift, self.axis, settings["interpolation"], settings["jacobian"]).apply(
            volume[..., None]
        )[..., 0]

    def realign(self, index: int, volume: Array) -> Array:
        """Correct a volume and return the head to the reference pose, in one interpolation."""
        move, axis = self.moves[index], self.axis
        points = geometry.grid_points(volume.shape, move)
        points[axis] = (points[axis] + self.shift) % volume.shape[axis] + PADDING
        padded = np.pad(volume, [(PADDING, PADDING) if a == axis else (0, 0) for a in range(3)], "wrap")
        result = ndimage.map_coordinates(
            padded, points, order=SPLINE_ORDERS[self.recipe.settings["interpolation"]], mode="nearest"
        )
        if self.recipe.settings["jacobian"]:
            result *= np.abs(1 + np.tensordot(np.linalg.inv(move)[:3, axis].astype(np.float32), self.gradient, 1))
        return np.asarray(result)


def rotate_vectors(vectors: Array, motion: Array, affine: Array) -> Array:
    """b-vectors (T, 3) as the realigned head saw them. They are in array axes, x reversed on a right-handed grid."""
    to_world = affine[:3, :3] / geometry.voxel_sizes(affine) * [-1 if np.linalg.det(affine) > 0 else 1, 1, 1]
    turns = (geometry.rigid(row, np.zeros(3))[:3, :3] for row in motion)
    return np.array(
        [np.linalg.solve(to_world, turn.T @ to_world @ vector) for turn, vector in zip(turns, vectors, strict=True)]
    )
