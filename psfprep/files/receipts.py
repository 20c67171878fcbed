"""Lists of written files, by which work counts as done only while they are as it left them."""

import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from psfprep.files.source import stamp_of


def _size_and_time(path: Path) -> list[int]:
    return list(stamp_of(path)[:2])


def write_receipt(path: Path, written: Iterable[Path]) -> None:
    path.write_text(json.dumps({str(each): _size_and_time(each) for each in written}))


def vouched_for(path: Path) -> list[Path] | None:
    """The receipt's files, if all are untouched."""
    with suppress(OSError, ValueError, AttributeError):
        stamps = {Path(name): stamp for name, stamp in json.loads(path.read_text()).items()}
        if all(_size_and_time(each) == stamp for each, stamp in stamps.items()):
            return list(stamps)
    return None
