"""One word for a run, and the reason for it. docs/outputs.md states these rules."""

from collections.abc import Sequence
from dataclasses import replace

from psfprep.model.assessment import Assessment, Figures
from psfprep.model.distortion import Estimation
from psfprep.model.evidence import Against, Evidence, Finding, GradientCheck, StepCheck, Verdict
from psfprep.quality.findings import fits_well
from psfprep.quality.flags import flags_of, objections
from psfprep.quality.limits import MOST_UNCERTAIN_SHIFT

STILL_DISTORTED = "It had no reference (--reference none), so its B0 distortion is still in it."
SCAN_OF = dict.fromkeys((Against.SECOND_IMAGE, Against.SECOND_FIELD), "an unused field map or PSF scan")


def _possible_offset(estimation: Estimation) -> str | None:
    """Why the run may be displaced as a whole, which a comparison takes for a move of the head."""
    if estimation.psf_pattern and estimation.shot_phase_rms is None:
        return (
            "The PSF scan has too few steps to measure its shots' own phases, so breathing or drift may have displaced "
            "each slice unseen. Acquire six steps or more."
        )
    if (voxels := estimation.uniform_shift_uncertainty or 0) > MOST_UNCERTAIN_SHIFT:
        return f"The PSF scan's shots leave the image's place uncertain by {voxels:.1f} voxel. Acquire more steps."
    if estimation.psf_centre_suspect:
        return "The PSF scan displaces the whole object, as a wrong PSFEncodingCenter would. Check it."
    return None


def _listed(evidence: Sequence[Evidence]) -> str:
    return " ".join(
        dict.fromkeys(f"{each.against.label[0].upper()}{each.against.label[1:]}: {each.reason}." for each in evidence)
    )


def _verdict(figures: Assessment, estimation: Estimation) -> tuple[Verdict, str]:
    if figures.flags:
        return Verdict.FLAGGED, next(iter(figures.flags.values()))
    if estimation.has_field is False:
        return Verdict.UNCONFIRMED, STILL_DISTORTED
    if offset := _possible_offset(estimation):
        return Verdict.UNCONFIRMED, offset
    if against := objections(figures):
        return Verdict.UNCONFIRMED, f"A check speaks against it, though not enough for a flag. {_listed(against)}"
    if figures.stand_in:
        name = figures.stand_in.rpartition("/")[2]
        return (
            Verdict.UNCONFIRMED,
            f"It is too faint to be checked. {name} was checked in its place, and may lie otherwise.",
        )
    if agreeing := [each for each in figures.evidence if each.finding is Finding.AGREES]:
        first = surest(agreeing) or agreeing[0]
        *others, last = dict.fromkeys(
            SCAN_OF.get(each.against, f"the {each.against.label}") for each in (first, *agreeing)
        )
        names = " and ".join(filter(None, [", ".join(others), last]))
        share = "" if first.judged_share is None else f"; {first.judged_share:.0%} of the brain could be judged"
        return Verdict.CONFIRMED, (
            f"Confirmed by {names}. Misalignment with the {first.against.label} fell from "
            f"{first.misalignment_before:.1f} to {first.misalignment_after:.1f} mm{share}."
        )
    return Verdict.UNCONFIRMED, f"Nothing independent of the fit confirms it. {_listed(figures.evidence)}"


def _with_steps(verdict: Verdict, reason: str, steps: Sequence[StepCheck]) -> tuple[Verdict, str]:
    """The static field's verdict, which holds for the run only if all else that was done to it holds too."""
    done = [each for each in steps if each.finding is not Finding.NOT_CHECKED]
    if verdict is Verdict.FLAGGED or not done:
        return verdict, reason
    if open_steps := [each for each in done if each.finding is not Finding.AGREES]:
        doubt = f"The correction for {open_steps[0].step.label} is not confirmed: {open_steps[0].reason}."
        return Verdict.UNCONFIRMED, f"{doubt} The static field: {reason}"
    names = " and ".join(each.step.label for each in done)
    return verdict, f"{reason} Checked for {names}: the volumes lie {done[0].misalignment_after:.2f} mm apart."


def _with_gradients(verdict: Verdict, reason: str, check: GradientCheck | None) -> tuple[Verdict, str]:
    if verdict is not Verdict.CONFIRMED or not (check and check.displacement):
        return verdict, reason
    if check.finding is Finding.CANNOT_TELL:
        return Verdict.UNCONFIRMED, f"The gradient file is taken on trust: {check.reason}. All else: {reason}"
    how = "checked" if check.finding is Finding.AGREES else "taken on trust"
    return verdict, f"{reason} The gradient file is {how}: {check.reason}."


def judged(figures: Figures, estimation: Estimation) -> Figures:
    """With its flags and verdict."""
    figures = replace(figures, flags=flags_of(figures, estimation))
    verdict, reason = _with_steps(*_verdict(figures, estimation), figures.steps or ())
    verdict, reason = _with_gradients(verdict, reason, figures.gradients)
    return replace(figures, verdict=verdict, verdict_reason=reason)


def of_combination(runs: dict[str, Assessment], verb: str = "combines") -> tuple[Verdict, str]:
    """The worst of its runs', by their names."""
    order = (Verdict.FLAGGED, Verdict.UNCONFIRMED, Verdict.CONFIRMED)
    name, worst = min(runs.items(), key=lambda item: order.index(item[1].verdict))
    if worst.verdict is Verdict.CONFIRMED:
        return worst.verdict, f"{'Both' if len(runs) == 2 else 'All'} runs that it {verb} are confirmed."
    return worst.verdict, f"{name}, which it {verb}: {worst.verdict_reason}"


def surest(evidence: Sequence[Evidence]) -> Evidence | None:
    """Of the comparisons that were made, the one that says most."""
    made = [each for each in evidence if each.misalignment_after is not None and fits_well(each)]

    def rank(each: Evidence) -> tuple[bool, bool, bool, float]:
        is_open = each.finding is Finding.CANNOT_TELL
        return not each.against.is_undistorted, each.is_independent is False, is_open, each.scale_uncertainty or 0

    return min(made, key=rank, default=None)
