"""A pair's scans, made ready for the fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from psfprep.errors import BadData
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array, bright_level
from psfprep.numerics.grids import within

OBLIQUE = 0.3  # sine of the angle to the grid's last axis, beyond which the stretch across it counts


@dataclass(frozen=True)
class Member:
    """A scan in standard order, in units of tissue's intensity."""

    scan: Scan
    has_data: tuple[Array, Array]  # for each plane of the first two axes

    @property
    def velocity(self) -> Array:
        """(3,) mm per Hz."""
        return np.asarray(self.scan.affine[:3, 2] * self.scan.readout.voxels_per_hz)

    @property
    def slice_step(self) -> Array:
        """(3,) mm from one face of a slice to the other, which is less than to the next slice if there are gaps."""
        to_next = self.scan.affine[:3, self.scan.slice_axis]
        return np.asarray(to_next * min((self.scan.slice_thickness or np.inf) / np.linalg.norm(to_next), 1))

    @property
    def edges(self) -> tuple[str, str, str]:
        """How a blur continues the scan beyond its faces, along each axis."""
        return "nearest", "nearest", "wrap" if self.scan.readout.wraps else "nearest"

    def sees(self, index: Array) -> Array:
        """From 0 to 1, at points (3, ...) of the scan's own grid."""
        seen = within(index[:2], self.scan.data.shape).astype(np.float32)
        for planes, position in zip(self.has_data, index, strict=False):
            if not planes.all():
                seen *= np.interp(position, np.arange(planes.size), planes) ** 2
        return seen


def _member(scan: Scan) -> Member:
    """Blank planes are filled from their neighbours, so that blurring does not dim those."""
    data = scan.data
    has_data = (np.asarray(data.any((1, 2))), np.asarray(data.any((0, 2))))
    for axis, planes in enumerate(has_data):
        nearest = scipy.ndimage.distance_transform_edt(~planes, return_distances=False, return_indices=True)[0]
        data = data if planes.all() else data.take(nearest, axis)
    return Member(replace(scan, data=np.ascontiguousarray(data)), has_data)


def _shared_signal(member: Member, other: Member) -> float:
    """The total signal where both have data, which does not change with distortion."""
    scan = member.scan
    index = np.indices(scan.data.shape, np.float32)
    seen = member.sees(index) * other.sees(geometry.transform(np.linalg.solve(other.scan.affine, scan.affine), index))
    tissue = scan.data > 0.1 * bright_level(scan.data)
    return float(np.sum(scan.data * seen * tissue, dtype=np.float64) * abs(np.linalg.det(scan.affine)))


def members_of(scans: Sequence[Scan]) -> tuple[Sequence[Member], float]:
    """In units of the first's tissue, which is returned too. A second axis of distortion becomes its middle one."""
    if not all(scan.data.any() for scan in scans):
        raise BadData("one image of the opposite-polarity pair has no signal", "Convert the scans again.")
    first, *later = (scan.standard() for scan in scans)
    axes = first.affine[:3, :2] / geometry.voxel_sizes(first.affine)[:2]
    across = np.max([np.abs(scan.readout.world_direction(scan.affine) @ axes) for scan in later], axis=0)
    if across[0] > max(across[1], OBLIQUE):
        first = first.reoriented(np.array([[1, 1], [0, 1], [2, 1]]))
    members = [_member(scan) for scan in (first, *later)]
    brightness = bright_level(first.data)
    scaled = []
    for member in members:
        totals = _shared_signal(members[0], member), _shared_signal(member, members[0])
        if not all(totals):
            raise BadData("the scans of the pair have no signal in the same place", "Link scans of the same slices.")
        # Without wrapping, each scan has lost other signal at its ends, and only tissue's own level can be compared.
        is_whole = first.readout.wraps and member.scan.readout.wraps
        gain = totals[0] / totals[1] / brightness if is_whole else 1 / bright_level(member.scan.data)
        scaled.append(replace(member, scan=replace(member.scan, data=member.scan.data * gain)))
    return scaled, brightness
