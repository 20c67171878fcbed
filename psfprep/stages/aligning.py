"""From a field map to the same field on a run's grid."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from psfprep.acquisition.vendors import unmirroring
from psfprep.dataset.runs import RunInput, check_gradients
from psfprep.dataset.sidecars import lone_source
from psfprep.derivatives.examples import keep_examples
from psfprep.derivatives.fieldmaps import Fieldmap, FieldmapFiles, Placement, read_fieldmap, write_fieldmap
from psfprep.derivatives.witnesses import WitnessNote
from psfprep.errors import BadData, MissingInput, UsageError, message
from psfprep.files.atomic import transaction
from psfprep.files.headers import LEAST_OVERLAP, Headers
from psfprep.files.nifti import open_image
from psfprep.files.series import Series
from psfprep.files.volumes import Opened
from psfprep.model.assessment import Alignment, Assessment, Outcome, Refinement
from psfprep.model.content import Role
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.grids import overlap
from psfprep.numerics.masks import is_noisy
from psfprep.options import AlignOptions
from psfprep.quality.figures import coverage
from psfprep.registration.alignment import Registration, onto_grid, register
from psfprep.registration.mirroring import mirrored_axes
from psfprep.stages.comparing import open_opposite
from psfprep.stages.refining import refine

ALIGNABLE = (Role.SIGNAL, Role.WEIGHTED)
STALE_TURN = 2  # degrees: a nod of this size doubles the error that a perfect map leaves


def is_faint(run: Opened) -> bool:
    """Whether it has no volume with signal, or only under so much noise that it hardly shows the head."""
    return run.role is not Role.SIGNAL or is_noisy(run.example.data)


def align_fieldmap(
    run: RunInput,
    path: Path,
    options: AlignOptions,
    folder: Path,
    magnitude: Path | None = None,
    opposite: Series | None = None,
    stand_in: Series | None = None,
    witnesses: Sequence[WitnessNote] = (),
    threads: int = 1,
) -> FieldmapFiles:
    """Written into `folder`.

    `opposite` is a scan of the other polarity, which is surveyed here for the later check. `stand_in` is aligned in the
    place of a run that `is_faint`, such as a perfusion image. The field may be refined against the `witnesses`.
    """
    fieldmap = read_fieldmap(path, magnitude, run.raw)
    restated = _restated(run, fieldmap, path, folder)
    if restated:
        path, magnitude = restated.fieldmap, None
        fieldmap = read_fieldmap(path, raw=run.raw)
    distortion, origin = fieldmap.distortion, fieldmap.origin
    echoes = run.checked(origin, [])
    echo = echoes[0]
    grid = open_image(echo.source.path)
    if overlap(grid.shape, grid.affine, distortion.field.shape, distortion.affine) < LEAST_OVERLAP:
        cause = f"the field map does not cover {echo.source.path.name}"
        raise BadData(cause, "Give a map of the same head, or mend the headers.", path)
    opened = [Opened.of(each) for each in echoes]
    stand_in = stand_in if is_faint(opened[0]) else None
    if stand_in:
        opened.insert(0, Opened.of(replace(run, echoes=[stand_in]).checked(origin, [])[0]))
    judged = opened[0].series
    scan, role = opened[0].example, opened[0].role
    build = Registration if options.coregister == "header" else register
    registration = build(distortion, scan) if distortion.has_image and role in ALIGNABLE else None
    pose, outcome = _pose(fieldmap, judged.source.path, registration, options)
    agreement = None
    if registration and registration.possible:
        if origin.psf_pattern:  # the site's own reconstruction may have other conventions than the scanner's
            _refuse_mirrored(mirrored_axes(registration, pose), origin.path, judged.source.path)
        agreement = round(registration.agreement(registration.improved(pose, 0), 0), 4)
    if role not in ALIGNABLE and outcome is not Outcome.AS_ASKED:
        outcome = Outcome.NO_SIGNAL
        warning = f"{judged.source.path}: it has no volume with signal, so the field was neither aligned nor checked."
        warning += " Link its M0 scan or its series, if it has one."
        origin = replace(origin, warnings=(*origin.warnings, warning))
    elif not registration and not origin.warnings:
        warning = f"{path}: with no magnitude, it was neither aligned nor checked. Give one."
        origin = replace(origin, warnings=(warning,))
    moved, turned = geometry.pose_size(pose, geometry.grid_centre(grid.shape, grid.affine))
    on_grid, refinement = onto_grid(distortion, pose, grid.shape, grid.affine), None
    if options.refine:
        is_own = role in ALIGNABLE and geometry.same_grid(scan.data.shape, scan.affine, grid.shape, grid.affine)
        refinement = Refinement(0, "the run has no volume with signal on its own grid")
        if is_own:
            on_grid, refinement = refine(
                on_grid, fieldmap, pose, scan, judged.source, witnesses, threads, run.gradients
            )
    elif turned > STALE_TURN and origin.is_measured and outcome is Outcome.MOVED:
        cause = f"the head has turned by {turned:.1f} degrees since its reference, which changes the field"
        origin = replace(origin, warnings=(*origin.warnings, message(cause, "Add --refine.", echo.source.path)))
    assessment = Assessment(
        refinement=refinement,
        alignment=Alignment(outcome, round(moved, 3), round(turned, 3), pose.round(6)),
        stand_in=stand_in.source.uri if stand_in else None,
        in_reference=judged.source.path in origin.scans,
        reference_coverage=round(
            coverage(distortion.image, pose @ distortion.affine, scan, distortion.maps.covered), 4
        ),
        agreement_before=agreement,
        pair_agreement_before=distortion.estimation.pair_agreement_before,
        pair_agreement_after=distortion.estimation.pair_agreement_after,
    )
    placement = Placement(echo.source.path, path, assessment, magnitude)
    aligned = Fieldmap(on_grid, origin, placement)
    written = write_fieldmap(aligned, folder / f"{run.name}_desc-aligned", grid.header)
    if opposite:
        with suppress(BadData, MissingInput):  # it is only a check: the evidence says why it was left out
            opened.append(open_opposite(opposite, Opened.of))
    with transaction(folder) as files:
        keep_examples(files, written.fieldmap, opened)
    return replace(written, written=[*written.written, *(restated.written if restated else ())])


def _restated(run: RunInput, fieldmap: Fieldmap, path: Path, folder: Path) -> FieldmapFiles | None:
    """The field map as the run's gradients would have warped it, if its own warp is another."""
    if not (gradients := run.gradients):
        return None
    check_gradients(gradients.coil, run.echoes, fieldmap.origin, Headers())
    if fieldmap.origin.straightness.is_like(gradients.state):
        return None
    distortion = gradients.restated(fieldmap.distortion, fieldmap.origin.straightness)
    restated = Fieldmap(distortion, replace(fieldmap.origin, straightness=gradients.state))
    return write_fieldmap(restated, folder / f"{run.name}_desc-restated", open_image(path).header)


def _refuse_mirrored(axes: tuple[int, ...], scan: Path, run: Path) -> None:
    if axes:
        letters = "".join("xyz"[axis] for axis in axes)
        remedy = unmirroring(letters, lone_source(scan).metadata.get("Reconstruction"))
        raise BadData(f"it is a mirror image of {run.name}, along {' and '.join(letters)}", remedy, scan)


def read_aligned(run: RunInput, path: Path, folder: Path) -> tuple[Fieldmap, Placement]:
    """The field map at `path` on the run's grid. One that was not aligned to this run is placed by its header."""
    fieldmap = read_fieldmap(path, raw=run.raw)
    if fieldmap.placement and fieldmap.placement.run == run.echoes[0].source.path:
        if run.gradients and not fieldmap.origin.straightness.is_like(run.gradients.state):
            raise UsageError("it was aligned with no gradient file", "Give AlignFieldmap the same one.", path)
        return fieldmap, fieldmap.placement
    return read_aligned(run, align_fieldmap(run, path, AlignOptions(coregister="header"), folder).fieldmap, folder)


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
