"""A sum of a prior's terms, as a field."""

import numpy as np

from psfprep.estimate.prior.head import ShimTerms, Terms
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.grids import coarser_shape, regrid, resize, resized_affine
from psfprep.numerics.smoothing import fit_surface

CHUNK = 20_000  # points whose terms are held at once
VOXEL = 3.0  # mm: no term has finer detail
STIFFNESS = 0.01


def summed(terms: Terms, coefficients: Array, pose: Array, world: Array) -> Array:
    """Hz (M,) at points (3, M), with the terms moved by `pose` (4, 4)."""
    chunks = np.array_split(geometry.transform(np.linalg.inv(pose), world), world.shape[1] // CHUNK + 1, 1)
    return np.concatenate([coefficients.astype(np.float32) @ terms.at(each) for each in chunks])


def extended(
    terms: Terms, coefficients: Array, pose: Array, inside: Array, affine: Array, trust: Array | None = None
) -> Array:
    """Hz on the grid of the mask `inside`. A head's terms hold only there, and level off beyond it.

    Where a volume of `trust` is well under 1, they are smoothed.
    """
    if isinstance(terms, ShimTerms):
        world = geometry.grid_points(inside.shape, affine).reshape(3, -1)
        return summed(terms, coefficients, pose, world).reshape(inside.shape)
    shape = coarser_shape(inside.shape, geometry.voxel_sizes(affine), VOXEL)
    coarse = resized_affine(affine, inside.shape, shape)
    known = resize(inside.astype(np.float32), shape) > 0.5
    field = np.zeros(shape, np.float32)
    field[known] = summed(terms, coefficients, pose, geometry.transform(coarse, np.argwhere(known).T))
    weights = known if trust is None else known * resize(trust, shape)
    return regrid(fit_surface(field, weights, geometry.voxel_sizes(coarse), STIFFNESS), coarse, inside.shape, affine)
