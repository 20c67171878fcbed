"""The record of the files that psfprep has written into a folder, by which it tells them from the user's."""

import json
from dataclasses import dataclass, field
from pathlib import Path

from isal import isal_zlib

from psfprep.errors import CannotWrite
from psfprep.files.atomic import is_within, json_text, update_text
from psfprep.model.records import from_json, to_json

BLOCK_BYTES = 2**20


@dataclass(frozen=True)
class Entry:
    """One file."""

    owner: str  # the run, reference, report or export that it belongs to
    # While a file is being replaced, both the old and the new content are psfprep's. A release that kept no ledger
    # left no checksum.
    checksums: tuple[str, ...] = ()
    stamp: tuple[int, ...] = ()  # its size and times when it was written
    is_lasting: bool = False  # whether it stays when its owner is written again without it


@dataclass
class Ledger:
    """The files of one subject, or all the others. Jobs for different subjects so never wait for each other."""

    files: dict[str, Entry] = field(default_factory=dict)  # by their paths from the folder's top
    made_from: dict[str, tuple[str, ...]] = field(default_factory=dict)  # for each owner, the owners that it rests on

    def with_dependants(self, owners: set[str]) -> set[str]:
        """Return these `owners`, and all that were made from them, directly or not."""
        further = {owner for owner, sources in self.made_from.items() if not owners.isdisjoint(sources)} - owners
        return self.with_dependants(owners | further) if further else owners


def checksum(path: Path) -> str:
    """Return a file's size and CRC-32. That shows an edit, and takes a tenth of the time of a cryptographic hash."""
    total = 0
    with path.open("rb") as stream:
        while block := stream.read(BLOCK_BYTES):
            total = isal_zlib.crc32(block, total)
        return f"{stream.tell()} bytes, crc32 {total:08x}"


def read_ledger(path: Path) -> Ledger:
    try:
        ledger = from_json(Ledger, json.loads(path.read_bytes()))
    except (TypeError, ValueError) as error:
        cause = f"the record of psfprep's own files is damaged ({error})"
        raise CannotWrite(cause, "Delete it, and run again.", path) from error
    ledger.files = {name: entry for name, entry in ledger.files.items() if is_within(name)}
    return ledger


def write_ledger(path: Path, ledger: Ledger) -> None:
    update_text(path, json_text(to_json(ledger)))
