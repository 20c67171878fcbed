"""What each volume of a series is, from its aslcontext, its bval and its own values. Every stage asks here."""

import csv
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from psfprep.errors import BadData
from psfprep.files import limits
from psfprep.files.keys.gradients import LOW_B, coded_values, read_values
from psfprep.files.keys.readouts import read_slice_axis
from psfprep.files.series import EpiSeries, Raw, Series, SeriesReader
from psfprep.files.source import Source
from psfprep.files.text import read_text
from psfprep.model.content import Role, is_blank, is_noise
from psfprep.model.scan import Scan
from psfprep.numerics.arrays import Array

M0 = "m0scan"
ASL_ROLES = {
    "control": Role.SIGNAL,
    "label": Role.SIGNAL,
    M0: Role.SIGNAL,
    "deltam": Role.DIFFERENCE,
    "cbf": Role.QUANTITY,
    "norf": Role.NOISE,
    "n/a": Role.DUMMY,
}
QUANTITY_UNITS = ("ml/", "%")  # how they start, as in mL/100g
LEAST_SURVEYED = 3  # volumes with signal, to have something to compare with
# A volume's mean, as a share of the brightest one's, under which it is noise, or diffusion-weighted.
NOISE_LEVEL, WEIGHTED_LEVEL = 0.2, 0.75
# What may stand for a series that has no signal, the best first.
FALLBACKS = (Role.SIGNAL, Role.WEIGHTED, Role.DIFFERENCE, Role.QUANTITY, Role.DUMMY, Role.NOISE)


def read_asl_context(path: Path, count: int) -> list[str]:
    """Each volume's type, in lower case."""
    remedy = f"Give the heading volume_type, then one of {', '.join(ASL_ROLES)} for each volume."
    lines = read_text(path, limits.TABLE_BYTES).splitlines()
    try:
        rows = list(csv.reader((line for line in lines if line.strip()), delimiter="\t"))
    except csv.Error as error:
        raise BadData(f"not a table ({error})", remedy, path) from error
    cells = [[cell.strip().lower() for cell in row] for row in rows]
    if not cells or "volume_type" not in cells[0]:
        raise BadData("it has no column volume_type", remedy, path)
    column = cells[0].index("volume_type")
    types = [row[column] if column < len(row) else "" for row in cells[1:]]
    if unknown := [name for name in types if name not in ASL_ROLES]:
        raise BadData(f"{unknown[0][:40]!r} is no type of volume", remedy, path)
    if len(types) != count:
        raise BadData(f"it has {len(types)} rows for {count} volumes", remedy, path)
    return types


def declared_roles(source: Source, count: int) -> list[Role]:
    """What the files beside an image say of its volumes. Signal is taken on trust here: see `survey`."""
    companions = source.companions
    if source.suffix == "noRF":
        return [Role.NOISE] * count
    if companions.aslcontext:
        return [ASL_ROLES[name] for name in read_asl_context(companions.aslcontext, count)]
    if companions.bval:
        return [Role.SIGNAL if value < LOW_B else Role.WEIGHTED for value in read_values(source, count)]
    if source.suffix == "dwi" and count > 1:
        raise BadData("there is no bval file for this DWI", "Add its .bval and .bvec.", source.path)
    is_quantity = str(source.metadata.get("Units", "")).lower().startswith(QUANTITY_UNITS)
    return [Role.QUANTITY if is_quantity else Role.SIGNAL] * count


def declared_labels(source: Source, count: int) -> list[int]:
    """An ASL run's labelled volumes."""
    types = read_asl_context(source.companions.aslcontext, count) if source.companions.aslcontext else []
    return [index for index, name in enumerate(types) if name == "label"]


def declared_quantities(source: Source, count: int) -> tuple[int, ...]:
    """The volumes that are no signal to be scaled. A diffusion series has none, whatever state its bval is in."""
    is_diffusion = source.suffix == "dwi" or source.companions.bval
    return () if is_diffusion else indices_of(declared_roles(source, count), Role.QUANTITY)


def missing_companions(source: Source, count: int) -> list[str]:
    """Warnings of what had to be assumed."""
    if source.suffix == "dwi" and count == 1 and not source.companions.bval:
        return [f"{source.path}: it has no bval file; its one volume was taken for a b = 0. Add the file."]
    if source.suffix == "asl" and not source.companions.aslcontext:
        return [f"{source.path}: it has no aslcontext.tsv, so no volume was taken for a quantity such as CBF. Add it."]
    if (values := coded_values(source, count)) is not None:
        return [
            f"{source.path}: its b-vectors' lengths were taken to code the shells, from b = {values.min():g} to "
            f"{values.max():g}. The outputs have those b-values, and vectors of unit length."
        ]
    return []


