"""Reading text files, JSON and tables of numbers, in the forms in which people save them."""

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
from charset_normalizer import CharsetMatch, from_bytes

from psfprep.errors import BadData, MissingInput, message
from psfprep.files import limits
from psfprep.numerics.arrays import Array

CODE_PAGES = ["cp1252", "latin_1"]  # Latin-1 also has a letter for the five bytes that Windows-1252 leaves out
ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be", *CODE_PAGES]
GUESSED = "its encoding is not UTF-8 and cannot be told; read as Windows-1252"
AS_UTF8 = "Save the file as UTF-8."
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
    """Open a file for reading. A pipe or a device is refused, since reading it could wait for ever."""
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


def _decode(raw: bytes) -> CharsetMatch:
    """Return the best of the ways in which these bytes can be read. Latin-1 fits any, so there always is one.

    The library ranks them by how much they look like prose, which a sidecar or a table does not. So UTF-8 goes first
    where it fits, and then the code pages, unless the text would open with a null character.
    """
    fitting = from_bytes(raw, cp_isolation=ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
    return max(fitting, key=lambda way: ("\0" not in str(way)[:2], way.encoding == "utf_8", way.encoding in CODE_PAGES))


def decoded(raw: bytes) -> str:
    """Return the text in these bytes, without the padding that some programs put at the end of a file."""
    return str(_decode(raw)).lstrip("\ufeff").rstrip("\0\x1a")


def read_text(path: Path, most: int = limits.TEXT_BYTES) -> str:
    """Return the text of a file of at most so many bytes."""
    return decoded(read_bytes(path, most))


class Twice(str):
    """The value of a key that a file gives twice, differently. It says so in words."""


def check_json_size(text: str, path: Path) -> None:
    """Refuse JSON that has too many values, or is nested too deeply, to be parsed safely."""
    if text.count(",") <= limits.JSON_VALUES and text.count("[") + text.count("{") <= limits.JSON_DEPTH:
        return
    structure = JSON_STRING.sub("", text)
    limits.check(structure.count(","), limits.JSON_VALUES, "or more values", path)
    brackets = np.frombuffer(structure.encode(errors="replace"), np.uint8)
    steps = np.isin(brackets, list(b"[{")).astype(np.int32) - np.isin(brackets, list(b"]}"))
    limits.check(int(np.cumsum(steps).max(initial=0)), limits.JSON_DEPTH, "levels of nesting", path)


def _finite(text: str) -> float | str:
    return number if math.isfinite(number := float(text)) else text


def read_json(path: Path, defer_conflicts: bool = False) -> dict[str, Any]:
    """With `defer_conflicts`, a key that is given twice gets a `Twice`, which is a fault only for whoever needs it."""

    def merged(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        content: dict[str, Any] = {}
        for key, value in pairs:
            if isinstance(content.get(key), Twice):
                continue
            if key in content and content[key] != value:
                value = Twice(f"{key} is given twice, as {reprlib.repr(content[key])} and {reprlib.repr(value)}")
                if not defer_conflicts:
                    raise BadData(value, "Keep the right one.", path)
            content[key] = value
        return content

    text = read_text(path)
    check_json_size(text, path)
    try:
        content = json.loads(text, object_pairs_hook=merged, parse_constant=str, parse_float=_finite)
    except ValueError as error:
        if _is_guessed(path):  # in cp932, a letter's second byte may be a backslash
            raise BadData(f"{GUESSED}, it is not valid JSON ({error})", AS_UTF8, path) from error
        raise BadData(f"not valid JSON ({error})", "Mend the file at that place.", path) from error
    if not isinstance(content, dict):
        raise BadData("the JSON is not an object", 'It should read {"Key": value, ...}.', path)
    return content


def _is_guessed(path: Path) -> bool:
    """Say whether a file is in no Unicode encoding, so that its letters were taken for those of Western Windows."""
    return _decode(read_bytes(path, limits.TEXT_BYTES)).encoding in CODE_PAGES


def encoding_warnings(path: Path | None) -> list[str]:
    """Return a warning if the encoding of a --metadata file had to be guessed."""
    is_doubtful = path and _is_guessed(path)
    return [message(f"{GUESSED}, its patterns and values may be garbled", AS_UTF8, path)] if is_doubtful else []


def is_plain_utf8(path: Path) -> bool:
    """Say whether other tools read the file as psfprep does: it is UTF-8, with no byte order mark."""
    return read_text(path).encode() == path.read_bytes()


def read_numbers(path: Path) -> list[list[float]]:
    """Return the rows of a table of numbers, without its comments and empty lines."""
    text = read_text(path, limits.TABLE_BYTES).replace("\u2212", "-")
    if re.search(r"\d,\d", text) and "." not in text and re.search(r"\d[ \t;]+-?\d", text):
        cause = "commas could be decimal marks or separators here"
        raise BadData(cause, "Use points for decimals and spaces between numbers.", path)
    try:
        lines = (line.split("#")[0] for line in text.replace(",", " ").replace(";", " ").splitlines())
        rows = [[float(word) for word in line.split()] for line in lines]
    except ValueError as error:
        cause = f"not a table of numbers ({str(error)[:100]})"
        raise BadData(cause, "Keep only numbers, separated by spaces.", path) from error
    return [row for row in rows if row]


def read_bvals(path: Path, volumes: int) -> Array:
    """Return the b-values (volumes,) from one row or one column."""
    values = np.array([value for row in read_numbers(path) for value in row])
    if values.size != volumes or not np.all(np.isfinite(values) & (values >= 0)):
        cause = f"{values.size} b-values for {volumes} volumes, or one is negative or not a number"
        raise BadData(cause, "Give one for each volume.", path)
    return values


def read_bvecs(path: Path, volumes: int) -> Array:
    """Return the b-vectors (volumes, 3) from three rows or three columns. Of three by three, the rows are axes."""
    rows = read_numbers(path)
    lengths = [len(row) for row in rows]
    if lengths not in ([volumes] * 3, [3] * volumes):
        raise BadData(f"not one b-vector for each of {volumes} volumes", f"Give three rows of {volumes} numbers.", path)
    table = np.nan_to_num(np.array(rows), posinf=0, neginf=0)
    return table.T if lengths == [volumes] * 3 else table


def number_rows(rows: Array) -> str:
    return "".join(" ".join(f"{value + 0:.8g}" for value in row) + "\n" for row in np.atleast_2d(rows))
