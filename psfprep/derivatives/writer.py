"""The one writer of an output folder: the app's, that of `correct`, and the exports in it.

It replaces or removes a file only if it has recorded that file and finds it unchanged.
"""

import filecmp
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from psfprep.derivatives.earlier import is_export, listed_files
from psfprep.derivatives.ledger import Entry, Ledger, checksum, read_ledger, write_ledger
from psfprep.derivatives.names import EXPORT, EXPORT_KINDS, IMAGE, Names, export_owner
from psfprep.errors import CannotWrite
from psfprep.files.atomic import Pending, Transaction, committing, locked, writing
from psfprep.files.source import stamp_of
from psfprep.files.writer import is_own_image

SET_ASIDE = Path("logs/replaced")
REMEDY = "Move it away, write to another folder, or give --overwrite to lose it."


@dataclass(frozen=True)
class Output:
    """A folder to write into."""

    names: Names
    command: str = ""  # for provenance
    overwrite: bool = False  # whether files that are not psfprep's may be lost

    def transaction(
        self, owner: str, made_from: Sequence[str] = (), is_whole: bool = True
    ) -> AbstractContextManager["Publication"]:
        """Open a transaction for the files of one `owner`. It ends the results that were `made_from` its earlier ones.

        If it `is_whole`, the owner's earlier files that it does not write again are removed.
        """
        return committing(Publication(self, owner, tuple(made_from), is_whole), self.names.root)

    def write_text(self, owner: str, path: Path, text: str) -> None:
        """Write one file, and leave the owner's others alone."""
        with self.transaction(owner, is_whole=False) as files:
            files.text(path, text)

    def withdraw(self, owner: str) -> None:
        """Remove an owner's files, and those of the results that were made from it."""
        with self.transaction(owner):
            pass

    def files_of(self, owner: str) -> list[Path]:
        entries = self.read_ledger(self.names.ledger(owner)).files.items()
        return [self.names.root / name for name, entry in entries if entry.owner == owner]

    def exports_of(self, subject: str) -> list[str]:
        """Return the kinds of export that earlier calls made of a subject, and that later ones keep up to date."""
        present = (kind for kind in EXPORT_KINDS if (self.names.root / EXPORT / kind).exists())
        return [kind for kind in present if any(map(Path.exists, self.files_of(export_owner(kind, subject))))]

    def check_unedited(self, owners: Iterable[str]) -> None:
        """Refuse before any computing what writing these `owners` again would refuse after it."""
        by_ledger: dict[Path, set[str]] = {}
        for owner in owners:
            by_ledger.setdefault(self.names.ledger(owner), set()).add(owner)
        for path, own in by_ledger.items():
            ledger = self.read_ledger(path)
            affected = ledger.with_dependants(own)
            for name, entry in ledger.files.items():
                if entry.owner in affected and entry.stamp != stamp_of(self.names.root / name):
                    self.check_expendable(self.names.root / name, entry)

    def check_expendable(self, path: Path, entry: Entry | None) -> None:
        """Refuse to lose the file at `path`, unless it is what its `entry` in the ledger says."""
        if self.overwrite or not (path.exists() if entry else os.path.lexists(path)):
            return
        if entry is None:
            raise CannotWrite("a result would replace this file, which psfprep has not written", REMEDY, path)
        if not _may_be_unchanged(path, entry):
            raise CannotWrite("this file has changed since psfprep wrote it, and would be lost", REMEDY, path)

    def read_ledger(self, path: Path) -> Ledger:
        with writing(path):
            return read_ledger(path) if path.exists() else listed_files(self.names, path.stem)

    @contextmanager
    def locked_ledger(self, owner: str) -> Iterator[Ledger]:
        """Hold the lock of an owner's ledger, and yield that ledger."""
        path = self.names.ledger(owner)
        with locked(path.with_name(".lock"), [path.name]):
            yield self.read_ledger(path)


def _may_be_unchanged(path: Path, entry: Entry) -> bool:
    if not path.is_file():
        return False
    if entry.checksums:
        return checksum(path) in entry.checksums
    # An earlier release's image shows whether another program has saved it since. Its other files, and the copies in
    # its exports, do not show that, and so are set aside instead of being deleted.
    return is_own_image(path) or is_export(entry.owner) or not path.name.endswith(IMAGE)


def _checksums_of(path: Path, entry: Entry | None) -> tuple[str, ...]:
    """Return those of the contents that psfprep has given a file. An earlier release's image gets its first here."""
    if entry and not entry.checksums and path.is_file():
        return (checksum(path),)
    return entry.checksums if entry else ()


