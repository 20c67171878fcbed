"""From a run and its field to each volume's pose, and with --dynamic its change of field."""

from collections.abc import Sequence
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
from psfprep.files.origin import Origin
from psfprep.files.series import EpiSeries, Raw, Series
from psfprep.files.volumes import Opened
from psfprep.model.dynamics import Dynamics, Tracked
from psfprep.motion.motion import track
from psfprep.numerics.arrays import Array
from psfprep.options import TrackOptions
from psfprep.registration.tracker import Tracker
from psfprep.runtime.progress import counted
from psfprep.stages.aligning import read_aligned
from psfprep.stages.eddy_tracking import with_eddy_currents
from psfprep.stages.phase_tracking import from_phase


class TrackFiles(NamedTuple):
    table: Path
    changes: Path | None  # with the poses too, which were solved along with them


def _rigid(run: Opened, field: Array, threads: int) -> Tracked:
    def head_in(item: tuple[int, Raw]) -> Array | None:
        return run.head_in(*item)

    tracker = Tracker(run.example, field, run.slice_axis)
    volumes = counted(run.reader.raw_volumes(), run.reader.image.count, "volume")
    return Tracked(track(tracker, enumerate(volumes), head_in, threads))


class Others(NamedTuple):
    """The DWIs that a DWI is fitted with."""

    polarity: Series | None = None
    runs: Sequence[Series] = ()

    def checked(self, run: RunInput, reference: Origin) -> list[EpiSeries]:
        listed = (*self.runs, *filter(None, [self.polarity]))
        return [replace(run, echoes=[each]).checked(reference, [])[0] for each in listed]

    def noted_in(self, dynamics: Dynamics) -> Dynamics:
        polarity = self.polarity.source.uri if self.polarity else None
        return replace(
            dynamics, other_polarity=polarity, other_runs=tuple(each.source.uri for each in self.runs) or None
        )


NO_OTHERS = Others()


def track_run(
    run: RunInput, fieldmap_path: Path, folder: Path, options: TrackOptions, others: Others, threads: int = 1
) -> TrackFiles:
    """Into `folder`. Poses come from the first echo."""
    fieldmap, placement = read_aligned(run, fieldmap_path, folder)
    field = fieldmap.distortion.field
    echoes = run.checked(fieldmap.origin, [])
    first = reopen(echoes[0], fieldmap_path)
    helpers = others.checked(run, fieldmap.origin)
    kind = choose_dynamic(echoes, options, Headers(), helpers).kind
    if kind == "phase":
        found = from_phase(first, [reopen(echo, fieldmap_path) for echo in echoes[1:]], field, threads)
    elif kind == "eddy":
        runs = [first, *(reopen(each, fieldmap_path) for each in helpers)]
        # A run with no b = 0 is brought to the pose of the one that the field was aligned to in its place.
        runs.sort(key=lambda each: each.series.source.uri != placement.assessment.stand_in)
        own = next(number for number, each in enumerate(runs) if each is first)
        found = with_eddy_currents(runs, own, field, options, folder, threads)
        found = replace(found, dynamics=found.dynamics and others.noted_in(found.dynamics))
    else:
        found = _rigid(first, field, threads)
    table = folder / f"{run.name}_desc-motion_timeseries.tsv"
    changes = folder / f"{run.name}_desc-dynamic_changes.npz" if found.dynamics else None
    with transaction(folder) as files:
        write_table(files, table, motion_columns(found.track, first.reader.image))
        if changes:
            save_changes(files, changes, found)
    return TrackFiles(table, changes)
