"""A run's poses and changes of field, on their way from the step that estimates them to the one that applies them."""

import json
from pathlib import Path

import numpy as np

from psfprep.errors import BadData
from psfprep.files.atomic import Transaction
from psfprep.files.formats.operator import opened_archive, read_track, track_entries
from psfprep.files.nifti import Image
from psfprep.model.dynamics import Dynamics, Tracked
from psfprep.model.recipe import Version
from psfprep.model.records import from_json, to_json

FORMAT = "psfprep-changes"
REMEDY = "Give the changes_file that EstimateMotion made for this run."


def save_changes(files: Transaction, path: Path, found: Tracked) -> None:
    about, arrays = track_entries(found.track)
    description = {
        "format": FORMAT,
        "version": Version.CHANGING,
        **about,
        "dynamics": to_json(found.dynamics),
        "warnings": found.warnings,
    }
    with files.stage(path).open("wb") as stream:
        np.savez(stream, description=np.array(json.dumps(description)), allow_pickle=False, **arrays)


def read_changes(path: Path, run: Image) -> Tracked:
    with opened_archive(path, FORMAT, "a file of psfprep's changes of field", REMEDY) as (description, archive, _):
        track = read_track(description, archive, run.shape)
        found = Tracked(track, from_json(Dynamics, description["dynamics"]), tuple(description["warnings"]))
    if len(track.poses) != run.count:
        raise BadData(f"it does not give a field for each of {run.count} volumes", REMEDY, path)
    return found
