"""The interfaces that only the app's own graph needs: a field's derivatives, and a run's figures."""

from pathlib import Path

from nipype.interfaces.base import File, TraitedSpec, traits

from psfprep.derivatives.names import figures_owner
from psfprep.interfaces.base import Stage
from psfprep.interfaces.run_specs import DerivativeInputs, RunInputs, WitnessInputs
from psfprep.interfaces.specs import image, images
from psfprep.report.drawing import Written, draw_run
from psfprep.stages.publish import publish_fieldmap


class WrittenOutputs(TraitedSpec):
    written = traits.List(File(exists=True), desc="the files written")


class PublishInputs(DerivativeInputs):
    fieldmap = image("from an Estimate interface", mandatory=True)


class PublishFieldmap(Stage):
    input_spec = PublishInputs
    output_spec = WrittenOutputs

    def compute(self, folder: Path) -> list[Path]:
        written = publish_fieldmap(self.inputs.path("fieldmap"), self.inputs.output(folder))
        self.set_outputs(written=written)
        return written


class DrawInputs(RunInputs, DerivativeInputs, WitnessInputs):
    fieldmap = image("AlignFieldmap's for the run", mandatory=True)
    corrected = images("PublishRun's out_files", mandatory=True)
    operator = File(exists=True, mandatory=True, desc="PublishRun's")
    quality = File(exists=True, mandatory=True, desc="PublishRun's")
    combined = traits.Bool(False, usedefault=True, desc="`corrected` is CombineRuns', and the rest its first run's")


class DrawRun(Stage):
    input_spec = DrawInputs
    output_spec = WrittenOutputs

    def compute(self, folder: Path) -> list[Path]:
        given = self.inputs
        run, output = given.run_input(), given.output(folder)
        corrected, motion = [Path(name) for name in given.corrected], output.names.motion(run.echoes[0].parts[0])
        written = Written(corrected, given.path("operator"), given.path("quality"), motion)
        drawn = draw_run(run, given.path("fieldmap"), written, given.notes(), given.combined, given.num_threads)
        with output.transaction(figures_owner(run.name), [run.name]) as files:
            files.json(path := output.names.figures(run.name), drawn)
        self.set_outputs(written=[path])
        return [path]
