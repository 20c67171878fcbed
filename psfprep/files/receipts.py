"""Lists of written files, by which work counts as done only while they are as it left them."""

import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from psfprep.files.atomic import Pending, size_and_time


def write_receipt(path: Path, written: Iterable[Path | Pending]) -> None:
    """A pending file counts under its hidden name and under any final one."""
    files = (each if isinstance(each, Pending) else Pending(each, each, size_and_time(each)) for each in written)
    path.write_text(json.dumps([[each.stamp, *map(str, each.names)] for each in files]))


def holds(receipt: Path) -> bool:
    """Whether all the files of a receipt are untouched."""
    with suppress(OSError, ValueError, TypeError):
        listed = json.loads(receipt.read_text())
        return all(tuple(stamp) in (size_and_time(Path(name)) for name in names) for stamp, *names in listed)
    return False
