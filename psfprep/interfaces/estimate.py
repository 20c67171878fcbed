"""The interfaces that estimate a field: one for each reference."""

from pathlib import Path
from typing import Any, ClassVar

from nipype.interfaces.base import File, TraitedSpec, traits

from psfprep.derivatives.fieldmaps import FieldmapFiles
from psfprep.files.group import Group
from psfprep.interfaces.base import Stage
from psfprep.interfaces.specs import GradientInputs, StageInputs, image, images, option_inputs
from psfprep.options import FitOptions
from psfprep.references.anatomy import FromAnatomy
from psfprep.references.base import Reference
from psfprep.references.epi_echoes import EpiEchoes
from psfprep.references.map import ReadyMap
from psfprep.references.megre import EchoTrain
from psfprep.references.none import NoField
from psfprep.references.pair import Pair
from psfprep.references.phasediff import PhaseDifference
from psfprep.references.phases import TwoPhases
from psfprep.references.psf import PsfReference
from psfprep.stages.estimate import estimate_fieldmap, estimate_witness

FitInputs: Any = option_inputs(FitOptions)


class FieldmapOutputs(TraitedSpec):
    fieldmap = File(exists=True, desc="the field in Hz, in undistorted coordinates; its sidecar names further maps")
    magnitude = File(exists=True, desc="the undistorted image")
    mask = File(exists=True, desc="1 where the field was measured, 0 where it is extrapolated")


class FieldmapStage(Stage):
    output_spec = FieldmapOutputs

    def set_fieldmap(self, files: FieldmapFiles) -> list[Path]:
        self.set_outputs(fieldmap=files.fieldmap, magnitude=files.magnitude, mask=files.mask)
        return files.written


class EstimateInputs(StageInputs):
    name = traits.Str(hash_files=False, desc="what the outputs' names start with; by default from the inputs'")
    as_witness = traits.Bool(desc="give only `witness`, for Unwarp to check runs against; a fault is then only noted")


class EstimateOutputs(FieldmapOutputs):
    witness = File(exists=True, desc="with `as_witness`: for Unwarp's `witnesses`")


class Estimate(FieldmapStage):
    """Has an input for each of its reference's ports."""

    output_spec = EstimateOutputs
    reference_type: ClassVar[type[Reference]]

    def compute(self, folder: Path) -> list[Path]:
        given = self.inputs
        ports: dict[str, Any] = {}
        for port in self.reference_type.port_names():
            if sources := given.sources(port):
                ports[port] = tuple(sources) if isinstance(given.value(port), list) else sources[0]
        scans = self.reference_type(name="", **ports).scans
        name = given.value("name") or self.reference_type.name_for([Group(s.acquisition, (s,)) for s in scans])
        reference = self.reference_type(name=name, **ports)
        options = given.options(FitOptions) if reference.fitted else FitOptions()
        if given.value("as_witness"):
            written = estimate_witness(reference, options, folder, given.num_threads)
            self.set_outputs(witness=written[0])
            return written
        gradient_file = given.path("gradient_file") if isinstance(given, GradientInputs) else None
        return self.set_fieldmap(estimate_fieldmap(reference, options, folder, given.num_threads, gradient_file))


class PsfInputs(EstimateInputs):
    magnitude = image("one volume a step; or the real part, named part-real", mandatory=True)
    phase = image("its phase; or the imaginary part", mandatory=True)


class EstimateFromPSF(Estimate):
    """The field, shift maps and kernel from a PSF scan (In 2012).

    The sidecar gives the readout, `PSFEncodingSteps` and `PSFEncodingCenter`: see docs/psf.md.

    >>> found = EstimateFromPSF(magnitude="part-mag_psf.nii.gz", phase="part-phase_psf.nii.gz").run()
    """

    input_spec = PsfInputs
    reference_type = PsfReference


class PairInputs(EstimateInputs):
    in_files = images("EPI scans of opposite polarity or along other axes, 3D or 4D", mandatory=True)


class EstimateFromPair(Estimate):
    """The field from two to six EPI scans of differing phase encoding (PEPOLAR), on the first one's grid.

    Each sidecar gives `PhaseEncodingDirection` and the readout time. Head motion between them is solved too.

    >>> found = EstimateFromPair(in_files=["dir-forward_epi.nii.gz", "dir-reverse_epi.nii.gz"]).run()
    """

    input_spec = PairInputs
    reference_type = Pair


