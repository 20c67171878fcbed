"""From a field map to the same field on a run's grid."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from psfprep.acquisition.vendors import unmirroring
from psfprep.dataset.runs import RunInput, check_gradients
from psfprep.dataset.sidecars import lone_source
from psfprep.derivatives.examples import keep_examples, open_opposite
from psfprep.derivatives.fieldmaps import Fieldmap, FieldmapFiles, Placement, read_fieldmap, write_fieldmap
from psfprep.errors import BadData, MissingInput, message
from psfprep.files.atomic import transaction
from psfprep.files.headers import LEAST_OVERLAP, Headers
from psfprep.files.nifti import Image, open_image
from psfprep.files.notes import WitnessNote
from psfprep.files.series import Series
from psfprep.files.volumes import Opened
from psfprep.model.assessment import STALE_TURN, Alignment, Assessment, Outcome, Refinement
from psfprep.model.content import Role
from psfprep.model.distortion import Distortion
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.grids import overlap
from psfprep.numerics.masks import is_noisy
from psfprep.options import AlignOptions
from psfprep.quality.figures import coverage
from psfprep.registration.alignment import Registration, onto_grid, register
from psfprep.registration.mirroring import mirrored_axes
from psfprep.stages.align.refining import refine


def align(
    run: RunInput,
    path: Path,
    options: AlignOptions,
    folder: Path,
    *,
    magnitude: Path | None = None,
    opposite: Series | None = None,
    stand_in: Series | None = None,
    witnesses: Sequence[WitnessNote] = (),
    threads: int = 1,
) -> FieldmapFiles:
    """Bring the field map at `path` to a run, and write it into `folder`.

    `opposite` is a scan of the other polarity, which is surveyed here for the later check. `stand_in` is aligned in the
    place of a run that is too faint, such as a perfusion image. The field may be refined against the `witnesses`.
    """
    fieldmap = read_fieldmap(path, magnitude, run.raw)
    if restated := _restated(run, fieldmap, path, folder):
        path, magnitude = restated.fieldmap, None
        fieldmap = read_fieldmap(path, raw=run.raw)
    echoes = run.checked(fieldmap.origin, [])
    grid = open_image(echoes[0].source.path)
    _check_covers(fieldmap.distortion, grid, fieldmap.origin.path)
    opened = [Opened.of(each) for each in echoes]
    if stand_in and _is_faint(opened[0]):
        opened.insert(0, Opened.of(replace(run, echoes=[stand_in]).checked(fieldmap.origin, [])[0]))

    pose, figures = _registered(fieldmap, opened[0], grid, options)
    on_grid, refinement = onto_grid(fieldmap.distortion, pose, grid.shape, grid.affine), None
    if options.refine:
        on_grid, refinement = _refined(on_grid, fieldmap, pose, opened[0], run, witnesses, threads)
    figures = replace(figures, refinement=refinement)

    warnings = _warnings(fieldmap, opened[0], grid, figures.alignment, options)
    origin = replace(fieldmap.origin, warnings=(*fieldmap.origin.warnings, *warnings))
    aligned = Fieldmap(on_grid, origin, Placement(grid.path, path, figures, magnitude))
    files = write_fieldmap(aligned, folder / f"{run.name}_desc-aligned", grid.header)
    _keep_surveys(files.fieldmap, opened, opposite)
    return replace(files, written=[*files.written, *(restated.written if restated else ())])


def _is_faint(run: Opened) -> bool:
    """Whether it has no volume with signal, or only under so much noise that it hardly shows the head."""
    return run.role is not Role.SIGNAL or is_noisy(run.example.data)


def _restated(run: RunInput, fieldmap: Fieldmap, path: Path, folder: Path) -> FieldmapFiles | None:
    """Write the field map as the run's gradients would have warped it, if its own warp is another."""
    if not (gradients := run.gradients):
        return None
    check_gradients(gradients.coil, run.echoes, fieldmap.origin, Headers())
    if fieldmap.origin.straightness.is_like(gradients.state):
        return None
    distortion = gradients.restated(fieldmap.distortion, fieldmap.origin.straightness)
    restated = Fieldmap(distortion, replace(fieldmap.origin, straightness=gradients.state))
    return write_fieldmap(restated, folder / f"{run.name}_desc-restated", open_image(path).header)


def _check_covers(distortion: Distortion, run: Image, path: Path) -> None:
    if overlap(run.shape, run.affine, distortion.field.shape, distortion.affine) < LEAST_OVERLAP:
        cause = f"the field map does not cover {run.path.name}"
        raise BadData(cause, "Give a map of the same head, or mend the headers.", path)


