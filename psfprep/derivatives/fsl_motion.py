"""Head motion as MCFLIRT states it, which is how fMRIPrep's confounds give it.

FSL works in millimetres along the array's axes, with the first axis reversed if the image is stored right-handed.
Its matrices lead from each volume back to the reference.
"""

from typing import NamedTuple

import numpy as np
import scipy

from psfprep.model.track import HEAD_RADIUS
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array

SPHERE_RADIUS = 80  # mm: the ball over which FSL averages a displacement (Jenkinson 1999)


class FslMotion(NamedTuple):
    parameters: Array  # (T, 6): translations in mm, then rotations in radians
    displacement: Array  # (T - 1,): the framewise displacement in mm (Power et al. 2012)
    rmsd: Array  # (T - 1,): the RMS displacement from the volume before, in mm


def _index_to_fsl(shape: tuple[int, ...], affine: Array) -> Array:
    """Return the (4, 4) matrix from voxel indices to FSL's millimetres."""
    matrix = np.diag([*geometry.voxel_sizes(affine), 1.0])
    if np.linalg.det(affine) > 0:
        matrix[0] = matrix[0, 0] * np.array([-1, 0, 0, shape[0] - 1])
    return matrix


def _rms_displacements(moves: Array, centre: Array) -> Array:
    """Return how far each of the `moves` (N, 4, 4) carries the points of a ball around `centre` (3,), as an RMS."""
    excess = (moves - np.eye(4))[:, :3]
    of_centre = np.sum((excess @ np.append(centre, 1)) ** 2, 1)
    return np.asarray(np.sqrt(of_centre + SPHERE_RADIUS**2 / 5 * np.sum(excess[..., :3] ** 2, (1, 2))))


def fsl_motion(poses: Array, reference: Array, affine: Array) -> FslMotion:
    """Restate `poses` (T, 4, 4), which lead from the `reference` volume (i, j, k) to each volume in RAS mm."""
    to_fsl = _index_to_fsl(reference.shape, affine)
    from_world = to_fsl @ np.linalg.inv(affine)
    forward = from_world @ poses @ np.linalg.inv(from_world)
    back = np.linalg.inv(forward)
    middle = geometry.grid_centre(reference.shape, to_fsl)
    weights = reference.astype(float) - reference.min()
    gravity = to_fsl[:3] @ [*scipy.ndimage.center_of_mass(weights), 1] if weights.any() else middle

    translations = back[:, :3] @ np.append(gravity, 1) - gravity
    # FSL counts its angles clockwise, so those of its matrix are the usual ones of the inverse.
    rotations = np.array([geometry.rigid_parameters(pose, gravity)[3:] for pose in forward])
    parameters = np.hstack([translations, rotations])
    displacement = np.abs(np.diff(parameters, axis=0)) @ np.repeat([1, HEAD_RADIUS], 3)
    return FslMotion(parameters, displacement, _rms_displacements(back[1:] @ forward[:-1], middle))
