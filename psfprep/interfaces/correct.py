"""The interfaces that bring a field to a run, and correct the run with it."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, File, InputMultiObject, TraitedSpec, traits

from psfprep.dataset.groups import acquisition_name
from psfprep.dataset.runs import RunInput
from psfprep.derivatives.names import Destination, Names
from psfprep.derivatives.runs import RunFiles
from psfprep.derivatives.witnesses import WitnessNote, read_note
from psfprep.errors import UsageError
from psfprep.files.group import echoes_of
from psfprep.files.series import Series
from psfprep.files.source import stem_of
from psfprep.interfaces.base import Stage
from psfprep.interfaces.estimate import FieldmapStage
from psfprep.interfaces.specs import GradientInputs, StageInputs, image, images, option_inputs
from psfprep.options import SPACES, SPACES_HELP, AlignOptions, TrackOptions, UnwarpOptions
from psfprep.stages.aligning import align_fieldmap
from psfprep.stages.comparing import Checks
from psfprep.stages.correcting import Tracking, correct_run
from psfprep.stages.tracking import Others, track_run

AlignOptionInputs: Any = option_inputs(AlignOptions)
TrackOptionInputs: Any = option_inputs(TrackOptions)
UnwarpOptionInputs: Any = option_inputs(UnwarpOptions)
ALIGNED = "a field in Hz: AlignFieldmap's for this run, or else any, which is placed by its header"


class RunInputs(GradientInputs):
    in_file = image("the EPI run, 3D or 4D; or its real part, named part-real", mandatory=True)
    phase = image("its phase; or the imaginary part")
    later_echoes = images("the run's other echoes with their parts, told apart by echo- and part- in their names")
    name = traits.Str(hash_files=False, desc="the run's name in the outputs; by default from in_file's")

    def series(self, port: str) -> Series | None:
        return next(iter(echoes_of(self.sources(port))), None)

    def run_input(self, **from_plan: Any) -> RunInput:
        first = Series((*self.sources("in_file"), *self.sources("phase")))
        source = first.source
        if source.part in ("phase", "imag") or (first.cartesian and not first.is_complex):
            remedy = "Give the magnitude or the real part as in_file, and the other part as phase."
            raise UsageError(f"part-{source.part} cannot be corrected alone", remedy, source.path)
        name = acquisition_name(source) if "sub" in source.entities else stem_of(source.path.name)
        echoes = (first, *echoes_of(self.sources("later_echoes")))
        return RunInput(
            self.value("name") or name, echoes, self.raw, gradient_file=self.path("gradient_file"), **from_plan
        )


class WitnessInputs(StageInputs):
    witnesses = InputMultiObject(
        File(exists=True), desc="what to check the run against: from PrepareAnatomy, or an Estimate with `as_witness`"
    )

    def notes(self) -> list[WitnessNote]:
        return [read_note(Path(name)) for name in self.value("witnesses") or ()]


class AlignInputs(RunInputs, WitnessInputs, AlignOptionInputs):
    fieldmap = image("a field in Hz, from an Estimate interface or another tool", mandatory=True)
    magnitude = image("the field map's undistorted image; by default the one that its sidecar names")
    opposite = images("a scan of the other polarity, which Unwarp checks the run against; it is surveyed here")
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
        opposite, stand_in = map(given.series, ("opposite", "stand_in"))
        options = given.options(AlignOptions)
        fieldmap = given.path("fieldmap")
        magnitude = given.path("magnitude")
        run = given.run_input()
        files = align_fieldmap(
            run, fieldmap, options, folder, magnitude, opposite, stand_in, given.notes(), given.num_threads
        )
        return self.set_fieldmap(files)


class SeriesInputs(RunInputs):
    fieldmap = image(ALIGNED, mandatory=True)
    other_polarity = images("with `dynamic`: the same DWI in the other polarity, to fit eddy currents to both")
    other_runs = images("further DWIs of its scheme, one file each. If it has no b = 0, its stand_in is among them")

    def others(self) -> Others:
        return Others(self.series("other_polarity"), [Series((each,)) for each in self.sources("other_runs")])


class MotionInputs(SeriesInputs, TrackOptionInputs):
    pass


class MotionOutputs(TraitedSpec):
    motion_file = File(exists=True, desc="a table with each volume's pose")
    changes_file = File(exists=True, desc="with `dynamic`, if the run allows it: each volume's field, and predictions")


class EstimateMotion(Stage):
    """The head's pose in each volume of a run, allowing for the distortion; with `dynamic`, its field too.

    >>> found = EstimateMotion(in_file="bold.nii.gz", fieldmap="fieldmap.nii.gz").run()
    """

    input_spec = MotionInputs
    output_spec = MotionOutputs

    def compute(self, folder: Path) -> list[Path]:
        given = self.inputs
        run = given.run_input()
        options = given.options(TrackOptions)
        files = track_run(run, given.path("fieldmap"), folder, options, given.others(), given.num_threads)
        self.set_outputs(motion_file=files.table, changes_file=files.changes)
        return [path for path in files if path]


class DerivativeInputs(StageInputs):
    output_dir = Directory(desc="a BIDS derivative folder to write into, in place of the node's own")
    command = traits.Str(nohash=True, desc="the command line, for provenance")

    def destination(self, folder: Path) -> Destination:
        output = self.path("output_dir")
        return Destination(Names(output or folder, flat=output is None), self.value("command") or "")


class CorrectionInputs(DerivativeInputs):
    parameters = traits.Dict(traits.Str, hash_files=False, desc="the earlier steps' options, for provenance")


class CorrectionOutputs(TraitedSpec):
    out_file = File(exists=True, desc="the corrected image; of a run with several files, the first")
    out_phase = File(exists=True, desc="its phase in radians, or its imaginary part")
    out_files = traits.List(File(exists=True), desc="every corrected echo and part")
    quality = File(exists=True, desc="JSON with the figures, warnings, Flags and Verdict: read it")
    written = traits.List(File(exists=True), desc="all the files written")


class Correction(Stage):
    def set_run(self, files: RunFiles) -> list[Path]:
        first, *other_parts = files.images[0]
        self.set_outputs(
            out_file=first,
            out_phase=next(iter(other_parts), None),
            out_files=[path for parts in files.images for path in parts],
            quality=files.record,
            operator=files.operator,
            written=files.written,
            **files.further,
        )
        return files.written


class UnwarpInputs(SeriesInputs, CorrectionInputs, WitnessInputs, UnwarpOptionInputs):
    output_spaces = InputMultiObject(traits.Enum(*SPACES), desc=f"{SPACES_HELP}; it needs a T1w among the `witnesses`")
    motion_file = File(exists=True, desc="EstimateMotion's table; without it, `motion` estimates one")
    changes_file = File(exists=True, desc="EstimateMotion's changes of field; without it, `dynamic` estimates them")
    opposite = images("a scan of the other polarity that is no part of the reference, to check the run against")
    stand_in = images("the one that AlignFieldmap was given; it is checked in the run's place")
    partner = images("if the run is one of the pair: the other, so that their agreement is that of the written files")
    reference_name = traits.Str(hash_files=False, desc="the name of the reference that a plan chose")
    why = traits.Str(hash_files=False, desc="why it did; recorded if `fieldmap` is that reference's")
    warnings = traits.List(traits.Str, hash_files=False, desc="warnings to record with the run's own")


class UnwarpOutputs(CorrectionOutputs):
    operator = File(exists=True, desc="repeats the first echo's correction, with `psfprep-tools apply`")
    out_reference = File(exists=True, desc="the corrected volume that stands for the run")
    out_mask = File(exists=True, desc="the brain in it")
    to_t1w = File(exists=True, desc="the ITK transform to a T1w among the `witnesses`, if it is the same head")
    t1w_files = traits.List(File(exists=True), desc="with `output_spaces`: every echo and part in that T1w's space")


class Unwarp(Correction):
    """A run corrected with a field, by any of psfprep's methods.

    The run's sidecar gives `PhaseEncodingDirection` and the readout time. The series is streamed, and its shift map,
    displacement field, operator and quality figures are written beside it.

    >>> found = Unwarp(in_file="bold.nii.gz", fieldmap="fieldmap.nii.gz", interpolation="sinc").run()
    """

    input_spec = UnwarpInputs
    output_spec = UnwarpOutputs

    def compute(self, folder: Path) -> list[Path]:
        given = self.inputs
        run = given.run_input(
            reference=given.value("reference_name") or "",
            why=given.value("why") or "",
            warnings=given.value("warnings") or (),
            planned=given.value("parameters") or {},
            spaces=given.value("output_spaces") or (),
        )
        options = given.options(UnwarpOptions)
        destination = given.destination(folder)
        tracking = Tracking(given.path("motion_file"), given.path("changes_file"), given.others())
        checks = Checks(given.notes(), *map(given.series, ("opposite", "stand_in", "partner")))
        return self.set_run(
            correct_run(run, given.path("fieldmap"), options, destination, folder, tracking, given.num_threads, checks)
        )
