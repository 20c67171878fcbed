"""A field map that the scanner or another tool has made: BIDS' case 3."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from psfprep.estimate.fieldmap import maps
from psfprep.files.group import Group
from psfprep.files.keys.units import check_field_size, hz_per_unit
from psfprep.files.source import Source
from psfprep.model.distortion import Distortion
from psfprep.numerics.arrays import Array
from psfprep.references.base import PORT
from psfprep.references.fitted import RasGrid, SingleMap

MADE_FROM_EPI = ("TotalReadoutTime", "EffectiveEchoSpacing", "Sources", "RawSources")  # keys that no scanner's map has


@dataclass(frozen=True, kw_only=True)
class ReadyMap(SingleMap):
    label = "map"
    in_words = "a ready-made field map"
    acq = "direct"
    suffixes = ("fieldmap",)
    magnitudes = ("magnitude", "magnitude1")
    sentence = "The B0 field was taken from a ready-made field map."

    in_file: Source = field(metadata=PORT)

    @classmethod
    def from_groups(cls, name: str, groups: Sequence[Group]) -> Self:
        return cls(name=name, in_file=cls.maps_of(groups)[0], magnitude=cls.magnitude_of(groups))

    @property
    def maps(self) -> list[Source]:
        return [self.in_file]

    @property
    def has_independent_image(self) -> bool:
        """A map that another tool has made from a pair comes with that pair's image."""
        return not any(key in source.metadata for source in self.sources for key in MADE_FROM_EPI)

    def read_keys(self, warnings: list[str]) -> tuple[float, ...]:
        hz_per_unit(self.in_file)
        return ()

    def from_volumes(self, magnitude: Array | None, gaps: Array, grid: RasGrid) -> Distortion:
        hertz = self.read_map(self.in_file, magnitude) * hz_per_unit(self.in_file)
        check_field_size(self.in_file, hertz)
        weight = (hertz != 0).astype(np.float32) if magnitude is None else np.abs(magnitude)
        return maps.from_map(grid.reorient(hertz), grid.reorient(weight * ~gaps), grid.affine, grid.fit)


REFERENCE = ReadyMap