@dataclass(frozen=True)
class Volumes:
    roles: tuple[Role, ...]  # from the values for those that were looked at; as declared for the rest
    signal: tuple[int, ...]  # the first few that were seen to have signal; M0 volumes where there are any
    example: int  # the one that stands for the series in alignment, motion and quality figures
    noise_level: float  # a mean under which a later volume is noise too

    @property
    def others(self) -> dict[str, tuple[int, ...]]:
        """The indices of all that are not signal, by role."""
        roles = [role for role in Role if role is not Role.SIGNAL and role in self.roles]
        return {str(role): indices_of(self.roles, role) for role in roles}

    def shows_head(self, index: int, magnitude: Array) -> bool:
        """For any volume of the series, looked at or not."""
        return self.roles[index] is Role.SIGNAL and _role(magnitude, self.noise_level) is Role.SIGNAL


def indices_of(roles: tuple[Role, ...] | list[Role], role: Role) -> tuple[int, ...]:
    return tuple(index for index, each in enumerate(roles) if each is role)


def _role(magnitude: Array, noise_level: float = 0.0) -> Role:
    if is_blank(magnitude):
        return Role.BLANK
    return Role.NOISE if magnitude.mean() < noise_level or is_noise(magnitude) else Role.SIGNAL


def _candidates(source: Source, roles: list[Role]) -> Iterator[tuple[int, ...]]:
    """Volumes of one contrast, the best first: background suppression leaves control and label little of M0's."""
    if source.companions.aslcontext:
        types = read_asl_context(source.companions.aslcontext, len(roles))
        yield tuple(index for index, name in enumerate(types) if name == M0)
    yield indices_of(roles, Role.SIGNAL)


def survey(series: Series, reader: SeriesReader, wanted: int = 1) -> Volumes:
    """Look at a series until `wanted` volumes with signal are found. Refuses one that is all blank."""
    source = series.source
    roles = declared_roles(source, reader.image.count)
    # Diffusion-weighted volumes may hide anywhere in a reversed scan that has no bval.
    may_be_weighted = source.suffix in ("epi", "sbref") and not source.companions.bval
    means: dict[int, float] = {}
    for candidates in _candidates(source, roles):
        for index, magnitude in reader.magnitudes(candidates):
            roles[index] = _role(magnitude)
            if roles[index] is Role.SIGNAL:
                means[index] = float(magnitude.mean())
            if len(means) >= max(wanted, LEAST_SURVEYED) and not may_be_weighted:
                break
        if means:
            break
    brightest = max(means.values(), default=0.0)
    for index, mean in means.items():
        if mean < NOISE_LEVEL * brightest:
            roles[index] = Role.NOISE
        elif may_be_weighted and mean < WEIGHTED_LEVEL * brightest:
            roles[index] = Role.WEIGHTED
    signal = tuple(index for index in means if roles[index] is Role.SIGNAL)[:wanted]
    noise_level = 0.0 if source.companions.aslcontext else NOISE_LEVEL * brightest
    return Volumes(tuple(roles), signal, signal[0] if signal else _fallback(source, reader, roles), noise_level)


def _fallback(source: Source, reader: SeriesReader, roles: list[Role]) -> int:
    for role in FALLBACKS:
        for index, magnitude in reader.magnitudes(indices_of(roles, role)):
            if magnitude.any():
                return index
    raise BadData("the image holds only zeros or NaN", "Convert the scan again.", source.path)


@dataclass(frozen=True)
class Opened:
    """A series that has been looked at."""

    series: EpiSeries
    reader: SeriesReader
    volumes: Volumes
    volume: Array  # the one that stands for it; complex if the series is

    @classmethod
    def of(cls, series: EpiSeries) -> "Opened":
        reader = series.open()
        volumes = survey(series, reader)
        return cls(series, reader, volumes, reader.volume(volumes.example))

    @cached_property
    def example(self) -> Scan:
        """That volume's magnitude."""
        return Scan(np.abs(self.volume), self.reader.image.affine, self.series.readout, self.slice_axis)

    def volume_at(self, index: int) -> Array:
        return self.volume if index == self.volumes.example else self.reader.volume(index)

    @property
    def role(self) -> Role:
        """What that volume is."""
        return self.volumes.roles[self.volumes.example]

    @property
    def slice_axis(self) -> int:
        image = self.reader.image
        return read_slice_axis(self.series.source.metadata, image.shape, image.affine, self.series.readout.axis)

    def head_in(self, index: int, raw: Raw) -> Array | None:
        """A volume's magnitude, if it shows the head without diffusion weighting."""
        if self.volumes.roles[index] is not Role.SIGNAL:
            return None
        magnitude = self.reader.magnitude(raw)
        # Background suppression can leave a volume as grainy as noise. Whether it can be registered is found by trying.
        is_declared = self.series.source.companions.aslcontext and not is_blank(magnitude)
        return magnitude if is_declared or self.volumes.shows_head(index, magnitude) else None
