"""From a run, its field and its motion to the corrected images in every space, under hidden names.

This stage knows nothing of the checks. It keeps for them only what can be gathered as the volumes stream past.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from psfprep.derivatives import provenance
from psfprep.derivatives.aligned import AlignedRun
from psfprep.derivatives.motion import TrackFiles, read_tracked
from psfprep.derivatives.names import ANATOMY, IMAGE, Names
from psfprep.derivatives.records import InAnatomy, ReferenceUsed, RunRecord, VolumesUsed
from psfprep.derivatives.sidecars import parameters
from psfprep.derivatives.unpublished import Resampled, RunFiles
from psfprep.errors import UsageError, blame, message
from psfprep.files.atomic import transaction
from psfprep.files.notes import Registered
from psfprep.files.series import Series, sources_of
from psfprep.files.source import Source, cited
from psfprep.methods import method_named
from psfprep.methods.base import MethodInputs
from psfprep.methods.spaces import SECOND_STEP
from psfprep.model.dynamics import Tracked
from psfprep.model.evidence import Step
from psfprep.model.predictions import Predictions
from psfprep.model.track import Track
from psfprep.numerics.arrays import Array
from psfprep.numerics.geometry import points_in
from psfprep.options import UnwarpOptions
from psfprep.stages.resample.brain import brain_of
from psfprep.stages.resample.gathering import Gathering, Sampling
from psfprep.stages.resample.spaces import in_anatomy
from psfprep.stages.resample.writing import Echo, RunWriter

GIVEN = "given by the caller"


def resample(
    aligned: AlignedRun,
    motion: TrackFiles | None,
    registered: Registered,
    options: UnwarpOptions,
    names: Names,
    folder: Path,
    fitted_with: Sequence[Series] = (),
    threads: int = 1,
) -> Resampled:
    """Correct a run by the method that `options` name. `folder` takes what is needed on the way.

    `fitted_with` are the other runs that its eddy currents were fitted with, for provenance.
    """
    started = provenance.now()
    _check_names(names, sources_of(aligned.echoes))
    tracked = read_tracked(motion, aligned.first.reader.image, options) if motion else None
    options = _as_done(options, tracked.left_out if tracked else {})
    measured = _track(aligned, tracked, options) if tracked else None
    echoes = _echoes(aligned, measured, tracked.predictions if tracked else None, options)
    mask, of_mask = brain_of(aligned, echoes[0].recipe, registered)
    aligned = replace(aligned, warnings=(*aligned.warnings, *of_mask))
    further = [*aligned.fieldmap.origin.inputs, *(other.source.citation for other in fitted_with)]
    with transaction(names.root) as files:
        own = RunWriter(files, names, aligned.run, options, echoes, further, folder, threads)
        gathering = Gathering(echoes[0], mask, measured) if measured else None
        sampling = Sampling(echoes) if aligned.first.reader.image.count > 1 else None
        own.write_maps(own.write_images(*filter(None, [gathering, sampling])), mask)
        if aligned.distortion.has_field:
            own.write_reference_image(aligned.distortion.image)
        if gathering:
            gathering.write_tables(files, names, tracked.dynamics if tracked else None)

        placed = in_anatomy(registered, mask, aligned.distortion.affine, bool(aligned.run.spaces))
        moved = _into_anatomy(own, placed, mask)
        writers = [own, *filter(None, [moved])]
        flagged = {usual: held for writer in writers for usual, held in writer.if_held_back.items()}
        record = _record(aligned, echoes, tracked, placed, options)
        return Resampled(
            started=started,
            names=names,
            options=options,
            inputs=tuple(own.lineage.sources),
            record=replace(record, mean_framewise_displacement=gathering.mean_displacement if gathering else None),
            files=_final_names(own, placed, moved),
            sidecars=tuple(draft for writer in writers for draft in writer.drafts(aligned.distortion.has_field)),
            lasting=tuple(path for part in sources_of(aligned.echoes) for path in names.image_files(part)),
            if_held_back=flagged,
            sample=sampling.save(folder) if sampling else None,
            pending=tuple(replace(each, if_held_back=flagged.get(str(each.path))) for each in files.hand_over()),
        )


def _check_names(names: Names, sources: list[Source]) -> None:
    taken = {source.path.resolve() for source in sources}
    for source in sources:
        for path in (each.resolve() for each in names.either_way(source) if each.name.endswith(IMAGE)):
            if path in taken:
                cause = f"its result, {path.name}, would replace an input or another result"
                raise UsageError(cause, "Rename it, or write to another folder.", source.path)
            taken.add(path)


def _as_done(options: UnwarpOptions, left_out: Collection[str]) -> UnwarpOptions:
    """Return the options without the steps that the stage `motion` has found of no help."""
    motion = "none" if Step.MOTION in left_out else options.motion
    return replace(options, motion=motion, dynamic="none" if options.dynamic in left_out else options.dynamic)


def _track(aligned: AlignedRun, tracked: Tracked, options: UnwarpOptions) -> Track:
    """Return the track with its poses in the true head. They were measured between images that the coil has warped."""
    track, gradients = replace(tracked.track, realign=options.realigns), aligned.run.gradients
    if not (gradients and gradients.warp):
        return track
    points = points_in(aligned.distortion.mask, aligned.distortion.affine)
    return replace(track, poses=gradients.warp.true_poses(track.poses, points))


def _echoes(
    aligned: AlignedRun, track: Track | None, predictions: Predictions | None, options: UnwarpOptions
) -> list[Echo]:
    """Return each echo with the recipe of its operator."""
    method = method_named(options.method)
    if track and not options.by_volume:  # every series that was tracked has a series operator, if only a still one
        track = replace(Track.still(len(track.poses)), measured=track.measured)
    warp = aligned.run.gradients.warp if aligned.run.gradients else None
    echoes = []
    for opened in aligned.opened_echoes():
        with blame(opened.series.source.path):
            recipe = method.recipe(MethodInputs(aligned.distortion, opened.series.readout, options, opened.volume))
        echoes.append(Echo(opened, replace(recipe, track=track, warp=warp, predictions=predictions)))
    return echoes


def _into_anatomy(own: RunWriter, placed: InAnatomy, mask: Array) -> RunWriter | None:
    """Write the transform to the T1w if it is known, and the run in that space if it is asked for."""
    if not placed.space:
        return None
    own.write_transform(placed.space.pose, placed.source)
    if not placed.is_written:
        return None
    moved = own.in_space(ANATOMY, placed.space, placed.source)
    moved.write_maps(moved.write_images(), mask)
    return moved


def _final_names(own: RunWriter, placed: InAnatomy, moved: RunWriter | None) -> RunFiles:
    return RunFiles(
        images=own.images,
        operators=own.operators,
        example=own.names.run_reference(own.source),
        mask=own.names.brain_mask(own.source),
        to_anatomy=own.names.to_anatomy(own.source) if placed.space else None,
        in_anatomy=tuple(path for parts in moved.images for path in parts) if moved else None,
    )


def _record(
    aligned: AlignedRun, echoes: list[Echo], tracked: Tracked | None, placed: InAnatomy, options: UnwarpOptions
) -> RunRecord:
    """Return what can be said of the run before it is checked."""
    run, origin, (first, recipe) = aligned.run, aligned.fieldmap.origin, echoes[0]
    why = run.why if run.reference == origin.name else GIVEN
    warnings = [*aligned.warnings, *(tracked.warnings if tracked else ())]
    warnings += [text for echo in echoes for text in echo.opened.reader.warnings]
    warnings += _method_warnings(echoes[0], options) + _space_warnings(aligned, echoes[0], placed, options)
    return RunRecord(
        **vars(replace(aligned.figures, dynamic=tracked.dynamics if tracked else None)),
        run=run.name,
        method=recipe.method,
        reference=ReferenceUsed(name=origin.name, label=origin.label, why=why, sources=cited(origin.inputs)),
        estimation=aligned.distortion.estimation,
        volumes=VolumesUsed(first.volumes.example, first.volumes.others, first.averaged),
        left_out={**run.left_out, **(tracked.left_out if tracked else {})} or None,
        in_anatomy=placed,
        parameters=parameters(recipe, options, run.recorded),
        warnings=tuple(warnings),
    )


def _method_warnings(echo: Echo, options: UnwarpOptions) -> list[str]:
    opened, recipe = echo
    path, warnings = opened.series.source.path, []
    if recipe.method != options.method:
        cause = f"its grid, pose or readout differs from the PSF scan's, so the {options.method} does not fit"
        warnings.append(message(cause, f"It was corrected by --method {recipe.method}, through the field in Hz.", path))
    if recipe.track and options.by_volume and (unmeasured := int(np.sum(~recipe.track.measured))):
        cause = f"{unmeasured} of its volumes could not be registered, so their poses are interpolated"
        warnings.append(message(cause, "The confounds' motion_estimated marks them with 0.", path))
    return warnings


def _space_warnings(aligned: AlignedRun, echo: Echo, placed: InAnatomy, options: UnwarpOptions) -> list[str]:
    path, recipe, warnings = echo.opened.series.source.path, echo.recipe, []
    if aligned.run.spaces and not placed.space:
        cause = f"it stays in its own space, since {placed.reason}"
        warnings.append(message(cause, "See the anatomy's evidence in the report, and --anatomy.", path))
    if (recipe.warp or placed.is_written) and not recipe.follows_motion:
        warnings.append(message(SECOND_STEP.format(recipe.method), "Use --method shift for one.", path))
    if placed.is_written and (stand_in := aligned.figures.stand_in) and options.dynamic != "eddy":
        cause = f"it was placed in the T1w by {stand_in.rpartition('/')[2]}, which stands in for it"
        warnings.append(message(cause, "Check that the head did not move between the two.", path))
    return warnings
