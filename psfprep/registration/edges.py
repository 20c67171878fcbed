"""Fine rigid alignment of two contrasts by the directions of their edges (Haber and Modersitzki 2006).

An edge counts whichever side is the brighter, and however bright. Between b = 0 and a weighted image, mutual
information left twice the error in simulation, because fluid and the coil's shading pull it to one side.
"""

import numpy as np

from psfprep.numerics import geometry
from psfprep.numerics.arrays import TINY, Array, slope
from psfprep.numerics.filters import gaussian
from psfprep.numerics.grids import within
from psfprep.numerics.splines import Spline
from psfprep.registration.probe import Probe
from psfprep.registration.search import Moves, Score
from psfprep.registration.tracker import THIN_SLAB

BLUR = 0.4  # voxels
FAINT = 0.4  # of the median gradient: weaker edges count less and less
STEP = 0.02  # voxels, of the differences that give the slope


class _Edges:
    def __init__(self, image: Array, points: Array) -> None:
        smooth = gaussian(image, BLUR)
        self.slopes = [Spline(slope(smooth, axis)) for axis in range(3)]
        self.faint = FAINT * np.median(np.linalg.norm(self._gradient(points), axis=0)) + TINY

    def _gradient(self, points: Array) -> Array:
        return np.array([each.at(points) for each in self.slopes])

    def at(self, points: Array) -> Array:
        """(3, M): of unit length on an edge, and short elsewhere."""
        gradient = self._gradient(points)
        return np.asarray(gradient / np.sqrt(np.sum(gradient**2, 0) + self.faint**2))


class ParallelEdges:
    """The measure: the mean squared cosine between the edges of two images on one grid."""

    def __init__(self, fixed: Array, moving: Array, affine: Array, probe: Probe) -> None:
        # Beyond its faces an image is level, which would hold a slab in place.
        probe = probe.subset(within(probe.index, fixed.shape, -1 if min(fixed.shape) > THIN_SLAB else 0.5))
        self.world = probe.world
        self.to_index = np.linalg.inv(affine)
        self.target = _Edges(fixed, probe.index).at(probe.index)
        self.edges = _Edges(moving, probe.index)
        self.moves = Moves.of(self.world, geometry.typical_voxel(affine), fixed.shape, affine)

    def score(self, pose: Array) -> Score:
        points = geometry.transform(self.to_index @ pose, self.world)
        cosine = np.sum(self.edges.at(points) * self.target, 0)
        steps = STEP * np.eye(3, dtype=np.float32)[..., None]
        turning = np.array([self.edges.at(points + step) - self.edges.at(points - step) for step in steps]) / (2 * STEP)
        turning = np.tensordot(self.to_index[:3, :3].T, turning, 1)  # (world axes, components, M)
        gradient = -2 * cosine * np.sum(turning * self.target, 1) / cosine.size

        def curvature() -> Array:
            rows = (self.moves.derivatives(pose, self.world, turning[:, each] * cosine) for each in range(3))
            return 2 * np.sum([each @ each.T for each in rows], 0) / cosine.size

        return Score(-float(np.mean(cosine**2)), self.moves.slope(pose, self.world, gradient), curvature)
