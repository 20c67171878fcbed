"""From a corrected run, and all that can check it, to its evidence."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePosixPath

import numpy as np

from psfprep.anatomy.placing import place
from psfprep.derivatives.fieldmaps import Fieldmap, read_fieldmap
from psfprep.derivatives.witnesses import WitnessNote
from psfprep.errors import BadData, MissingInput, UsageError
from psfprep.files.headers import Headers
from psfprep.files.nifti import open_image
from psfprep.files.series import EpiSeries, Series
from psfprep.files.volumes import Opened
from psfprep.gradients.restating import Gradients
from psfprep.model.assessment import Refinement
from psfprep.model.content import Role
from psfprep.model.evidence import Against, Evidence, Witness
from psfprep.model.warp import ImageType, Straightness
from psfprep.numerics.arrays import Array
from psfprep.quality.evidence import Compared, compare_fields, compare_images, gain_over, identified
from psfprep.quality.findings import limited_by_pair, with_finding
from psfprep.registration.alignment import onto_grid, register
from psfprep.registration.correction import Correction
from psfprep.runtime.threads import thread_map


@dataclass(frozen=True)
class Checks:
    """What a run is checked against, beside its own reference."""

    witnesses: Sequence[WitnessNote] = ()
    opposite: Series | None = None  # a scan of the other polarity that is no part of the reference
    stand_in: Series | None = None  # judged in the place of a run with no signal
    partner: Series | None = None  # of a run that is one of a pair: the member most opposite to it
    threads: int = 1
    open: Callable[[EpiSeries], Opened] = Opened.of
    gradients: Gradients | None = None  # the run's


FITTED = "the field was fitted to it, and a fit cannot judge itself"


def _name(uri: str) -> str:
    return PurePosixPath(uri).name


def _fitted_to(reference: Fieldmap, refinement: Refinement | None) -> set[str]:
    """The names of the files whose images can be no evidence."""
    if not reference.origin.is_measured:
        return {_name(each.uri) for each in reference.origin.inputs}
    return {_name(refinement.source)} if refinement and refinement.against else set()


def _own_reference(correction: Correction, judged: Path, reference: Fieldmap, pose: Array, is_fitted: bool) -> Compared:
    distortion = reference.distortion
    if is_fitted:
        reason = FITTED if reference.origin.is_measured else "there is none, since no field was measured"
        return Compared(Evidence(against=Against.REFERENCE_IMAGE, reason=reason))
    if judged in reference.origin.scans:
        reason = "the run is part of the reference, and a fit cannot judge itself"
        return Compared(Evidence(against=Against.REFERENCE_IMAGE, reason=reason))
    if not distortion.has_image:
        return Compared(Evidence(against=Against.REFERENCE_IMAGE, reason="the field map has no magnitude image"))
    witness = Witness(Against.REFERENCE_IMAGE, distortion.image, distortion.affine, pose)
    return compare_images(correction, witness)


def _anatomy(
    correction: Correction, note: WitnessNote, path: Path, gradients: Gradients | None, is_fitted: bool
) -> Compared:
    if gradients and not note.straightness:
        raise UsageError("it was prepared with no gradient file", "Give PrepareAnatomy the same one.", note.source)
    image = open_image(path)
    witness = Witness(Against.ANATOMY, image.first_volume(), image.affine, np.eye(4), reflection=note.reflection)
    witness = straight = place(correction, witness)
    if gradients and gradients.warp:
        witness = place(correction, gradients.bent(straight))
    if is_fitted:
        return Compared(replace(identified(correction, witness), reason=FITTED))
    compared = compare_images(correction, witness)
    # One that we have straightened by the same file would agree with any file.
    if witness is not straight and note.straightness == Straightness(ImageType.DIS3D):
        gain = gain_over(correction, witness, straight)
        return compared._replace(evidence=replace(compared.evidence, gradient_gain=gain))
    return compared


def _second_reference(
    correction: Correction, path: Path, is_measured: Array | None, gradients: Gradients | None
) -> Iterator[Compared]:
    """`is_measured` is where the run's shift was measured on the run itself; None if it rests on a readout time."""
    fieldmap = read_fieldmap(path, with_psf=False)
    second, state = fieldmap.distortion, fieldmap.origin.straightness
    if gradients and state.problem:
        yield Compared(Evidence(against=Against.SECOND_IMAGE, reason="its ImageType does not say how straight it is"))
        return
    second = gradients.restated(second, state) if gradients else second
    run = correction.run
    pose = np.eye(4)
    if second.has_image:
        pose = register(second, run).align()[0]
        yield compare_images(correction, Witness(Against.SECOND_IMAGE, second.image, second.affine, pose))
    if is_measured is None or not run.readout.timed:
        reason = "two fields in Hz may agree while the run's readout time or polarity is wrong"
        yield Compared(Evidence(against=Against.SECOND_FIELD, reason=reason))
    else:
        aligned = onto_grid(second, pose, run.data.shape, run.affine)
        yield Compared(compare_fields(correction, aligned.field, aligned.mask & is_measured))


