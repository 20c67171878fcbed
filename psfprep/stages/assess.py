"""From a resampled run, and the images that are independent of it, to its figures, flags and verdict.

This stage writes no image of the run, so retuning it changes no voxel.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from psfprep.derivatives.aligned import NO_SIGNAL, AlignedRun
from psfprep.derivatives.examples import open_opposite
from psfprep.derivatives.fieldmaps import read_fieldmap
from psfprep.derivatives.motion import load_sample
from psfprep.derivatives.records import RunRecord
from psfprep.derivatives.unpublished import Assessed, Resampled
from psfprep.errors import BadData, MissingInput, message
from psfprep.files.formats.operator import load_recipe
from psfprep.files.nifti import open_image
from psfprep.files.notes import Registered, WitnessNote
from psfprep.files.series import Series
from psfprep.files.volumes import Opened, declared_labels, indices_of
from psfprep.methods import method_named, recipe_types
from psfprep.methods.base import MethodInputs
from psfprep.methods.quantities import with_unscaled
from psfprep.model.assessment import Outcome
from psfprep.model.content import Role
from psfprep.model.distortion import Distortion
from psfprep.model.evidence import Against, Evidence, Head, Step, StepCheck
from psfprep.model.recipe import Recipe
from psfprep.model.scan import Scan
from psfprep.model.track import Track
from psfprep.motion.apart import how_far_apart
from psfprep.motion.sample import Sample, sampled_echo
from psfprep.numerics.arrays import Array
from psfprep.numerics.geometry import points_in
from psfprep.options import UnwarpOptions
from psfprep.quality import pairs
from psfprep.quality.comparison import Compared
from psfprep.quality.evidence import gather_evidence
from psfprep.quality.evidence.case import Case, OppositeScan, SecondReference
from psfprep.quality.evidence.summary import located, with_best_scale
from psfprep.quality.figures import imaged_object, with_agreement_after, with_shift_figures
from psfprep.quality.polarity import of_other_polarity
from psfprep.quality.steps import gradient_check, not_done, step_checks
from psfprep.quality.verdict import judged
from psfprep.quality.wrapping import WRAPPED, brain_wraps_round
from psfprep.registration.alignment import onto_grid
from psfprep.registration.correction import Correction


def assess(
    aligned: AlignedRun,
    registered: Registered,
    resampled: Resampled,
    folder: Path,
    *,
    witnesses: Sequence[WitnessNote] = (),
    stand_in: Series | None = None,
    opposite: Series | None = None,
    partner: Series | None = None,
    threads: int = 1,
) -> Assessed:
    """Judge a run. `folder` takes the map of the misalignment that is left.

    `opposite` is a scan of the other polarity that is no part of the reference. If the run is one of a pair, `partner`
    is the other.
    """
    recipe = load_recipe(resampled.place_of(resampled.files.operators[0]), recipe_types())
    written = open_image(resampled.place_of(resampled.files.example)).first_volume()
    brain = open_image(resampled.place_of(resampled.files.mask)).first_volume() > 0
    own = replace(_own_correction(aligned.first, recipe, written, threads), brain=brain if brain.any() else None)
    corrected = replace(own.run, data=own.corrected)
    mask = imaged_object(own.corrected, aligned.distortion.mask)

    record = with_shift_figures(resampled.record, recipe, mask, corrected)
    record = with_agreement_after(record, aligned.reference.distortion, corrected)
    if partner and partner.source.path in aligned.reference.origin.scans:
        record = _with_pair_as_written(record, aligned, own, partner, resampled.options, threads)

    compared = [Compared(Evidence(against=Against.REFERENCE_IMAGE, reason=NO_SIGNAL))]
    if case := _case(aligned, own, resampled.options, stand_in, threads):
        seconds = [_second_reference(note) for note in witnesses if note.against is Against.SECOND_IMAGE]
        case = replace(case, anatomies=registered.anatomies, seconds=seconds, opposite=_opposite(aligned, opposite))
        compared = gather_evidence(case, threads)
    record = with_best_scale(replace(record, evidence=tuple(each.evidence for each in compared)), case)
    local, left = located(compared, corrected, brain)

    gradients, sample = aligned.run.gradients, _sample(aligned.first, resampled)
    weighted = indices_of(aligned.first.volumes.roles, Role.WEIGHTED)
    record = replace(
        record,
        local=local,
        steps=_steps(aligned.first, resampled, sample if recipe.track else None, threads),
        other_polarity=(of_other_polarity(sample, weighted, threads) or None) if sample else None,
        gradients=gradient_check(gradients, points_in(mask, recipe.affine), record.evidence) if gradients else None,
        warnings=(*record.warnings, *_warnings(aligned.first, record.evidence, written, brain)),
    )
    return Assessed(judged(record, record.estimation), None if left is None else _saved(left, folder))


def _own_correction(run: Opened, recipe: Recipe, written: Array, threads: int) -> Correction:
    """Return the run's reference volume before and after, where `written` is the latter as it is published.

    A warp of the gradients is left in it, since the field was fitted, and is checked, with that warp.
    """
    if recipe.warp:
        build = with_unscaled(indices_of(run.volumes.roles, Role.QUANTITY), replace(recipe, warp=None))
        volume = run.reference * np.exp(1j * np.angle(run.volume)) if run.series.is_complex else run.reference
        written = np.abs(build(threads, None).apply(volume[..., None], [run.volumes.example])[..., 0])
    return Correction(run.example, recipe.shift / np.float32(run.example.readout.voxels_per_hz), written)


def _corrected_alike(scan: Scan, distortion: Distortion, options: UnwarpOptions, threads: int) -> Correction:
    """Correct another scan by the run's method, with a field on that scan's grid."""
    recipe = method_named(options.method).recipe(MethodInputs(distortion, scan.readout, options, scan.data))
    return Correction(scan, distortion.field, recipe.operator(threads).apply(scan.data[..., None])[..., 0])


def _with_pair_as_written(
    record: RunRecord, aligned: AlignedRun, own: Correction, partner: Series, options: UnwarpOptions, threads: int
) -> RunRecord:
    """The fit had both scans in one pose, and scaled them in its own way. Their files have neither advantage."""
    reference, scan = aligned.reference, aligned.open(partner).example
    pose = np.eye(4)
    if record.alignment.outcome is not Outcome.AS_ASKED:
        pose = reference.distortion.member_poses[reference.origin.scans.index(partner.source.path)]
    other = _corrected_alike(
        scan, onto_grid(reference.distortion, pose, scan.data.shape, scan.affine), options, threads
    )
    before = pairs.agreement(own.run, other.run)
    after = pairs.agreement(replace(own.run, data=own.corrected), replace(other.run, data=other.corrected))
    return replace(record, pair_agreement_before=before, pair_agreement_after=after)


def _case(
    aligned: AlignedRun, own: Correction, options: UnwarpOptions, stand_in: Series | None, threads: int
) -> Case | None:
    """Return what is to be judged: the run, or its stand-in. It is None if neither has signal."""
    if not (found := aligned.representative(stand_in)):
        return None
    opened, distortion = found
    return Case(
        correction=own if opened is aligned.first else _corrected_alike(opened.example, distortion, options, threads),
        path=opened.series.source.path,
        measured=distortion.mask,
        reference=aligned.reference.distortion,
        origin=aligned.reference.origin,
        pose=aligned.figures.alignment.reference_to_run,
        refinement=aligned.figures.refinement,
        gradients=aligned.run.gradients,
    )


def _second_reference(note: WitnessNote) -> SecondReference:
    if note.path is None:
        return SecondReference(note.source, problem=note.problem)
    fieldmap = read_fieldmap(note.path, with_psf=False)
    origin = fieldmap.origin
    return SecondReference(note.source, fieldmap.distortion, origin.straightness, origin.has_independent_image)


def _opposite(aligned: AlignedRun, series: Series | None) -> OppositeScan | None:
    if series is None:
        return None
    try:
        return OppositeScan(series.source.uri, open_opposite(series, aligned.path).example)
    except (BadData, MissingInput) as error:
        return OppositeScan(series.source.uri, problem=error.cause)


def _sample(run: Opened, resampled: Resampled) -> Sample | None:
    if not resampled.sample:
        return None
    recipe = load_recipe(resampled.place_of(sampled_echo(resampled.files.operators)), recipe_types())
    return load_sample(resampled.sample, replace(recipe, track=recipe.track or Track.still(run.reader.image.count)))


def _steps(run: Opened, resampled: Resampled, sample: Sample | None, threads: int) -> tuple[StepCheck, ...]:
    """Return a check of each thing that could be done to the run's single volumes."""
    roles, record = run.volumes.roles, resampled.record
    if run.reader.image.count == 1:
        return ()
    left_out = dict.fromkeys([Step.MOTION] + [Step.EDDY] * (Role.WEIGHTED in roles), "it was not asked for")
    left_out |= {Step(step): reason for step, reason in (record.left_out or {}).items()}
    checks = {step: not_done(step, reason) for step, reason in left_out.items()}
    if sample:
        apart = how_far_apart(sample, run.slice_axis, run.volumes.unweighted, threads)
        if resampled.options.by_volume:
            labels = declared_labels(run.series.source, len(roles))
            checks |= {check.step: check for check in step_checks(apart, sample.track, record.dynamic, labels)}
        else:  # what was tried has been left out
            checks[Step.MOTION] = not_done(Step.MOTION, left_out[Step.MOTION], apart)
    return tuple(checks.values())


def _warnings(run: Opened, evidence: Sequence[Evidence], written: Array, brain: Array) -> list[str]:
    path = run.series.source.path
    warnings = [message(*WRAPPED, path)] * brain_wraps_round(written, brain, run.series.readout)
    for each in (each for each in evidence if each.head is Head.UNKNOWN):
        cause = f"{each.source.rpartition('/')[2]} could not be shown to be of the same head, so it was not used"
        warnings.append(
            message(cause, "Check whose it is. Voxels over about 5 mm, or a thin slab, can hide that too.", path)
        )
    return warnings


def _saved(misalignment: Array, folder: Path) -> Path:
    np.save(path := folder / "misalignment.npy", misalignment)
    return path
