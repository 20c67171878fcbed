"""From a run and its field to each volume's pose, and with --dynamic its change of field."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from psfprep.derivatives.aligned import AlignedRun
from psfprep.derivatives.motion import TrackFiles, motion_columns, write_table
from psfprep.errors import BadData
from psfprep.files.atomic import transaction
from psfprep.files.formats.changes import save_changes
from psfprep.files.series import Raw, Series
from psfprep.files.volumes import Opened
from psfprep.model.content import Role
from psfprep.model.dynamics import Dynamics, Tracked
from psfprep.model.evidence import Step
from psfprep.model.track import Track
from psfprep.motion.motion import track
from psfprep.numerics.arrays import Array
from psfprep.options import TrackOptions
from psfprep.registration.tracker import Tracker
from psfprep.runtime.progress import counted
from psfprep.stages.motion.eddy import with_eddy_currents, with_rigid_poses
from psfprep.stages.motion.phase import from_phase
from psfprep.stages.motion.trial import objection_to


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
    measure = with_eddy_currents if options.dynamic == "eddy" else with_rigid_poses
    found = measure(runs, own, aligned.distortion.field, options, folder, threads)
    return replace(found, dynamics=found.dynamics and others.noted_in(found.dynamics))


def _fitted(aligned: AlignedRun, options: TrackOptions, others: Others, folder: Path, threads: int) -> Tracked:
    first, field = aligned.first, aligned.distortion.field
    if options.dynamic == "phase":
        return from_phase(first, aligned.opened_echoes()[1:], field, threads)
    if options.dynamic == "eddy" or Role.WEIGHTED in first.volumes.roles:
        return _with_eddy_currents(aligned, options, others, folder, threads)
    return _rigid(first, field, threads)


def _on_trial(aligned: AlignedRun, options: TrackOptions, others: Others, folder: Path, threads: int) -> Tracked:
    """Fit an optional step, and mark it as left out if it does not help, or if the data do not suit it."""
    try:
        found = _fitted(aligned, options, others, folder, threads)
        objection = objection_to(found, aligned, threads)
    except BadData as error:
        count = aligned.first.reader.image.count
        found, objection = Tracked(replace(Track.still(count), measured=np.zeros(count, bool))), error.cause
    step = Step.MOTION if options.dynamic == "none" else options.dynamic
    return replace(found, left_out={step: objection}) if objection else found


def _tracked(
    aligned: AlignedRun, options: TrackOptions, optional: Collection[str], others: Others, folder: Path, threads: int
) -> Tracked:
    """Return the fullest of these that helps: a pose and a field for each volume, a pose alone, or nothing."""
    fullest = "motion" if options.dynamic == "none" else "dynamic"
    found = (_on_trial if fullest in optional else _fitted)(aligned, options, others, folder, threads)
    if fullest == "motion" or not found.left_out:
        return found
    if options.motion == "none":  # the poses then serve only the confounds
        return Tracked(replace(found.track, changes=None), left_out=found.left_out)
    # Poses that were solved together with a field are not right without it.
    rigid = _tracked(aligned, replace(options, dynamic="none"), optional, others, folder, threads)
    return replace(rigid, left_out=rigid.left_out | found.left_out)


def estimate_motion(
    aligned: AlignedRun,
    options: TrackOptions,
    others: Others,
    folder: Path,
    threads: int,
    optional: Collection[str] = (),
) -> TrackFiles:
    """Find each volume's pose from the first echo, with the kind of field that `options` name. Writes into `folder`.

    `optional` may name "motion" and "dynamic". Such a step is marked as left out if it does not help.
    """
    found, name = _tracked(aligned, options, optional, others, folder, threads), aligned.run.name
    table = folder / f"{name}_desc-motion_timeseries.tsv"
    changes = folder / f"{name}_desc-dynamic_changes.npz" if found.dynamics or found.left_out else None
    with transaction(folder) as files:
        write_table(files, table, motion_columns(found.track, aligned.first.reader.image))
        if changes:
            save_changes(files, changes, found)
    return TrackFiles(table, changes)
