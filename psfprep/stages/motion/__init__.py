"""From a run and its field to each volume's pose, and with --dynamic its change of field."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from psfprep.derivatives.aligned import AlignedRun
from psfprep.derivatives.motion import TrackFiles, motion_columns, write_table
from psfprep.files.atomic import transaction
from psfprep.files.formats.changes import save_changes
from psfprep.files.series import Raw, Series
from psfprep.files.volumes import Opened
from psfprep.model.dynamics import Dynamics, Tracked
from psfprep.motion.motion import track
from psfprep.numerics.arrays import Array
from psfprep.options import TrackOptions
from psfprep.registration.tracker import Tracker
from psfprep.runtime.progress import counted
from psfprep.stages.motion.eddy import with_eddy_currents
from psfprep.stages.motion.phase import from_phase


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

    @property
    def listed(self) -> list[Series]:
        return [*self.runs, *filter(None, [self.polarity])]

    def noted_in(self, dynamics: Dynamics) -> Dynamics:
        polarity = self.polarity.source.uri if self.polarity else None
        return replace(
            dynamics, other_polarity=polarity, other_runs=tuple(each.source.uri for each in self.runs) or None
        )


def _with_eddy_currents(
    aligned: AlignedRun, options: TrackOptions, others: Others, folder: Path, threads: int
) -> Tracked:
    runs = [aligned.first, *map(aligned.open, others.listed)]
    # A run with no b = 0 is brought to the pose of the one that the field was aligned to in its place.
    runs.sort(key=lambda each: each.series.source.uri != aligned.figures.stand_in)
    own = next(number for number, each in enumerate(runs) if each is aligned.first)
    found = with_eddy_currents(runs, own, aligned.distortion.field, options, folder, threads)
    return replace(found, dynamics=found.dynamics and others.noted_in(found.dynamics))


def estimate_motion(
    aligned: AlignedRun, options: TrackOptions, others: Others, folder: Path, threads: int
) -> TrackFiles:
    """Find each volume's pose from the first echo, with the kind of field that `options` name. Writes into `folder`."""
    first, field, name = aligned.first, aligned.distortion.field, aligned.run.name
    if options.dynamic == "phase":
        found = from_phase(first, aligned.opened_echoes()[1:], field, threads)
    elif options.dynamic == "eddy":
        found = _with_eddy_currents(aligned, options, others, folder, threads)
    else:
        found = _rigid(first, field, threads)
    table = folder / f"{name}_desc-motion_timeseries.tsv"
    changes = folder / f"{name}_desc-dynamic_changes.npz" if found.dynamics else None
    with transaction(folder) as files:
        write_table(files, table, motion_columns(found.track, first.reader.image))
        if changes:
            save_changes(files, changes, found)
    return TrackFiles(table, changes)
