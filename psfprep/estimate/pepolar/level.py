"""EPI scans of several phase-encoding directions on one grid, corrected with a field and linearised about it.

Scans are compared in cells halfway between the field's nodes, where a plain difference gives the stretch.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from psfprep.estimate.pepolar.loss import relative_signal
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array, Shape, slope
from psfprep.numerics.filters import gaussian
from psfprep.numerics.grids import coarser_shape, resize, resized_affine, within
from psfprep.numerics.sampling import sample_scan, sample_with_gradient

OBLIQUE = 0.3  # sine of the angle to the grid's last axis, beyond which the stretch across it counts


@dataclass(frozen=True)
class Member:
    """A scan in standard order, in units of tissue's intensity."""

    scan: Scan
    has_data: tuple[Array, Array]  # for each plane of the first two axes
    jacobian_share: float = 1.0  # 1 if compressed signal adds up, as in a spin echo; 0 if it gets no brighter
    loses_signal: bool = False  # whether it is modelled as a gradient echo, with no such share

    @property
    def velocity(self) -> Array:
        """(3,) mm per Hz."""
        return np.asarray(self.scan.affine[:3, 2] * self.scan.readout.voxels_per_hz)

    def sees(self, index: Array) -> Array:
        """From 0 to 1, at points (3, ...) of the scan's own grid."""
        seen = within(index[:2], self.scan.data.shape).astype(np.float32)
        for planes, position in zip(self.has_data, index, strict=False):
            if not planes.all():
                seen *= np.interp(position, np.arange(planes.size), planes) ** 2
        return seen


@dataclass(frozen=True)
class Corrected:
    """A member in the cells."""

    values: Array
    raw: Array  # moved but not scaled by the stretch
    by_corner: list[Array]  # the change of `values` with the field at each of a cell's nodes
    gradient: Array | None  # (3, ...) along its own axes, if its pose is being solved for
    seen: Array
    kept: Array | None = None  # of a gradient echo: its signal over that in an even field

    def times(self, factor: Array) -> "Corrected":
        by_corner = [factor * each for each in self.by_corner]
        gradient = None if self.gradient is None else factor * self.gradient
        return Corrected(factor * self.values, factor * self.raw, by_corner, gradient, self.seen, self.kept)


def _shape(scan: Scan, size: float) -> Shape:
    sizes = geometry.voxel_sizes(scan.affine)
    return coarser_shape(scan.data.shape, sizes, size) if size > 1.01 * sizes[2] else scan.data.shape


class Level:
    """The problem on one grid. The unknown is the shift in this grid's voxels, at the members' mean readout time."""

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
            self.images.append(gaussian(resize(scan.data, shape), sigma, ("nearest", "nearest", "wrap"), truncate=3))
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

    def _seen(self, number: int, pose: Array) -> Array:
        """Kept while the member's pose stays, as it does on the finest levels."""
        if number not in self._views or self._views[number][0] is not pose:
            member = self.members[number]
            to_own = np.linalg.solve(member.scan.affine, pose @ self.affine)
            self._views[number] = pose, member.sees(geometry.transform(to_own, self.points))
        return self._views[number][1]

    def _kept(self, member: Member, shift: Array, stretch: Array) -> Array:
        scan = member.scan
        step = np.linalg.solve(self.affine[:3, :3], scan.affine[:3, np.argmin(scan.data.shape[:2])])
        axis = int(np.argmax(np.abs(step)))
        across_slice = self.in_cells(slope(shift, axis)) * float(step[axis] * self.hz_per_unit)
        return relative_signal(scan.readout, stretch, across_slice)

    def corrected(self, number: int, shift: Array, pose: Array, moving: bool) -> Corrected:
        """`pose` (4, 4) leads from the first's world to this member's. `moving` is whether it is being solved for."""
        member, image, affine = self.members[number], self.images[number], self.affines[number]
        velocity = member.velocity * self.hz_per_unit
        rate = float(np.linalg.solve(affine[:3, :3], velocity)[2])
        # The field turns with the head, and the phase-encoding axis does not.
        step = np.linalg.solve(pose[:3, :3] @ self.affine[:3, :3], velocity) * (1, self.crossed, 1)
        shares = [float(2 * (step[1:] @ (2 * np.array(corner) - 1)) / len(self.corners)) for corner in self.corners]
        changes = (share * shift[self.at(corner)] for share, corner in zip(shares, self.corners, strict=True))
        stretch = np.asarray(1 + sum(changes))

        points = geometry.transform(np.linalg.solve(affine, pose @ self.affine), self.points)
        seen = self._seen(number, pose)
        points[2] += rate * self.in_cells(shift)
        raw, gradient = sample_with_gradient(image, points)
        if moving:
            # The interpolant's own gradient shares its noise with the residual, and would pull the pose off the grid.
            for axis in (0, 1):
                gradient[axis] = sample_scan(slope(image, axis), points)
        scale = 1 + member.jacobian_share * (stretch - 1)
        by_middle = gradient[2] * scale * (rate / len(self.corners))
        by_corner = [by_middle + raw * (share * member.jacobian_share) for share in shares]
        kept = self._kept(member, shift, stretch) if member.loses_signal else None
        return Corrected(raw * scale, raw, by_corner, gradient * scale if moving else None, seen, kept)
