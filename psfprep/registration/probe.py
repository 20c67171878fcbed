"""Points fixed in the head, at which a distorted image can be read as if it had been corrected."""

from dataclasses import dataclass

import numpy as np

from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array, slope
from psfprep.numerics.filters import neighbourhood
from psfprep.numerics.grids import within
from psfprep.numerics.sampling import sample, sample_scan, sample_with_gradient
from psfprep.runtime.compiled import compiled

POINTS = 40_000
POINTS_PER_VOXEL = 4
OFF_FACES = 0.001  # voxels: on a face of the grid, rounding would decide whether a point has a gradient
# Steps of a low-discrepancy sequence. Points on the grid itself would favour poses that line two grids up.
JITTER = np.array([[0.8191725134], [0.6710436067], [0.5497004779]])
IS_ROOT = {1.0: False, 0.5: True}  # the powers of the stretch that the loop knows; a general power is slow


@compiled(
    world="float32[3, m]",
    field="float32[m]",
    field_gradient="float32[3, m]",
    matrix="float32[4, 4]",
    step="float32[3]",
    out="out float32[4, m]",
)
def _arrivals(
    world: Array, field: Array, field_gradient: Array, matrix: Array, step: Array, out: Array, per_hz: float, root: bool
) -> None:
    """Three rows of indices, and one of the stretch over a `step` or its `root`."""
    for axis in range(3):
        x, y, z, origin = matrix[axis, 0], matrix[axis, 1], matrix[axis, 2], matrix[axis, 3]
        by_field = np.float32(per_hz if axis == 2 else 0)
        for m in range(field.size):
            out[axis, m] = origin + x * world[0, m] + y * world[1, m] + z * world[2, m] + by_field * field[m]
    x, y, z = step[0], step[1], step[2]
    for m in range(field.size):
        stretch = abs(np.float32(1) + x * field_gradient[0, m] + y * field_gradient[1, m] + z * field_gradient[2, m])
        out[3, m] = np.sqrt(stretch) if root else stretch


def _step(scan: Scan, pose: Array, scale: float) -> Array:
    """(3,): from a field's gradient to the stretch. The field turns with the head, and phase encoding does not."""
    along = pose[:3, :3].T @ scan.affine[:3, scan.readout.axis]
    return np.asarray(along * scan.readout.voxels_per_hz * scale, np.float32)


@dataclass(frozen=True)
class Probe:
    index: Array  # (3, M) on the reference's grid
    world: Array  # (3, M) mm
    field: Array  # (M,) Hz
    field_gradient: Array  # (3, M) Hz/mm

    @classmethod
    def around(cls, mask: Array, field: Array, affine: Array) -> "Probe":
        """Up to POINTS points in the mask and two voxels round it, since edges say most about position."""
        voxels = np.argwhere(neighbourhood(np.maximum, mask, (2, 2, 2))).T
        count = np.arange(min(POINTS, POINTS_PER_VOXEL * voxels.shape[1]))
        index = voxels[:, count * voxels.shape[1] // count.size] + (JITTER * count) % 1 - 0.5
        last = np.array(mask.shape)[:, None] - 1
        index = np.clip(index, OFF_FACES * (last > 0), np.maximum(last - OFF_FACES, 0)).astype(np.float32, order="C")
        gradient = np.linalg.inv(affine[:3, :3]).T @ [sample(slope(field, axis), index) for axis in range(3)]
        return cls(index, geometry.transform(affine, index), sample(field, index), gradient.astype(np.float32))

    @classmethod
    def everywhere(cls, field: Array, affine: Array) -> "Probe":
        """At every voxel, in C order."""
        index = np.indices(field.shape, np.float32).reshape(3, -1)
        gradient = np.linalg.inv(affine[:3, :3]).T @ [slope(field, axis).ravel() for axis in range(3)]
        return cls(index, geometry.transform(affine, index), field.ravel(), gradient.astype(np.float32))

    @property
    def centre(self) -> Array:
        return self.world.mean(1, dtype=np.float64)

    @property
    def radius(self) -> float:
        return float(np.sqrt(np.sum(self.world.var(1))))

    def subset(self, keep: Array) -> "Probe":
        return Probe(*(np.ascontiguousarray(each[..., keep]) for each in vars(self).values()))

    def read(self, volume: Array) -> Array:
        """Values (M,) of a volume on the reference's grid."""
        return sample(volume, self.index)

    def seen_by(self, scan: Scan, pose: Array, margin: float = 0.25) -> Array:
        """Which points (M,) lie in the scan's field of view."""
        return within(geometry.transform(np.linalg.solve(scan.affine, pose), self.world), scan.data.shape, margin)

    def stretch(self, scan: Scan, pose: Array, scale: float = 1.0) -> Array:
        """dy/ds (M,)."""
        return np.asarray(1 + _step(scan, pose, scale) @ self.field_gradient)

    def _in_scan(self, scan: Scan, pose: Array, scale: float) -> tuple[Array, Array]:
        """Where their signal lies (3, M), and the gain that undoes its piling up."""
        world, field, gradient = (
            np.ascontiguousarray(each, np.float32) for each in (self.world, self.field, self.field_gradient)
        )
        to_index = np.linalg.solve(scan.affine, pose).astype(np.float32)
        out, readout = np.empty((4, self.field.size), np.float32), scan.readout
        per_hz, is_root = readout.voxels_per_hz * scale, IS_ROOT[readout.stretch_power]
        _arrivals(world, field, gradient, to_index, _step(scan, pose, scale), out, per_hz, is_root)
        return out[:3], out[3]

    def values(self, scan: Scan, pose: Array) -> Array:
        """Corrected values (M,) in a standard scan."""
        points, gain = self._in_scan(scan, pose, 1.0)
        return sample_scan(scan.data, points, scan.readout.wraps) * gain

    def corrected(self, scan: Scan, pose: Array, scale: float = 1.0) -> tuple[Array, Array]:
        """Corrected values (M,) and their world gradients (3, M) in a standard scan, with the field times `scale`."""
        points, gain = self._in_scan(scan, pose, scale)
        values, gradient = sample_with_gradient(scan.data, points, scan.readout.wraps)
        return values * gain, np.linalg.inv(scan.affine[:3, :3]).T.astype(np.float32) @ gradient * gain
