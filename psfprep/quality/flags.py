"""The flags that a run's evidence and its reference's figures raise. docs/troubleshooting.md lists their causes."""

from psfprep.model.assessment import STALE_TURN, Assessment, Outcome
from psfprep.model.distortion import LEAST_PHASE_FILLED, WRONG_AXIS, Estimation
from psfprep.model.dynamics import Dynamics
from psfprep.model.evidence import Against, Evidence, Finding, Head, Step, StepCheck
from psfprep.quality import limits
from psfprep.quality.findings import (
    has_far_region,
    has_other_shape,
    has_wrong_scale,
    is_misfit,
    is_near_one,
    is_worse,
    region_in_words,
)
from psfprep.quality.limits import (
    DYNAMIC_WORSE,
    LEAST_COHERENCE,
    LEAST_COVERAGE,
    LEAST_RESIDUAL,
    MOST_PILED_UP,
    NO_FIELD,
    NOT_OPPOSED,
    REVERSED,
    TO_AGREE,
    WIDEST_TURN,
)

Flags = dict[str, str]  # explanations by name


def objections(figures: Assessment) -> list[Evidence]:
    """Return what disagrees and is to be believed, the most independent first.

    A scan of the other polarity may have the wrong sidecar itself, and a second field may be the wrong one. So an
    undistorted image that agrees outranks them.
    """
    is_vouched = any(each.against.is_undistorted for each in figures.evidence if each.finding is Finding.AGREES)
    found = [each for each in figures.evidence if each.finding is Finding.DISAGREES]
    believed = [each for each in found if each.against.is_undistorted or not is_vouched]
    return sorted(believed, key=lambda each: (not each.against.is_undistorted, each.scale_uncertainty or 0))


def _may_flag(evidence: Evidence, figures: Assessment) -> bool:
    """Return whether the fault is the run's. A scan of the other polarity says so only if no better image fits."""
    if evidence.against.is_undistorted:
        return True
    fits_own = any(each.against.is_undistorted and is_near_one(each) for each in figures.evidence)
    return evidence.against is Against.OPPOSITE and not (figures.in_reference or fits_own)


def _is_local_error(evidence: Evidence) -> bool:
    """Return whether a large region is far out, unless a wrong scale explains most of that."""
    is_explained = 2 * (evidence.misalignment_at_best_scale or 0) < (evidence.misalignment_after or 0)
    is_large = has_far_region(evidence, limits.LARGE_REGION) and not has_other_shape(evidence)
    return is_large and not (has_wrong_scale(evidence) and is_explained)


def _scale_flag(evidence: Evidence, is_measured: bool, turn: float) -> tuple[str, str]:
    best, uncertainty = evidence.best_scale or 0, evidence.scale_uncertainty or 0
    figure = f"{best:.2f} ± {uncertainty:.2f}, against the {evidence.against.label}"
    if not is_measured:
        return "wrong-scale", f"The field from the anatomy fits best at a scale of {figure}. Use a measured reference."
    if best < min(REVERSED, -TO_AGREE * uncertainty):
        return "opposite-sign", (
            f"The run fits better with the opposite sign (best scale {figure}). Check PhaseEncodingDirection, and a "
            "field map's order of the echoes and PhaseSign, before you use it."
        )
    if best >= NO_FIELD and turn > STALE_TURN:
        return "wrong-scale", (
            f"The run fits best with the field at another scale than 1 ({figure}). The head has turned by {turn:.1f} "
            "degrees since the reference, which changes the field: try --refine, and then check the readout time."
        )
    suspects = "the axis in PhaseEncodingDirection" if best < NO_FIELD else "the readout time, the field map's units"
    return "wrong-scale", (
        f"The run fits best with the field at another scale than 1 ({figure}). Check {suspects}, and whether the "
        "scanner has corrected the run already."
    )


def _check_evidence(figures: Assessment, estimation: Estimation, flags: Flags) -> None:
    if mirror := next((each for each in figures.evidence if each.head is Head.MIRRORED), None):
        flags["mirrored"] = (
            f"The run fits the left-right mirror image of {mirror.source.rpartition('/')[2]} clearly better than that "
            f"image itself ({mirror.mirror_likeness:.2f} against {mirror.likeness:.2f}). Either of the two may be the "
            "flipped one. Convert both again from the scanner's files before you tell left from right."
        )
    against = [each for each in objections(figures) if _may_flag(each, figures)]
    if wrong := next(filter(has_wrong_scale, against), None):
        turn = figures.alignment.rotation * (figures.alignment.outcome is Outcome.MOVED and not figures.refinement)
        flags.update([_scale_flag(wrong, estimation.share_kept is None, turn)])
    if local := next(filter(_is_local_error, against), None):
        flags["local-error"] = (
            f"Against the {local.against.label}, {region_in_words(local)}. The field is wrong there. Look at that "
            "place in the report, and try another reference or --refine."
        )
    if worse := next(filter(is_worse, against), None):
        flags["worse"] = (
            f"The correction made the run worse: its misalignment with the {worse.against.label} rose from "
            f"{worse.misalignment_before:.1f} to {worse.misalignment_after:.1f} mm. Look at the report, and "
            "check that the reference belongs to this run."
        )


