"""From a corrected run to its figures, flags and verdict."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psfprep.dataset.runs import RunInput
from psfprep.derivatives.fieldmaps import Fieldmap, Placement, read_fieldmap
from psfprep.files.series import Series
from psfprep.gradients.restating import Gradients
from psfprep.model.assessment import Assessment, Outcome
from psfprep.model.distortion import Distortion
from psfprep.model.evidence import Against, Evidence, GradientCheck, LocalMisalignment, Witness
from psfprep.model.recipe import Recipe
from psfprep.model.scan import Scan
from psfprep.numerics.arrays import Array
from psfprep.numerics.geometry import grid_centre, points_in
from psfprep.quality import pairs
from psfprep.quality.evidence import Compared, scale_alone
from psfprep.quality.figures import imaged_object, with_shift_figures
from psfprep.quality.findings import fits_well
from psfprep.quality.steps import with_gradient_finding
from psfprep.quality.verdict import surest
from psfprep.registration.alignment import BLURS, Registration, onto_grid
from psfprep.registration.correction import Correction
from psfprep.stages.comparing import Checks, gather_evidence

STORED_SCALES = (-1.5, 2)  # the range of the key BestScale


class Result(NamedTuple):
    """Of correcting the volume that stands for a run."""

    before: Scan  # its magnitude
    after: Array
    recipe: Recipe
    likewise: Callable[[Scan, Distortion], Array]  # corrects another scan in the same way, by a field on its grid


def _correct_other(
    run: RunInput, series: Series, reference: Fieldmap, pose: Array, result: Result, checks: Checks
) -> Correction:
    scan = checks.open(replace(run, echoes=[series]).checked(reference.origin, [])[0]).example
    aligned = onto_grid(reference.distortion, pose, scan.data.shape, scan.affine)
    return Correction(scan, aligned.field, result.likewise(scan, aligned))


def _with_evidence(
    figures: Assessment, run: RunInput, result: Result, aligned: Distortion, reference: Fieldmap, checks: Checks
) -> tuple[Assessment, list[Compared]]:
    pose = figures.alignment.reference_to_run
    distortion = reference.distortion
    if figures.alignment.outcome is Outcome.NO_SIGNAL or (figures.stand_in and not checks.stand_in):
        reason = "the run has no volume with signal to compare"
        return replace(figures, evidence=(Evidence(against=Against.REFERENCE_IMAGE, reason=reason),)), []
    if checks.stand_in:
        is_refined = figures.refinement and figures.refinement.against  # then it is on the run's grid
        used, moved = (replace(reference, distortion=aligned), np.eye(4)) if is_refined else (reference, pose)
        correction = _correct_other(run, checks.stand_in, used, moved, result, checks)
        aligned = onto_grid(distortion, pose, correction.field.shape, correction.run.affine)
    else:
        applied = result.recipe.shift / np.float32(result.before.readout.voxels_per_hz)
        correction = Correction(result.before, applied, result.after)
    judged_path = (checks.stand_in or run.echoes[0]).source.path
    compared = gather_evidence(correction, judged_path, reference, pose, aligned.mask, checks, figures.refinement)
    evidence = tuple(each.evidence for each in compared)

    with_curve = [each for each in evidence if each.agreement_by_scale]
    scaled = surest(with_curve) or next(iter(with_curve), None)
    if scaled is None and figures.in_reference and distortion.has_image and reference.origin.is_measured:
        scaled = scale_alone(correction, Witness(Against.REFERENCE_IMAGE, distortion.image, distortion.affine, pose))
    if scaled is None or scaled.best_scale is None:
        return replace(figures, evidence=evidence), compared
    figures = replace(
        figures,
        evidence=evidence,
        scale_measured_against=scaled.against,
        best_scale=float(np.clip(scaled.best_scale, *STORED_SCALES)),
        agreement_by_scale=scaled.agreement_by_scale,
    )
    return figures, compared


def _located(compared: list[Compared], grid: Scan, mask: Array) -> tuple[LocalMisalignment | None, Array | None]:
    """Against the anatomy, which has no part in any reference; else against the surest of the other images."""
    usable = [each for each in compared if each.locate and fits_well(each.evidence)]
    anatomy = [each.evidence for each in usable if each.evidence.against is Against.ANATOMY]
    evidence = surest(anatomy or [each.evidence for each in usable])
    locate = next((each.locate for each in usable if each.evidence is evidence), None)
    if not (evidence and locate) or np.isnan(left := np.where(mask, locate(grid), np.nan)).all():
        return None, None
    worst = np.unravel_index(np.nanargmax(np.abs(left)), left.shape)
    summary = LocalMisalignment(
        against=evidence.against,
        source=evidence.source,
        judged_share=round(float(np.isfinite(left[mask]).mean()), 2),
        largest=round(abs(float(left[worst])), 1),
        place=tuple((grid.affine @ (*worst, 1))[:3].round(1).tolist()),
    )
    return summary, left


def _with_pair_as_written(
    figures: Assessment, run: RunInput, result: Result, reference: Fieldmap, partner: Series, checks: Checks
) -> Assessment:
    """The fit had both in one pose, and scaled them in its own way. Their files have neither advantage."""
    pose = np.eye(4)
    if figures.alignment.outcome is not Outcome.AS_ASKED:
        pose = reference.distortion.member_poses[reference.origin.scans.index(partner.source.path)]
    other = _correct_other(run, partner, reference, pose, result, checks)
    written = replace(result.before, data=result.after), replace(other.run, data=other.corrected)
    before, after = pairs.agreement(result.before, other.run), pairs.agreement(*written)
    return replace(figures, pair_agreement_before=before, pair_agreement_after=after)


def _gradient_check(gradients: Gradients, points: Array) -> GradientCheck:
    spread = float(np.linalg.norm(gradients.warp.at(points).std(1))) if gradients.warp else 0.0
    image_type = str(gradients.state.image_type)
    return GradientCheck(file=gradients.coil.checksum, image_type=image_type, displacement=round(spread, 3))


def assess(
    run: RunInput, result: Result, fieldmap: Fieldmap, placement: Placement, checks: Checks
) -> tuple[Assessment, Array | None]:
    """The alignment's figures, completed from the corrected run; and any map of the misalignment that is left.

    `fieldmap` is aligned to the run. They are yet to be judged.
    """
    recipe = result.recipe
    corrected = replace(result.before, data=result.after)
    mask = imaged_object(corrected.data, fieldmap.distortion.mask)
    figures = with_shift_figures(placement.assessment, recipe.shift, mask, corrected)
    checks = checks if figures.stand_in else replace(checks, stand_in=None)
    corrects_another = bool(checks.stand_in or checks.partner)
    reference = read_fieldmap(placement.unaligned, placement.magnitude, run.raw, with_psf=corrects_another)
    if figures.agreement_before is not None and not figures.stand_in:
        pose = figures.alignment.reference_to_run
        after = Registration(reference.distortion, corrected, pose, BLURS[-1:]).agreement(pose, 0)
        figures = replace(figures, agreement_after=round(after, 4))
    if checks.partner and checks.partner.source.path in reference.origin.scans:
        figures = _with_pair_as_written(figures, run, result, reference, checks.partner, checks)
    if recipe.track:
        steps = recipe.track.framewise_displacement(grid_centre(recipe.shape, recipe.affine))
        figures = replace(figures, mean_framewise_displacement=round(float(steps.sum() / max(steps.size, 1)), 4))
    figures, compared = _with_evidence(figures, run, result, fieldmap.distortion, reference, checks)
    local, left = _located(compared, corrected, mask)
    figures = replace(figures, local=local)
    if run.gradients:
        check = _gradient_check(run.gradients, points_in(mask, corrected.affine))
        figures = replace(figures, gradients=with_gradient_finding(check, figures.evidence))
    return figures, left
