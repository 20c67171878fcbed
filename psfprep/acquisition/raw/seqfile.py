"""Opening a Pulseq file. pypulseq believes what a file declares, so its sizes are checked here first."""

import hashlib
import re
import tempfile
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pypulseq as pp

from psfprep.acquisition.sequence import protocol as names
from psfprep.errors import BadData
from psfprep.files import limits
from psfprep.files.text import decoded, open_regular, read_bytes
from psfprep.numerics.arrays import Array

DAMAGE = (ValueError, RuntimeError, LookupError, TypeError, AttributeError, NameError, AssertionError, ArithmeticError)
REMEDY = "Give the .seq file that the scanner played, whole."
SECTIONS = ("[VERSION]", "[BLOCKS]", "[ADC]", "[SHAPES]")
LARGEST_DEFINITION = 1e6
# A shape opens with a line such as "shape_id 1". The next line that is no comment reads "num_samples 100".
SHAPE_SIZE = re.compile(r"^[^\S\n]*+shape_id.*+\n(?:#.*+\n|\s)*+\S++ (\S++)", re.MULTILINE)


@dataclass(frozen=True, kw_only=True)
class Definitions:
    """What a file says of itself. Lengths are in mm and times in seconds; None is not stated."""

    fov: Array | None  # (3,)
    thickness: float | None
    repetition_time: float | None
    # Only psfprep's own files have these.
    matrix: tuple[int, int] | None
    steps: tuple[int, ...] | None
    calibration_shots: int


@dataclass(frozen=True)
class SequenceFile:
    sequence: Any  # pypulseq's
    definitions: Definitions
    signatures: frozenset[str]  # its MD5, as it is stored and with plain line endings


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    """For code that calls pypulseq on a file's content."""
    with warnings.catch_warnings(action="ignore"):
        try:
            yield
        except DAMAGE as error:
            traceback.clear_frames(error.__traceback__)  # pypulseq leaves its file open, which would warn later
            detail = str(error)[:200] or type(error).__name__
            raise BadData(f"it is cut off, or cannot be read as a Pulseq file ({detail})", REMEDY, path) from error


def _numbers(stated: dict[str, Any], key: str, count: int | None = 1) -> Array | None:
    """None unless it is `count` numbers of a possible size."""
    values = np.atleast_1d(stated.get(key, ""))
    is_usable = values.dtype.kind == "f" and values.size == (count or values.size) > 0
    return values if is_usable and (np.abs(values) < LARGEST_DEFINITION).all() else None


def _positive(stated: dict[str, Any], key: str, unit: float = 1) -> float | None:
    values = _numbers(stated, key)
    return unit * float(values[0]) if values is not None and values[0] > 0 else None


def _whole(stated: dict[str, Any], key: str, count: int | None, path: Path) -> list[int] | None:
    if key not in stated:
        return None
    values = _numbers(stated, key, count)
    if values is None or (values % 1).any():
        raise BadData(f"its definition {key} is damaged", REMEDY, path)
    return [int(value) for value in values]


def _definitions(stated: dict[str, Any], path: Path) -> Definitions:
    fov = _numbers(stated, "FOV", 3)
    matrix = _whole(stated, names.MATRIX_KEY, 2, path) if names.SCAN_KEY in stated else None
    steps = _whole(stated, names.STEPS_KEY, None, path)
    (calibration_shots,) = _whole(stated, names.CALIBRATION_KEY, 1, path) or [0]
    return Definitions(
        fov=1e3 * fov if fov is not None and fov[:2].min() > 0 and fov[2] >= 0 else None,
        thickness=_positive(stated, "SliceThickness", 1e3),
        repetition_time=_positive(stated, "RepetitionTime"),
        matrix=(matrix[0], matrix[1]) if matrix else None,
        steps=tuple(steps) if steps else None,
        calibration_shots=max(calibration_shots, 0),
    )


def _unpacked_length(packed: list[float]) -> float:
    """A value that is written twice is followed by the number of its further repeats."""
    length, place = 0.0, 0
    while place < len(packed):
        is_run = place + 2 < len(packed) and packed[place] == packed[place + 1]
        length += 2 + packed[place + 2] if is_run else 1
        place += 3 if is_run else 1
    return length


def _check_declared(text: str, path: Path) -> None:
    sizes = [abs(int(size)) for size in SHAPE_SIZE.findall(text)]
    limits.check(max(sizes, default=0), limits.SHAPE_SAMPLES, "samples in one shape", path)
    limits.check(sum(sizes), limits.SEQUENCE_SAMPLES, "samples in its shapes", path)


def _check_read(sequence: Any, path: Path) -> None:
    for samples, *_ in sequence.adc_library.data.values():
        limits.check(int(samples), limits.READOUT_SAMPLES, "samples in one ADC", path)
    for number, shape in sequence.shape_library.data.items():
        declared, *packed = shape.tolist()
        if declared not in (len(packed), _unpacked_length(packed)):
            raise BadData(f"its shape {number} is cut off or damaged", REMEDY, path)


def _signature(content: bytes) -> str:
    return hashlib.md5(content.partition(b"\n[SIGNATURE]")[0], usedforsecurity=False).hexdigest()


def read_sequence(path: Path) -> SequenceFile:
    with open_regular(path) as stream:
        start = stream.read(limits.MIB).replace(b"\0", b"")
    if SECTIONS[0].encode() not in start:
        raise BadData("it is cut off, or no Pulseq file", REMEDY, path)
    content = read_bytes(path, limits.SEQUENCE_BYTES)
    text = decoded(content).replace("\r\n", "\n").replace("\r", "\n")
    if missing := [name for name in SECTIONS if name not in text]:
        raise BadData(f"it has no {missing[0]}, so it is cut off or no whole Pulseq file", REMEDY, path)
    plain = text.encode("ascii", "replace")
    signatures = frozenset({_signature(content), _signature(text.encode())})
    sequence = pp.Sequence(use_block_cache=False)
    with tempfile.NamedTemporaryFile(suffix=".seq") as copy, refusing_damage(path):
        _check_declared(text[text.index("[SHAPES]") :], path)
        copy.writelines([plain, b"\n\n"])  # pypulseq reads a shape for ever unless a blank line ends it
        copy.flush()
        sequence.read(copy.name, detect_rf_use=False, remove_duplicates=False)
        _check_read(sequence, path)
    return SequenceFile(sequence, _definitions(sequence.definitions, path), signatures)