class OneMapInputs(EstimateInputs, FitInputs):
    magnitude = image("the magnitude of the same scan; without it the field cannot be aligned or checked")


class PhaseInputs(OneMapInputs):
    magnitude2 = image("the second echo's magnitude, if only its sidecar gives that echo's time")


class PhaseDiffInputs(PhaseInputs):
    phasediff = image("the later echo's phase minus the earlier's", mandatory=True)


class EstimateFromPhaseDiff(Estimate):
    """The field from a phase difference (Jezzard and Balaban 1995). Its sidecar gives `EchoTime1` and `EchoTime2`.

    >>> found = EstimateFromPhaseDiff(phasediff="phasediff.nii.gz", magnitude="magnitude1.nii.gz").run()
    """

    input_spec = PhaseDiffInputs
    reference_type = PhaseDifference


class PhasesInputs(PhaseInputs):
    phase1 = image("the first echo's phase", mandatory=True)
    phase2 = image("the second echo's phase", mandatory=True)


class EstimateFromPhases(Estimate):
    """The field from the phases of two gradient echoes. Each sidecar gives its `EchoTime`.

    >>> found = EstimateFromPhases(phase1="phase1.nii.gz", phase2="phase2.nii.gz", magnitude="magnitude1.nii.gz").run()
    """

    input_spec = PhasesInputs
    reference_type = TwoPhases


class MapInputs(OneMapInputs):
    in_file = image("a field map as a scanner makes it", mandatory=True)


class EstimateFromMap(Estimate):
    """A ready-made field map unwrapped, smoothed and extended. Its sidecar gives its `Units`.

    >>> found = EstimateFromMap(in_file="fieldmap.nii.gz", magnitude="magnitude.nii.gz").run()
    """

    input_spec = MapInputs
    reference_type = ReadyMap


class EchoesInputs(EstimateInputs, FitInputs):
    magnitude = images("each echo's magnitude; or its real part, named part-real", mandatory=True)
    phase = images("each echo's phase, in the same order; or its imaginary part", mandatory=True)


class EstimateFromEchoes(Estimate):
    """The field and T2* from a multi-echo gradient-echo scan. Each sidecar gives its `EchoTime`.

    >>> found = EstimateFromEchoes(magnitude=glob("*mag_MEGRE.nii.gz"), phase=glob("*phase_MEGRE.nii.gz")).run()
    """

    input_spec = EchoesInputs
    reference_type = EchoTrain


class EstimateFromEPIEchoes(Estimate):
    """The field and T2* from complex multi-echo EPI. The sidecars give each `EchoTime`, and the readout.

    >>> found = EstimateFromEPIEchoes(magnitude=glob("*mag_bold.nii.gz"), phase=glob("*phase_bold.nii.gz")).run()
    """

    input_spec = EchoesInputs
    reference_type = EpiEchoes


class FromAnatomyInputs(EstimateInputs, GradientInputs):
    in_file = image("the EPI run or its sbref, 3D or 4D; or its real part, named part-real", mandatory=True)
    imaginary = image("the imaginary part that goes with a real one")
    anatomy = images("a T1w image, a T2w image (with T2w as its name's suffix), or both; in any pose", mandatory=True)


class EstimateFromAnatomy(Estimate):
    """The field with which a run matches the subject's anatomy, on the run's grid. It leaves more than a measured one.

    The run's sidecar gives `PhaseEncodingDirection`; the readout time and `MagneticFieldStrength` help.

    >>> found = EstimateFromAnatomy(in_file="bold.nii.gz", anatomy="T1w.nii.gz").run()
    """

    input_spec = FromAnatomyInputs
    reference_type = FromAnatomy


class NoFieldInputs(EstimateInputs):
    in_file = image("the EPI run; or its real part, named part-real", mandatory=True)
    imaginary = image("the imaginary part that goes with a real one")


class EstimateNoField(Estimate):
    """A field of zero on a run's grid, with which the later steps correct all but its static distortion.

    >>> found = EstimateNoField(in_file="bold.nii.gz").run()
    """

    input_spec = NoFieldInputs
    reference_type = NoField


def estimator_of(reference: Reference) -> type[Estimate]:
    return next(each for each in Estimate.__subclasses__() if each.reference_type is type(reference))
