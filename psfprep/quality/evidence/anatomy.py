"""A T1w or T2w image as evidence. It has no distortion, but another contrast, and may be of another head."""

from dataclasses import replace
from functools import partial

from psfprep.anatomy.placing import anatomy_witness
from psfprep.files.nifti import open_image
from psfprep.files.notes import PlacedAnatomy
from psfprep.model.evidence import Against, Evidence, Identity
from psfprep.model.warp import ImageType, Straightness
from psfprep.quality.comparison import Compared, compare_images, gain_over
from psfprep.quality.evidence.case import FITTED, NO_FIELD, Case, Comparison, concluded, not_compared


def comparisons(case: Case) -> list[Comparison]:
    lacking: Comparison = partial(list, [not_compared(Against.ANATOMY, "", "there is no T1w or T2w image")])
    return [partial(_compare, case, placed) for placed in case.anatomies] or [lacking]


def _compare(case: Case, placed: PlacedAnatomy) -> list[Compared]:
    note = placed.note
    if note.path is None or placed.pose is None or placed.identity is None:
        return [not_compared(Against.ANATOMY, note.source, placed.reason)]
    if case.was_fitted_to(note.source) or not case.reference.has_field:
        reason = FITTED if case.reference.has_field else NO_FIELD
        evidence = Evidence(against=Against.ANATOMY, source=note.source, reason=reason, pose=placed.pose.round(6))
        return [Compared(_with_identity(evidence, placed.identity))]

    image = open_image(note.path)
    straight = replace(anatomy_witness(image.first_volume(), image.affine), pose=placed.starts[0])
    witness = replace(case.gradients.bent(straight) if case.gradients else straight, pose=placed.starts[1])
    compared = compare_images(Against.ANATOMY, case.correction, witness)
    evidence = _with_identity(compared.evidence, placed.identity)
    # An anatomy that psfprep has straightened by the same gradient file would agree with any file.
    if case.gradients and case.gradients.warp and note.straightness == Straightness(ImageType.DIS3D):
        evidence = replace(evidence, gradient_gain=gain_over(case.correction, witness, straight))
    return [concluded(compared._replace(evidence=evidence), note.source)]


def _with_identity(evidence: Evidence, identity: Identity) -> Evidence:
    likeness, of_mirror = round(identity.likeness, 2), round(identity.mirror_likeness, 2)
    return replace(evidence, head=identity.head, likeness=likeness, mirror_likeness=of_mirror)
