"""What changes from volume to volume."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from psfprep.model.changes import FieldChanges
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.knots import grid_bases
from psfprep.numerics.separable import along_axes

HEAD_RADIUS = 50  # mm, by the convention for framewise displacement (Power et al. 2012)
TREND_POINTS = 4000


@dataclass(frozen=True)
class SliceMoves:
    """The head's further move, after its volume's pose, at the moment when each slice was excited."""

    parameters: Array  # (T, slices, 6): mm, and radians about the world's origin. Zero in a volume with one pose
    axis: int

    def of(self, index: int) -> Array | None:
        """(slices, 4, 4) in world coordinates, if the head moved during that volume."""
        rows = self.parameters[index]
        return np.array([geometry.rigid(row, np.zeros(3)) for row in rows]) if rows.any() else None


@dataclass(frozen=True)
class Track:
    """The head through a run. Each volume's field is the run's, moved by that volume's pose, plus its `changes`."""

    poses: Array  # (T, 4, 4): from the reference volume's world coordinates to each volume's
    measured: Array  # (T,): False where the pose is interpolated from other volumes
    realign: bool = False  # whether the correction also returns the head to the reference pose
    changes: FieldChanges | None = None
    slices: SliceMoves | None = None  # only with `realign`

    @classmethod
    def still(cls, count: int) -> "Track":
        return cls(np.tile(np.eye(4), (count, 1, 1)), np.ones(count, bool), realign=True)

    @classmethod
    def from_parameters(cls, parameters: Array, measured: Array, centre: Array) -> "Track":
        """From rows (T, 6) for `geometry.rigid` about `centre`."""
        return cls(np.array([geometry.rigid(row, centre) for row in parameters]), measured)

    @property
    def is_still(self) -> bool:
        """Whether it moves nothing, so that the static operator does the same."""
        return not (self.changes or self.slices) and bool(np.all(self.poses == np.eye(4)))

    def parameters(self, centre: Array) -> Array:
        """(T, 6): translations in mm, then rotations in radians about `centre`."""
        return np.array([geometry.rigid_parameters(pose, centre) for pose in self.poses])

    def in_order(self, order: Sequence[int]) -> "Track":
        """Of the same volumes in another order."""
        picks = list(order)
        changes = self.changes
        if changes:
            planes = None if changes.planes is None else changes.planes[picks]
            changes = replace(changes, weights=changes.weights[picks], planes=planes)
        slices = self.slices and replace(self.slices, parameters=self.slices.parameters[picks])
        return Track(self.poses[picks], self.measured[picks], self.realign, changes, slices)

    def field_trends(self, mask: Array, affine: Array) -> Array:
        """(T, 4): the mean in Hz of each volume's change over a `mask`, and its gradient in Hz/mm along x, y and z."""
        index = np.argwhere(mask if mask.any() else ~mask).T
        index = index[:, :: index.shape[1] // TREND_POINTS + 1]
        world = geometry.transform(affine, index)
        fit = np.linalg.pinv(np.vstack([np.ones(world.shape[1]), world - world.mean(1, keepdims=True)]).T, 1e-5)
        if not (changes := self.changes):
            return np.zeros((len(self.poses), len(fit)))
        bases = grid_bases(mask.shape, changes.modes.shape[1:])
        trends = changes.weights @ np.array([fit @ along_axes(bases, mode)[tuple(index)] for mode in changes.modes])
        for volume, pose in enumerate(self.poses if changes.planes is not None else ()):
            moved = geometry.transform(np.linalg.solve(affine, pose), world)
            trends[volume] += fit @ changes.in_scanner(volume, moved)
        return np.asarray(trends)

    def framewise_displacement(self, centre: Array) -> Array:
        """(T - 1,): millimetres moved since the volume before."""
        steps = np.abs(np.diff(self.parameters(centre), axis=0))
        return steps @ np.repeat([1, HEAD_RADIUS], 3)
