"""What is kept of a run's corrected volumes as they stream past: its signal over time, and a sample of them."""

from collections.abc import Sequence
from pathlib import Path

from psfprep.derivatives.confounds import Timing, write_confounds
from psfprep.derivatives.motion import motion_columns, save_sample, write_table
from psfprep.derivatives.names import Names
from psfprep.derivatives.signals import Signals
from psfprep.files.atomic import Transaction
from psfprep.files.source import as_number
from psfprep.files.volumes import Opened
from psfprep.model.track import Track
from psfprep.motion.sample import Sample, sampled_echo
from psfprep.numerics.arrays import Array
from psfprep.stages.resample.writing import Echo

STEADY_SUFFIXES = ("bold", "cbv")  # whose first volumes ought to be like the rest


class Gathering:
    """For a run's `echoes`, whose recipes have a track. `mask` (i, j, k) is the brain.

    The tables give the `measured` motion. The recipes' track says what is undone of it, which may be nothing.
    """

    def __init__(self, echoes: Sequence[Echo], mask: Array, measured: Track) -> None:
        self.run, self.mask, self.measured = echoes[0].opened, mask, measured
        self.sampled, recipe = sampled_echo(echoes)
        self.sample = Sample(recipe)
        self.signals = Signals(mask, self.run.reader.image.count)

    def add(self, echo: Opened, index: int, volume: Array) -> None:
        if echo is self.run:
            self.signals.add(index, volume)
        if echo is self.sampled:
            self.sample.add(index, volume)

    def save_sample(self, folder: Path) -> Path:
        return save_sample(self.sample, folder / "sample.npz")

    def write_tables(self, files: Transaction, names: Names) -> None:
        source, image, track = self.run.series.source, self.run.reader.image, self.measured
        in_hertz = track.changes and self.run.series.readout.timed
        motion = motion_columns(track, image, track.field_trends(self.mask, image.affine) if in_hertz else None)
        write_table(files, names.motion(source), motion)
        unsettled = self.signals.unsettled if source.suffix in STEADY_SUFFIXES else 0
        timing = Timing(as_number(source.metadata.get("RepetitionTime")), unsettled)
        write_confounds(files, names.confounds(source), motion, self.signals, timing)
