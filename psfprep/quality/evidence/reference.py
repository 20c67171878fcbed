"""The image of the run's own reference as evidence, unless the field was fitted to it or to the run.

An image that was made from EPI scans by the field itself, as a pair's is, lies off by just as much as a run that this
field corrects. It can show that the run's polarity or readout time contradicts the reference's, and nothing more.
"""

from functools import partial

from psfprep.model.evidence import Against, Evidence, Witness
from psfprep.quality.comparison import Compared, compare_images, scale_alone
from psfprep.quality.evidence.case import FITTED, Case, Comparison, concluded, not_compared


def comparisons(case: Case) -> list[Comparison]:
    return [partial(_compare, case, case.origin.inputs[0].uri)] * case.reference.has_field


def _witness(case: Case) -> Witness:
    return Witness(case.reference.image, case.reference.affine, case.pose)


def _obstacle(case: Case, source: str) -> str | None:
    if case.was_fitted_to(source):
        return FITTED if case.origin.is_measured else "there is none, since no field was measured"
    if case.is_in_reference:
        return "the run is part of the reference, and a fit cannot judge itself"
    return None if case.reference.has_image else "the field map has no magnitude image"


def _compare(case: Case, source: str) -> list[Compared]:
    if reason := _obstacle(case, source):
        return [not_compared(Against.REFERENCE_IMAGE, source, reason)]
    compared = compare_images(Against.REFERENCE_IMAGE, case.correction, _witness(case))
    return [concluded(compared, source, case.origin.has_independent_image)]


def scale_against_own_fit(case: Case) -> Evidence | None:
    """Return the best scale of a run that is part of its reference. It is a figure, and no evidence."""
    if case.is_in_reference and case.reference.has_image and case.origin.is_measured:
        return scale_alone(Against.REFERENCE_IMAGE, case.correction, _witness(case))
    return None
