"""Gradient non-linearity: a warp that is fixed to the scanner, and how much of it an image still has."""

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property

import numpy as np

from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array, Shape
from psfprep.numerics.kernels import interpolation_matrix
from psfprep.numerics.separable import along_axes
from psfprep.numerics.splines import Spline

NODE_SPACING = 12.0  # mm: a warp is so smooth that cubics between such nodes err by micrometres
MOST_GAIN = 10.0
INVERTING_STEPS = 8
SAME_SLICES = np.cos(np.radians(2))


class ImageType(StrEnum):
    """Siemens' words for what the scanner has straightened, from the least."""

    ND = "ND"
    DIS2D = "DIS2D"
    DIS3D = "DIS3D"


@dataclass(frozen=True)
class Straightness:
    """Of one image."""

    image_type: ImageType | None = None  # None if it cannot be told
    normal: tuple[float, ...] = ()  # of the slices in RAS, with DIS2D
    problem: str = ""  # why it cannot be told: a message that names the file

    @property
    def left(self) -> Array:
        """(3, 3): from the coil's displacement to the part that the image still has."""
        if self.image_type is ImageType.DIS2D:
            return np.outer(self.normal, self.normal)
        return np.eye(3) * (self.image_type is ImageType.ND)

    def is_like(self, other: "Straightness") -> bool:
        is_parallel = not (self.normal and other.normal) or abs(np.dot(self.normal, other.normal)) > SAME_SLICES
        return self.image_type is other.image_type and bool(is_parallel)


@dataclass(frozen=True)
class Warp:
    """Tissue at x in the scanner appears at x + d(x). Points are (3, ...) in RAS millimetres."""

    displacement: Array  # (a, b, c, 3): d on a lattice
    affine: Array  # of the lattice

    @cached_property
    def _slopes(self) -> Array:
        """(a, b, c, 3, 3): of each component along each of the world's axes."""
        by_index = np.stack([np.gradient(self.displacement, axis=axis) for axis in range(3)], -1)
        return np.asarray(by_index @ np.linalg.inv(self.affine[:3, :3]))

    @cached_property
    def _splines(self) -> list[Spline]:
        """Of d's components, and of the gain."""
        gain = np.abs(np.linalg.det(np.eye(3) + self._slopes)).clip(0, MOST_GAIN)
        return [Spline(np.asfortranarray(each, np.float32)) for each in (*np.moveaxis(self.displacement, -1, 0), gain)]

    def _indices(self, world: Array) -> Array:
        return geometry.transform(np.linalg.inv(self.affine), world)

    def at(self, world: Array) -> Array:
        index = self._indices(world)
        return np.array([spline.at(index) for spline in self._splines[:3]])

    def gain(self, world: Array) -> Array:
        """det(I + grad d), by which the warp has dimmed the tissue there."""
        return self._splines[3].at(self._indices(world))

    def apparent(self, world: Array) -> Array:
        return np.asarray(world + self.at(world))

    def true(self, apparent: Array) -> Array:
        world = apparent
        for _ in range(INVERTING_STEPS):
            world = apparent - self.at(world)
        return world

    def on_grid(self, shape: Shape, affine: Array, to_indices: Array) -> tuple[Array, Array]:
        """Where a grid's voxels appear (3, k, j, i), as the indices that `to_indices` (4, 4) gives; and their gain."""
        steps = np.maximum(NODE_SPACING // geometry.voxel_sizes(affine), 1)
        counts = (np.array(shape) - 1) // steps.astype(int) + 4  # with the outer nodes that a cubic needs
        nodes = affine @ np.diag([*steps, 1]) @ geometry.translation(np.full(3, -1))
        world = geometry.grid_points(tuple(counts), nodes)
        between = [interpolation_matrix(np.arange(n) / h + 1, m) for n, h, m in zip(shape, steps, counts, strict=True)]
        places = geometry.transform(to_indices, self.apparent(world))
        fine = np.empty((4, *shape[::-1]), np.float32)
        for own, coarse in zip(fine, (*places, self.gain(world)), strict=True):
            own[:] = along_axes(between[::-1], coarse.T)
        return fine[:3], fine[3]

    def true_poses(self, poses: Array, apparent: Array) -> Array:
        """(T, 4, 4) of a head whose warped images moved by `poses`. `apparent` (3, M) are points in it at rest."""
        at_rest = self.true(apparent)
        return np.array([geometry.rigid_fit(at_rest, self.true(geometry.transform(pose, apparent))) for pose in poses])

    def deviation(self, world: Array) -> Array:
        """(..., 3, 3): L, with which a gradient g that was asked for is L g there."""
        index = self._indices(world)
        rows = [[Spline(self._slopes[..., b, a]).at(index) for b in range(3)] for a in range(3)]
        return np.asarray(np.eye(3, dtype=np.float32) + np.moveaxis(np.array(rows), (0, 1), (-2, -1)))
