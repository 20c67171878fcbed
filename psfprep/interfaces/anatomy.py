"""The interface that makes a subject's anatomy ready to check its runs against."""

from pathlib import Path

from nipype.interfaces.base import File, TraitedSpec

from psfprep.files.source import Source
from psfprep.interfaces.base import Stage
from psfprep.interfaces.specs import StageInputs
from psfprep.stages.preparing import prepare_anatomy


class AnatomyInputs(StageInputs):
    in_file = File(mandatory=True, desc="a T1w or T2w image of the subject, in any pose")

    @property
    def first_image(self) -> str:
        return str(self.in_file)


class AnatomyOutputs(TraitedSpec):
    witness = File(exists=True, desc="for Unwarp's `witnesses`")


class PrepareAnatomy(Stage):
    """A T1w or T2w image as a witness. If it cannot be read, the runs' quality files say so, and nothing fails.

    >>> found = PrepareAnatomy(in_file="T1w.nii.gz").run()
    """

    input_spec = AnatomyInputs
    output_spec = AnatomyOutputs

    def compute(self, folder: Path) -> list[Path]:
        path = self.inputs.path("in_file")
        raw = self.inputs.raw
        root = raw if raw and path.is_relative_to(raw) else path.parent
        written = prepare_anatomy(Source(root, path.relative_to(root).as_posix(), in_dataset=root == raw), folder)
        self.set_outputs(witness=written[0])
        return written
