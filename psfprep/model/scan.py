"""One distorted volume with all that is needed to place its signal."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psfprep.model.readout import Readout
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array


@dataclass(frozen=True)
class Scan:
    data: Array  # (i, j, k), magnitude
    affine: Array
    readout: Readout
    known_slice_axis: int | None = None  # from `read_slice_axis`, if the scan came from a file
    slice_thickness: float | None = None  # mm, if it is stated

    @property
    def slice_axis(self) -> int:
        if self.known_slice_axis is not None:
            return self.known_slice_axis
        return geometry.likeliest_slice_axis(self.data.shape, self.affine, {0, 1, 2} - {self.readout.axis})

    @property
    def frequency_axis(self) -> int:
        """The axis that lies in the slices, across phase encoding."""
        return 3 - self.slice_axis - self.readout.axis

    def reoriented(self, orientation: Array) -> "Scan":
        data = np.ascontiguousarray(geometry.reorient(self.data, orientation), np.float32)
        affine = geometry.reorient_affine(self.affine, self.data.shape, orientation)
        slice_axis = int(orientation[self.slice_axis, 0])
        return Scan(data, affine, self.readout.reoriented(orientation), slice_axis, self.slice_thickness)

    @property
    def to_standard(self) -> Array:
        """The orientation (3, 2): for each axis its place in the standard scan, and -1 if it is flipped."""
        orientation = geometry.orientation_to(self.affine, np.eye(4))
        encoding = orientation[self.readout.axis, 0]
        orientation[:, 0] -= orientation[:, 0] > encoding
        orientation[self.readout.axis, 0] = 2
        return orientation

    def standard(self) -> "Scan":
        """Stored with phase encoding last, and the same way whatever the file's order, so results cannot differ."""
        return self.reoriented(self.to_standard)

    def cosine_to(self, other: "Scan") -> float:
        """1 if both are distorted in one direction, 0 for perpendicular ones, -1 for opposite ones."""
        return float(self.readout.world_direction(self.affine) @ other.readout.world_direction(other.affine))


def most_opposite(scans: Sequence[Scan], first: int = 0) -> int:
    """The number of the scan whose distortion is most nearly opposite to that of the scan numbered `first`."""
    return int(np.argmin([scans[first].cosine_to(each) for each in scans]))
