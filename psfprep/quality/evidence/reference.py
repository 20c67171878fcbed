"""The undistorted image of the run's own reference as evidence, unless the field was fitted to it or to the run."""

from dataclasses import replace
from functools import partial

from psfprep.model.distortion import Estimation
from psfprep.model.evidence import Against, Evidence, Finding, Witness
from psfprep.quality.comparison import Compared, compare_images, scale_alone
from psfprep.quality.evidence.case import FITTED, Case, Comparison, concluded, not_compared

UNEQUAL_READOUTS = 1.4  # the longest of a pair's over the shortest
# Two heads that are much alike show in one of these two. They gave a roughness of 0.0016 or more, where one head gave
# up to 0.0011 unless the scanner had corrected it in part. As gradient echoes they left 0.42 or more unexplained, where
# one head left up to 0.33.
SUSPECT_ROUGHNESS, SUSPECT_UNEXPLAINED = 0.0014, 0.37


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
    compared = concluded(compare_images(Against.REFERENCE_IMAGE, case.correction, _witness(case)), source)
    return [compared._replace(evidence=limited_by_pair(compared.evidence, case.reference.estimation))]


def scale_against_own_fit(case: Case) -> Evidence | None:
    """Return the best scale of a run that is part of its reference. It is a figure, and no evidence."""
    if case.is_in_reference and case.reference.has_image and case.origin.is_measured:
        return scale_alone(Against.REFERENCE_IMAGE, case.correction, _witness(case))
    return None


def limited_by_pair(evidence: Evidence, estimation: Estimation) -> Evidence:
    """A pair's image is half made of a scan that is distorted as the run is. It agrees even if the pair is wrong."""
    if evidence.finding is not Finding.AGREES:
        return evidence
    if (estimation.pair_readout_ratio or 1) > UNEQUAL_READOUTS:
        reason = "the PEPOLAR scans state unequal readout times, and if one is wrong so is their image"
    elif (estimation.field_roughness or 0) > SUSPECT_ROUGHNESS:
        reason = "the PEPOLAR field is rougher than is usual inside a head, so its image may be wrong too"
    elif (estimation.pair_unexplained_after or 0) > SUSPECT_UNEXPLAINED:
        reason = "the PEPOLAR scans differ more than the field explains, so their image may be wrong too"
    else:
        return evidence
    return replace(evidence, finding=Finding.CANNOT_TELL, reason=reason)
