"""What runs are checked against, between stages: a note that names its file, or what was wrong with it."""

from dataclasses import dataclass
from pathlib import Path

from psfprep.errors import BadData
from psfprep.files.atomic import transaction
from psfprep.files.text import read_json
from psfprep.model.evidence import Against
from psfprep.model.records import from_json, to_json
from psfprep.model.warp import Straightness
from psfprep.numerics.arrays import Array


@dataclass(frozen=True)
class WitnessNote:
    against: Against  # ANATOMY, or SECOND_IMAGE for a second reference
    source: str  # a BIDS URI
    path: Path | None = None  # the prepared anatomy, or the second reference's field map
    tissues: Path | None = None  # of the anatomy, for the report
    problem: str = ""  # why there is none
    reflection: Array | None = None  # of the anatomy: (4, 4) from its world to its mirror image's
    straightness: Straightness | None = None  # of the anatomy as it came, if a gradient file was given
    straightened: str = ""  # the BIDS URI of the image that this made of it


def write_note(note: WitnessNote, folder: Path, name: str) -> Path:
    path = folder / f"{name}_witness.json"
    with transaction(folder) as files:
        files.json(path, to_json(note))
    return path


def read_note(path: Path) -> WitnessNote:
    try:
        return from_json(WitnessNote, read_json(path))
    except (TypeError, ValueError) as error:
        raise BadData(f"not a witness ({error})", "Give the witness of PrepareAnatomy or an Estimate.", path) from error