class Publication(Transaction):
    """A transaction that records its files, and loses none that psfprep has not written."""

    def __init__(self, output: Output, owner: str, made_from: tuple[str, ...], is_whole: bool) -> None:
        super().__init__()
        self.output, self.owner, self.made_from, self.is_whole = output, owner, made_from, is_whole
        self.lasting: set[Path] = set()  # corrected runs, which may become all that is left of a scan
        self.dropped: set[Path] = set()  # of the owner's files, those to remove in any case
        self._kept: list[Path] = []
        self._texts: set[Path] = set()

    @property
    def paths(self) -> list[Path]:
        return [*self._kept, *self.staged]

    def keep(self, path: Path) -> None:
        """Leave a file as it is, since it need not be written again."""
        self._kept.append(path)

    def take(self, file: Pending, path: Path) -> None:
        """Take over a file that an earlier stage wrote, to give it this `path`."""
        if (place := file.place) == path:
            self.keep(path)
        elif place == file.hidden:
            self.staged[path] = place
        else:  # an earlier call published it with another verdict
            shutil.copy2(place, self.stage(path))

    def text(self, path: Path, text: str) -> None:
        """A file that says the same already keeps its time."""
        super().text(path, text)
        self._texts.add(path)

    def commit(self) -> None:
        output = self.output
        checksums = {path: checksum(hidden) for path, hidden in self.staged.items()}
        with output.locked_ledger(self.owner) as ledger:
            same = {path for path, hidden in self.staged.items() if path.is_file() and filecmp.cmp(path, hidden, False)}
            replaced = [path for path in self.staged if path not in same]
            outdated = self._outdated(ledger)
            for path in (*replaced, *outdated):
                self._check(path, ledger.files.get(self._name(path)))
            for path in (*replaced, *outdated):
                self._set_aside_if_unsure(path, ledger.files.get(self._name(path)))
            for path in same & self._texts:
                self.staged.pop(path).unlink()
                self.keep(path)

            # The new contents are recorded before they appear, so that a kill leaves no file of ours unrecorded.
            self._record(ledger, {path: checksums[path] for path in self.staged}, is_done=False)
            for path in outdated:
                path.unlink(missing_ok=True)
                del ledger.files[self._name(path)]
            super().commit()
            self._record(ledger, checksums, is_done=True)

    def _name(self, path: Path) -> str:
        return path.relative_to(self.output.names.root).as_posix()

    def _outdated(self, ledger: Ledger) -> list[Path]:
        """Return the files of earlier calls that would be taken for this one's."""
        owners = ledger.with_dependants({self.owner}) if self.is_whole else set()
        own = (name for name, entry in ledger.files.items() if entry.owner in owners and not entry.is_lasting)
        dropped = {path for path in self.dropped if self._name(path) in ledger.files}
        return sorted({self.output.names.root / name for name in own} - set(self.paths) | dropped)

    def _check(self, path: Path, entry: Entry | None) -> None:
        self.output.check_expendable(path, entry)
        if entry and entry.is_lasting and entry.owner != self.owner and path.exists() and not self.output.overwrite:
            raise CannotWrite(f"it is the result of {entry.owner}, and one of {self.owner} has its name", REMEDY, path)

    def _set_aside_if_unsure(self, path: Path, entry: Entry | None) -> None:
        """Keep a copy of a file that an earlier release listed without a checksum, in case someone has edited it."""
        if entry and not entry.checksums and path.is_file() and not is_own_image(path):
            target = self.output.names.root / SET_ASIDE / f"{self._name(path)}.{checksum(path).split()[-1]}.old"
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(path, target)

    def _record(self, ledger: Ledger, checksums: dict[Path, str], is_done: bool) -> None:
        """Enter these files in the ledger. Until it `is_done`, their earlier contents stay psfprep's too."""
        for path, own in checksums.items():
            entry = Entry(self.owner, (own,), stamp_of(path), path in self.lasting)
            if not is_done:
                entry = replace(
                    entry, checksums=(*_checksums_of(path, ledger.files.get(self._name(path))), own), stamp=()
                )
            ledger.files[self._name(path)] = entry
        owners = {entry.owner for entry in ledger.files.values()}
        sources = ledger.made_from | ({self.owner: self.made_from} if self.is_whole else {})
        ledger.made_from = {owner: each for owner, each in sources.items() if each and owner in owners}
        write_ledger(self.output.names.ledger(self.owner), ledger)
