"""What a reference measured."""

import dataclasses
from typing import Any

from psfprep.model import geometry
from psfprep.model.arrays import Array
from psfprep.model.readout import Readout


@dataclasses.dataclass(frozen=True)
class Distortion:
    """A field with its undistorted image, on one grid.

    `maps` may hold, on the same grid: `t2star` (s), `goodness`, `residual` (Hz), `confidence`, `selection`, and
    from a PSF scan `shift`, `shift_distorted`, `shift_combined` (voxels along `readout.axis`) and `kernel`
    (i, j, k, 6), the magnitudes at the six true positions nearest to each distorted voxel's source.
    """

    field: Array  # Hz, in undistorted coordinates
    affine: Array
    image: Array
    mask: Array  # where the field was measured, not extrapolated
    readout: Readout | None = None  # of the PSF scan
    in_hz: bool = True  # False for a pair with no readout time: the field is in step with Readout's placeholder
    maps: dict[str, Array] = dataclasses.field(default_factory=dict)
    views: dict[str, Array] = dataclasses.field(default_factory=dict)  # small arrays for the report
    details: dict[str, Any] = dataclasses.field(default_factory=dict)  # JSON values for the sidecar
    warnings: list[str] = dataclasses.field(default_factory=list)

    def stored_like(self, affine: Array) -> "Distortion":
        """The same measurement in the axis order and flips of another grid."""
        orientation = geometry.orientation_to(self.affine, affine)
        maps = {name: geometry.reorient(values, orientation) for name, values in self.maps.items()}
        if self.readout and orientation[self.readout.axis, 1] < 0:
            maps |= {name: -values for name, values in maps.items() if name.startswith("shift")}
            maps |= {name: values[..., ::-1] for name, values in maps.items() if name == "kernel"}
        return dataclasses.replace(
            self,
            field=geometry.reorient(self.field, orientation),
            affine=geometry.reorient_affine(self.affine, self.field.shape, orientation),
            image=geometry.reorient(self.image, orientation),
            mask=geometry.reorient(self.mask, orientation),
            readout=self.readout and self.readout.reoriented(orientation),
            maps=maps,
        )
