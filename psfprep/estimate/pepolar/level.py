"""EPI scans of several phase-encoding directions on one grid, corrected with a field.

Scans are compared in cells halfway between the field's nodes, where a plain difference gives the stretch.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from psfprep.estimate.pepolar.brightness import Corrected
from psfprep.estimate.pepolar.losses import AllKept, Kept, Losses
from psfprep.estimate.pepolar.members import OBLIQUE, Member
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array, Shape, slope
from psfprep.numerics.filters import gaussian
from psfprep.numerics.grids import coarser_shape, resize, resized_affine
from psfprep.numerics.sampling import sample_scan, sample_with_gradient


def _shape(scan: Scan, size: float) -> Shape:
    sizes = geometry.voxel_sizes(scan.affine)
    return coarser_shape(scan.data.shape, sizes, size) if size > 1.01 * sizes[2] else scan.data.shape


class Level:
    """The problem on one grid. The unknown is the shift in this grid's voxels, at the members' mean readout time.

    A `pose` (4, 4) leads from the first member's world to that of the member with the given `number`.
    """

    def __init__(self, members: Sequence[Member], shrink: int, blur: float) -> None:
        first = members[0].scan
        size = shrink * geometry.voxel_sizes(first.affine)[2]
        self.members = members
        self.shrink = shrink
        self.shape = _shape(first, size)
        self.affine = resized_affine(first.affine, first.data.shape, self.shape)
        self.spacing = geometry.voxel_sizes(self.affine)
        self.hz_per_unit = float(self.spacing[2] / np.mean([np.linalg.norm(each.velocity) for each in members]))
        self.images: list[Array] = []
        self.affines: list[Array] = []
        for member in members:
            scan = member.scan
            shape = _shape(scan, size)
            self.affines.append(resized_affine(scan.affine, scan.data.shape, shape))
            sigma = blur * self.spacing[2] / geometry.voxel_sizes(self.affines[-1])
            self.images.append(gaussian(resize(scan.data, shape), sigma, member.edges, truncate=3))
        across = self.affine[:3, 1] / self.spacing[1]
        self.crossed = any(abs(each.velocity @ across) > OBLIQUE * np.linalg.norm(each.velocity) for each in members)
        self.corners = list(product(range(1 + self.crossed), range(2)))  # offsets along the last two axes
        self.cells = (self.shape[0], self.shape[1] - self.crossed, self.shape[2] - 1)
        self.points = np.indices(self.cells, np.float32)
        self.points[1] += self.crossed / 2
        self.points[2] += 0.5
        self._views: dict[int, tuple[Array, Array]] = {}

    def at(self, corner: tuple[int, ...]) -> tuple[slice, ...]:
        """Selects that corner of every cell from a volume of nodes."""
        return slice(None), slice(corner[0], corner[0] + self.cells[1]), slice(corner[1], corner[1] + self.cells[2])

    def in_cells(self, nodes: Array) -> Array:
        return np.asarray(sum(nodes[self.at(corner)] for corner in self.corners) / len(self.corners))

    def rate(self, number: int) -> float:
        """The voxels by which a unit of the shift moves a member's image."""
        return float(np.linalg.solve(self.affines[number][:3, :3], self.members[number].velocity)[2] * self.hz_per_unit)

    def stretch_by_corner(self, number: int, pose: Array) -> list[float]:
        """The change of a member's stretch in a cell with the shift at each of its corners."""
        # The field turns with the head, and the phase-encoding axis does not.
        velocity = self.members[number].velocity * self.hz_per_unit
        step = np.linalg.solve(pose[:3, :3] @ self.affine[:3, :3], velocity) * (1, self.crossed, 1)
        return [float(2 * (step[1:] @ (2 * np.array(corner) - 1)) / len(self.corners)) for corner in self.corners]

    def _seen(self, number: int, pose: Array) -> Array:
        """Kept while the member's pose stays, as it does on the finest levels."""
        if number not in self._views or self._views[number][0] is not pose:
            member = self.members[number]
            to_own = np.linalg.solve(member.scan.affine, pose @ self.affine)
            self._views[number] = pose, member.sees(geometry.transform(to_own, self.points))
        return self._views[number][1]

    def _across_slice(self, number: int, shift: Array) -> Array:
        """The change of the field over one of a member's slices, in Hz in the cells."""
        step = np.linalg.solve(self.affine[:3, :3], self.members[number].slice_step)
        axis = int(np.argmax(np.abs(step)))
        return self.in_cells(slope(shift, axis)) * float(step[axis] * self.hz_per_unit)

    def corrected(self, number: int, shift: Array, pose: Array, losses: Losses, moving: bool) -> Corrected:
        """A member in the cells, without its gain. `moving` is whether its pose is being solved for."""
        image, readout = self.images[number], self.members[number].scan.readout
        by_corner = zip(self.stretch_by_corner(number, pose), self.corners, strict=True)
        stretch = np.asarray(1 + sum(share * shift[self.at(corner)] for share, corner in by_corner))
        points = geometry.transform(np.linalg.solve(self.affines[number], pose @ self.affine), self.points)
        points[2] += self.rate(number) * self.in_cells(shift)
        raw, gradient = sample_with_gradient(image, points, readout.wraps)
        if moving:
            # The interpolant's own gradient shares its noise with the residual, and would pull the pose off the grid.
            for axis in (0, 1):
                gradient[axis] = sample_scan(slope(image, axis), points, readout.wraps)
        kept = Kept(losses, stretch, self._across_slice(number, shift)) if any(losses.parameters) else AllKept()
        seen = self._seen(number, pose)
        if not readout.wraps:
            seen = seen * readout.shows((points[2] + 0.5) * (readout.lines / image.shape[2]) - 0.5)
        return Corrected(raw, stretch, gradient, kept, seen)
