"""One image of the dataset with its metadata."""

import re
import reprlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from psfprep.errors import BadData, PsfprepError
from psfprep.files import limits
from psfprep.files.text import Twice

Entities = dict[str, str]
DATATYPES = ("anat", "dwi", "fmap", "func", "perf")
BIDS_VERSION = "1.10.0"
EXTENSIONS = (".nii", ".nii.gz")
RUN_SUFFIXES = ("bold", "cbv", "sbref", "dwi", "asl", "m0scan", "noRF")
B1_MAPS = ("TB1", "RB1")  # how their suffixes start
OLD_PHASE = "phase"  # the suffix that part-phase has replaced
RAW_URI = "bids:raw:"
LOOSE_REFERENCE = " (field map)"  # ends the name of a reference among loose files, so that it differs from any run's
LARGEST_NUMBER = 1e300
NUMBER = re.compile(r"[-+]?(\d++\.?\d*+|\.\d++)([eE][-+]?\d++)?", re.ASCII)  # possessive, so it never backtracks


def split_name(name: str) -> tuple[Entities, str]:
    """The entities, in order, and the suffix of a BIDS file name."""
    *pairs, suffix = name.split(".")[0].split("_")
    return {key: value for key, _, value in (pair.partition("-") for pair in pairs)}, suffix


def join_name(entities: Entities, *without: str) -> str:
    return "_".join(f"{key}-{value}" for key, value in entities.items() if key not in without)


def stem_of(name: str) -> str:
    """An image's name or path without .nii or .nii.gz."""
    return name.removesuffix(".gz").removesuffix(".nii")


def sidecar_of(image: Path) -> Path:
    return image.with_name(stem_of(image.name) + ".json")


