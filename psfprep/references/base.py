"""What every reference says of itself: how it is recognised, checked, loaded and described."""

import hashlib
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import ClassVar, Self

from psfprep.errors import PsfprepError
from psfprep.files.group import Group
from psfprep.files.headers import Headers, adjustments
from psfprep.files.keys.image_type import straightness_of
from psfprep.files.origin import Origin, Untimed
from psfprep.files.source import Source, as_number, join_name
from psfprep.gradients.coil import Coil
from psfprep.model.distortion import Distortion, Estimation
from psfprep.model.steps import StepPattern
from psfprep.options import FitOptions
from psfprep.options.catalogue import REFERENCES

# Marks a field that holds input files. The reference's Nipype interface has an input of the same name.
PORT = {"port": True}
SECONDS_IN = (3600, 60, 1)  # an hour, a minute and a second
UNKNOWN_INTERVAL = 1e9  # seconds
DIGEST_LENGTH = 6


@dataclass(frozen=True)
class Offer:
    """Acquisitions that could make a reference for a run."""

    reference_type: type["Reference"]
    groups: tuple[Group, ...]
    rank: tuple[float, ...] = ()  # among the offers of one link; the lowest is preferred
    error: PsfprepError | None = None  # why they cannot serve
    incomplete: bool = False  # the scans are good but make no reference: the next offer may be taken
    weak: bool = False  # they make one, but any other that the run has is better

    @property
    def label(self) -> str:
        return " + ".join(group.name for group in self.groups)


@dataclass(frozen=True)
class Linked:
    """The acquisitions that one link offers to a run."""

    run: Group
    groups: tuple[Group, ...]
    stand_ins: tuple[Group, ...] = ()  # scans that are distorted as the run is, and image it better
    m0_scans: tuple[Group, ...] = ()  # of an ASL series; or of an M0 scan, all those of its series


@dataclass(frozen=True)
class Workspace:
    threads: int = 1
    scratch: Path | None = None  # a folder for what outgrows memory
    coil: Coil | None = None  # for a reference that compares images which the gradients have warped unequally


