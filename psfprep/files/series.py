"""A series of real or complex volumes, kept in one file or in two."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from psfprep.errors import BadData
from psfprep.files.keys.phase import Extent, PhaseScale, check_not_swapped, phase_scale
from psfprep.files.nifti import Image, open_image
from psfprep.files.source import Source
from psfprep.model.content import is_blank
from psfprep.model.readout import Readout
from psfprep.numerics.arrays import Array, bright_level
from psfprep.numerics.geometry import same_grid
from psfprep.numerics.phasors import angle_of, from_polar

Raw = tuple[bytes, ...]


def check_parts_match(images: Sequence[Image]) -> None:
    first = images[0]
    for other in images[1:]:
        if other.count != first.count or not same_grid(first.shape, first.affine, other.shape, other.affine):
            cause = f"its grid or number of volumes differs from that of {first.path.name}"
            raise BadData(cause, "Convert both from the same scan.", other.path)


def _check_not_overflowed(values: Array, path: Path) -> None:
    """Refuse a magnitude whose brightest voxels have wrapped round. Noise or ringing never leads so far below zero."""
    if values.min() >= 0:
        return
    below = values[values < 0]
    if values.max() > -np.median(below) / 2 > bright_level(np.maximum(values, 0)) / 4:
        cause = (
            f"{below.size:,} of a volume's voxels are far below zero, down to {below.min():.0f}, as when unsigned "
            "integers are stored as signed ones"
        )
        raise BadData(cause, "Convert the scan again with a current dcm2niix, or set its datatype to uint16.", path)


@dataclass(frozen=True)
class Series:
    """One echo: a magnitude, a magnitude and its phase, or the real and imaginary parts."""

    parts: tuple[Source, ...]

    @property
    def source(self) -> Source:
        return self.parts[0]

    @property
    def cartesian(self) -> bool:
        return self.source.part == "real"

    @property
    def is_complex(self) -> bool:
        return len(self.parts) == 2

    def open(self, scale: PhaseScale | None = None) -> "SeriesReader":
        """`scale` is its phase's, if that is known already."""
        units = self.parts[1].text("Units") if self.is_complex and not self.cartesian else None
        return SeriesReader([part.path for part in self.parts], self.cartesian, units, scale)


@dataclass(frozen=True)
class EpiSeries(Series):
    readout: Readout


def sources_of(echoes: Iterable[Series]) -> list[Source]:
    return [part for echo in echoes for part in echo.parts]


class SeriesReader:
    """One magnitude file, or magnitude and phase, or (with `cartesian`) the real and imaginary parts."""

    def __init__(
        self, paths: Sequence[Path], cartesian: bool = False, units: str | None = None, scale: PhaseScale | None = None
    ) -> None:
        self.images = [open_image(path) for path in paths]
        check_parts_match(self.images)
        self.image = self.images[0]
        self.cartesian = cartesian
        self.scale = scale or PhaseScale()
        if self.image.header.get_data_dtype().kind == "c":
            cause = "complex voxels in one file are not BIDS"
            raise BadData(cause, "Store magnitude and phase as part-mag and part-phase.", self.image.path)
        if len(paths) == 2 and not cartesian and scale is None:
            self.scale = self._phase_scale(units)

    def _phase_scale(self, units: str | None) -> PhaseScale:
        """From all volumes that are not blank, or as many as it takes to leave no doubt."""
        magnitudes, phases = self.images
        extent = None
        for raw in self.raw_volumes():
            magnitude, phase = magnitudes.decode(raw[0]), phases.decode(raw[1])
            if is_blank(magnitude) or is_blank(phase):
                continue
            if extent is None:
                check_not_swapped(magnitude, phase, magnitudes.path, phases.path)
            extent = Extent.of(phase, extent)
            if extent.is_decisive:
                break
        return phase_scale(extent, units, phases.path, scaling=phases.scaling) if extent else PhaseScale()

    @property
    def warnings(self) -> list[str]:
        return [self.scale.warning] if self.scale.warning else []

    def raw_volumes(self) -> Iterator[Raw]:
        return zip(*(image.raw_volumes() for image in self.images), strict=True)

    def decode(self, raw: Raw) -> Array:
        return self.joined(*(image.decode(part) for image, part in zip(self.images, raw, strict=True)))

    def joined(self, first: Array, second: Array | None = None) -> Array:
        """Real or complex values, from each file's."""
        if second is None:
            return first
        return first + 1j * second if self.cartesian else from_polar(first, self.scale(second))

    def magnitude(self, raw: Raw) -> Array:
        return np.abs(self.decode(raw) if self.cartesian else self.image.decode(raw[0]))

    def volumes(self) -> Iterator[Array]:
        return map(self.decode, self.raw_volumes())

    def magnitudes(self, indices: Sequence[int], are_checked: bool = False) -> Iterator[tuple[int, Array]]:
        """Yield those volumes in the series' order, each with its index.

        If they `are_checked`, one that cannot be a magnitude is refused.
        """
        wanted = set(indices)
        images = self.images if self.cartesian else self.images[:1]
        raws = zip(*(image.raw_volumes() for image in images), strict=True)
        for index, raw in enumerate(islice(raws, max(wanted, default=-1) + 1)):
            if index in wanted:
                if are_checked and not self.cartesian:
                    _check_not_overflowed(self.image.decode(raw[0]), self.image.path)
                yield index, self.magnitude(raw)

    def volume(self, index: int) -> Array:
        return self.decode(next(islice(self.raw_volumes(), index, None)))

    def parts(self, volume: Array) -> tuple[Array, ...]:
        """A volume split as the source's files split it; phase in radians."""
        if len(self.images) == 1:
            return (volume,)
        return (volume.real, volume.imag) if self.cartesian else (np.abs(volume), angle_of(volume))
