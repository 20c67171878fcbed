"""What each volume of a series is, from its aslcontext, its bval and its own values. Every stage asks here."""

import csv
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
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
from psfprep.model.soundness import Likeness, Summary, sound_volumes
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
EARLY = 10  # volumes at the start of a series, which are cheap to read and so are all surveyed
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
    signal: tuple[int, ...]  # the `example`, and the first others with signal; M0 volumes where there are any
    example: int  # the first sound one, whose pose the series is corrected in
    sound: tuple[int, ...]  # that one, and the later ones among those surveyed that are sound too
    noise_level: float  # a mean under which a later volume is noise too

    @property
    def others(self) -> dict[str, tuple[int, ...]]:
        """The indices of all that are not signal, by role."""
        roles = [role for role in Role if role is not Role.SIGNAL and role in self.roles]
        return {str(role): indices_of(self.roles, role) for role in roles}

    @property
    def unweighted(self) -> tuple[int, ...]:
        """The indices of a diffusion run's b = 0 volumes. Another kind of run has none."""
        return indices_of(self.roles, Role.SIGNAL) if Role.WEIGHTED in self.roles else ()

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


def _summaries(series: Series, reader: SeriesReader, roles: list[Role], wanted: int) -> dict[int, Summary]:
    """Look at the early volumes, and on until `wanted` ones with signal are found. Updates their `roles`."""
    image, encoding = reader.image, series.readout.axis if isinstance(series, EpiSeries) else None
    slice_axis = read_slice_axis(series.source.metadata, image.shape, image.affine, encoding)
    found: dict[int, Summary] = {}
    for candidates in _candidates(series.source, roles):
        following = dict(pairwise((*candidates, image.count + EARLY)))
        for index, magnitude in reader.magnitudes(candidates, are_checked=True):
            roles[index] = _role(magnitude)
            if roles[index] is Role.SIGNAL:
                found[index] = Summary.of(magnitude, slice_axis)
            if len(found) >= wanted and following[index] >= EARLY:
                break
        if found:
            break
    return found


def _all_low_values(source: Source, count: int) -> Array | None:
    """Return the b-values (T,) if they differ, and yet none is large enough to weight a volume."""
    values = read_values(source, count) if source.companions.bval else np.zeros(count)
    return values if values.min() < values.max() < LOW_B else None


def _check_unweighted(source: Source, values: Array, found: dict[int, Summary]) -> None:
    """Refuse such b-values if the volumes with the largest have lost as much signal as weighted ones do."""
    means, own = np.array([each.mean for each in found.values()]), values[list(found)]
    if found and np.median(means[own == own.max()]) < WEIGHTED_LEVEL * np.median(means[own == own.min()]):
        cause = (
            f"its largest b-value is {values.max():g}, but those volumes of {source.path.name} are diffusion-weighted"
        )
        raise BadData(
            cause, "Give the b-values in s/mm². If they are in ms/µm², multiply them by 1000.", source.companions.bval
        )


def survey(series: Series, reader: SeriesReader, wanted: int = 1) -> Volumes:
    """Look at a series until `wanted` volumes with signal are found. Refuses one that is all blank."""
    source, count = series.source, reader.image.count
    roles = declared_roles(source, count)
    # Diffusion-weighted volumes may hide anywhere in a reversed scan that has no bval.
    may_be_weighted = source.suffix in ("epi", "sbref") and not source.companions.bval
    low_values = _all_low_values(source, count)
    is_whole = may_be_weighted or low_values is not None
    found = _summaries(series, reader, roles, count if is_whole else max(wanted, LEAST_SURVEYED))
    if low_values is not None:
        _check_unweighted(source, low_values, found)
    brightest = max((each.mean for each in found.values()), default=0.0)
    for index, summary in found.items():
        if summary.mean < NOISE_LEVEL * brightest:
            roles[index] = Role.NOISE
        elif may_be_weighted and summary.mean < WEIGHTED_LEVEL * brightest:
            roles[index] = Role.WEIGHTED
    noise_level = 0.0 if source.companions.aslcontext else NOISE_LEVEL * brightest
    if not (signal := [index for index in found if roles[index] is Role.SIGNAL]):
        example = _fallback(source, reader, roles)
        return Volumes(tuple(roles), (), example, (example,), noise_level)
    # The same volumes compete however many are wanted, so that a pair and its run agree on the pose.
    first = {index: found[index] for n, index in enumerate(signal) if n < LEAST_SURVEYED or index < EARLY}
    sound = sound_volumes(first)
    signal.sort(key=lambda index: index != sound[0])
    return Volumes(tuple(roles), tuple(signal[:wanted]), sound[0], tuple(sound), noise_level)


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
    volume: Array  # the one at `volumes.example`; complex if the series is
    averaged: tuple[int, ...]  # that one, and the sound ones that show the head in its pose and contrast
    reference: Array  # the reference volume, which is the mean of their magnitudes

    @classmethod
    def of(cls, series: EpiSeries) -> "Opened":
        reader = series.open()
        volumes = survey(series, reader)
        volume = reader.volume(volumes.example)
        total, averaged = np.abs(volume), [volumes.example]
        likeness = Likeness(total)
        for index, magnitude in reader.magnitudes(volumes.sound[1:]):
            if likeness.holds_for(magnitude):
                total += magnitude
                averaged.append(index)
        return cls(series, reader, volumes, volume, tuple(averaged), total / len(averaged))

    @cached_property
    def example(self) -> Scan:
        """The reference volume, which stands for the series in alignment, motion and the checks."""
        return Scan(self.reference, self.reader.image.affine, self.series.readout, self.slice_axis)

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