def _check_run(figures: Assessment, flags: Flags) -> None:
    own = [each for each in figures.evidence if each.against is Against.REFERENCE_IMAGE]
    failed = figures.alignment.outcome is Outcome.OUT_OF_BOUNDS and not any(map(is_near_one, own))
    if failed or any(map(is_misfit, own)):
        flags["alignment"] = (
            "The reference could not be aligned to the run: their shapes differ in every pose tried. Check that "
            "it is of the same head, the positions in both headers, and the axis in PhaseEncodingDirection."
        )
    if not any(figures.shift_percentiles.values()) and "unsettled" not in flags:
        flags["no-field"] = "The field is zero everywhere, so nothing was corrected. Check the reference for data."
    if figures.piled_up_fraction > MOST_PILED_UP:
        flags["implausible-field"] = (
            f"The field would compress {figures.piled_up_fraction:.0%} of the object to under half its size, "
            "which no shimmed head does. Check its units and the readout time."
        )
    if figures.reference_coverage < LEAST_COVERAGE:
        flags["coverage"] = (
            f"The reference covers only {figures.reference_coverage:.0%} of the object; beyond it the field is "
            "extrapolated. Use a reference whose scans all cover the run, or leave those parts out of the "
            "analysis."
        )


def _check_dynamic(dynamic: Dynamics | None, flags: Flags) -> None:
    if dynamic and dynamic.residual_after > DYNAMIC_WORSE * dynamic.residual_before + LEAST_RESIDUAL:
        suspects = "EchoTime, PhaseSign and whether the coils were combined alike in all volumes"
        flags["dynamic-worse"] = (
            f"A field for each volume made the run worse: its {dynamic.measure} rose from "
            f"{dynamic.residual_before:.2f}% to {dynamic.residual_after:.2f}%. Check "
            f"{suspects if dynamic.kind == 'phase' else 'the bval and bvec files'}, or give --dynamic none."
        )


def _check_step(check: StepCheck, flags: Flags) -> None:
    if check.finding is not Finding.DISAGREES:
        return
    option = "motion" if check.step is Step.MOTION else "dynamic"
    is_worse = (check.misalignment_after or 0) > (check.misalignment_before or 0)
    name, outcome = (f"{option}-worse", "made the run worse") if is_worse else (f"{option}-failed", "has failed")
    remedy = f"Look at the run as a film and at the report's plots, or give --{option} none."
    flags.setdefault(name, f"The correction for {check.step.label} {outcome}: {check.reason}. {remedy}")


def _check_pair(estimation: Estimation, flags: Flags) -> None:
    before, after = estimation.pair_unexplained_before, estimation.pair_unexplained_after
    if (estimation.pair_other_axis_misfit or 1) < WRONG_AXIS:
        flags["wrong-axis"] = (
            "The two polarities differ along another axis than their sidecars give. Check "
            "PhaseEncodingDirection of both, and of the run, against the protocol."
        )
    elif before and after and after > NOT_OPPOSED * before:
        flags["not-opposed"] = (
            "The PEPOLAR scans agree hardly better with the field than without it. They were probably acquired "
            "with one polarity: check the protocol and PhaseEncodingDirection."
        )
    elif (estimation.pair_shape_difference or 0) > limits.TWO_HEADS:
        flags["pair-mismatch"] = (
            "The PEPOLAR scans differ in shape across phase encoding, which no field causes. Check that both are of "
            "the same subject, and that it did not move during either."
        )
    if estimation.polarity_doubted:
        flags["mixed-polarity"] = (
            f"The volumes of {estimation.polarity_doubted[0]} are distorted differently, by more than a move of the "
            "head explains. Check that the file holds one PhaseEncodingDirection."
        )
    if (estimation.pair_rotation or 0) > WIDEST_TURN:
        flags["pair-moved"] = (
            f"The head would have turned by {estimation.pair_rotation:.0f} degrees between the PEPOLAR scans, "
            "which changes the field itself. Check that they belong together, or use another reference."
        )


def _check_phase(estimation: Estimation, flags: Flags) -> None:
    if (filled := estimation.phase_filled or 1) < LEAST_PHASE_FILLED:
        flags["partial-phase"] = (
            f"The reference's phase wraps within {filled:.0%} of a turn, so it is not in the unit that it was "
            "read in, and the field is wrong. Convert it to radians."
        )
    if (coherence := estimation.psf_coherence) is not None and coherence < LEAST_COHERENCE:
        flags["incoherent"] = (
            f"The PSF scan's phase follows its steps only loosely (coherence {coherence:.2f}). Check "
            "PSFEncodingSteps against the volumes' order, the coil combination, and whether the head moved."
        )


def _check_settled(estimation: Estimation, flags: Flags) -> None:
    if estimation.share_kept != 0:
        return
    why = "The images do not settle a field: fits to two halves of the brain disagree, or too little of it is in view"
    if not estimation.prior:
        why = "The anatomy could not be shown to be of the run's head"
    flags["unsettled"] = f"{why}. Nothing was corrected. Check both images, or use a measured reference."


def reference_flags(estimation: Estimation) -> Flags:
    flags: Flags = {}
    _check_pair(estimation, flags)
    _check_phase(estimation, flags)
    _check_settled(estimation, flags)
    return flags


def flags_of(figures: Assessment, estimation: Estimation) -> Flags:
    """Faults of the reference first, since they cause the others."""
    flags = reference_flags(estimation)
    if figures.other_polarity:
        flags["mixed-polarity"] = (
            f"Volume {figures.other_polarity[0]} (counted from 0), and perhaps others, is distorted the opposite way "
            "to the first. Split the run into one file for each PhaseEncodingDirection."
        )
    _check_evidence(figures, estimation, flags)
    if estimation.has_field is not False:
        _check_run(figures, flags)
    _check_dynamic(figures.dynamic, flags)
    for check in figures.steps or ():
        _check_step(check, flags)
    if figures.gradients and figures.gradients.finding is Finding.DISAGREES:
        flags["gradients-worse"] = (
            f"The gradient file harms: {figures.gradients.reason}. Check that it is this coil's, that a displacement "
            "field leads from true to apparent places, and the run's ImageType."
        )
    return flags
