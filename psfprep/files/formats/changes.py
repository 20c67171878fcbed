"""A run's poses, changes of field and predictions, from the step that estimates them to the one that applies them."""

import json
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from psfprep.errors import BadData
from psfprep.files.atomic import Transaction
from psfprep.files.formats.operator import opened_archive, read_track, track_entries
from psfprep.files.nifti import Image
from psfprep.files.text import reading
from psfprep.model.dynamics import Dynamics, Tracked
from psfprep.model.predictions import Predicted, Predictions
from psfprep.model.recipe import Version
from psfprep.model.records import from_json, to_json
from psfprep.numerics.arrays import Array, Shape

FORMAT = "psfprep-changes"
REMEDY = "Give the changes_file that EstimateMotion made for this run."


def _add(archive: zipfile.ZipFile, name: str, values: Array) -> None:
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        np.lib.format.write_array(member, np.asanyarray(values), allow_pickle=False)


def save_changes(files: Transaction, path: Path, found: Tracked) -> None:
    """Predicted volumes are written one at a time."""
    about, arrays = track_entries(found.track)
    description = {
        "format": FORMAT,
        "version": max(Version),
        **about,
        "dynamics": to_json(found.dynamics),
        "warnings": found.warnings,
        "left_out": found.left_out,
    }
    with zipfile.ZipFile(files.stage(path), "w") as archive:
        if predictions := found.predictions:
            replaced = {}
            for index, read in predictions.volumes.items():
                replaced[index], values, whole = read()
                for name, each in (("slices", values), ("whole", whole)):
                    if each is not None:
                        _add(archive, f"{name}{index}", each)
            description |= {"slice_axis": predictions.axis, "predicted": replaced}
        for name, each in (arrays | {"description": np.array(json.dumps(description))}).items():
            _add(archive, name, each)


def _predicted(path: Path, index: int, slices: tuple[int, ...]) -> Predicted:
    with reading(path), np.load(path) as archive:
        return Predicted(slices, archive.get(f"slices{index}"), archive.get(f"whole{index}"))


def _predictions(path: Path, description: dict[str, Any], shapes: dict[str, Shape], grid: Shape) -> Predictions:
    axis = range(3).index(description["slice_axis"])
    volumes = {}
    for index, listed in description["predicted"].items():
        slices = tuple(range(grid[axis]).index(number) for number in listed)
        of_slices = (*grid[:axis], len(slices), *grid[axis + 1 :])
        if shapes.get(f"slices{index}", of_slices) != of_slices or shapes.get(f"whole{index}", grid) != grid:
            raise ValueError("its predictions are for another grid")
        volumes[int(index)] = partial(_predicted, path, int(index), slices)
    return Predictions(axis, volumes)


def read_changes(path: Path, run: Image) -> Tracked:
    with opened_archive(path, FORMAT, "a file of psfprep's changes of field", REMEDY) as (description, archive, shapes):
        found = Tracked(
            read_track(description, archive, run.shape),
            description["dynamics"] and from_json(Dynamics, description["dynamics"]),
            tuple(description["warnings"]),
            _predictions(path, description, shapes, run.shape) if "predicted" in description else None,
            dict(description["left_out"]),
        )
    if len(found.track.poses) != run.count:
        raise BadData(f"it does not give a field for each of {run.count} volumes", REMEDY, path)
    return found
