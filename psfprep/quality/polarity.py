"""Whether all of a run's volumes were acquired with the polarity that its sidecar gives.

A volume of the other polarity is displaced by twice the applied shift once it has been corrected. No move of the head
and no eddy current looks like that.
"""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from psfprep.model.diffusion import ORDERS, Quadratics
from psfprep.motion.apart import LEAST_POINTS, common_points
from psfprep.motion.residual_moves import residual_moves
from psfprep.motion.sample import Sample
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.grids import resize
from psfprep.quality.limits import LEAST_SHIFT_VOXELS, OTHER_POLARITY, TO_DISAGREE

REACH = 0.6  # of the sample's voxels: where the shift is larger, the fit could not follow twice as much


def _own_pattern(sample: Sample, points: Array) -> tuple[Array, Array, Array]:
    """Return those `points` (3, M) at which the shift is small, a shim's terms (10, M) there, and the shift in mm (M,).

    The part of it that those terms explain is taken off, since that could as well be an eddy field.
    """
    recipe, axis = sample.recipe, sample.recipe.readout.axis
    shift = resize(recipe.shift, sample.shape)[tuple(points)] * geometry.voxel_sizes(recipe.affine)[axis]
    is_near = np.abs(shift - np.median(shift)) < REACH * geometry.voxel_sizes(sample.affine)[axis]
    points, shift = points[:, is_near], shift[is_near]
    world = geometry.transform(sample.affine, points)
    terms = Quadratics(world.mean(1), float(np.sqrt(world.var(1).sum()))).at(world)
    return points, terms, shift - np.linalg.lstsq(terms.T, shift)[0] @ terms


def of_other_polarity(sample: Sample, weighted: Sequence[int], threads: int = 1) -> tuple[int, ...]:
    """Return the indices of the sampled volumes that are distorted the opposite way to the first of their contrast.

    `weighted` are the indices of the diffusion-weighted volumes.
    """
    recipe, indices = sample.recipe, sorted(sample.volumes)
    if recipe.readout.centre_out or len(indices) < 2 or (points := common_points(sample)).shape[1] < LEAST_POINTS:
        return ()
    points, terms, shift = _own_pattern(sample, points)
    if shift.size < LEAST_POINTS or shift.std() < LEAST_SHIFT_VOXELS * geometry.typical_voxel(recipe.affine):
        return ()
    affine_warps = (np.eye(3)[:, None, :, None] * terms[ORDERS < 2][:, None]).reshape(-1, *points.shape)
    encoding = recipe.readout.world_direction(recipe.affine)
    along = encoding[:, None] * np.vstack([terms[ORDERS == 2], shift / shift.std()])[:, None]
    modes = [np.concatenate([affine_warps, along], dtype="f4")] * len(indices)
    found = residual_moves([sample.volumes[each] for each in indices], sample.affine, points, modes, threads)
    shares, errors = (each[:, -1] / shift.std() for each in found)
    is_weighted = np.isin(indices, weighted)
    firsts = np.where(is_weighted, shares[np.argmax(is_weighted)], shares[np.argmin(is_weighted)])
    is_other = np.abs(shares - firsts) > max(OTHER_POLARITY, TO_DISAGREE * np.sqrt(2 * np.mean(errors**2)))
    if np.sum(is_other & is_weighted) == 1:  # the contrast of one direction can pass for a warp
        is_other &= ~is_weighted
    return tuple(compress(indices, is_other))
