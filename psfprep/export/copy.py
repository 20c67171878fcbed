"""A copy of a raw dataset, one subject at a time, with its field-map links taken out and chosen images replaced."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from psfprep.dataset.links import link_target
from psfprep.dataset.sidecars import DESCRIPTION, LINK_KEYS, Sidecars
from psfprep.derivatives.names import export_owner
from psfprep.derivatives.provenance import BIDS_VERSION
from psfprep.derivatives.writer import Output, Publication
from psfprep.errors import BadData, MissingInput, PsfprepError
from psfprep.files.atomic import json_text, size_and_time
from psfprep.files.source import EXTENSIONS, RUN_SUFFIXES, Companions, Source, sidecar_of, split_name, stem_of
from psfprep.files.text import checksum_of, is_plain_utf8, read_json, read_text

FIELD_SUFFIXES = ("epi", "psf", "phasediff", "phase1", "phase2", "fieldmap", "magnitude", "magnitude1", "magnitude2")
TOP_FOLDERS = ("stimuli", "phenotype")


@dataclass(frozen=True)
class Entry:
    """What stands for one image in the copy."""

    image: Path
    keys: dict[str, Any] = field(default_factory=dict)  # added to its sidecar
    companions: Companions | None = None  # in place of its own


def _walk(folder: Path) -> list[Path]:
    found = (Path(base) / name for base, _, names in os.walk(folder, followlinks=True) for name in names)
    return sorted(path for path in found if not any(part.startswith(".") for part in path.relative_to(folder).parts))


class DatasetCopy:
    def __init__(self, sidecars: Sidecars, target: Path, own: Publication, shared: Publication) -> None:
        """`own` takes the subject's files, and `shared` those of the whole dataset."""
        self.sidecars = sidecars
        self.root = sidecars.root
        self.target = target
        self.own, self.shared = own, shared
        self.warnings: list[str] = []
        self.withheld: set[str] = set()  # checksums of gradient files, which are the maker's property

    def _files_for(self, relative: Path) -> Publication:
        is_of_subject = any(folder.startswith("sub-") for folder in relative.parent.parts)
        return self.own if is_of_subject and relative.parts[0] not in TOP_FOLDERS else self.shared

    def copy(self, source: Path, relative: Path) -> None:
        """Copied, never linked: a tool that edits the copy must not reach the input."""
        target = self.target / relative
        if not os.access(source, os.R_OK):
            self.warnings.append(f"{source}: cannot be read, so it is not in the export. Fetch it and run again.")
            return
        files, status = self._files_for(relative), source.stat()
        if size_and_time(target) == size_and_time(source):
            files.keep(target)
        else:
            os.utime(shutil.copyfile(source, files.stage(target)), ns=(status.st_atime_ns, status.st_mtime_ns))

    def text(self, relative: Path, text: str) -> None:
        self._files_for(relative).text(self.target / relative, text)

    def sources(self, subject: str) -> list[Source]:
        return [self.sidecars.source(path) for path in _walk(self.root / subject) if path.name.endswith(EXTENSIONS)]

    def _description(self) -> None:
        try:
            content = read_json(self.root / DESCRIPTION)
        except PsfprepError as error:
            content = {}
            self.warnings.append(f"{error} The export has a minimal one.")
        self.text(Path(DESCRIPTION), json_text({"Name": self.root.name, "BIDSVersion": BIDS_VERSION} | content))

    def subject(self, subject: str, sources: list[Source], choose: Callable[[Source], Entry | None]) -> None:
        """Each image gets one whole sidecar, since an inherited one may carry links. `choose` may omit one."""
        paths = _walk(self.root / subject)
        self._description()
        self.warnings += [f"{source.error} Its image is left out of the export." for source in sources if source.error]
        chosen = {source.relative: entry for source in sources if not source.error and (entry := choose(source))}
        renamed = {
            old: old.removesuffix(".gz") + ".gz" * (entry.image.suffix == ".gz") for old, entry in chosen.items()
        }
        for source in sources:
            if source.relative in chosen:
                self._image(source, chosen[source.relative], renamed)
        suffixes = {*RUN_SUFFIXES, *FIELD_SUFFIXES, *(source.suffix for source in sources)}
        gone = [source for source in sources if source.relative not in chosen]
        top = [path for path in sorted(self.root.iterdir()) if not path.is_dir() and not path.name.startswith("sub-")]
        for path in (*paths, *top, *(path for name in TOP_FOLDERS for path in _walk(self.root / name))):
            relative = path.relative_to(self.root)
            suffix = split_name(path.name)[1]
            hidden = (path.name.startswith(".") and path.name != ".bidsignore") or relative == Path(DESCRIPTION)
            if hidden or (suffix in suffixes and path.name.endswith((*EXTENSIONS, ".json", ".bval", ".bvec"))):
                continue
            try:
                if path.suffix == ".grad" or (self.withheld and checksum_of(path) in self.withheld):
                    self.warnings.append(f"{path}: a coil's coefficients are left out of the export.")
                elif path.name.endswith("_scans.tsv"):
                    self.text(relative, self._scans(path, renamed, {source.relative for source in gone}))
                elif path.suffix == ".json" and path.exists() and not is_plain_utf8(path):
                    self.text(relative, json_text(read_json(path)))
                else:
                    self.copy(path, relative)
            except (BadData, MissingInput) as error:
                self.warnings.append(f"{error} It is copied to the export as it is.")
                self.copy(path, relative)

    def _image(self, source: Source, entry: Entry, renamed: dict[str, str]) -> None:
        relative = Path(renamed[source.relative])
        self.copy(entry.image, relative)
        keys = {key: value for key, value in source.metadata.items() if key not in LINK_KEYS} | entry.keys
        if source.suffix == "m0scan" and source.datatype == "perf":
            targets = [link_target(link, relative.parts[0]) for link in source.strings("IntendedFor")]
            keys["IntendedFor"] = [new.partition("/")[2] for new in renamed.values() if stem_of(new) in targets]
        sidecar = sidecar_of(relative)
        if (
            source.sidecars == (self.root / sidecar,)
            and keys == read_json(source.sidecars[0], defer_conflicts=True)
            and is_plain_utf8(source.sidecars[0])
        ):
            self.copy(source.sidecars[0], sidecar)
        elif keys:
            self.text(sidecar, json_text(keys))
        companions = entry.companions or source.companions
        for path in filter(None, (companions.bval, companions.bvec)):
            self.copy(path, sidecar.with_suffix(path.suffix))

    def _scans(self, path: Path, renamed: dict[str, str], gone: set[str]) -> str:
        folder = path.parent.relative_to(self.root).as_posix() + "/"
        rows = []
        for line in read_text(path).splitlines():
            name, tab, rest = line.partition("\t")
            if folder + name not in gone:
                rows.append(renamed.get(folder + name, name).removeprefix(folder) + tab + rest + "\n")
        return "".join(rows)


@contextmanager
def copying(sidecars: Sidecars, output: Output, kind: str, subject: str, dataset: Path) -> Iterator[DatasetCopy]:
    """Yield the copy at `dataset` in the output. The subject's files that it does not get again are removed."""
    with (
        output.transaction(export_owner(kind, subject)) as own,
        output.transaction(export_owner(kind, None), is_whole=False) as shared,
    ):
        yield DatasetCopy(sidecars, output.names.root / dataset, own, shared)
