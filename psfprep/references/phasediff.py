"""A phase difference of two gradient echoes: BIDS' case 1."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

from psfprep.estimate.fieldmap.maps import magnitude_from_phase
from psfprep.files.group import Group
from psfprep.files.keys.phase import Extent, PhaseScale, phase_scale, settle_zero
from psfprep.files.nifti import open_image
from psfprep.files.source import Source
from psfprep.numerics.arrays import Array
from psfprep.numerics.masks import object_mask
from psfprep.references.base import PORT
from psfprep.references.fitted import PhaseMap


@dataclass(frozen=True, kw_only=True)
class PhaseDifference(PhaseMap):
    label = acq = "phasediff"
    in_words = "a phase-difference field map"
    suffixes = ("phasediff",)
    keys = (*PhaseMap.keys, "EchoTime1", "EchoTime2", "Manufacturer")
    magnitudes = ("magnitude1", "magnitude2", "magnitude")

    phasediff: Source = field(metadata=PORT)

    @classmethod
    def from_groups(cls, name: str, groups: Sequence[Group]) -> Self:
        reference = cls(name=name, phasediff=cls.maps_of(groups)[0], magnitude=cls.magnitude_of(groups))
        return reference.with_second_magnitude(groups)

    @property
    def maps(self) -> list[Source]:
        return [self.phasediff]

    @property
    def time_keys(self) -> list[tuple[Source, str]]:
        return [(self.phasediff, "EchoTime1"), (self.phasediff, "EchoTime2")]

    def read_keys(self, warnings: list[str]) -> tuple[float, ...]:
        first, second = super().read_keys(warnings)
        if first > second:
            cause = "EchoTime1 is later than EchoTime2, so the field's sign is not known"
            raise self.phasediff.fault("EchoTime1", cause, "EchoTime1 is the shorter time.")
        return first, second

    def difference(self, stored: list[Array], magnitude: Array | None) -> tuple[Array, list[PhaseScale]]:
        source = self.phasediff
        (values,) = stored
        if not values.any():
            return values, [PhaseScale()]
        scaling = open_image(source.path).scaling
        scale = phase_scale(Extent.of(values), source.text("Units"), source.path, self.interval, scaling)
        weights = magnitude_from_phase(scale(values)) if magnitude is None else object_mask(magnitude)
        by_convention = bool(scale.zero) and "siemens" in str(source.metadata.get("Manufacturer")).lower()
        # Where a map was masked it holds a stored zero, whatever that stands for.
        scale = settle_zero(scale, values, weights * (values != 0), source.path, keep=by_convention)
        return scale(values), [scale]


REFERENCE = PhaseDifference
