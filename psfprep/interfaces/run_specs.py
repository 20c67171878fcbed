"""The inputs and outputs that the interfaces for one run share."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, File, InputMultiObject, TraitedSpec, traits

from psfprep.dataset.runs import RunInput
from psfprep.dataset.steps import without_auto
from psfprep.derivatives.aligned import AlignedRun, read_aligned
from psfprep.derivatives.motion import TrackFiles
from psfprep.derivatives.names import Names
from psfprep.derivatives.unpublished import Published
from psfprep.derivatives.writer import Output
from psfprep.errors import UsageError
from psfprep.files.group import echoes_of
from psfprep.files.notes import WitnessNote, read_note
from psfprep.files.series import Series
from psfprep.files.source import stem_of
from psfprep.interfaces.base import Stage
from psfprep.interfaces.specs import GradientInputs, StageInputs, image, images, option_inputs
from psfprep.methods.base import Situation
from psfprep.options import SPACES, SPACES_HELP, AlignOptions, UnwarpOptions
from psfprep.stages.align import align
from psfprep.stages.motion import Others

UnwarpOptionInputs: Any = option_inputs(UnwarpOptions)
ALIGNED = "a field in Hz: AlignFieldmap's for this run, or else any, which is placed by its header"


def with_field(run: RunInput, fieldmap: Path, folder: Path) -> AlignedRun:
    """Return a run with its field. A map that AlignFieldmap has not brought to this run is placed by its header."""
    if aligned := read_aligned(run, fieldmap):
        return aligned
    return with_field(run, align(run, fieldmap, AlignOptions(coregister="header"), folder).fieldmap, folder)


class RunInputs(GradientInputs):
    in_file = image("the EPI run, 3D or 4D; or its real part, named part-real", mandatory=True)
    phase = image("its phase; or the imaginary part")
    later_echoes = images("the run's other echoes with their parts, told apart by echo- and part- in their names")
    name = traits.Str(hash_files=False, desc="the run's name in the outputs; by default from in_file's")

    def series(self, port: str) -> Series | None:
        return next(iter(echoes_of(self.sources(port))), None)

    def run_input(self) -> RunInput:
        first = Series((*self.sources("in_file"), *self.sources("phase")))
        source = first.source
        if source.part in ("phase", "imag") or (first.cartesian and not first.is_complex):
            remedy = "Give the magnitude or the real part as in_file, and the other part as phase."
            raise UsageError(f"part-{source.part} cannot be corrected alone", remedy, source.path)
        name = source.acquisition if "sub" in source.entities else stem_of(source.path.name)
        echoes = (first, *echoes_of(self.sources("later_echoes")))
        return RunInput(self.value("name") or name, echoes, self.raw, gradient_file=self.path("gradient_file"))


class AlignedInputs(RunInputs):
    fieldmap = image(ALIGNED, mandatory=True)

    def aligned(self, folder: Path) -> AlignedRun:
        return with_field(self.run_input(), Path(self.fieldmap).absolute(), folder)


class SeriesInputs(AlignedInputs):
    other_polarity = images("with `dynamic`: the same DWI in the other polarity, to fit eddy currents to both")
    other_runs = images("further DWIs of its scheme, one file each. If it has no b = 0, its stand_in is among them")

    def others(self) -> Others:
        return Others(self.series("other_polarity"), [Series((each,)) for each in self.sources("other_runs")])


class WitnessInputs(StageInputs):
    witnesses = InputMultiObject(
        File(exists=True), desc="what to check the run against: from PrepareAnatomy, or an Estimate with `as_witness`"
    )

    def notes(self) -> list[WitnessNote]:
        return [read_note(WitnessNote, Path(name)) for name in self.value("witnesses") or ()]


class StandInInputs(StageInputs):
    stand_in = images("the one that AlignFieldmap was given; it is registered and checked in the run's place")


class CheckInputs(WitnessInputs, StandInInputs):
    opposite = images("a scan of the other polarity that is no part of the reference, to check the run against")
    partner = images("if the run is one of the pair: the other, so that their agreement is that of the written files")


class PublishingInputs(StageInputs):
    overwrite = traits.Bool(nohash=True, desc="replace files that psfprep has not written, or that have been edited")
    command = traits.Str(nohash=True, desc="the command line, for provenance")

    def writer(self, names: Names) -> Output:
        return Output(names, self.value("command") or "", bool(self.value("overwrite")))


class DerivativeInputs(PublishingInputs):
    output_dir = Directory(desc="a BIDS derivative folder to write into, in place of the node's own")
    flat = traits.Bool(desc="write straight into output_dir, with no folders for subjects")

    def output(self, folder: Path) -> Output:
        root = self.path("output_dir")
        return self.writer(Names(root or folder, flat=root is None or bool(self.value("flat"))))


class CorrectionInputs(DerivativeInputs):
    parameters = traits.Dict(traits.Str, hash_files=False, desc="the earlier steps' options, for provenance")


class ResamplingInputs(SeriesInputs, CorrectionInputs, UnwarpOptionInputs):
    output_spaces = InputMultiObject(traits.Enum(*SPACES), desc=f"{SPACES_HELP}; it needs a T1w")
    motion_file = File(exists=True, desc="EstimateMotion's table")
    changes_file = File(exists=True, desc="EstimateMotion's changes of field")
    reference_name = traits.Str(hash_files=False, desc="the name of the reference that a plan chose")
    why = traits.Str(hash_files=False, desc="why it did; recorded if `fieldmap` is that reference's")
    warnings = traits.List(traits.Str, hash_files=False, desc="warnings to record with the run's own")
    left_out = traits.Dict(traits.Str, traits.Str, hash_files=False, desc="why a plan left out each step that it did")

    def run_input(self) -> RunInput:
        return replace(
            super().run_input(),
            reference=self.value("reference_name") or "",
            why=self.value("why") or "",
            warnings=self.value("warnings") or (),
            left_out=self.value("left_out") or {},
            planned=self.value("parameters") or {},
            spaces=self.value("output_spaces") or (),
        )

    def settled(self, folder: Path) -> tuple[AlignedRun, UnwarpOptions]:
        """Return the run, and options in which nothing is left to choose."""
        aligned = self.aligned(folder)
        situation = Situation(aligned.echoes, aligned.fieldmap.origin, self.options(UnwarpOptions))
        options, warnings = without_auto(situation, [aligned.timed(each) for each in self.others().listed])
        return replace(aligned, warnings=(*aligned.warnings, *warnings)), options

    def fitted_with(self, options: UnwarpOptions) -> list[Series]:
        return self.others().listed if options.dynamic == "eddy" else []

    def motion_files(self) -> TrackFiles | None:
        files = TrackFiles(self.path("motion_file"), self.path("changes_file"))
        return files if any(files) else None


class CorrectionOutputs(TraitedSpec):
    out_file = File(exists=True, desc="the corrected image; of a run with several files, the first")
    out_phase = File(exists=True, desc="its phase in radians, or its imaginary part")
    out_files = traits.List(File(exists=True), desc="every corrected echo and part")
    quality = File(exists=True, desc="JSON with the figures, warnings, Flags and Verdict: read it")
    written = traits.List(File(exists=True), desc="all the files written")


class RunOutputs(CorrectionOutputs):
    operator = File(exists=True, desc="repeats the first echo's correction, with `psfprep-tools apply`")
    out_reference = File(exists=True, desc="the corrected volume that stands for the run")
    out_mask = File(exists=True, desc="the brain in it")
    to_t1w = File(exists=True, desc="the ITK transform to the T1w, if that shows the same head")
    t1w_files = traits.List(File(exists=True), desc="with `output_spaces`: every echo and part in that T1w's space")


class Correction(Stage):
    """An interface that ends by publishing a corrected image."""

    def set_published(self, published: Published) -> list[Path]:
        files = published.files
        first, *other_parts = files.images[0]
        self.set_outputs(
            out_file=first,
            out_phase=next(iter(other_parts), None),
            out_files=[path for parts in files.images for path in parts],
            quality=published.record,
            written=published.written,
            operator=next(iter(files.operators), None),
            out_reference=files.example,
            out_mask=files.mask,
            to_t1w=files.to_anatomy,
            t1w_files=files.in_anatomy,
        )
        return published.written
