"""An operator as plain data. Dense operators run to gigabytes; what they are built from is a few volumes."""

from abc import ABC, abstractmethod
from dataclasses import Field, dataclass, field, fields, replace
from enum import IntEnum
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from psfprep.model.operator import Operator, Store
from psfprep.model.positive import Positive
from psfprep.model.predictions import Predictions
from psfprep.model.readout import Readout
from psfprep.model.space import Space
from psfprep.model.track import Track
from psfprep.model.unwrapped import Margins, Unwrapped
from psfprep.model.warp import Warp
from psfprep.numerics.arrays import Array, Shape

Setting: TypeAlias = str | float | bool | None
# Marks a field that holds an array on the run's grid.
ON_GRID = {"on_grid": True}


class Version(IntEnum):
    """Of a saved operator. A release must refuse what it would apply wrongly, such as a series without its motion."""

    STATIC = 1
    SERIES = 2
    CHANGING = 3  # a series with a field for each volume
    BANDED = 4  # a static deconvolution by a band, which would otherwise be taken for one by full matrices
    SLICES = 5  # a series with a pose for each slice
    CHAIN = 6  # any of those, with the gradients' warp or into another space
    UNWRAPPED = 7  # any of those, along an axis that does not wrap round
    POSITIVE = 8  # any of those, which keeps a magnitude positive


@dataclass(frozen=True, kw_only=True)
class Recipe(ABC):
    """Builds one operator on one grid. `kind` and the fields' names are a stored format: see docs/outputs.md."""

    kind: ClassVar[str]
    dense: ClassVar[bool] = False
    follows_motion: ClassVar[bool] = False  # whether the operator heeds `track`, `warp`, `space` and `predictions`

    readout: Readout
    affine: Array
    track: Track | None = None
    warp: Warp | None = None  # all else is given in the image that it has warped, but the track's poses
    space: Space | None = None
    predictions: Predictions | None = None  # they hold one run's signal, and so are never saved
    shift: Array = field(metadata=ON_GRID)  # voxels, at true positions
    method: str = "shift"
    through_field: bool = True  # False: from a PSF scan's own maps, in voxels
    stays_positive: bool = True  # False only as read from a file of an earlier version

    @abstractmethod
    def build(self, threads: int, store: Store | None) -> Operator:
        """The operator for a periodic axis. One that `follows_motion` heeds `readout.wraps` itself."""

    def operator(self, threads: int = 1, store: Store | None = None) -> Operator:
        """`threads` and `store` serve dense operators, whose matrices are built when first applied."""
        linear = self._linear(threads, store)
        return Positive(linear) if self.stays_positive else linear

    def _linear(self, threads: int, store: Store | None) -> Operator:
        if self.readout.wraps or self.follows_motion:
            return self.build(threads, store)
        margins = Margins.for_shifts(self.readout, self.shift)
        return Unwrapped(self.with_margins(margins).build(threads, store), margins, self.readout, self.shift)

    def with_margins(self, margins: Margins) -> Self:
        """The same on a longer, periodic axis."""
        arrays: dict[str, Any] = {name: margins.added(values) for name, values in self.arrays().items()}
        return replace(self, readout=margins.readout(self.readout), **arrays)

    @property
    def shape(self) -> Shape:
        return self.shift.shape

    @property
    def is_chained(self) -> bool:
        return bool(self.warp or self.space)

    @property
    def result_grid(self) -> Space:
        return self.space or Space(self.shape, self.affine, np.eye(4))

    @property
    def needs_phase(self) -> bool:
        return False

    def for_magnitudes(self) -> Self:
        """The variant that suits real-valued input."""
        return self

    @classmethod
    def array_fields(cls) -> list[Field[Any]]:
        return [each for each in fields(cls) if each.metadata == ON_GRID]

    @classmethod
    def setting_fields(cls) -> list[Field[Any]]:
        structured = ("readout", "affine", "track", "warp", "space", "predictions", "stays_positive")
        return [each for each in fields(cls) if each.metadata != ON_GRID and each.name not in structured]

    def arrays(self) -> dict[str, Array]:
        found = {each.name: getattr(self, each.name) for each in self.array_fields()}
        return {name: values for name, values in found.items() if values is not None}

    def settings(self) -> dict[str, Setting]:
        return {each.name: getattr(self, each.name) for each in self.setting_fields()}

    def parameters(self) -> dict[str, Setting]:
        """What ran, for the sidecar."""
        return self.settings()
