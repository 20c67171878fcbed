"""The phases of two gradient echoes: BIDS' case 2."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

from psfprep.errors import BadData
from psfprep.files.group import Group
from psfprep.files.keys.phase import Extent, PhaseScale, phase_scale
from psfprep.files.nifti import open_image
from psfprep.files.source import Source
from psfprep.numerics.arrays import Array
from psfprep.references.base import PORT
from psfprep.references.fitted import PhaseMap


@dataclass(frozen=True, kw_only=True)
class TwoPhases(PhaseMap):
    label = acq = "phases"
    in_words = "a field map of two phase images"
    suffixes = ("phase1", "phase2")
    magnitudes = ("magnitude1", "magnitude2")

    phase1: Source = field(metadata=PORT)
    phase2: Source = field(metadata=PORT)

    @classmethod
    def group_suffix(cls, source: Source) -> str:
        return cls.suffixes[0]

    @classmethod
    def from_groups(cls, name: str, groups: Sequence[Group]) -> Self:
        phases = cls.maps_of(groups)
        if len(phases) != len(cls.suffixes):
            raise BadData("phase1 and phase2 are not both there", "Add the missing one.", phases[0].path)
        reference = cls(name=name, phase1=phases[0], phase2=phases[1], magnitude=cls.magnitude_of(groups))
        return reference.with_second_magnitude(groups)

    @property
    def maps(self) -> list[Source]:
        return [self.phase1, self.phase2]

    @property
    def time_keys(self) -> list[tuple[Source, str]]:
        return [(source, "EchoTime") for source in self.maps]

    def difference(self, stored: list[Array], magnitude: Array | None) -> tuple[Array, list[PhaseScale]]:
        # Both come from one scanner: together they show its range, and its zero cancels.
        extent = Extent.of(stored[1], Extent.of(stored[0]))
        is_decided = all(Extent.of(values).is_decisive for values in stored)
        alike = self.phase1.text("Units") == self.phase2.text("Units") and not is_decided
        first, second = scales = [
            phase_scale(
                extent if alike else Extent.of(values),
                source.text("Units"),
                source.path,
                scaling=open_image(source.path).scaling,
            )
            for source, values in zip(self.maps, stored, strict=True)
        ]
        return second(stored[1]) - first(stored[0]), scales


REFERENCE = TwoPhases
