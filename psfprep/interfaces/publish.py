"""The interfaces that only the app's own graph needs: a field's derivatives, and a run's figures."""

from pathlib import Path

from nipype.interfaces.base import File, TraitedSpec, traits

from psfprep.interfaces.base import Stage
from psfprep.interfaces.correct import DerivativeInputs, RunInputs, WitnessInputs
from psfprep.interfaces.specs import image, images
from psfprep.report.drawing import Written, draw_run
from psfprep.stages.publishing import publish_fieldmap


class WrittenOutputs(TraitedSpec):
    written = traits.List(File(exists=True), desc="the files written")


class PublishInputs(DerivativeInputs):
    fieldmap = image("from an Estimate interface", mandatory=True)


class PublishFieldmap(Stage):
    input_spec = PublishInputs
    output_spec = WrittenOutputs

    def compute(self, folder: Path) -> list[Path]:
        written = publish_fieldmap(self.inputs.path("fieldmap"), self.inputs.destination(folder))
        self.set_outputs(written=written)
        return written


class DrawInputs(RunInputs, DerivativeInputs, WitnessInputs):
    fieldmap = image("AlignFieldmap's for the run", mandatory=True)
    corrected = images("Unwarp's out_files", mandatory=True)
    operator = File(exists=True, mandatory=True, desc="Unwarp's")
    quality = File(exists=True, mandatory=True, desc="Unwarp's")
    combined = traits.Bool(False, usedefault=True, desc="`corrected` is CombineRuns', and the rest its first run's")


class DrawRun(Stage):
    input_spec = DrawInputs
    output_spec = WrittenOutputs

    def compute(self, folder: Path) -> list[Path]:
        given = self.inputs
        run = given.run_input()
        path = given.destination(folder).names.figures(run.name)
        written = Written([Path(name) for name in given.corrected], given.path("operator"), given.path("quality"))
        draw_run(run, given.path("fieldmap"), written, given.notes(), path, given.combined, given.num_threads)
        self.set_outputs(written=[path])
        return [path]
