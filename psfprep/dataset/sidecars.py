"""Inherited sidecars, and the user's --metadata on top of them."""

import glob
import os
import re
from collections.abc import Iterable
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from psfprep.errors import BadData, PsfprepError
from psfprep.files import limits
from psfprep.files.source import Companions, Loose, Source, as_number, sidecar_of, split_name, stamp_of, stem_of
from psfprep.files.text import read_json, reading

LINK_KEYS = ("IntendedFor", "B0FieldIdentifier", "B0FieldSource")
# A key that the user supplies replaces the others of its family, which would otherwise contradict it.
FAMILIES = ({"TotalReadoutTime", "EffectiveEchoSpacing"}, {"PhaseEncodingDirection", "PhaseEncodingAxis"})
NUMERIC_ENDINGS = (
    "Time", "Time1", "Time2", "Spacing", "Timing", "Fourier", "Strength", "Angle", "Frequency", "InPlane", "Factor",
    "MatrixPE", "Thickness", "Duration", "Delay", "Preparation",
)  # fmt: skip
DESCRIPTION = "dataset_description.json"
FRACTION = re.compile(r"\s*(\d{1,3})\s*/\s*([1-9]\d{0,2})\s*", re.ASCII)  # as a console shows it: 6/8
DEEPEST = 4  # folders from an image up to the top: datatype, session, subject
Patterns = dict[str, dict[str, Any]]  # as in --metadata: file patterns, each with its sidecar keys


def _numeric(key: str, value: Any) -> Any:
    """Numbers that were saved as strings become numbers again, so that they are right in derivatives too."""
    if isinstance(value, list):
        return [_numeric(key, item) for item in value]
    if not isinstance(value, str) or not key.endswith(NUMERIC_ENDINGS) or key == "AcquisitionTime":
        return value
    fraction = FRACTION.fullmatch(value) if key == "PartialFourier" else None
    number = int(fraction[1]) / int(fraction[2]) if fraction else as_number(value)
    return value if number is None else int(number) if number.is_integer() else number


def read_patterns(metadata_file: Path | None) -> Patterns:
    patterns = read_json(metadata_file) if metadata_file else {}
    limits.check(len(patterns), limits.PATTERNS, "patterns", metadata_file, "Let one pattern with * name many files.")
    for pattern, keys in patterns.items():
        limits.check(len(pattern), limits.PATTERN_LENGTH, "characters in one pattern", metadata_file)
        if not isinstance(keys, dict):
            remedy = 'Map file patterns to keys: {"*_bold.nii.gz": {"TotalReadoutTime": 0.05}}.'
            raise BadData(f"{pattern!r} is not given an object of sidecar keys", remedy, metadata_file)
    return patterns


def patterns_for(sources: Iterable[Source]) -> Patterns:
    """Patterns that supply to these files just what was supplied to them."""
    return {glob.escape(source.relative): source.supplied for source in sources if source.supplied}


