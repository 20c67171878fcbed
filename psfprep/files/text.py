"""Text files as people save them."""

import codecs
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from psfprep.errors import BadData, MissingInput
from psfprep.model.arrays import Array

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def unreadable(path: Path, error: OSError) -> MissingInput:
    if path.is_symlink() and not path.exists():
        return MissingInput(
            "the link points at a file that is not there", "Fetch it (with DataLad: datalad get).", path
        )
    return MissingInput(f"cannot be read ({error.strerror or error})", "Check the path and its permissions.", path)


def read_text(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise unreadable(path, error) from error
    encoding = next((name for mark, name in MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding).lstrip("\ufeff").rstrip("\0\x1a")
    except UnicodeDecodeError as error:
        raise BadData(f"byte {error.start} is not valid {encoding.upper()}", "Save the file as UTF-8.", path) from error


def read_json(path: Path) -> dict[str, Any]:
    def without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        content: dict[str, Any] = {}
        for key, value in pairs:
            if key in content and content[key] != value:
                raise BadData(f"{key} is given twice, as {content[key]!r} and {value!r}", "Keep the right one.", path)
            content[key] = value
        return content

    try:
        content = json.loads(read_text(path), object_pairs_hook=without_conflicts, parse_constant=str)
    except (ValueError, RecursionError) as error:
        raise BadData(f"not valid JSON ({error})", "Mend the file at that place.", path) from error
    if not isinstance(content, dict):
        raise BadData("the JSON is not an object", 'It should read {"Key": value, ...}.', path)
    return content


def _read_numbers(path: Path) -> list[list[float]]:
    text = read_text(path).replace("\u2212", "-")
    if re.search(r"\d,\d", text) and "." not in text and re.search(r"\d[ \t;]+-?\d", text):
        raise BadData(
            "commas could be decimal marks or separators here",
            "Use points for decimals and spaces between numbers.",
            path,
        )
    try:
        rows = [
            [float(word) for word in re.split(r"[\s,;]+", line.split("#")[0]) if word] for line in text.splitlines()
        ]
    except ValueError as error:
        raise BadData(f"not a table of numbers ({error})", "Keep only numbers, separated by spaces.", path) from error
    return [row for row in rows if row]


def read_bvals(path: Path, volumes: int) -> Array:
    """b-values (volumes,) from one row or one column."""
    values = np.array([value for row in _read_numbers(path) for value in row])
    if values.size != volumes or not np.all(np.isfinite(values) & (values >= 0)):
        raise BadData(
            f"{values.size} b-values for {volumes} volumes, or one is negative or not a number",
            "Give one for each volume.",
            path,
        )
    return values


def read_bvecs(path: Path, volumes: int) -> Array:
    """b-vectors (volumes, 3) from three rows or three columns. Three by three is read as BIDS asks: rows are axes."""
    rows = _read_numbers(path)
    lengths = [len(row) for row in rows]
    if lengths not in ([volumes] * 3, [3] * volumes):
        raise BadData(f"not one b-vector for each of {volumes} volumes", f"Give three rows of {volumes} numbers.", path)
    table = np.nan_to_num(np.array(rows), posinf=0, neginf=0)
    return table.T if lengths == [volumes] * 3 else table


def number_rows(rows: Array) -> str:
    return "".join(" ".join(f"{value + 0:.8g}" for value in row) + "\n" for row in np.atleast_2d(rows))