@dataclass(frozen=True, kw_only=True)
class Reference(ABC):
    """The files that one field is estimated from. A file of `references/` names its subclass `REFERENCE`."""

    label: ClassVar[str]  # its entry in the catalogue
    in_words: ClassVar[str]  # for the report
    acq: ClassVar[str]  # starts the acq- label of its derivatives
    datatype: ClassVar[str] = "fmap"
    suffixes: ClassVar[tuple[str, ...]] = ()  # by which its files are recognised
    magnitudes: ClassVar[tuple[str, ...]] = ()  # suffixes of the images that go with them, the best first
    keys: ClassVar[tuple[str, ...]] = ()  # of its sidecars, that it reads
    has_other_uses: ClassVar[bool] = False  # so that it is no fault to leave it unlinked
    last_resort: ClassVar[bool] = False
    fitted: ClassVar[bool] = False  # whether --fieldmap-fit applies
    most_threads: ClassVar[int | None] = 1

    name: str  # of its derivatives, up to desc-
    warnings: tuple[str, ...] = ()
    # Filled in by `checked`:
    pattern: StepPattern | None = None
    echo_times: tuple[float, ...] = ()
    untimed: Untimed | None = None

    @classmethod
    def recognises(cls, source: Source) -> bool:
        return source.datatype == cls.datatype and source.suffix in cls.suffixes

    @classmethod
    def group_suffix(cls, source: Source) -> str:
        """Files with the same entities and this suffix are one acquisition."""
        return source.suffix

    @classmethod
    def suits(cls, group: Group) -> bool:
        return cls.recognises(group.lead)

    @classmethod
    def offers(cls, linked: Linked, headers: Headers) -> list[Offer]:
        """By default each linked acquisition by itself, the nearest to the run first."""
        suited = [(place, group) for place, group in enumerate(linked.groups) if cls.suits(group)]
        return [Offer(cls, (group,), (*remoteness(linked.run, [group]), place)) for place, group in suited]

    @classmethod
    @abstractmethod
    def from_groups(cls, name: str, groups: Sequence[Group]) -> Self:
        """From the acquisitions of an offer. Not yet checked."""

    @abstractmethod
    def checked(self, headers: Headers) -> Self:
        """Refuse whatever sidecars and headers can show to be wrong, and note what they say."""

    @abstractmethod
    def estimate(self, options: FitOptions, workspace: Workspace) -> Distortion:
        """Of a checked reference, on the grid of its first file."""

    @abstractmethod
    def bytes_per_voxel(self, voxels: int, volumes: int) -> float:
        """The memory that `estimate` takes, for a first file of this size."""

    @classmethod
    @abstractmethod
    def sentences(cls, estimation: Estimation) -> list[str]:
        """For the methods text."""

    @classmethod
    def kind_of_type(cls) -> str:
        return next(entry.kind for entry in REFERENCES if entry.name == cls.label)

    @property
    def kind(self) -> str:
        """The value of --reference that selects it."""
        return self.kind_of_type()

    @classmethod
    def port_names(cls) -> list[str]:
        return [each.name for each in fields(cls) if each.metadata == PORT]

    @property
    def ports(self) -> dict[str, Source | tuple[Source, ...]]:
        return {name: files for name in self.port_names() if (files := getattr(self, name))}

    @property
    def sources(self) -> list[Source]:
        listed = ((files,) if isinstance(files, Source) else files for files in self.ports.values())
        return [source for files in listed for source in files]

    @property
    def scans(self) -> list[Source]:
        """The first file of each acquisition."""
        return self.sources[:1]

    @property
    def has_independent_image(self) -> bool:
        """Whether its image was acquired without EPI's distortion, and so can confirm a correction."""
        return True

    @property
    def origin(self) -> Origin:
        return Origin(
            name=self.name,
            label=self.label,
            kind=self.kind,
            inputs=tuple(source.citation for source in self.sources),
            scans=tuple(source.path for source in self.scans),
            psf_pattern=self.pattern.name if self.pattern else None,
            has_psf_profile=bool(self.pattern and self.pattern.reduction),
            has_t2star=len(self.echo_times) > 2,
            has_independent_image=self.has_independent_image,
            untimed=self.untimed,
            adjustments=adjustments(self.sources[0]),
            straightness=straightness_of(self.scans),
            warnings=self.warnings,
        )

    def planned(self, options: FitOptions) -> Estimation:
        """As much of the estimation as is known before it runs."""
        estimation = Estimation(psf_pattern=self.origin.psf_pattern)
        if self.fitted:
            return replace(estimation, fieldmap_fit=options.fieldmap_fit, polynomial_only=options.polynomial_only)
        return estimation

    @classmethod
    def name_for(cls, groups: Sequence[Group]) -> str:
        """A field map's name may hold few entities, so the rest go into `acq`, hashed where they may be ambiguous."""
        entities = groups[0].lead.entities
        place = {key: entities[key] for key in ("sub", "ses") if key in entities}
        label = cls.acq
        if len(groups) > 1 or set(entities) - {"sub", "ses", "echo", "part", "run"}:
            names = " ".join(group.name + group.lead.datatype for group in groups)
            label += re.sub(r"[^A-Za-z0-9]", "", entities.get("acq", ""))
            label += hashlib.sha256(os.fsencode(names)).hexdigest()[:DIGEST_LENGTH]
        run = {"run": entities["run"]} if len(groups) == 1 and "run" in entities else {}
        return join_name(place | {"acq": label} | run)


def _clock(group: Group) -> float | None:
    """Seconds since midnight."""
    parts = [as_number(part) for part in str(group.lead.metadata.get("AcquisitionTime", "")).split(":")]
    if len(parts) != len(SECONDS_IN):
        return None
    return sum((part or 0) * seconds for part, seconds in zip(parts, SECONDS_IN, strict=True))


def remoteness(run: Group, groups: Sequence[Group]) -> tuple[bool, float]:
    """Whether any of `groups` is of another session than the run, and the seconds between them."""
    own = _clock(run)
    other = _clock(next((group for group in groups if group is not run), run))
    interval = UNKNOWN_INTERVAL if own is None or other is None else abs(own - other)
    return any(group.session != run.session for group in groups), interval
