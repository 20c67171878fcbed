"""The table of a run's head motion, and what else the later stages get of it."""

import csv
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from psfprep.errors import BadData, UsageError
from psfprep.files.atomic import Transaction, transaction
from psfprep.files.formats.changes import read_changes
from psfprep.files.nifti import Image
from psfprep.files.text import read_text
from psfprep.model.dynamics import Tracked
from psfprep.model.recipe import Recipe
from psfprep.model.track import Track
from psfprep.motion.sample import Sample
from psfprep.numerics.arrays import Array
from psfprep.numerics.geometry import grid_centre
from psfprep.options import TrackOptions

TRANSLATIONS = ("trans_x", "trans_y", "trans_z")
ROTATIONS = ("rot_x", "rot_y", "rot_z")
DISPLACEMENT, MEASURED = "framewise_displacement", "motion_estimated"
MOVE = (
    "The head's move from the first volume with signal, in RAS; "
    "rotations about x, then y, then z, through the grid's centre. The desc-confounds table has fMRIPrep's convention"
)
STEP = "Power et al. (2012), from this table's columns. That of desc-confounds has other axes and another centre"
CHANGE = "the field's change from the static field, over the object"


class TrackFiles(NamedTuple):
    """What the stage `motion` has written. The later stages need one of the two."""

    table: Path | None
    changes: Path | None  # with the poses too, which were solved along with them; and what is to be left out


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
        Column(DISPLACEMENT, steps, STEP, "mm", ".6f"),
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


def read_tracked(files: TrackFiles, run: Image, options: TrackOptions) -> Tracked:
    """Return each volume's pose and change of field. Refuses files that were made with other `options`."""
    table, changes = files
    if table and not options.by_volume:
        raise UsageError("a table of motion is given, but no motion is asked for", "Set motion.", table)
    if not changes:
        if options.dynamic != "none" or not table:
            remedy = "Give the changes_file of EstimateMotion with dynamic set, or neither file."
            raise UsageError("poses and changes of the field are estimated together", remedy, table)
        return Tracked(read_motion(table, run))
    found = read_changes(changes, run)
    if found.dynamics and options.dynamic == "none":
        raise UsageError("changes of the field are given, but none are asked for", "Set dynamic.", changes)
    if found.dynamics and found.dynamics.kind == "eddy":
        done = bool(found.track.slices), bool(found.dynamics.dropouts_replaced)
        if done != (options.motion == "slices", options.replace_dropouts):
            remedy = "Give EstimateMotion the same motion and replace_dropouts."
            raise UsageError("it was estimated with other options", remedy, changes)
    return found


def save_sample(sample: Sample, path: Path) -> Path:
    indices = sorted(sample.volumes)
    with transaction(path) as files, files.stage(path).open("wb") as stream:
        weights, volumes = [sample.weights[index] for index in indices], [sample.volumes[index] for index in indices]
        np.savez(stream, indices=indices, weights=weights, volumes=volumes)
    return path


def load_sample(path: Path, recipe: Recipe) -> Sample:
    sample = Sample(recipe)
    with np.load(path) as saved:
        indices = saved["indices"].tolist()
        sample.weights, sample.volumes = (
            dict(zip(indices, saved[name], strict=True)) for name in ("weights", "volumes")
        )
    return sample