def _registered(fieldmap: Fieldmap, judged: Opened, grid: Image, options: AlignOptions) -> tuple[Array, Assessment]:
    """Return the pose (4, 4) from the reference's world to that of the `judged` scan, and the figures of finding it.

    That scan is the run, whose header is `grid`, or its stand-in.
    """
    distortion, origin = fieldmap.distortion, fieldmap.origin
    scan, source = judged.example, judged.series.source
    build = Registration if options.coregister == "header" else register
    registration = build(distortion, scan) if distortion.has_image and judged.role.shows_anatomy else None
    pose, outcome = _pose(fieldmap, source.path, registration, options)
    if not judged.role.shows_anatomy and outcome is not Outcome.AS_ASKED:
        outcome = Outcome.NO_SIGNAL
    agreement = None
    if registration and registration.possible:
        if origin.psf_pattern:  # the site's own reconstruction may have other conventions than the scanner's
            _refuse_mirrored(mirrored_axes(registration, pose), origin.path, source.path)
        agreement = round(registration.agreement(registration.improved(pose, 0), 0), 4)
    moved, turned = geometry.pose_size(pose, geometry.grid_centre(grid.shape, grid.affine))
    return pose, Assessment(
        alignment=Alignment(outcome, round(moved, 3), round(turned, 3), pose.round(6)),
        stand_in=source.uri if source.path != grid.path else None,
        in_reference=source.path in origin.scans,
        reference_coverage=round(
            coverage(distortion.image, pose @ distortion.affine, scan, distortion.maps.covered), 4
        ),
        agreement_before=agreement,
        pair_agreement_before=distortion.estimation.pair_agreement_before,
        pair_agreement_after=distortion.estimation.pair_agreement_after,
    )


def _pose(
    fieldmap: Fieldmap, run: Path, registration: Registration | None, options: AlignOptions
) -> tuple[Array, Outcome]:
    scans = fieldmap.origin.scans
    poses = fieldmap.distortion.member_poses
    if options.coregister == "header":
        return np.eye(4), Outcome.AS_ASKED
    if run in scans and poses:
        return poses[scans.index(run)], Outcome.WITH_FIELD
    if run == scans[0] or not registration:
        return np.eye(4), Outcome.NO_IMAGE
    return registration.align()


def _refuse_mirrored(axes: tuple[int, ...], scan: Path, run: Path) -> None:
    if axes:
        letters = "".join("xyz"[axis] for axis in axes)
        remedy = unmirroring(letters, lone_source(scan).metadata.get("Reconstruction"))
        raise BadData(f"it is a mirror image of {run.name}, along {' and '.join(letters)}", remedy, scan)


def _refined(
    on_grid: Distortion,
    fieldmap: Fieldmap,
    pose: Array,
    judged: Opened,
    run: RunInput,
    witnesses: Sequence[WitnessNote],
    threads: int,
) -> tuple[Distortion, Refinement]:
    scan = judged.example
    is_on_grid = geometry.same_grid(scan.data.shape, scan.affine, on_grid.field.shape, on_grid.affine)
    if not (judged.role.shows_anatomy and is_on_grid):
        return on_grid, Refinement(0, "the run has no volume with signal on its own grid")
    return refine(on_grid, fieldmap, pose, scan, judged.series.source, witnesses, threads, run.gradients)


def _warnings(fieldmap: Fieldmap, judged: Opened, run: Image, alignment: Alignment, options: AlignOptions) -> list[str]:
    if not fieldmap.distortion.has_field:
        return []
    if not judged.role.shows_anatomy:
        cause = "it has no volume with signal, so the field was neither aligned nor checked"
        return [message(cause, "Link its M0 scan or its series, if it has one.", judged.series.source.path)]
    if not fieldmap.distortion.has_image and not fieldmap.origin.warnings:
        return [message("with no magnitude, it was neither aligned nor checked", "Give one.", fieldmap.origin.path)]
    is_stale = alignment.rotation > STALE_TURN and alignment.outcome is Outcome.MOVED and fieldmap.origin.is_measured
    if is_stale and not options.refine:
        cause = f"the head has turned by {alignment.rotation:.1f} degrees since its reference, which changes the field"
        return [message(cause, "Add --refine.", run.path)]
    return []


def _keep_surveys(aligned: Path, opened: list[Opened], opposite: Series | None) -> None:
    """Leave what has been learnt of each scan beside the `aligned` field map, for the later stages."""
    if opposite:
        with suppress(BadData, MissingInput):  # it is only a check: the evidence says why it was left out
            opened = [*opened, open_opposite(opposite, aligned)]
    with transaction(aligned.parent) as files:
        keep_examples(files, aligned, opened)
