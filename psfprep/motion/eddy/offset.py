"""The rigid transform and the warp by which the weighted volumes' mean lies off b = 0, measured from their edges."""

from typing import NamedTuple

import numpy as np

from psfprep.model.diffusion import ORDERS
from psfprep.motion.eddy.head import Head
from psfprep.motion.eddy.volumes import POSE_TERMS, Estimates
from psfprep.numerics import geometry
from psfprep.numerics.arrays import TINY, Array
from psfprep.registration.edges import STEP, ParallelEdges
from psfprep.registration.search import Effort, Score, search

# The terms of an eddy field that warp an image. The uniform one is left out, since it looks like a translation.
WARPS = np.flatnonzero(ORDERS > 0)
SHARED_TERMS = POSE_TERMS + WARPS.size
# Of the object's radius, or 0.15 mm in a head: the bias that the change of contrast leaves in each of those terms.
CONTRAST_ERROR = 0.0022
# RMS over the object, of a mix of terms that would move a whole head by 1. A slab cannot show those that move it less.
LEAST_DISPLACEMENT = 0.03
EFFORT = Effort(most_steps=15, tolerance=0.004, longest_step=0.5)


class Offset(NamedTuple):
    """A step of the pose, in radii of the object and radians, followed by the `WARPS` of a field in Hz."""

    value: Array  # (SHARED_TERMS,)
    precision: Array  # (SHARED_TERMS, SHARED_TERMS)


class _Amounts:
    """The parameters of a sum of displacements, for `search`: a step adds to them."""

    def after(self, pose: Array, step: Array) -> Array:
        return np.asarray(pose + step)


def _displacements(estimates: Estimates, world: Array) -> Array:
    """Return the mm (SHARED_TERMS, 3, M) by which each term moves the points `world` (3, M)."""
    axes = np.broadcast_to(np.eye(3, dtype=np.float32)[..., None], (3, *world.shape))
    rigid = estimates.rigid.jacobian(world, axes).swapaxes(0, 1)
    return np.concatenate([rigid, estimates.steps[0][:, None] * estimates.quadratics.at(world)[WARPS, None]])


def _aligned(measure: ParallelEdges, modes: Array) -> tuple[Array, Array]:
    """Return the amounts (P,) of the `modes` (P, 3, M), in mm, that make the edges most parallel, and those edges."""
    start = geometry.transform(measure.to_index, measure.world)
    in_voxels = (measure.to_index[:3, :3] @ modes).astype(np.float32)
    nudges = STEP * np.eye(3, dtype=np.float32)[..., None]

    def score(amounts: Array) -> Score:
        points = start + np.tensordot(amounts.astype(np.float32), in_voxels, 1)
        edges = measure.edges.at(points)
        cosine = np.sum(edges * measure.target, 0)
        turning = np.array([measure.edges.at(points + nudge) - edges for nudge in nudges]) * cosine / STEP
        slope = -2 * np.tensordot(in_voxels, np.sum(turning * measure.target, 1), 2)

        def curvature() -> Array:
            rows = np.einsum("pam,acm->pcm", in_voxels, turning).reshape(len(modes), -1)
            return np.asarray(2 * rows @ rows.T)

        return Score(-float(np.sum(cosine**2)), slope, curvature, edges)

    found = search(score, _Amounts(), np.zeros(len(modes)), EFFORT)
    return found.pose, found.score.detail


def _noise_to_signal(edges: Array, target: Array) -> float:
    """Return what two sets of edges (3, M) lack of being parallel, over what they gain on unrelated edges."""
    parallel = np.mean(np.sum(edges**2, 0) * np.sum(target**2, 0))
    found = np.mean(np.sum(edges * target, 0) ** 2)
    unrelated = np.sum((edges @ edges.T) * (target @ target.T)) / edges.shape[1] ** 2
    return float((parallel - found + TINY) / max(found - unrelated, TINY))


def offset_of(mean: Array, b0: Array, estimates: Estimates, head: Head) -> Offset:
    """Return the offset of the weighted volumes' `mean` from `b0`. Both are corrected, and on the `head`'s grid.

    Its error is that of the contrast where the edges are clear, and grows as they sink into the noise.
    """
    measure = ParallelEdges(b0, mean, head.b0.affine, head.probe)
    world, rigid = measure.world, estimates.rigid
    displacements = _displacements(estimates, world)
    products = np.tensordot(displacements, displacements, ((1, 2), (1, 2))) / world.shape[1]
    # The search runs over uncorrelated mixes of the terms, each of which moves the object by one voxel.
    per_mm = 1 / np.repeat([rigid.radius, np.linalg.norm(estimates.steps[0])], (POSE_TERMS, WARPS.size))
    squares, mixes = np.linalg.eigh(products * np.outer(per_mm, per_mm))
    is_shown = squares > LEAST_DISPLACEMENT**2
    basis = head.voxel * per_mm[:, None] * mixes[:, is_shown] / np.sqrt(squares[is_shown])
    # The fluid round the brain makes it look larger at b = 0. Unless that is fitted too, it passes for a stretch.
    swelling = head.voxel * (world - rigid.centre[:, None]) / rigid.radius
    amounts, edges = _aligned(measure, np.concatenate([np.tensordot(basis.T, displacements, 1), swelling[None]]))
    error = rigid.radius * np.clip(CONTRAST_ERROR * _noise_to_signal(edges, measure.target), CONTRAST_ERROR, 1)
    unshown = np.diag((LEAST_DISPLACEMENT / per_mm) ** 2)  # holds in place what the object cannot show
    return Offset(basis @ amounts[:-1], (products + unshown) / error**2)
