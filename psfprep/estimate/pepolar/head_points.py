"""Points in a head's brain, with the value and the gradient of each term of the head's field there."""

from collections.abc import Sequence

import numpy as np

from psfprep.estimate.pepolar.members import Member
from psfprep.estimate.prior.head import HeadTerms
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.filters import blur

POINTS = 16000
INSIDE = 0.85  # of the template's brain: at its surface, a voxel holds skull and shifted fat too
DENSER_NEAR_AIR = 6  # times as many more points lie beside the sinuses and ear canals, where the field is steep
DEPTH_BLUR = 2.0  # mm: about as far as a brain's surface lies from the template's
SURELY_BRAIN = 0.8  # the value of the brain so blurred from which tissue surely lies there
OFFSET = 200.0  # Hz: the deviation of the field's constant, which is the last term


class HeadPoints:
    """M voxels of the first member's grid, and the K terms at them."""

    def __init__(self, terms: HeadTerms, members: Sequence[Member]) -> None:
        grid = members[0].scan
        world = geometry.grid_points(grid.data.shape, grid.affine)
        self.terms = terms
        self.brain = terms.brain(world)  # a volume, from 0 to 1
        self.blurred_brain = blur(self.brain, grid.affine, DEPTH_BLUR)
        self.near_air = terms.nearness_to_air(world)  # likewise

        inside = np.flatnonzero(self.brain > INSIDE)
        density = 1 + DENSER_NEAR_AIR * self.near_air.ravel()[inside]
        density = np.minimum(density * POINTS / (density.sum() or 1), 1)
        is_chosen = np.diff(np.floor(np.cumsum(density, dtype=float)), prepend=0) > 0
        self._chosen = inside[is_chosen]
        voxel_volume = np.float32(abs(np.linalg.det(grid.affine)))
        self.volumes = voxel_volume / density[is_chosen]  # (M,): the mm^3 that each point stands for
        self.world = world.reshape(3, -1)[:, self._chosen]

        # Only the gradients along phase encoding and across the slices matter.
        directions = np.array([[each.velocity, each.slice_step] for each in members])
        in_voxels = directions @ np.linalg.inv(grid.affine[:3, :3]).T
        axes = np.unique(np.abs(in_voxels).argmax(-1)[in_voxels.any(-1)])
        # (members, G): with the G gradients, these give each member's stretch less 1, and its Hz across a slice.
        self.to_stretch, self.to_across = np.moveaxis(in_voxels[..., axes], 1, 0).astype(np.float32)
        self.rows = np.zeros((1 + len(axes), terms.count + 1, self._chosen.size), np.float32)
        self.rows[0, :-1], self.rows[0, -1] = terms.at(self.world), OFFSET
        for rows, axis in zip(self.rows[1:], axes, strict=True):
            half = grid.affine[:3, axis, None].astype(np.float32) / 2
            np.subtract(terms.at(self.world + half), terms.at(self.world - half), out=rows[:-1])

    @property
    def usual(self) -> Array:
        """(K,) the coefficients of the typical head."""
        return np.append(self.terms.usual, 0)

    def read(self, volume: Array) -> Array:
        """(M,) from a volume on the first member's grid."""
        return np.asarray(volume.ravel()[self._chosen])

    def field(self, coefficients: Array) -> Array:
        """(1 + G, M): the field in Hz, and then its gradients in Hz a voxel."""
        return np.asarray(coefficients.astype(np.float32) @ self.rows)