def open_opposite(series: Series, opener: Callable[[EpiSeries], Opened]) -> Opened:
    opened = opener(Headers().with_readout(series, []))
    if opened.role is not Role.SIGNAL:
        raise BadData("it has no volume with signal")
    return opened


def _opposite(correction: Correction, series: Series, checks: Checks) -> Compared:
    try:
        scan = open_opposite(series, checks.open).example.standard()
    except (BadData, MissingInput) as error:
        return Compared(Evidence(against=Against.OPPOSITE, reason=error.cause))
    witness = Witness(Against.OPPOSITE, scan.data, scan.affine, np.eye(4), scan.readout)
    return compare_images(correction, place(correction, witness))


def _of_witness(
    correction: Correction, note: WitnessNote, is_measured: Array | None, is_fitted: bool, gradients: Gradients | None
) -> list[Compared]:
    if note.path is None:
        return [Compared(Evidence(against=note.against, reason=f"it cannot be used ({note.problem})"))]
    if note.against is Against.ANATOMY:
        return [_anatomy(correction, note, note.path, gradients, is_fitted)]
    return list(_second_reference(correction, note.path, is_measured, gradients))


def _with_finding(evidence: Evidence, source: str, reference: Fieldmap) -> Evidence:
    evidence = with_finding(replace(evidence, source=source))
    is_own = evidence.against is Against.REFERENCE_IMAGE
    return limited_by_pair(evidence, reference.distortion.estimation) if is_own else evidence


def gather_evidence(
    correction: Correction,
    judged: Path,
    reference: Fieldmap,
    pose: Array,
    measured: Array,
    checks: Checks,
    refinement: Refinement | None,
) -> list[Compared]:
    """`judged` is the run's file. `pose` carries the `reference` to it, and `measured` is its mask there."""
    origin = reference.origin
    is_own = judged in origin.scans and bool(reference.distortion.member_poses or not origin.is_measured)
    fitted = _fitted_to(reference, refinement)
    jobs: list[tuple[str, Callable[[], list[Compared]]]] = [
        (
            note.source,
            partial(
                _of_witness,
                correction,
                note,
                measured if is_own else None,
                _name(note.source) in fitted,
                checks.gradients,
            ),
        )
        for note in checks.witnesses
    ]
    first = origin.inputs[0].uri
    jobs.append((first, lambda: [_own_reference(correction, judged, reference, pose, _name(first) in fitted)]))
    if opposite := checks.opposite:
        jobs.append((opposite.source.uri, lambda: [_opposite(correction, opposite, checks)]))

    def judged_by(job: tuple[str, Callable[[], list[Compared]]]) -> list[Compared]:
        source, compare = job
        return [each._replace(evidence=_with_finding(each.evidence, source, reference)) for each in compare()]

    found = [each for own in thread_map(judged_by, jobs, checks.threads) for each in own]
    if not any(each.evidence.against is Against.ANATOMY for each in found):
        found.append(Compared(Evidence(against=Against.ANATOMY, reason="there is no T1w or T2w image")))
    return found
