"""What is kept of a run's corrected volumes as they stream past: its signal over time, and a sample of them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from psfprep.derivatives.confounds import Confounds, Timing, write_confounds
from psfprep.derivatives.fsl_motion import fsl_motion
from psfprep.derivatives.motion import motion_columns, save_sample, write_table
from psfprep.derivatives.names import Names
from psfprep.derivatives.outliers import motion_outliers
from psfprep.derivatives.signals import Signals
from psfprep.files.atomic import Transaction
from psfprep.files.source import as_number
from psfprep.files.volumes import Opened
from psfprep.model.dynamics import Dynamics
from psfprep.model.track import Track
from psfprep.motion.sample import Sample, sampled_echo
from psfprep.numerics.arrays import Array
from psfprep.stages.resample.writing import Echo

STEADY_SUFFIXES = ("bold", "cbv")  # whose first volumes ought to be like the rest


class Sampling:
    """Keeps a few of the corrected volumes of a series with these `echoes`, for the checks."""

    def __init__(self, echoes: Sequence[Echo]) -> None:
        self.run, recipe = sampled_echo(echoes)
        roles = self.run.volumes.roles
        still = replace(Track.still(len(roles)), measured=np.array([role.shows_anatomy for role in roles]))
        self.sample = Sample(replace(recipe, track=recipe.track or still))

    def add(self, echo: Opened, index: int, volume: Array) -> None:
        if echo is self.run:
            self.sample.add(index, volume)

    def save(self, folder: Path) -> Path:
        return save_sample(self.sample, folder / "sample.npz")


class Gathering:
    """Gathers the confounds of a run's first `echo`, whose recipe has a track. `mask` (i, j, k) is the brain.

    The tables give the `measured` motion. The recipe's track says what is undone of it, which may be nothing.
    """

    def __init__(self, echo: Echo, mask: Array, measured: Track) -> None:
        (self.run, recipe), self.mask, self.measured = echo, mask, measured
        assert recipe.track
        self.motion = fsl_motion(measured.poses, self.run.example.data, self.run.example.affine)
        moves = None if recipe.track.realign else np.linalg.solve(recipe.affine, recipe.track.poses @ recipe.affine)
        self.signals = Signals(mask, self.run.reader.image.count, moves, recipe.readout.periodic_axis)

    def add(self, echo: Opened, index: int, volume: Array) -> None:
        if echo is self.run:
            self.signals.add(index, volume)

    @property
    def mean_displacement(self) -> float:
        """The mean of the confounds' framewise displacement, in mm."""
        steps = self.motion.displacement
        return round(float(steps.sum() / max(steps.size, 1)), 4)

    def _confounds(self, dynamics: Dynamics | None) -> Confounds:
        source = self.run.series.source
        unsettled = self.signals.unsettled if source.suffix in STEADY_SUFFIXES else 0
        timing = Timing(as_number(source.metadata.get("RepetitionTime")), unsettled)
        dvars, std_dvars = self.signals.dvars()
        outliers = motion_outliers(self.run, self.motion, std_dvars, dynamics)
        return Confounds(self.signals.means, dvars, std_dvars, self.motion, outliers, timing)

    def write_tables(self, files: Transaction, names: Names, dynamics: Dynamics | None) -> None:
        """Write the tables of motion and of confounds. `dynamics` says which of a DWI's volumes have lost slices."""
        source, image, track = self.run.series.source, self.run.reader.image, self.measured
        in_hertz = track.changes and self.run.series.readout.timed
        columns = motion_columns(track, image, track.field_trends(self.mask, image.affine) if in_hertz else None)
        write_table(files, names.motion(source), columns)
        write_confounds(files, names.confounds(source), self._confounds(dynamics), columns)