def as_number(value: object) -> float | None:
    """A finite number, also from a string that holds only one; otherwise None."""
    if isinstance(value, str) and NUMBER.fullmatch(value.strip()):
        value = float(value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    return float(value) if abs(value) < LARGEST_NUMBER else None


def shortened(text: str, *roots: Path) -> str:
    """A message with its paths relative to these folders, so that it still holds elsewhere, as outside a container."""
    for root in sorted(set(roots), reverse=True):  # a folder before any that holds it
        text = re.sub(rf"(?<![^\s(]){re.escape(str(root))}/", "", text)
    return text


def stamp_of(path: Path) -> tuple[int, ...]:
    """Changes whenever the file's content does."""
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


@dataclass(frozen=True)
class Citation:
    """An input image, as provenance records it."""

    uri: str
    path: Path  # from which it is read
    root: Path  # of the dataset; for an image that lies in none, its folder
    files: dict[str, Path]  # by URI: the user's image first, then its sidecars and its companions
    supplied: dict[str, Any]  # the keys that came from --metadata

    @property
    def file(self) -> Path:
        """The user's image. It differs from `path` for one readout of a file that holds several."""
        return next(iter(self.files.values()))


def cited(citations: Iterable[Citation]) -> tuple[str, ...]:
    """Return the URIs of the user's images, each once."""
    return tuple(dict.fromkeys(next(iter(each.files)) for each in citations))


@dataclass(frozen=True)
class Companions:
    """The text files that say what each volume is."""

    bval: Path | None = None
    bvec: Path | None = None
    aslcontext: Path | None = None

    @property
    def paths(self) -> list[Path]:
        return [path for path in (self.bval, self.bvec, self.aslcontext) if path]


@dataclass(frozen=True, kw_only=True)
class Loose:
    """What the command line of `correct` says of an image, where a dataset would say it by names and sidecars."""

    file: Path  # the user's
    name: str  # of that file in sidecars and reports: with its folder's, if another input has the same
    stem: str  # of its results
    datatype: str
    suffix: str
    entities: Entities  # its echo and part, and numbers by which runs of one kind and their opposites are matched
    keys: dict[str, Any]  # over those of its JSON; None removes one
    supplied: dict[str, Any]  # those among them that came from --metadata
    companions: Companions
    tables: tuple[Path, ...]  # the user's text files that all this came from
    readout: int = 0  # its number from 1, if the file holds several
    volumes: tuple[int, ...] = ()  # then, those of the file that it holds

    @property
    def uri(self) -> str:
        return f"{self.name} (readout{self.readout})" if self.readout else self.name


@dataclass(frozen=True)
class Source:
    root: Path
    relative: str
    metadata: dict[str, Any] = field(default_factory=dict)
    origins: dict[str, Path] = field(default_factory=dict)  # the file that gave each key
    supplied: dict[str, Any] = field(default_factory=dict)  # the keys that came from --metadata
    sidecars: tuple[Path, ...] = ()
    companions: Companions = field(default_factory=Companions)
    stamps: tuple[tuple[int, ...], ...] = ()
    error: PsfprepError | None = None  # from a sidecar that could not be read
    in_dataset: bool = True  # False: `root` is not the raw dataset, so a BIDS URI cannot name it
    loose: Loose | None = None

    @property
    def path(self) -> Path:
        return self.root / self.relative

    @property
    def entities(self) -> Entities:
        return self.loose.entities if self.loose else split_name(self.path.name)[0]

    @property
    def suffix(self) -> str:
        return self.loose.suffix if self.loose else split_name(self.path.name)[1]

    @property
    def datatype(self) -> str:
        return self.loose.datatype if self.loose else self.path.parent.name

    @property
    def stem(self) -> str:
        """What the names of its results start with, unless BIDS says how they are built."""
        if not self.loose:
            return stem_of(self.path.name)
        return self.loose.stem + (f"_readout{self.loose.readout}" if self.loose.readout else "")

    @property
    def acquisition(self) -> str:
        """What all echoes and parts of its acquisition are called in a dataset."""
        return "_".join(filter(None, [join_name(self.entities, "echo", "part"), self.suffix]))

    @property
    def whole_file(self) -> "Source":
        """For naming: itself, or the file that it is one readout of."""
        return replace(self, loose=replace(self.loose, readout=0)) if self.loose else self

    @property
    def is_suppressed(self) -> bool:
        """Of ASL: whether all its volumes have background suppression."""
        return self.metadata.get("BackgroundSuppression") is True and self.metadata.get("M0Type") != "Included"

    @property
    def part(self) -> str:
        return "phase" if self.suffix == OLD_PHASE and self.datatype == "func" else self.entities.get("part", "mag")

    @property
    def uri(self) -> str:
        return self.loose.uri if self.loose else self._uri_of(self.path)

    @property
    def citation(self) -> Citation:
        if loose := self.loose:
            folder = Path(loose.name).parent
            files = {(folder / path.name).as_posix(): path for path in (loose.file, *self.sidecars, *loose.tables)}
        else:
            files = {self._uri_of(path): path for path in (self.path, *self.sidecars, *self.companions.paths)}
        root = self.root if self.in_dataset or loose else self.path.parent
        return Citation(self.uri, self.path, root, files, self.supplied)

    def _uri_of(self, path: Path) -> str:
        return RAW_URI + path.relative_to(self.root).as_posix() if self.in_dataset else path.as_uri()

    def fault(self, key: str, cause: str, remedy: str) -> BadData:
        """An error that names the file in which `key` stands, or should."""
        default = sidecar_of(self.path)
        origin = self.origins.get(key, default)
        return BadData(cause if origin == default else f"{cause} (for {self.path.name})", remedy, origin)

    def value(self, key: str) -> Any:
        """None if the key is missing."""
        value = self.metadata.get(key)
        if isinstance(value, Twice):
            raise self.fault(key, value, "Keep the right one.")
        return value

    def number(self, key: str) -> float | None:
        value = self.value(key)
        if value is None:
            return None
        number = as_number(value)
        if number is None:
            cause = f"{key} is {reprlib.repr(value)}, which is not a number"
            raise self.fault(key, cause, "Give a plain number, with a point for decimals.")
        return number

    def seconds(self, key: str, least: float, most: float) -> float | None:
        value = self.number(key)
        if value is not None and not least <= value <= most:
            fits_in_ms = least <= value / 1000 <= most
            hint = f"If it is in milliseconds, write {value / 1000:g}." if fits_in_ms else "Check the protocol."
            cause = f"{key} is {value:g}, outside {least:g} to {most:g} seconds"
            raise self.fault(key, cause, "BIDS wants seconds. " + hint)
        return value

    def text(self, key: str) -> str | None:
        value = self.value(key)
        if value is not None and not isinstance(value, str):
            raise self.fault(key, f"{key} is {reprlib.repr(value)}, which is not text", "Give one string.")
        return value and value.strip()

    def strings(self, key: str) -> list[str]:
        """A key that may be one string or a list."""
        value = self.value(key)
        items = value if isinstance(value, list) else [] if value is None else [value]
        limits.check(len(items), limits.LINKS, f"entries in {key}", self.origins.get(key, self.path))
        if not all(isinstance(item, str | int) for item in items):
            raise self.fault(key, f"{key} is {reprlib.repr(value)}", "Give a string or a list of strings.")
        return [str(item).strip() for item in items if str(item).strip()]


def subject_of(name: str) -> str:
    """The `sub-01` that a run's or a reference's name starts with."""
    return name.split("_")[0]


def folder_of(entities: Entities) -> Path:
    return Path(*(f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities))
