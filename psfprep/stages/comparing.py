"""From a corrected run, and all that can check it, to its evidence."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from psfprep.derivatives.fieldmaps import Fieldmap, read_fieldmap
from psfprep.derivatives.witnesses import WitnessNote
from psfprep.errors import BadData, MissingInput
from psfprep.files.headers import Headers
from psfprep.files.nifti import open_image
from psfprep.files.series import EpiSeries, Series
from psfprep.files.volumes import Opened
from psfprep.model.content import Role
from psfprep.model.evidence import Against, Evidence, Witness
from psfprep.numerics.arrays import Array
from psfprep.quality.evidence import Compared, Correction, compare_fields, compare_images
from psfprep.quality.findings import limited_by_pair, with_finding
from psfprep.register.alignment import onto_grid, register
from psfprep.runtime.threads import thread_map
from psfprep.stages.placing import place


@dataclass(frozen=True)
class Checks:
    """What a run is checked against, beside its own reference."""

    witnesses: Sequence[WitnessNote] = ()
    opposite: Series | None = None  # a scan of the other polarity that is no part of the reference
    stand_in: Series | None = None  # judged in the place of a run with no signal
    partner: Series | None = None  # of a run that is one of a pair: the member most opposite to it
    threads: int = 1
    open: Callable[[EpiSeries], Opened] = Opened.of


def _own_reference(correction: Correction, judged: Path, reference: Fieldmap, pose: Array) -> Compared:
    distortion = reference.distortion
    if judged in reference.origin.scans:
        reason = "the run is part of the reference, and a fit cannot judge itself"
        return Compared(Evidence(against=Against.REFERENCE_IMAGE, reason=reason))
    if not distortion.has_image:
        return Compared(Evidence(against=Against.REFERENCE_IMAGE, reason="the field map has no magnitude image"))
    witness = Witness(Against.REFERENCE_IMAGE, distortion.image, distortion.affine, pose)
    return compare_images(correction, witness)


def _anatomy(correction: Correction, path: Path, reflection: Array | None) -> Compared:
    image = open_image(path)
    witness = Witness(Against.ANATOMY, image.first_volume(), image.affine, np.eye(4), reflection=reflection)
    return compare_images(correction, place(correction, witness))


def _second_reference(correction: Correction, path: Path, is_measured: Array | None) -> Iterator[Compared]:
    """`is_measured` is where the run's shift was measured on the run itself; None if it rests on a readout time."""
    second = read_fieldmap(path, with_psf=False).distortion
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


def _of_witness(correction: Correction, note: WitnessNote, is_measured: Array | None) -> list[Compared]:
    if note.path is None:
        return [Compared(Evidence(against=note.against, reason=f"it cannot be used ({note.problem})"))]
    if note.against is Against.ANATOMY:
        return [_anatomy(correction, note.path, note.reflection)]
    return list(_second_reference(correction, note.path, is_measured))


def _with_finding(evidence: Evidence, source: str, reference: Fieldmap) -> Evidence:
    evidence = with_finding(replace(evidence, source=source))
    is_own = evidence.against is Against.REFERENCE_IMAGE
    return limited_by_pair(evidence, reference.distortion.estimation) if is_own else evidence


def gather_evidence(
    correction: Correction, judged: Path, reference: Fieldmap, pose: Array, measured: Array, checks: Checks
) -> list[Compared]:
    """`judged` is the run's file. `pose` carries the `reference` to it, and `measured` is its mask there."""
    in_pair = judged in reference.origin.scans and bool(reference.distortion.member_poses)
    jobs: list[tuple[str, Callable[[], list[Compared]]]] = [
        (note.source, partial(_of_witness, correction, note, measured if in_pair else None))
        for note in checks.witnesses
    ]
    jobs.append((reference.origin.inputs[0].uri, lambda: [_own_reference(correction, judged, reference, pose)]))
    if opposite := checks.opposite:
        jobs.append((opposite.source.uri, lambda: [_opposite(correction, opposite, checks)]))

    def judged_by(job: tuple[str, Callable[[], list[Compared]]]) -> list[Compared]:
        source, compare = job
        return [each._replace(evidence=_with_finding(each.evidence, source, reference)) for each in compare()]

    found = [each for own in thread_map(judged_by, jobs, checks.threads) for each in own]
    if not any(each.evidence.against is Against.ANATOMY for each in found):
        found.append(Compared(Evidence(against=Against.ANATOMY, reason="there is no T1w or T2w image")))
    return found
