"""The interfaces that make one image of several runs."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, InputMultiObject, traits

from psfprep.dataset.runs import RunInput
from psfprep.derivatives.aligned import Member
from psfprep.derivatives.records import read_record
from psfprep.errors import UsageError
from psfprep.files.group import echoes_of
from psfprep.files.source import Source
from psfprep.interfaces.run_specs import (
    ALIGNED,
    Correction,
    CorrectionInputs,
    CorrectionOutputs,
    DerivativeInputs,
    with_field,
)
from psfprep.interfaces.specs import GradientInputs, image, images, option_inputs
from psfprep.methods import check_method, choose_method
from psfprep.methods.base import Situation
from psfprep.methods.combinations import COMBINERS
from psfprep.options import CombineOptions
from psfprep.stages.combine import combine
from psfprep.stages.concatenate import concatenate

CombineOptionInputs: Any = option_inputs(CombineOptions)


class CombineInputs(CorrectionInputs, GradientInputs, CombineOptionInputs):
    in_files = images("the first run, with all its echoes and parts", mandatory=True)
    fieldmap = image(ALIGNED, mandatory=True)
    quality = File(exists=True, mandatory=True, desc="Unwarp's for the first run")
    opposite_files = images("the run of the other polarity", mandatory=True)
    opposite_fieldmap = image("the same for that run", mandatory=True)
    opposite_quality = File(exists=True, mandatory=True, desc="Unwarp's for that run")
    operator = File(exists=True, desc="Unwarp's for the first run; needed with `motion` or `dynamic`")
    opposite_operator = File(exists=True, desc="the same for the other")
    changes_file = File(exists=True, desc="EstimateMotion's for the first run; needed for its predictions")
    opposite_changes_file = File(exists=True, desc="the same for the other")


class CombineRuns(Correction):
    """One image from two uncorrected runs of opposite polarity, in the first one's pose. Set `combine`.

    >>> node = CombineRuns(combine="weighted", fieldmap="fieldmap.nii.gz", opposite_fieldmap="fieldmap.nii.gz")
    >>> found = node.run(in_files=ap, opposite_files=pa, quality=ap_quality, opposite_quality=pa_quality)
    """

    input_spec = CombineInputs
    output_spec = CorrectionOutputs

    def _member(self, files: str, which: str, folder: Path) -> Member:
        given = self.inputs
        echoes = echoes_of(given.sources(files))
        run = RunInput(
            echoes[0].source.acquisition,
            echoes,
            given.raw,
            planned=given.value("parameters") or {},
            gradient_file=given.path("gradient_file"),
        )
        fieldmap, quality, *more = (
            given.path(which + port) for port in ("fieldmap", "quality", "operator", "changes_file")
        )
        return Member(with_field(run, fieldmap, folder), read_record(quality), *more)

    def compute(self, folder: Path) -> list[Path]:
        given = self.inputs
        options = given.options(CombineOptions)
        if options.combine == "none":
            raise UsageError("combine is not set", "Choose weighted or joint.")
        members = [self._member("in_files", "", folder), self._member("opposite_files", "opposite_", folder)]
        situation = Situation(members[0].aligned.echoes, members[0].aligned.fieldmap.origin, options)
        method = COMBINERS[options.combine].method(choose_method(situation)[0])
        check_method(method, situation)
        options = replace(options, method=method.name)
        return self.set_published(combine(members, options, given.output(folder), folder, given.num_threads))


class ConcatenateInputs(DerivativeInputs):
    in_files = images("the uncorrected diffusion runs, in order, each with its parts", mandatory=True)
    fieldmaps = images("AlignFieldmap's for each", mandatory=True)
    qualities = InputMultiObject(File(exists=True), mandatory=True, desc="Unwarp's for each")
    operators = InputMultiObject(File(exists=True), mandatory=True, desc="Unwarp's for each")
    changes_files = InputMultiObject(File(exists=True), desc="EstimateMotion's, for each run that has one")
    rejoin = traits.Bool(desc="set by `correct`: the runs are the readouts of one file, which is to be whole again")


class ConcatenateRuns(Correction):
    """Diffusion runs as one corrected series, in one pose and at one gain, with its bval and bvec beside it.

    >>> node = ConcatenateRuns(in_files=dwis, fieldmaps=["fieldmap.nii.gz"] * 2)
    >>> operators = glob("diffusion/*/dwi/*_desc-dwi_operator.npz")
    >>> found = node.run(qualities=glob("diffusion/*/dwi/*_quality.json"), operators=operators)
    """

    input_spec = ConcatenateInputs
    output_spec = CorrectionOutputs

    def compute(self, folder: Path) -> list[Path]:
        given = self.inputs
        runs: dict[tuple[Path, str], list[Source]] = {}
        for source in given.sources("in_files"):
            runs.setdefault((source.path.parent, source.acquisition), []).append(source)
        ports = ("fieldmaps", "qualities", "operators", "changes_files")
        *files, changes = ([Path(name).absolute() for name in given.value(port) or ()] for port in ports)
        records = list(map(read_record, files[1]))
        dynamics = [record.dynamic for record in records]
        is_predicted = any(each and (each.dropouts_replaced or each.moves_within_volumes) for each in dynamics)
        if {len(each) for each in files} != {len(runs)} or (
            (changes or is_predicted) and len(changes) != sum(map(bool, dynamics))
        ):
            cause = f"the files given do not fit {len(runs)} runs"
            raise UsageError(cause, "Give a field map, a quality file, an operator and any changes for each.")
        members = []
        for number, ((_, name), sources) in enumerate(runs.items()):
            fieldmap, _, operator = (each[number] for each in files)
            own = changes.pop(0) if dynamics[number] and changes else None
            aligned = with_field(RunInput(name, echoes_of(sources), given.raw), fieldmap, folder)
            members.append(Member(aligned, records[number], operator, own))
        is_rejoining = bool(given.value("rejoin"))
        return self.set_published(concatenate(members, given.output(folder), folder, given.num_threads, is_rejoining))
