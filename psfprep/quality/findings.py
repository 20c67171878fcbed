"""What one comparison's figures say. docs/outputs.md states these rules."""

import math
from dataclasses import replace

from psfprep.model.evidence import Against, Evidence, Finding, Head

# A correction whose best scale is 0.7 or 1.5 leaves 43% or 33% of the distortion.
LOWEST_SCALE, HIGHEST_SCALE = 0.7, 1.5
TO_AGREE, TO_DISAGREE = 2, 3  # standard deviations
LEAST_MATCH = 0.5
LEAST_ANATOMY_MATCH = 0.87  # in the records of release 0.2.0, which have no Head
NEAR_ONE = (0.85, 1.2)  # about half way to the 0.75 and 1.33 of a readout time that is a third off
FAR_OFF = 2  # tolerances
FIELD_LEFT = 0.5  # of another reference's field, at most, once the run's is taken off


def _is_not_one(evidence: Evidence) -> bool:
    best, uncertainty = evidence.best_scale, evidence.scale_uncertainty
    return best is not None and uncertainty is not None and abs(best - 1) > TO_DISAGREE * uncertainty


def has_wrong_scale(evidence: Evidence) -> bool:
    return _is_not_one(evidence) and not LOWEST_SCALE <= (evidence.best_scale or 0) <= HIGHEST_SCALE


def is_worse(evidence: Evidence) -> bool:
    further = (evidence.misalignment_after or 0) > (evidence.misalignment_before or 0)
    return further and (evidence.gain or 0) < -TO_DISAGREE


def is_misfit(evidence: Evidence) -> bool:
    """Whether the two differ in a way that no scale of the field and no pose mends."""
    if evidence.match is None or evidence.tolerance is None:
        return False
    far_off = evidence.match < LEAST_MATCH and (evidence.misalignment_after or 0) > FAR_OFF * evidence.tolerance
    return far_off or (evidence.misalignment_across or 0) > evidence.tolerance


def fits_well(evidence: Evidence) -> bool:
    if evidence.head:
        return evidence.head is Head.SAME
    least = LEAST_ANATOMY_MATCH if evidence.against is Against.ANATOMY else LEAST_MATCH
    return evidence.match is None or evidence.match >= least


def _finding(evidence: Evidence) -> tuple[Finding, str]:
    if evidence.head in (Head.MIRRORED, Head.UNKNOWN):
        figures = f"fine structure correlates {evidence.likeness:.2f}, and {evidence.mirror_likeness:.2f} if mirrored"
        what = "it is the run's mirror image" if evidence.head is Head.MIRRORED else "it may be of another head"
        return Finding.CANNOT_TELL, f"{what}: {figures}"
    if not fits_well(evidence):
        return Finding.CANNOT_TELL, "it does not fit the run well in any pose"
    best, uncertainty = evidence.best_scale, evidence.scale_uncertainty
    if is_worse(evidence) and not has_wrong_scale(evidence):
        return Finding.DISAGREES, "the run fitted it better before the correction"
    if best is None or uncertainty is None:
        return Finding.CANNOT_TELL, "a centre-out run has no single shift whose scale could be tested"
    scale = f"the best scale is {best:.2f} ± {uncertainty:.2f}"
    if has_wrong_scale(evidence):
        return Finding.DISAGREES, scale
    if is_misfit(evidence):
        return Finding.CANNOT_TELL, "its shape differs from the run's across phase encoding too"
    is_sure = best - TO_AGREE * uncertainty >= LOWEST_SCALE and best + TO_AGREE * uncertainty <= HIGHEST_SCALE
    if not (is_sure and NEAR_ONE[0] <= best <= NEAR_ONE[1]):
        if is_sure or _is_not_one(evidence):
            return (
                Finding.CANNOT_TELL,
                f"{scale}, which is not 1, but too near it to flag; if the field was measured, check the readout time",
            )
        return Finding.CANNOT_TELL, f"{scale}, which is too uncertain"
    left = FIELD_LEFT if evidence.against is Against.SECOND_FIELD else 1
    # The anatomy's scale passes over a smooth misalignment, which must therefore be small in itself.
    most = (evidence.tolerance or 0) if evidence.head else math.inf
    before, after = evidence.misalignment_before or 0, evidence.misalignment_after or 0
    if after >= min(left * before, most):
        how = "too much misalignment is left" if after >= most else "the misalignment has not clearly fallen"
        return Finding.CANNOT_TELL, f"{scale}, but {how} ({before:.1f} mm before, and {after:.1f} mm after)"
    return Finding.AGREES, scale


def with_finding(evidence: Evidence) -> Evidence:
    """One that has its reason already keeps it."""
    if evidence.reason:
        return evidence
    finding, reason = _finding(evidence)
    return replace(evidence, finding=finding, reason=reason)
