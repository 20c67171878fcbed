"""One distorted volume with all that is needed to place its signal."""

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

    def reoriented(self, orientation: Array) -> "Scan":
        data = np.ascontiguousarray(geometry.reorient(self.data, orientation), np.float32)
        affine = geometry.reorient_affine(self.affine, self.data.shape, orientation)
        return Scan(data, affine, self.readout.reoriented(orientation))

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
