"""Writing so that a file under its final name is always whole."""

import fcntl
import json
import os
import time
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from psfprep.errors import CannotWrite

PARTIAL = ".partial"
MARK_LENGTH = 12  # random hexadecimal digits in the name of a file that is being written
ABANDONED = 24 * 3600  # seconds without a change, after which such a file has no writer


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write into an error that users can act on."""
    try:
        yield
    except OSError as error:
        cause = f"cannot write here ({error.strerror or error})"
        raise CannotWrite(cause, "Free some space or choose a writable folder, then run again.", path) from error


class Transaction:
    """Files that take their final names together, once all are written, or never."""

    def __init__(self) -> None:
        self._staged: dict[Path, Path] = {}

    @property
    def paths(self) -> list[Path]:
        return list(self._staged)

    def stage(self, path: Path) -> Path:
        """A hidden name beside `path`, to write to."""
        path.parent.mkdir(parents=True, exist_ok=True)
        self._staged[path] = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:MARK_LENGTH]}{PARTIAL}")
        return self._staged[path]

    def text(self, path: Path, text: str) -> None:
        self.stage(path).write_bytes(text.encode(errors="backslashreplace"))

    def json(self, path: Path, content: Any) -> None:
        self.text(path, json_text(content))

    def commit(self) -> None:
        # Images last, so that whoever sees one also finds its sidecar.
        for path in sorted(self._staged, key=lambda path: ".nii" in path.name):
            self._staged[path].replace(path)

    def discard(self) -> None:
        for staged in self._staged.values():
            with suppress(OSError):
                staged.unlink()


@contextmanager
def transaction(place: Path) -> Iterator[Transaction]:
    """`place` is named if writing fails."""
    files = Transaction()
    try:
        with writing(place):
            yield files
            files.commit()
    finally:
        files.discard()


def json_text(content: Any) -> str:
    return json.dumps(content, indent=2, ensure_ascii=False) + "\n"


def update_text(path: Path, text: str) -> None:
    """Write a file unless it already says the same."""
    with suppress(OSError):
        if path.read_bytes() == text.encode(errors="backslashreplace"):
            return
    with transaction(path) as files:
        files.text(path, text)


def remove_partials(folder: Path, pattern: str = "**/.*", idle: float = 0) -> None:
    """Clear what a killed process left. The caller keeps other writers out, or spares files not `idle` so long."""
    for path in folder.glob(f"{pattern}.{'[0-9a-f]' * MARK_LENGTH}{PARTIAL}"):
        with suppress(OSError):
            if not idle or time.time() - path.stat().st_mtime > idle:
                path.unlink()


@contextmanager
def sweeping(folder: Path, patterns: Iterable[str]) -> Iterator[None]:
    """For writing into a folder that is the user's, where no lock file may stay: clears what killed writers left.

    Writers share a lock on the folder itself. One that can have it alone knows that no partial file is in use.
    """
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY)
    try:
        idle = ABANDONED
        with suppress(OSError):  # others are writing, or the file system has no such locks
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            idle = 0
        for pattern in patterns:
            remove_partials(folder, pattern, idle)
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_SH)
        yield
    finally:
        os.close(descriptor)


def paths_within(root: Path, relative: Iterable[str]) -> set[Path]:
    """Of a list that was read from a file, and so could lead anywhere."""
    return {root / name for name in relative if not os.path.isabs(name) and ".." not in Path(name).parts}


def remove(paths: Iterable[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)


@contextmanager
def locked(path: Path, keys: Iterable[str] = ("",), on_wait: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Hold a lock for each key, as one byte of one file. The system releases them if the process dies."""
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        places = {zlib.crc32(key.encode(errors="replace")) >> 1 for key in keys}
        for byte in sorted(places):  # in order, so that none deadlock
            try:
                fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, byte)
            except (BlockingIOError, PermissionError):
                on_wait()
                fcntl.lockf(descriptor, fcntl.LOCK_EX, 1, byte)
            except OSError:
                break  # some cluster file systems have no locks; writes are atomic without them
        yield
    finally:
        os.close(descriptor)
