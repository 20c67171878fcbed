"""Notes that one stage leaves for the next in the work directory. They are no stored format."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from psfprep.errors import BadData
from psfprep.files.atomic import transaction
from psfprep.files.text import open_regular
from psfprep.model.evidence import Against, Identity
from psfprep.model.records import from_json, to_json
from psfprep.model.warp import Straightness
from psfprep.numerics.arrays import Array

Note = TypeVar("Note")


@dataclass(frozen=True)
class WitnessNote:
    """An anatomy or a second reference that is ready to check runs against, or what was wrong with it."""

    against: Against  # ANATOMY, or SECOND_IMAGE for a second reference
    source: str  # a BIDS URI
    path: Path | None = None  # the prepared anatomy, or the second reference's field map
    problem: str = ""  # why there is none
    # Of an anatomy:
    is_t1w: bool = False
    tissues: Path | None = None
    reflection: Array | None = None  # (4, 4), from its world to its mirror image's
    upright: Array | None = None  # (4, 4), from its world to one in which the head is upright
    straightness: Straightness | None = None  # as it came, if a gradient file was given
    straightened: str = ""  # the BIDS URI of the image that this made of it


@dataclass(frozen=True)
class PlacedAnatomy:
    """Where an anatomy lies in a run, and whether it shows the same head."""

    note: WitnessNote
    pose: Array | None = None  # (4, 4), from its world to the corrected run's
    identity: Identity | None = None
    reason: str = ""  # why there is neither
    # Where the search found it, from which a comparison starts: before and after it was given the gradients' warp.
    starts: tuple[Array, ...] = ()


@dataclass(frozen=True)
class Registered:
    """What the stage `register` has found for one run."""

    anatomies: tuple[PlacedAnatomy, ...] = ()


def write_note(note: object, path: Path) -> Path:
    with transaction(path.parent) as files:
        files.json(path, to_json(note))
    return path


def read_note(kind: type[Note], path: Path) -> Note:
    try:
        with open_regular(path) as stream:
            return from_json(kind, json.load(stream))
    except (TypeError, ValueError) as error:
        remedy = "Give the output of the interface that this input's description names."
        raise BadData(f"this is not the note that was expected ({error})", remedy, path) from error
