"""The provenance of one call, which also tells the next call what in the folder is psfprep's, and of which scan."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import psfprep
from psfprep.derivatives import provenance
from psfprep.errors import CannotWrite, PsfprepError
from psfprep.files.atomic import Transaction, paths_within
from psfprep.files.text import read_json

ENDING = "_provenance.json"


def write_record(files: Transaction, path: Path, inputs: Iterable[Path], kept: Iterable[Path]) -> None:
    """Of the files staged so far. `kept` are an earlier call's that stay."""
    content = {
        "Command": provenance.command_line(),
        "Version": psfprep.__version__,
        "EndedAtTime": provenance.now(),
        "Inputs": {str(each): provenance.checksum(each) for each in sorted(inputs)},
        "Outputs": [each.name for each in files.paths],
        "EarlierOutputs": sorted(each.name for each in kept),
    }
    files.json(path, content)


def _listed(path: Path) -> set[Path]:
    with suppress(PsfprepError, KeyError, TypeError):
        content = read_json(path)
        return paths_within(path.parent, [*content["Outputs"], *content.get("EarlierOutputs", ())])
    return set()


def _makers(folder: Path) -> dict[Path, Path]:
    """For each file, the record of the last call that wrote it. A call is named after its first run."""
    records = sorted(folder.glob(f"*{ENDING}"), key=lambda path: path.stat().st_mtime_ns)
    return {path: record for record in records for path in _listed(record)}


def recorded_outputs(record: Path) -> set[Path]:
    """But for those that a later call has replaced."""
    return {path for path, maker in _makers(record.parent).items() if maker == record}


def check_same_scan(result: Path, run: Path, others: Sequence[Path]) -> None:
    """In many labs every subject's run has one name. A run that has changed in its place may keep its `others`."""
    if not (result.exists() and (record := _makers(result.parent).get(result))):
        return
    try:
        recorded = dict(read_json(record)["Inputs"])
    except (KeyError, TypeError, ValueError):
        return
    images = [run, *others] if str(run) in recorded else [run]
    if not any(provenance.checksum(each) in recorded.values() for each in images):
        cause = f"it was made from another scan than {run}"
        raise CannotWrite(cause, "Give a new folder, or --overwrite to replace it.", result)
