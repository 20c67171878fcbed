"""The table of a run's head motion."""

import csv
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from psfprep.errors import BadData
from psfprep.files.atomic import Transaction
from psfprep.files.nifti import Image
from psfprep.files.text import read_text
from psfprep.model.track import Track
from psfprep.numerics.arrays import Array
from psfprep.numerics.geometry import grid_centre

TRANSLATIONS = ("trans_x", "trans_y", "trans_z")
ROTATIONS = ("rot_x", "rot_y", "rot_z")
DISPLACEMENT, MEASURED = "framewise_displacement", "motion_estimated"
MOVE = (
    "The head's move from the first volume with signal, in RAS; "
    "rotations about x, then y, then z, through the grid's centre"
)
CHANGE = "the field's change from the static field, over the object"


class Column(NamedTuple):
    name: str
    values: Array  # (T,); NaN is not known
    description: str
    units: str | None = None
    form: str = ".8g"


def motion_columns(track: Track, run: Image, trends: Array | None = None) -> list[Column]:
    """`trends` (T, 4) are those of each volume's change of field."""
    centre = grid_centre(run.shape, run.affine)
    parameters = zip(TRANSLATIONS + ROTATIONS, track.parameters(centre).T, strict=True)
    steps = np.append(np.nan, track.framewise_displacement(centre))
    columns = [
        *(Column(name, values, MOVE, "mm" if name in TRANSLATIONS else "rad", ".8f") for name, values in parameters),
        Column(DISPLACEMENT, steps, "Power et al. (2012)", "mm", ".6f"),
        Column(MEASURED, track.measured, "1 if measured in this volume, 0 if interpolated from others"),
    ]
    if trends is None:
        return columns
    columns.append(Column("field_mean", trends[:, 0], f"The mean of {CHANGE}", "Hz", ".6f"))
    for axis, values in zip("xyz", trends.T[1:], strict=True):
        about = f"The gradient along {axis} (RAS) of {CHANGE}"
        columns.append(Column(f"field_gradient_{axis}", values, about, "Hz/mm", ".6f"))
    return columns


def write_table(files: Transaction, path: Path, columns: list[Column]) -> None:
    """With its sidecar."""
    cells = (
        [each.name, *("n/a" if math.isnan(value) else format(value, each.form) for value in each.values.tolist())]
        for each in columns
    )
    files.text(path, "".join("\t".join(row) + "\n" for row in zip(*cells, strict=True)))
    about = {
        each.name: {"Description": each.description} | ({"Units": each.units} if each.units else {}) for each in columns
    }
    files.json(path.with_suffix(".json"), about)


def read_motion(path: Path, run: Image) -> Track:
    """Only psfprep's own tables: other tools use the same column names for other conventions."""
    remedy = "Give the table that EstimateMotion made for this run."
    try:
        rows = list(csv.DictReader(read_text(path).splitlines(), delimiter="\t"))
        table = np.array([[float(row[name]) for name in (*TRANSLATIONS, *ROTATIONS, MEASURED)] for row in rows])
    except (csv.Error, KeyError, TypeError, ValueError) as error:
        raise BadData(f"not a table of psfprep's motion ({error})", remedy, path) from error
    if len(table) != run.count or not np.isfinite(table).all():
        raise BadData(f"it does not give a pose for each of {run.count} volumes", remedy, path)
    return Track.from_parameters(table[:, :-1], table[:, -1] > 0, grid_centre(run.shape, run.affine))
