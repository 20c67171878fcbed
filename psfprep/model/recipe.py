"""An operator as plain data. Dense operators run to gigabytes; what they are built from is one volume."""

from dataclasses import dataclass, field
from typing import Any

from psfprep.model.arrays import Array, Shape
from psfprep.model.readout import Readout


@dataclass(frozen=True)
class Recipe:
    """Builds one operator on one grid. The kinds, arrays and settings are a stored format: see docs/outputs.md."""

    kind: str
    readout: Readout
    affine: Array
    arrays: dict[str, Array]  # always `shift`: voxels, in undistorted coordinates
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def shape(self) -> Shape:
        return self.arrays["shift"].shape
