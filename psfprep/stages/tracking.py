"""From a run and its field to each volume's pose, and with --dynamic its change of field."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from psfprep.dataset.dynamic import choose_dynamic
from psfprep.dataset.runs import RunInput
from psfprep.derivatives.examples import reopen
from psfprep.derivatives.motion import motion_columns, write_table
from psfprep.files.atomic import transaction
from psfprep.files.formats.changes import save_changes
from psfprep.files.headers import Headers
from psfprep.files.series import Raw, Series
from psfprep.files.volumes import Opened
from psfprep.model.dynamics import Tracked
from psfprep.numerics.arrays import Array
from psfprep.register.tracker import Tracker
from psfprep.stages.aligning import read_aligned
from psfprep.stages.eddy_tracking import with_eddy_currents
from psfprep.stages.phase_tracking import from_phase
from psfprep.track.motion import track


class TrackFiles(NamedTuple):
    table: Path
    changes: Path | None  # with the poses too, which were solved along with them


def _rigid(run: Opened, field: Array, threads: int) -> Tracked:
    def head_in(item: tuple[int, Raw]) -> Array | None:
        return run.head_in(*item)

    tracker = Tracker(run.example, field, run.slice_axis)
    return Tracked(track(tracker, enumerate(run.reader.raw_volumes()), head_in, threads))


def track_run(
    run: RunInput,
    fieldmap_path: Path,
    folder: Path,
    dynamic: str = "none",
    other_polarity: Series | None = None,
    threads: int = 1,
) -> TrackFiles:
    """Into `folder`. Poses come from the first echo."""
    fieldmap, _ = read_aligned(run, fieldmap_path, folder)
    field = fieldmap.distortion.field
    echoes = run.checked(fieldmap.origin, [])
    first = reopen(echoes[0], fieldmap_path)
    kind = choose_dynamic(echoes, dynamic, Headers()).kind
    if kind == "phase":
        found = from_phase(first, [reopen(echo, fieldmap_path) for echo in echoes[1:]], field, threads)
    elif kind == "eddy":
        others = replace(run, echoes=[other_polarity]).checked(fieldmap.origin, []) if other_polarity else []
        found = with_eddy_currents([first, *map(Opened.of, others)], field, threads)
    else:
        found = _rigid(first, field, threads)
    table = folder / f"{run.name}_desc-motion_timeseries.tsv"
    changes = folder / f"{run.name}_desc-dynamic_changes.npz" if found.dynamics else None
    with transaction(folder) as files:
        write_table(files, table, motion_columns(found.track, first.reader.image))
        if changes:
            save_changes(files, changes, found)
    return TrackFiles(table, changes)
