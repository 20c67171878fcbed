"""What changes from volume to volume."""

from dataclasses import dataclass

import numpy as np

from psfprep.model import geometry
from psfprep.model.arrays import Array
from psfprep.model.changes import FieldChanges

HEAD_RADIUS = 50  # mm, by the convention for framewise displacement (Power et al. 2012)


@dataclass(frozen=True)
class Track:
    """The head through a run. Each volume's field is the run's, moved by that volume's pose, plus its `changes`."""

    poses: Array  # (T, 4, 4): from the reference volume's world coordinates to each volume's
    measured: Array  # (T,): False where the pose is interpolated from other volumes
    realign: bool = False  # whether the correction also returns the head to the reference pose
    changes: FieldChanges | None = None

    @classmethod
    def from_parameters(cls, parameters: Array, measured: Array, centre: Array) -> "Track":
        """From rows (T, 6) for `geometry.rigid` about `centre`."""
        return cls(np.array([geometry.rigid(row, centre) for row in parameters]), measured)

    def parameters(self, centre: Array) -> Array:
        """(T, 6): translations in mm, then rotations in radians about `centre`."""
        return np.array([geometry.rigid_parameters(pose, centre) for pose in self.poses])

    def framewise_displacement(self, centre: Array) -> Array:
        """(T - 1,): millimetres moved since the volume before."""
        steps = np.abs(np.diff(self.parameters(centre), axis=0))
        return steps @ np.repeat([1, HEAD_RADIUS], 3)
