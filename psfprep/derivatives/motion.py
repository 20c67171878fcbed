"""The table of a run's head motion."""

import csv
from pathlib import Path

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
COLUMNS = {
    **{name: {"Description": MOVE, "Units": "mm"} for name in TRANSLATIONS},
    **{name: {"Description": MOVE, "Units": "rad"} for name in ROTATIONS},
    DISPLACEMENT: {"Description": "Power et al. (2012)", "Units": "mm"},
    MEASURED: {"Description": "1 if measured in this volume, 0 if interpolated from others"},
}
CHANGE = "the field's change from the static field, over the object"
FIELD_COLUMNS = {
    "field_mean": {"Description": f"The mean of {CHANGE}", "Units": "Hz"},
    **{
        f"field_gradient_{axis}": {"Description": f"The gradient along {axis} (RAS) of {CHANGE}", "Units": "Hz/mm"}
        for axis in "xyz"
    },
}


def write_motion(files: Transaction, path: Path, track: Track, run: Image, trends: Array | None = None) -> None:
    """`trends` (T, 4) are those of each volume's change of field."""
    centre = grid_centre(run.shape, run.affine)
    steps = ["n/a", *(f"{step:.6f}" for step in track.framewise_displacement(centre))]
    columns = COLUMNS if trends is None else COLUMNS | FIELD_COLUMNS
    rows = [list(columns)]
    for number, parameters in enumerate(track.parameters(centre)):
        rows.append([*(f"{value:.8f}" for value in parameters), steps[number], str(int(track.measured[number]))])
        rows[-1] += [] if trends is None else [f"{value:.6f}" for value in trends[number]]
    files.text(path, "".join("\t".join(row) + "\n" for row in rows))
    files.json(path.with_suffix(".json"), columns)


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
