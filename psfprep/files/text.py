"""Text files as people save them."""

import codecs
import hashlib
import json
import math
import re
import reprlib
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedReader
from pathlib import Path
from typing import Any

import numpy as np

from psfprep.errors import BadData, MissingInput, message
from psfprep.files import limits
from psfprep.numerics.arrays import Array

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
GUESSED = "its encoding is not UTF-8 and cannot be told; read as Windows-1252"
AS_UTF8 = "Save the file as UTF-8."
WINDOWS_BYTES = "psfprep-cp1252"
JSON_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the system's refusal to read into an error that users can act on."""
    try:
        yield
    except OSError as error:
        cause, remedy = f"cannot be read ({error.strerror or error})", "Check the path and its permissions."
        if path.is_symlink() and not path.exists():
            cause, remedy = "the link points at a file that is not there", "Fetch it (with DataLad: datalad get)."
        raise MissingInput(cause, remedy, path) from error


def open_regular(path: Path) -> BufferedReader:
    """Reading a pipe or a device could wait for ever."""
    with reading(path):
        if not stat.S_ISREG(path.stat().st_mode):
            raise MissingInput("this is not an ordinary file", "Check the path, and where any link leads.", path)
        return path.open("rb")


def checksum_of(path: Path) -> str:
    with reading(path), open_regular(path) as stream:
        return "sha256:" + hashlib.file_digest(stream, "sha256").hexdigest()


def read_bytes(path: Path, most: int) -> bytes:
    with reading(path), open_regular(path) as stream:
        limits.check(size := path.stat().st_size, most, "bytes", path)
        return stream.read(size)


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 come from a Windows code page, as in a site's name. No key that we use has any."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(WINDOWS_BYTES, _as_windows_text)


def read_text(path: Path) -> str:
    return decoded(read_bytes(path, limits.TEXT_BYTES), path)


def decoded(raw: bytes, path: Path) -> str:
    encoding = next((name for mark, name in MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding, WINDOWS_BYTES if encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        raise BadData(f"byte {error.start} is not valid {encoding.upper()}", AS_UTF8, path) from error
    return text.lstrip("\ufeff").rstrip("\0\x1a")


class Twice(str):
    """The value of a key that a file gives twice, differently. It says so in words."""


def check_depth(text: str, path: Path) -> None:
    """Of JSON, before it is parsed."""
    if text.count("[") + text.count("{") <= limits.JSON_DEPTH:
        return
    brackets = np.frombuffer(JSON_STRING.sub("", text).encode(errors="replace"), np.uint8)
    steps = np.isin(brackets, list(b"[{")).astype(np.int32) - np.isin(brackets, list(b"]}"))
    limits.check(int(np.cumsum(steps).max(initial=0)), limits.JSON_DEPTH, "levels of nesting", path)


def _finite(text: str) -> float | str:
    return number if math.isfinite(number := float(text)) else text


def read_json(path: Path, defer_conflicts: bool = False) -> dict[str, Any]:
    """With `defer_conflicts`, a key that is given twice gets a `Twice`, which is a fault only for whoever needs it."""

    def merged(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        content: dict[str, Any] = {}
        for key, value in pairs:
            if key in content and content[key] != value:
                value = Twice(f"{key} is given twice, as {reprlib.repr(content[key])} and {reprlib.repr(value)}")
                if not defer_conflicts:
                    raise BadData(value, "Keep the right one.", path)
            content[key] = value
        return content

    text = read_text(path)
    check_depth(text, path)
    try:
        content = json.loads(text, object_pairs_hook=merged, parse_constant=str, parse_float=_finite)
    except ValueError as error:
        if is_guessed(path):  # in cp932, a letter's second byte may be a backslash
            raise BadData(f"{GUESSED}, it is not valid JSON ({error})", AS_UTF8, path) from error
        raise BadData(f"not valid JSON ({error})", "Mend the file at that place.", path) from error
    if not isinstance(content, dict):
        raise BadData("the JSON is not an object", 'It should read {"Key": value, ...}.', path)
    return content


def is_guessed(path: Path) -> bool:
    """Whether some of a text file's letters were taken for those of Western Windows."""
    raw = read_bytes(path, limits.TEXT_BYTES)
    is_wide = raw.startswith(tuple(mark for mark, name in MARKS if "8" not in name)) or b"\0" in raw[:2]
    return not is_wide and raw.decode("utf-8", "ignore").encode() != raw


def encoding_warnings(path: Path | None) -> list[str]:
    is_doubtful = path and is_guessed(path)
    return [message(f"{GUESSED}, its patterns and values may be garbled", AS_UTF8, path)] if is_doubtful else []


def is_plain_utf8(path: Path) -> bool:
    """Whether other tools read the file as we do: UTF-8 with no mark."""
    return read_text(path).encode() == path.read_bytes()


def read_numbers(path: Path) -> list[list[float]]:
    text = read_text(path).replace("\u2212", "-")
    if re.search(r"\d,\d", text) and "." not in text and re.search(r"\d[ \t;]+-?\d", text):
        cause = "commas could be decimal marks or separators here"
        raise BadData(cause, "Use points for decimals and spaces between numbers.", path)
    try:
        lines = (line.split("#")[0] for line in text.splitlines())
        rows = [[float(word) for word in re.split(r"[\s,;]+", line) if word] for line in lines]
    except ValueError as error:
        raise BadData(f"not a table of numbers ({error})", "Keep only numbers, separated by spaces.", path) from error
    return [row for row in rows if row]


def read_bvals(path: Path, volumes: int) -> Array:
    """b-values (volumes,) from one row or one column."""
    values = np.array([value for row in read_numbers(path) for value in row])
    if values.size != volumes or not np.all(np.isfinite(values) & (values >= 0)):
        cause = f"{values.size} b-values for {volumes} volumes, or one is negative or not a number"
        raise BadData(cause, "Give one for each volume.", path)
    return values


def read_bvecs(path: Path, volumes: int) -> Array:
    """b-vectors (volumes, 3) from three rows or three columns. Three by three is read as BIDS asks: rows are axes."""
    rows = read_numbers(path)
    lengths = [len(row) for row in rows]
    if lengths not in ([volumes] * 3, [3] * volumes):
        raise BadData(f"not one b-vector for each of {volumes} volumes", f"Give three rows of {volumes} numbers.", path)
    table = np.nan_to_num(np.array(rows), posinf=0, neginf=0)
    return table.T if lengths == [volumes] * 3 else table


def number_rows(rows: Array) -> str:
    return "".join(" ".join(f"{value + 0:.8g}" for value in row) + "\n" for row in np.atleast_2d(rows))
