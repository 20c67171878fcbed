"""The interface that makes a subject's anatomy ready to check its runs against."""

from contextlib import suppress
from pathlib import Path

from nipype.interfaces.base import File, TraitedSpec

from psfprep.dataset.sidecars import lone_source
from psfprep.errors import PsfprepError
from psfprep.files.source import Source
from psfprep.interfaces.base import Stage
from psfprep.interfaces.run_specs import DerivativeInputs
from psfprep.interfaces.specs import GradientInputs
from psfprep.stages.prepare import prepare_anatomy


class AnatomyInputs(GradientInputs, DerivativeInputs):
    in_file = File(mandatory=True, desc="a T1w or T2w image of the subject, in any pose")

    @property
    def first_image(self) -> str:
        return str(self.in_file)

    def source(self) -> Source:
        """Its sidecar is read only for the ImageType that a gradient file asks for."""
        if self.value("loose"):
            return self.sources("in_file")[0]
        path, raw = Path(self.in_file).absolute(), self.raw
        root = raw if raw and path.is_relative_to(raw) else path.parent
        bare = Source(root, path.relative_to(root).as_posix(), in_dataset=root == raw)
        with suppress(PsfprepError):
            return lone_source(path, self.value("metadata"), raw) if self.value("gradient_file") else bare
        return bare

    def also_read(self) -> object:
        return self.source(), self.coil_checksum()


class AnatomyOutputs(TraitedSpec):
    witness = File(exists=True, desc="for the `witnesses` of later steps")


class PrepareAnatomy(Stage):
    """A T1w or T2w image as a witness. If it cannot be read, the runs' quality files say so, and nothing fails.

    >>> found = PrepareAnatomy(in_file="T1w.nii.gz").run()
    """

    input_spec = AnatomyInputs
    output_spec = AnatomyOutputs

    def compute(self, folder: Path) -> list[Path]:
        given = self.inputs
        written = prepare_anatomy(given.source(), folder, given.path("gradient_file"), given.output(folder))
        self.set_outputs(witness=written[0])
        return written
