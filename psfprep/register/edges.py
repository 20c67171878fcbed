"""Fine rigid alignment of two contrasts by the directions of their edges (Haber and Modersitzki 2006).

An edge counts whichever side is the brighter, and however bright. Between b = 0 and a weighted image, mutual
information left twice the error in simulation, because fluid and the coil's shading pull it to one side.
"""

import numpy as np
import scipy

from psfprep.numerics import geometry
from psfprep.numerics.arrays import TINY, Array, slope
from psfprep.numerics.grids import within
from psfprep.numerics.splines import Spline
from psfprep.register.probe import Probe
from psfprep.register.tracker import THIN_SLAB

BLUR = 0.4  # voxels
FAINT = 0.4  # of the median gradient: weaker edges count less and less
STEP = 0.02  # voxels, of the differences that give the cost's slope
MOST_STEPS = 12


class _Edges:
    def __init__(self, image: Array, points: Array) -> None:
        smooth = scipy.ndimage.gaussian_filter(image, BLUR)
        self.slopes = [Spline(slope(smooth, axis)) for axis in range(3)]
        self.faint = FAINT * np.median(np.linalg.norm(self._gradient(points), axis=0)) + TINY

    def _gradient(self, points: Array) -> Array:
        return np.array([each.at(points) for each in self.slopes])

    def at(self, points: Array) -> Array:
        """(3, M): of unit length on an edge, and short elsewhere."""
        gradient = self._gradient(points)
        return np.asarray(gradient / np.sqrt(np.sum(gradient**2, 0) + self.faint**2))


def align_edges(fixed: Array, moving: Array, affine: Array, probe: Probe) -> Array:
    """The move (4, 4) from `fixed` to `moving`, which share a grid and are within a voxel of each other."""
    # Beyond its faces an image is level, which would hold a slab in place.
    index = probe.index[:, within(probe.index, fixed.shape, -1 if min(fixed.shape) > THIN_SLAB else 0.5)]
    target = _Edges(fixed, index).at(index)
    edges = _Edges(moving, index)
    voxel = float(np.median(geometry.voxel_sizes(affine)))
    basis = voxel * geometry.free_motions(fixed.shape, affine) / np.repeat([1, probe.radius], 3)[:, None]
    centre = probe.centre

    def cost(voxels: Array) -> float:
        move = np.linalg.solve(affine, geometry.rigid(basis @ voxels, centre) @ affine)
        return -float(np.mean(np.sum(edges.at(geometry.transform(move, index)) * target, 0) ** 2, dtype=float))

    def gradient(voxels: Array) -> Array:
        return np.array([cost(voxels + step) - cost(voxels - step) for step in STEP * np.eye(voxels.size)]) / (2 * STEP)

    start = np.zeros(basis.shape[1])
    settings = {"maxiter": MOST_STEPS, "gtol": 1e-4}
    found = scipy.optimize.minimize(
        cost, start, (), "L-BFGS-B", gradient, bounds=[(-1, 1)] * start.size, options=settings
    )
    return geometry.rigid(basis @ found.x, centre)
