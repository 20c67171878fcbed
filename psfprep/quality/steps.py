"""The finding for each thing that was done to a run's volumes. docs/outputs.md states these rules."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from psfprep.gradients.restating import Gradients
from psfprep.model.dynamics import Dynamics
from psfprep.model.evidence import Evidence, Finding, GradientCheck, Head, Step, StepCheck
from psfprep.model.track import HEAD_RADIUS, Track
from psfprep.motion.apart import Apart
from psfprep.numerics.arrays import Array
from psfprep.quality.limits import (
    ALTERNATION,
    BY_STRETCH,
    FULL_SIZE,
    HARMLESS_WARP,
    LEAST_LABELS,
    MOST_UNMEASURED,
    STEP_AGREES,
    STEP_DISAGREES,
    STEP_WORSE,
    TO_AGREE,
    TO_DISAGREE,
    VERY_SURE,
)


def _size_factor(apart: Apart) -> float:
    """Return the factor by which the limits shrink for a small object."""
    return min(apart.radius / FULL_SIZE, 1)


def _alternation(track: Track, labels: Sequence[int], centre: Array) -> float:
    """The mm by which the labels' poses surely differ from the controls', whatever the head's smooth course."""
    rows = track.parameters(centre) * np.repeat([1, HEAD_RADIUS], 3)
    inner = np.array([each for each in labels if 1 < each < len(rows) - 1 and track.measured[each]], int)
    if inner.size < LEAST_LABELS:
        return 0.0
    gaps = np.diff(rows, 3, axis=0)[inner - 2] / 4
    is_sure = np.abs(gaps.mean(0)) > VERY_SURE * gaps.std(0, ddof=1) / np.sqrt(inner.size)
    return float(np.linalg.norm(gaps.mean(0) * is_sure))


def _by_images(step: Step, apart: Apart, scale: float) -> StepCheck:
    of_field = step is not Step.MOTION
    after, before, doubt = apart.after, apart.without_field if of_field else apart.without_poses, apart.uncertainty
    is_worse = after > max(STEP_WORSE * before, STEP_AGREES * scale, TO_AGREE * doubt)
    limit = max(STEP_DISAGREES * scale, TO_AGREE * doubt, BY_STRETCH * apart.stretch)
    has_failed = of_field == apart.is_mostly_warp and after > limit
    finding = Finding.AGREES if max(after, doubt) < STEP_AGREES * scale else Finding.CANNOT_TELL
    return StepCheck(
        step=step,
        finding=Finding.DISAGREES if is_worse or has_failed else finding,
        reason=f"the volumes lie {after:.2f} ± {doubt:.2f} mm apart, and {before:.2f} mm without it",
        misalignment_before=round(before, 3),
        misalignment_after=round(after, 3),
        uncertainty=round(doubt, 3),
        volumes_compared=apart.volumes,
    )


def _of_motion(apart: Apart, track: Track, labels: Sequence[int], scale: float) -> StepCheck:
    check = _by_images(Step.MOTION, apart, scale)
    is_stretched = apart.stretch > STEP_DISAGREES * scale
    by_turning = f"the field changed as the head turned, which still warps the volumes by {apart.stretch:.1f} mm"
    if check.finding is Finding.DISAGREES:
        is_cause = is_stretched and apart.stretch > apart.after
        return replace(check, reason=f"{check.reason}; {by_turning}") if is_cause else check
    if (gap := _alternation(track, labels, apart.centre)) > ALTERNATION:
        reason = f"control and label differ in pose by {gap:.2f} mm throughout, which no head does"
        return replace(check, finding=Finding.DISAGREES, reason=reason)
    if (unmeasured := int(np.sum(~track.measured))) > MOST_UNMEASURED * len(track.poses):
        reason = f"the poses of {unmeasured} of {len(track.poses)} volumes are interpolated, and were not checked"
        return replace(check, finding=Finding.CANNOT_TELL, reason=reason)
    return replace(check, finding=Finding.CANNOT_TELL, reason=by_turning) if is_stretched else check


def _of_field(apart: Apart, dynamics: Dynamics, scale: float) -> StepCheck:
    check = _by_images(Step(dynamics.kind), apart, scale)
    if check.finding is Finding.AGREES and dynamics.follows_vectors is False:
        reason = "the b-vectors do not explain how the volumes were warped, so the bvec file may be wrong"
        return replace(check, finding=Finding.CANNOT_TELL, reason=reason)
    return check


def step_checks(apart: Apart | None, track: Track, dynamics: Dynamics | None, labels: Sequence[int]) -> list[StepCheck]:
    """Of motion, and of any field for each volume. `labels` are an ASL run's labelled volumes."""
    further = [Step(dynamics.kind)] if dynamics else []
    if apart is None:
        measured = f"{np.sum(track.measured)} of {len(track.poses)} volumes have a measured pose"
        reason = f"too little can be compared: {measured}"
        return [StepCheck(step=step, finding=Finding.CANNOT_TELL, reason=reason) for step in (Step.MOTION, *further)]
    scale = _size_factor(apart)
    of_motion = _of_motion(apart, track, labels, scale)
    return [of_motion, _of_field(apart, dynamics, scale)] if dynamics else [of_motion]


def not_done(step: Step, why: str, apart: Apart | None = None) -> StepCheck:
    """Return the entry of a step that was left out. If the volumes still lie `apart`, the run cannot be confirmed."""
    check = StepCheck(step=step, reason=f"it was not corrected: {why}")
    if apart is None:
        return check
    limit = max(STEP_DISAGREES * _size_factor(apart), TO_AGREE * apart.uncertainty)
    if apart.after > limit:
        reason = f"the volumes seem to lie {apart.after:.2f} mm apart, though it was left out because {why}"
        check = replace(check, finding=Finding.CANNOT_TELL, reason=reason)
    return replace(
        check,
        misalignment_before=round(apart.after, 3),
        misalignment_after=round(apart.after, 3),
        uncertainty=round(apart.uncertainty, 3),
        volumes_compared=apart.volumes,
    )


def gradient_check(gradients: Gradients, points: Array, evidence: Sequence[Evidence]) -> GradientCheck:
    """Return the check of the gradient file, for an object at `points` (3, M) in RAS millimetres.

    Only an anatomy that the scanner has straightened can tell whether the file is this coil's.
    """
    spread = float(np.linalg.norm(gradients.warp.at(points).std(1))) if gradients.warp else 0.0
    image_type = str(gradients.state.image_type)
    check = GradientCheck(file=gradients.coil.checksum, image_type=image_type, displacement=round(spread, 3))
    if not check.displacement:
        return replace(check, reason="the scanner had straightened the run")
    gains = [each.gradient_gain for each in evidence if each.gradient_gain is not None and each.head is Head.SAME]
    gain = min(gains, default=0.0)
    if abs(gain) > TO_DISAGREE:
        reason = f"with it the run fits the anatomy {'better' if gain > 0 else 'worse'}, by {abs(gain):.1f} deviations"
        return replace(check, finding=Finding.AGREES if gain > 0 else Finding.DISAGREES, reason=reason)
    why = "the anatomy does not settle it" if gains else "no anatomy that the scanner has straightened shows this head"
    finding = Finding.CANNOT_TELL if check.displacement > HARMLESS_WARP else Finding.NOT_CHECKED
    return replace(check, finding=finding, reason=f"it bends the run by {check.displacement:.1f} mm, and {why}")
