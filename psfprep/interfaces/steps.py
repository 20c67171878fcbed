"""One interface for each stage of a run's correction, in the order in which they run."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from psfprep.dataset.dynamic import choose_dynamic
from psfprep.derivatives.unpublished import Assessed, Resampled
from psfprep.errors import UsageError
from psfprep.files.atomic import Pending, discarded_on_failure
from psfprep.files.headers import Headers
from psfprep.files.notes import Registered, read_note, write_note
from psfprep.interfaces.base import Stage
from psfprep.interfaces.estimate import FieldmapStage
from psfprep.interfaces.run_specs import (
    AlignedInputs,
    CheckInputs,
    Correction,
    PublishingInputs,
    ResamplingInputs,
    RunInputs,
    RunOutputs,
    SeriesInputs,
    StandInInputs,
    WitnessInputs,
)
from psfprep.interfaces.specs import StageInputs, image, images, option_inputs
from psfprep.options import AlignOptions, TrackOptions
from psfprep.stages.align import align
from psfprep.stages.assess import assess
from psfprep.stages.motion import estimate_motion
from psfprep.stages.publish import publish_run
from psfprep.stages.register import register
from psfprep.stages.resample import resample

AlignOptionInputs: Any = option_inputs(AlignOptions)
TrackOptionInputs: Any = option_inputs(TrackOptions)


class AlignInputs(RunInputs, WitnessInputs, AlignOptionInputs):
    fieldmap = image("a field in Hz, from an Estimate interface or another tool", mandatory=True)
    magnitude = image("the field map's undistorted image; by default the one that its sidecar names")
    opposite = images("a scan of the other polarity, which the run is later checked against; it is surveyed here")
    stand_in = images("a scan to align in the place of a run with too little signal, such as a perfusion image's M0")


class AlignFieldmap(FieldmapStage):
    """A field map moved to fit a run, on the run's grid.

    The pose is found by mutual information between `magnitude` and the run. With no magnitude the headers are kept.
    With `refine`, the field is then adjusted to the run: against `magnitude`, or else an anatomy among the `witnesses`.

    >>> found = AlignFieldmap(in_file="bold.nii.gz", fieldmap="fieldmap.nii.gz", magnitude="magnitude.nii.gz").run()
    """

    input_spec = AlignInputs

    def compute(self, folder: Path) -> list[Path]:
        given = self.inputs
        files = align(
            given.run_input(),
            given.path("fieldmap"),
            given.options(AlignOptions),
            folder,
            magnitude=given.path("magnitude"),
            opposite=given.series("opposite"),
            stand_in=given.series("stand_in"),
            witnesses=given.notes(),
            threads=given.num_threads,
        )
        return self.set_fieldmap(files)


class MotionInputs(SeriesInputs, TrackOptionInputs):
    optional = traits.List(traits.Enum("motion", "dynamic"), desc="the steps that are left out if they do not help")


class MotionOutputs(TraitedSpec):
    motion_file = File(exists=True, desc="a table with each volume's pose")
    changes_file = File(exists=True, desc="with `dynamic` or `optional`: each volume's field, and what is left out")


class EstimateMotion(Stage):
    """The head's pose in each volume of a run, allowing for the distortion; with `dynamic`, its field too.

    >>> found = EstimateMotion(in_file="bold.nii.gz", fieldmap="fieldmap.nii.gz").run()
    """

    input_spec = MotionInputs
    output_spec = MotionOutputs

    def compute(self, folder: Path) -> list[Path]:
        given = self.inputs
        aligned, others, options = given.aligned(folder), given.others(), given.options(TrackOptions)
        dynamic = choose_dynamic(aligned.echoes, options, Headers(), [aligned.timed(each) for each in others.listed])
        options, optional = replace(options, dynamic=dynamic.kind), given.value("optional") or ()
        files = estimate_motion(aligned, options, others, folder, given.num_threads, optional)
        self.set_outputs(motion_file=files.table, changes_file=files.changes)
        return [path for path in files if path]


class RegisterInputs(AlignedInputs, WitnessInputs, StandInInputs):
    pass


class RegisterOutputs(TraitedSpec):
    registered = File(exists=True, desc="each anatomy's pose in the run, and whether it shows the same head")


class RegisterAnatomy(Stage):
    """The rigid transform from each anatomy among the `witnesses` to a run, for ResampleRun and AssessRun.

    >>> from psfprep.interfaces import PrepareAnatomy
    >>> witness = PrepareAnatomy(in_file="T1w.nii.gz").run().outputs.witness
    >>> found = RegisterAnatomy(in_file="bold.nii.gz", fieldmap="fieldmap.nii.gz", witnesses=witness).run()
    """

    input_spec = RegisterInputs
    output_spec = RegisterOutputs

    def compute(self, folder: Path) -> list[Path]:
        given = self.inputs
        aligned = given.aligned(folder)
        registered = register(aligned, given.notes(), given.series("stand_in"), given.num_threads)
        self.set_outputs(registered=(note := write_note(registered, folder / f"{aligned.run.name}_registered.json")))
        return [note]


class RegisteredInputs(StageInputs):
    registered = File(exists=True, desc="RegisterAnatomy's for this run")

    def registration(self) -> Registered:
        return read_note(Registered, path) if (path := self.path("registered")) else Registered()


class ResampleInputs(ResamplingInputs, RegisteredInputs):
    pass


class ResampleOutputs(TraitedSpec):
    resampled = File(exists=True, desc="a list of the run's files, for AssessRun and PublishRun")


class ResampleRun(Stage):
    """A run corrected with its field and its motion, in every space. Its files stay hidden until PublishRun.

    >>> found = ResampleRun(in_file="bold.nii.gz", fieldmap="fieldmap.nii.gz").run()
    """

    input_spec = ResampleInputs
    output_spec = ResampleOutputs

    def compute(self, folder: Path) -> list[Path | Pending]:
        given = self.inputs
        aligned, options = given.settled(folder)
        motion, names = given.motion_files(), given.output(folder).names
        if options.by_volume and not motion:
            raise UsageError(
                "motion or dynamic is set, but not estimated", "Give EstimateMotion's files.", given.in_file
            )
        resampled = resample(
            aligned, motion, given.registration(), options, names, folder, given.fitted_with(options), given.num_threads
        )
        with discarded_on_failure(resampled.pending):
            self.set_outputs(resampled=(note := write_note(resampled, folder / f"{aligned.run.name}_resampled.json")))
        return [note, *resampled.pending, *filter(None, [resampled.sample])]


class ResampledInputs(StageInputs):
    resampled = File(exists=True, mandatory=True, desc="ResampleRun's for this run")

    def resampling(self) -> Resampled:
        return read_note(Resampled, Path(self.resampled))


class AssessInputs(AlignedInputs, RegisteredInputs, ResampledInputs, CheckInputs):
    pass


class AssessOutputs(TraitedSpec):
    assessed = File(exists=True, desc="the run's evidence, flags and verdict, for PublishRun")


class AssessRun(Stage):
    """The verdict on a resampled run: from the anatomy that is `registered`, and all else that is independent of it.

    >>> run = {"in_file": "bold.nii.gz", "fieldmap": "fieldmap.nii.gz"}
    >>> found = AssessRun(**run, resampled=ResampleRun(**run).run().outputs.resampled).run()
    """

    input_spec = AssessInputs
    output_spec = AssessOutputs

    def compute(self, folder: Path) -> list[Path]:
        given = self.inputs
        resampled = given.resampling()
        scans = {port: given.series(port) for port in ("stand_in", "opposite", "partner")}
        with discarded_on_failure(resampled.pending):
            aligned, registered, threads = given.aligned(folder), given.registration(), given.num_threads
            assessed = assess(aligned, registered, resampled, folder, witnesses=given.notes(), threads=threads, **scans)
            self.set_outputs(assessed=(note := write_note(assessed, folder / f"{aligned.run.name}_assessed.json")))
        return [note, *filter(None, [assessed.misalignment])]


class PublishRunInputs(ResampledInputs, PublishingInputs):
    in_file = image("the run's first file", mandatory=True)
    assessed = File(exists=True, mandatory=True, desc="AssessRun's for this run")
    strict = traits.Bool(False, usedefault=True, desc="write a flagged run as desc-flagged, as the app does by default")


class PublishRun(Correction):
    """A run's files under their final names, with its verdict. They appear in the folder that ResampleRun wrote into.

    >>> run = {"in_file": "bold.nii.gz", "fieldmap": "fieldmap.nii.gz"}
    >>> resampled = ResampleRun(**run).run().outputs.resampled
    >>> assessed = AssessRun(**run, resampled=resampled).run().outputs.assessed
    >>> found = PublishRun(in_file="bold.nii.gz", resampled=resampled, assessed=assessed).run()
    """

    input_spec = PublishRunInputs
    output_spec = RunOutputs

    def compute(self, folder: Path) -> list[Path]:
        given = self.inputs
        resampled, assessed = given.resampling(), read_note(Assessed, Path(given.assessed))
        output = given.writer(resampled.names)
        with discarded_on_failure(resampled.pending):
            source = given.sources("in_file")[0]
            return self.set_published(publish_run(source, resampled, assessed, output, given.strict))
