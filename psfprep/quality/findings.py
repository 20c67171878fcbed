"""What one comparison's figures say. docs/outputs.md states these rules."""

from dataclasses import replace

from psfprep.model.evidence import Against, Evidence, Finding, Head
from psfprep.quality import limits
from psfprep.quality.limits import HIGHEST_SCALE, LOWEST_SCALE, TO_AGREE, TO_DISAGREE

LEAST_ANATOMY_MATCH = 0.87  # in the records of release 0.2.0, which have no Head
NOT_INDEPENDENT = (
    "it agrees, but is EPI like the scans that the field came from, and would agree with a wrong field too"
)


def _is_not_one(evidence: Evidence) -> bool:
    best, uncertainty = evidence.best_scale, evidence.scale_uncertainty
    is_coarse = evidence.head and (evidence.voxel or 0) > limits.COARSE_RADII * (evidence.radius or 0)
    deviations = limits.VERY_SURE if is_coarse else TO_DISAGREE
    return best is not None and uncertainty is not None and abs(best - 1) > deviations * uncertainty


def has_wrong_scale(evidence: Evidence) -> bool:
    return _is_not_one(evidence) and not LOWEST_SCALE <= (evidence.best_scale or 0) <= HIGHEST_SCALE


def is_near_one(evidence: Evidence) -> bool:
    """Return whether an image of the run's head surely fits it with the field as it was applied."""
    best, margin = evidence.best_scale or 0, TO_AGREE * (evidence.scale_uncertainty or 0)
    is_sure = best - margin >= LOWEST_SCALE and best + margin <= HIGHEST_SCALE
    return fits_well(evidence) and is_sure and limits.NEAR_ONE[0] <= best <= limits.NEAR_ONE[1]


def is_worse(evidence: Evidence) -> bool:
    further = (evidence.misalignment_after or 0) > (evidence.misalignment_before or 0)
    return further and (evidence.gain or 0) < -TO_DISAGREE


def has_far_region(evidence: Evidence, share: float) -> bool:
    """Return whether over this `share` of the brain is surely far out of place."""
    return evidence.worst_region is not None and evidence.worst_region.share > share


def has_other_shape(evidence: Evidence) -> bool:
    """Return whether the two differ across phase encoding by more than two scans of one head do."""
    limit = limits.other_shape(evidence.voxel or 0, evidence.radius or 0)
    return evidence.misalignment_across is not None and evidence.misalignment_across > limit


def is_misfit(evidence: Evidence) -> bool:
    """Return whether the two differ in a way that no field and no pose mends, and that no gradient coil explains."""
    if evidence.match is None or evidence.tolerance is None:
        return False
    far_off = evidence.match < limits.LEAST_MATCH and (evidence.misalignment_at_best_scale or 0) > evidence.tolerance
    return far_off or (evidence.misalignment_across or 0) > evidence.tolerance


def fits_well(evidence: Evidence) -> bool:
    if evidence.head:
        return evidence.head is Head.SAME
    least = LEAST_ANATOMY_MATCH if evidence.against is Against.ANATOMY else limits.LEAST_MATCH
    return evidence.match is None or evidence.match >= least


def region_in_words(evidence: Evidence) -> str:
    region = evidence.worst_region
    assert region
    place = ", ".join(f"{each:.0f}" for each in region.place)
    return (
        f"at least {region.volume:.3g} ml lie over {region.limit:.2g} mm out of place, and up to "
        f"{region.misalignment:.1f} ± {region.uncertainty:.1f} mm at x, y, z = {place} mm"
    )


def _shape_in_words(evidence: Evidence) -> str:
    return (
        f"its shape differs from the run's by {evidence.misalignment_across:.2g} mm across phase encoding, which no "
        "field causes, so it may be of another head"
    )


def _of_another_head(evidence: Evidence) -> str | None:
    if evidence.head in (Head.MIRRORED, Head.UNKNOWN):
        figures = f"fine structure correlates {evidence.likeness:.2f}, and {evidence.mirror_likeness:.2f} if mirrored"
        what = "it is the run's mirror image" if evidence.head is Head.MIRRORED else "it may be of another head"
        return f"{what}: {figures}"
    if has_other_shape(evidence) and evidence.against is not Against.REFERENCE_IMAGE:
        return _shape_in_words(evidence)
    return None if fits_well(evidence) else "it does not fit the run well in any pose"


def _scale_in_words(evidence: Evidence) -> str:
    return f"the best scale is {evidence.best_scale:.2f} ± {evidence.scale_uncertainty:.2f}"


def _objection(evidence: Evidence) -> str | None:
    """Return what is surely wrong."""
    if has_wrong_scale(evidence):
        return _scale_in_words(evidence)
    if is_worse(evidence):
        return "the run fitted it better before the correction"
    if has_other_shape(evidence):  # the field is then another head's too
        return _shape_in_words(evidence)
    if has_far_region(evidence, limits.SMALL_REGION):
        return region_in_words(evidence)
    before, broad = evidence.misalignment_before or 0, evidence.misalignment_broad or 0
    if broad > max(limits.MOST_LEFT * before, limits.BROAD_RADII * (evidence.radius or 0)):
        return f"{broad:.1f} mm of {before:.1f} are left throughout, as by another shim or a wrong readout time"
    return None


def _doubt(evidence: Evidence) -> str | None:
    """Return why a comparison that shows nothing wrong does not show that all is right."""
    if evidence.best_scale is None:
        return "a centre-out run has no single shift whose scale could be tested"
    scale = _scale_in_words(evidence)
    if not is_near_one(evidence):
        if _is_not_one(evidence):
            return (
                f"{scale}, which is not 1, but too near it to flag; if the field was measured, check the readout time"
            )
        return f"{scale}, which is too uncertain"
    if evidence.judged_share is not None and evidence.judged_share < limits.LEAST_JUDGED:
        return f"{scale}, but only {evidence.judged_share:.0%} of the brain could be judged"
    before, after = evidence.misalignment_before or 0, evidence.misalignment_after or 0
    if after >= before or after > max(limits.MOST_LEFT * before, evidence.tolerance or 0):
        return f"{scale}, but {after:.1f} mm of {before:.1f} may be left"
    return NOT_INDEPENDENT if evidence.is_independent is False else None


def _finding(evidence: Evidence) -> tuple[Finding, str]:
    if reason := _of_another_head(evidence):
        return Finding.CANNOT_TELL, reason
    if reason := _objection(evidence):
        return Finding.DISAGREES, reason
    if reason := _doubt(evidence):
        return Finding.CANNOT_TELL, reason
    return Finding.AGREES, _scale_in_words(evidence)


def with_finding(evidence: Evidence) -> Evidence:
    """Return the evidence with the finding that its figures give. One that has its reason already keeps it."""
    if evidence.reason:
        return evidence
    finding, reason = _finding(evidence)
    return replace(evidence, finding=finding, reason=reason)