class Sidecars:
    """Reads each file and lists each folder once. `metadata_file` is named for faults in the `patterns`."""

    def __init__(self, root: Path, patterns: Patterns | None = None, metadata_file: Path | None = None) -> None:
        self.root = root
        self.patterns = patterns or {}
        self.metadata_file = metadata_file
        self.matches: dict[str, set[str]] = {pattern: set() for pattern in self.patterns}  # the images met so far
        self._listings: dict[Path, list[str]] = {}
        self._contents: dict[Path, dict[str, Any]] = {}

    def applicable(self, path: Path, suffix: str, extension: str) -> list[Path]:
        """The files that `path` inherits from, the most general first."""
        entities = split_name(path.name)[0].items()
        found = []
        for folder in reversed(path.relative_to(self.root).parents):
            if folder not in self._listings:
                self._listings[folder] = sorted(name for name in os.listdir(self.root / folder) if name[0] != ".")
            named = [(name, *split_name(name)) for name in self._listings[folder] if name.endswith(suffix + extension)]
            alike = ((name, own) for name, own, own_suffix in named if own_suffix == suffix)
            fitting = [(len(own), name) for name, own in alike if own.items() <= entities]
            found += [self.root / folder / name for _, name in sorted(fitting)]
        return found

    def source(self, path: Path) -> Source:
        relative = path.relative_to(self.root).as_posix()
        suffix = split_name(path.name)[1]
        if path.name.startswith("sub-") and "." not in stem_of(path.name):
            sidecars = self.applicable(path, suffix, ".json")
        else:  # no BIDS name, so no inheritance
            sidecars = [sidecar_of(path)] if sidecar_of(path).exists() else []
        metadata: dict[str, Any] = {}
        origins: dict[str, Path] = {}
        error = None
        for sidecar in sidecars:
            try:
                if sidecar not in self._contents:
                    self._contents[sidecar] = read_json(sidecar, defer_conflicts=True)
            except PsfprepError as problem:
                error = problem
                continue
            metadata |= self._contents[sidecar]
            origins |= dict.fromkeys(self._contents[sidecar], sidecar)
        supplied = self._supplied(relative)
        for family in FAMILIES:
            if any(supplied.get(key) is not None for key in family):
                metadata = {key: value for key, value in metadata.items() if key not in family}
        metadata = {key: _numeric(key, value) for key, value in (metadata | supplied).items() if value is not None}
        origins |= dict.fromkeys(supplied, self.metadata_file or path)
        bval, bvec = (self._nearest(path, suffix, ending) for ending in (".bval", ".bvec"))
        aslcontext = self._nearest(path, "aslcontext", ".tsv") if suffix == "asl" else None
        companions = Companions(bval=bval, bvec=bvec, aslcontext=aslcontext)
        stamps = tuple(stamp_of(file) for file in (path, *companions.paths))
        source = Source(self.root, relative, metadata, origins, supplied, tuple(sidecars), companions, stamps, error)
        try:
            for key in LINK_KEYS:
                source.strings(key)
        except BadData as problem:
            unlinked = {key: value for key, value in metadata.items() if key not in LINK_KEYS}
            return Source(self.root, relative, unlinked, error=problem)
        return source

    def _nearest(self, path: Path, suffix: str, extension: str) -> Path | None:
        return next(reversed(self.applicable(path, suffix, extension)), None)

    def _supplied(self, relative: str) -> dict[str, Any]:
        """A pattern may name the path or the file, with the image's ending, the sidecar's, or none."""
        stem = stem_of(relative)
        bases = (stem, stem.rpartition("/")[2])
        names = [base + ending for base in bases for ending in ("", ".nii", ".nii.gz", ".json")]
        supplied: dict[str, Any] = {}
        for pattern, keys in self.patterns.items():
            if any(fnmatchcase(name, pattern.replace("**/", "*")) for name in names):
                self.matches[pattern].add(relative)
                supplied |= keys
        return supplied


def lone_source(file: str | os.PathLike[str], patterns: Patterns | None = None, raw: Path | None = None) -> Source:
    """A file with the JSON beside it and, inside a BIDS dataset, what it inherits.

    `raw` is the dataset that BIDS URIs refer to; by default the one that the file lies in.
    """
    path = Path(file).absolute()
    if not (raw and path.is_relative_to(raw)):
        path = path.parent.resolve() / path.name
    with reading(path):
        path.stat()
    datasets = [folder for folder in path.parents[:DEEPEST] if folder == raw or (folder / DESCRIPTION).exists()]
    root = raw if raw and raw in datasets else next(iter(datasets), path.parent)
    source = Sidecars(root, patterns).source(path)
    if source.error:
        raise source.error
    return replace(source, in_dataset=root == raw if raw else bool(datasets))


def loose_source(path: Path, loose: Loose) -> Source:
    """Return the image at `path` as the command line describes it. The JSON beside the user's file still counts."""
    beside = lone_source(loose.file)
    return Source(
        root=path.parents[loose.uri.count("/")],
        relative=loose.uri,
        metadata={key: value for key, value in (beside.metadata | loose.keys).items() if value is not None},
        origins=beside.origins | dict.fromkeys(loose.keys, loose.file),
        supplied=loose.supplied,
        sidecars=beside.sidecars,
        companions=loose.companions,
        stamps=beside.stamps,
        in_dataset=False,
        loose=loose,
    )
