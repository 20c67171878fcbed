"""Writing so that a file under its final name is always whole."""

import fcntl
import json
import os
import shutil
import time
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from psfprep.errors import CannotWrite, MissingInput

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


def size_and_time(path: Path) -> tuple[int, ...]:
    """Return what renaming a file leaves as it is, and writing to it does not. A missing file has nothing."""
    with suppress(OSError):
        status = path.stat()
        return status.st_size, status.st_mtime_ns
    return ()


def hidden_name(path: Path) -> Path:
    """Return a new name beside `path`, which `remove_partials` knows."""
    return path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:MARK_LENGTH]}{PARTIAL}")


@dataclass(frozen=True)
class Pending:
    """A whole file under a hidden name, which a later stage is to publish at `path`."""

    path: Path
    hidden: Path
    stamp: tuple[int, ...]  # its `size_and_time`
    if_held_back: Path | None = None  # takes the place of `path`, should the run be flagged

    @property
    def names(self) -> list[Path]:
        return [self.hidden, self.path, *filter(None, [self.if_held_back])]

    @property
    def place(self) -> Path:
        """Where it lies now: it may have been published already."""
        for each in self.names:
            if size_and_time(each) == self.stamp:
                return each
        raise MissingInput("it has changed or gone since it was resampled", "Resample the run again.", self.path)


class Transaction:
    """Files that take their final names together, once all are written, or never."""

    def __init__(self) -> None:
        self.staged: dict[Path, Path] = {}  # for each final name, the hidden one

    @property
    def paths(self) -> list[Path]:
        return list(self.staged)

    def stage(self, path: Path) -> Path:
        """A hidden name beside `path`, to write to."""
        path.parent.mkdir(parents=True, exist_ok=True)
        return self.staged.setdefault(path, hidden_name(path))

    def text(self, path: Path, text: str) -> None:
        self.stage(path).write_bytes(text.encode(errors="backslashreplace"))

    def json(self, path: Path, content: Any) -> None:
        self.text(path, json_text(content))

    def commit(self) -> None:
        # Images last, so that whoever sees one also finds its sidecar.
        for path in sorted(self.staged, key=lambda path: ".nii" in path.name):
            self.staged[path].replace(path)

    def hand_over(self) -> tuple[Pending, ...]:
        """Leave the files under their hidden names, for another transaction to publish."""
        staged, self.staged = self.staged, {}
        return tuple(Pending(path, hidden, size_and_time(hidden)) for path, hidden in staged.items())

    def discard(self) -> None:
        for staged in self.staged.values():
            with suppress(OSError):
                staged.unlink()


@contextmanager
def discarded_on_failure(files: Iterable[Pending]) -> Iterator[None]:
    """Remove these files from under their hidden names if something fails, since nothing would publish them then."""
    try:
        yield
    except Exception:
        remove(each.hidden for each in files)
        raise


Files = TypeVar("Files", bound=Transaction)


def transaction(place: Path) -> AbstractContextManager[Transaction]:
    """For files that are psfprep's own wherever they lie, as in the work directory. See also derivatives/writer.py."""
    return committing(Transaction(), place)


@contextmanager
def committing(files: Files, place: Path) -> Iterator[Files]:
    """Commit the `files` at the end, unless something fails. `place` is named if writing does."""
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
                shutil.rmtree(path) if path.is_dir() else path.unlink()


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


def is_within(relative: str) -> bool:
    """Whether a path that was read from a file, and so could lead anywhere, stays inside its folder."""
    return not os.path.isabs(relative) and ".." not in Path(relative).parts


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
