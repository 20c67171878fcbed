"""Errors meant for users: each names a cause and a remedy, and carries an exit status."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike

# Controls, Unicode's line breaks and direction overrides, and what stands for undecodable bytes in a file's name.
CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def message(cause: str, remedy: str = "", path: str | PathLike[str] | None = None) -> str:
    """The form that errors and warnings share."""
    where = f"{path}: " if path else ""
    return f"{where}{cause.rstrip('.')}. {remedy}".strip()


class PsfprepError(Exception):
    """A fault that the user can mend. The commands print it without a traceback.

    Attributes
    ----------
    path : path or None
        The file at fault.
    cause, remedy : str
        What is wrong, and what to do about it.
    status : int
        The commands' exit status for it.

    Examples
    --------
    >>> print(PsfprepError("it is empty", "Convert it again.", "bold.nii"))
    bold.nii: it is empty. Convert it again.
    """

    status = 1

    def __init__(self, cause: str, remedy: str = "", path: str | PathLike[str] | None = None) -> None:
        super().__init__(cause, remedy, path)
        self.cause = cause
        self.remedy = remedy
        self.path = path

    def __str__(self) -> str:
        return message(self.cause, self.remedy, self.path)


class UsageError(PsfprepError):
    status = 2


class NothingSelected(PsfprepError):
    status = 18


class BadData(PsfprepError):
    status = 65


class MissingInput(PsfprepError):
    status = 66


class CannotWrite(PsfprepError):
    status = 73


@contextmanager
def blame(path: str | PathLike[str]) -> Iterator[None]:
    """Name `path` in errors raised by code that sees only arrays, or by a lack of memory."""
    try:
        yield
    except PsfprepError as error:
        error.path = error.path or path
        raise
    except MemoryError as error:
        raise PsfprepError("there was not enough memory for it", "Allow more, or lower --nprocs.", path) from error


def printable(text: str) -> str:
    """Users' text on one line, with control characters made visible, so that it can neither steer nor forge output."""
    return CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}" if match[0] < "\xff" else ascii(match[0])[1:-1], text)
