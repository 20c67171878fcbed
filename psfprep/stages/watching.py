"""Looking at a run's corrected volumes as they are written: for the checks of each step, and for the confounds."""

from collections.abc import Sequence

from psfprep.derivatives.confounds import Timing, write_confounds
from psfprep.derivatives.motion import motion_columns, write_table
from psfprep.derivatives.names import Names
from psfprep.files.atomic import Transaction
from psfprep.files.source import as_number
from psfprep.files.volumes import Opened, declared_labels, indices_of
from psfprep.model.content import Role
from psfprep.model.dynamics import Dynamics
from psfprep.model.evidence import Step, StepCheck
from psfprep.model.recipe import Recipe
from psfprep.numerics.arrays import Array
from psfprep.quality.series import Sample, how_far_apart
from psfprep.quality.signals import Signals
from psfprep.quality.steps import step_checks

STEADY_SUFFIXES = ("bold", "cbv")  # whose first volumes ought to be like the rest


def unchecked_steps(run: Opened) -> tuple[StepCheck, ...]:
    """Of a run whose volumes all get the static field."""
    steps = [Step.MOTION] * (run.reader.image.count > 1) + [Step.EDDY] * (Role.WEIGHTED in run.volumes.roles)
    return tuple(StepCheck(step=step, reason="it was not corrected") for step in steps)


class SeriesWatch:
    """For a run's `echoes`, whose `recipes` have a track. `mask` is the object."""

    def __init__(self, echoes: Sequence[Opened], recipes: Sequence[Recipe], mask: Array) -> None:
        self.run, self.mask = echoes[0], mask
        track = recipes[0].track
        assert track
        # The poses come from the first echo, so a second has had no part in them.
        self.compared = echoes[:2][-1]
        self.sample = Sample(recipes[:2][-1], track)
        self.signals = Signals(mask, len(track.poses))

    def add(self, echo: Opened, index: int, volume: Array) -> None:
        if echo is self.run:
            self.signals.add(index, volume)
        if echo is self.compared:
            self.sample.add(index, volume)

    def checks(self, dynamics: Dynamics | None, threads: int) -> tuple[StepCheck, ...]:
        run = self.run
        if run.reader.image.count == 1:
            return ()
        roles = run.volumes.roles
        unweighted = indices_of(roles, Role.SIGNAL) if Role.WEIGHTED in roles else ()
        apart = how_far_apart(self.sample, run.slice_axis, unweighted, threads)
        labels = declared_labels(run.series.source, len(roles))
        done = step_checks(apart, self.sample.track, dynamics, labels)
        return (*done, *unchecked_steps(run)[len(done) :])

    def write_tables(self, files: Transaction, names: Names) -> None:
        source, image, track = self.run.series.source, self.run.reader.image, self.sample.track
        in_hertz = track.changes and self.run.series.readout.timed
        motion = motion_columns(track, image, track.field_trends(self.mask, image.affine) if in_hertz else None)
        write_table(files, names.motion(source), motion)
        unsettled = self.signals.unsettled if source.suffix in STEADY_SUFFIXES else 0
        timing = Timing(as_number(source.metadata.get("RepetitionTime")), unsettled)
        write_confounds(files, names.confounds(source), motion, self.signals, timing)
