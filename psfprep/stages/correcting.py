"""From a run and its field to the corrected run, with all that belongs to it. The files appear together or never."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from psfprep.anatomy.brain import epi_brain
from psfprep.dataset.dynamic import choose_dynamic
from psfprep.dataset.runs import RunInput
from psfprep.derivatives import provenance
from psfprep.derivatives.examples import reopen
from psfprep.derivatives.handover import write_transform
from psfprep.derivatives.motion import read_motion
from psfprep.derivatives.names import ANATOMY, Destination, Names
from psfprep.derivatives.records import InAnatomy, ReferenceUsed, RunRecord, VolumesUsed
from psfprep.derivatives.runs import RunFiles, outdated_by_rerun
from psfprep.derivatives.sidecars import Lineage, parameters
from psfprep.errors import UsageError, blame, message
from psfprep.files.atomic import remove, transaction
from psfprep.files.formats.changes import read_changes
from psfprep.files.headers import Headers
from psfprep.files.nifti import Image
from psfprep.files.series import sources_of
from psfprep.files.source import Source, shortened
from psfprep.files.volumes import Opened, indices_of
from psfprep.gradients.coil import Coil
from psfprep.methods import check_method, check_motion, choose_method
from psfprep.methods.base import MethodInputs, Situation
from psfprep.methods.quantities import with_unscaled
from psfprep.methods.spaces import SECOND_STEP
from psfprep.model.assessment import Assessment
from psfprep.model.content import Role
from psfprep.model.distortion import Distortion
from psfprep.model.dynamics import Tracked
from psfprep.model.recipe import Recipe
from psfprep.model.records import to_json
from psfprep.model.scan import Scan
from psfprep.model.track import Track
from psfprep.model.warp import Warp
from psfprep.numerics.arrays import Array
from psfprep.numerics.geometry import points_in
from psfprep.numerics.masks import is_noisy
from psfprep.options import UnwarpOptions
from psfprep.quality.verdict import judged
from psfprep.quality.wrapping import brain_wraps_round
from psfprep.runtime.threads import Beside
from psfprep.stages.aligning import ALIGNABLE, read_aligned
from psfprep.stages.assessing import Result, assess
from psfprep.stages.comparing import Checks
from psfprep.stages.locating import in_anatomy
from psfprep.stages.tracking import NO_OTHERS, Others, track_run
from psfprep.stages.watching import SeriesWatch, unchecked_steps
from psfprep.stages.writing import Echo, RunWriter

NO_CHECKS = Checks()
GIVEN = "given by the caller"
REFERENCE_IMAGE = "The reference's undistorted image on the run's grid"
WRAPPED = (
    "the brain seems longer than the field of view along phase encoding, so that one end has wrapped round to the "
    "other. That part stays there, and is missing from the brain mask and from other spaces",
    "Leave it out of the analysis. If the image was cut instead, give PhaseOversampling or ReconMatrixPE.",
)
MISALIGNMENT = (
    "Where the corrected run's signal lies, less where the quality file's Local evidence puts it, along the array's "
    "axis of phase encoding. NaN where that cannot be judged"
)


class Tracking(NamedTuple):
    """EstimateMotion's files, if it has run; and what it would need besides the run."""

    table: Path | None = None
    changes: Path | None = None
    others: Others = NO_OTHERS


NO_TRACKING = Tracking()


def correct_run(
    run: RunInput,
    fieldmap_path: Path,
    options: UnwarpOptions,
    destination: Destination,
    folder: Path,
    tracking: Tracking = NO_TRACKING,
    threads: int = 1,
    checks: Checks = NO_CHECKS,
) -> RunFiles:
    """`folder` takes what is needed on the way. What the `tracking` lacks is estimated here."""
    started = provenance.now()
    names = destination.names
    sources = sources_of(run.echoes)
    _check_names(names, sources)
    check_motion(options)
    fieldmap, placement = read_aligned(run, fieldmap_path, folder)
    origin = fieldmap.origin
    warnings = [*run.warnings, *origin.warnings]
    checked = run.checked(origin, warnings)
    others = tracking.others.checked(run, origin)
    dynamic = choose_dynamic(checked, options, Headers(), others)
    options = replace(options, dynamic=dynamic.kind)
    warnings += dynamic.warnings
    situation = Situation(checked, origin, options)
    method = choose_method(situation)[0]
    warnings += check_method(method, situation)

    opened = [reopen(series, fieldmap_path) for series in situation.echoes]
    first = opened[0]
    image = first.reader.image
    tracked = tracked_for(run, fieldmap_path, options, folder, tracking, image, threads)
    track = replace(tracked.track, realign=options.realigns) if tracked else None
    warp = run.gradients.warp if run.gradients else None
    track = _with_warp(track, warp, fieldmap.distortion)
    predictions = tracked.predictions if tracked else None
    warnings += tracked.warnings if tracked else ()
    echoes = []
    for each in opened:
        with blame(each.series.source.path):
            recipe = method.recipe(MethodInputs(fieldmap.distortion, each.series.readout, options, each.volume))
        echoes.append(Echo(each, replace(recipe, track=track, warp=warp, predictions=predictions)))
        warnings += each.reader.warnings
    recipe = echoes[0].recipe
    warnings += _warnings(situation.path, method.name, recipe, first.volumes.roles)

    def likewise(scan: Scan, distortion: Distortion) -> Array:
        own = method.recipe(MethodInputs(distortion, scan.readout, options, scan.data))
        return own.operator(threads).apply(scan.data[..., None])[..., 0]

    def looked_at(example: Array) -> tuple[Array, Array, Assessment, Array | None]:
        result = Result(first.example, _as_acquired(echoes[0], threads) if warp else example, recipe, likewise)
        own = replace(checks, threads=threads, open=partial(reopen, aligned=fieldmap_path), gradients=run.gradients)
        mask = epi_brain(_showing_outline(first, example, fieldmap.distortion), image.affine)
        return example, mask, *assess(run, result, fieldmap, placement, own)

    why = run.why if run.reference == origin.name else GIVEN
    further = [*origin.inputs, *(other.source.citation for other in others if dynamic.kind == "eddy")]
    lineage = Lineage(run.name, [*(source.citation for source in sources), *further])
    earlier = outdated_by_rerun(names, run.name, sources[0])
    with transaction(names.root) as files:
        watch = SeriesWatch(opened, [echo.recipe for echo in echoes], fieldmap.distortion.mask) if track else None
        writer = RunWriter(files, names, lineage, echoes, further, folder, threads)
        with Beside(looked_at, threads > 1 and not recipe.dense) as looking:  # a dense operator needs the memory
            writer.images(looking.start, watch)
            dynamics = tracked.dynamics if tracked else None
            steps = watch.checks(dynamics, threads) if watch else unchecked_steps(first)
            example, mask, assessment, left = looking.result()
        assessment = judged(replace(assessment, dynamic=dynamics, steps=steps), fieldmap.distortion.estimation)
        placed = in_anatomy(assessment.evidence, checks.witnesses, mask, image.affine)
        placed = replace(placed, is_written=bool(run.spaces and placed.space))
        warnings += _space_warnings(situation.path, recipe, placed, bool(run.spaces))
        if brain_wraps_round(example, mask, recipe.readout):
            warnings.append(message(*WRAPPED, situation.path))
        if placed.is_written and assessment.stand_in and options.dynamic != "eddy":
            cause = f"it was placed in the T1w by {assessment.stand_in.rpartition('/')[2]}, which stands in for it"
            warnings.append(message(cause, "Check that the head did not move between the two.", situation.path))
        used = [parameters(echo.recipe, options, run.recorded) for echo in echoes]
        record = RunRecord(
            **vars(assessment),
            run=run.name,
            method=recipe.method,
            reference=ReferenceUsed(
                name=origin.name, label=origin.label, why=why, sources=tuple(each.uri for each in origin.inputs)
            ),
            estimation=fieldmap.distortion.estimation,
            volumes=VolumesUsed(first.volumes.example, first.volumes.others),
            in_anatomy=placed,
            parameters=used[0],
            warnings=tuple(dict.fromkeys(shortened(text, sources[0].root) for text in warnings)),
        )
        writer.sidecars(record, used)
        outputs = _hand_over(writer, record, used, example, mask, run.gradients.coil if run.gradients else None)
        path = names.reference_image(sources[0])
        lineage.write_map(files, path, fieldmap.distortion.image, image.header, REFERENCE_IMAGE, Units="arbitrary")
        if left is not None:
            lineage.write_map(files, names.misalignment(sources[0]), left, image.header, MISALIGNMENT, Units="mm")
        if watch:
            watch.write_tables(files, names)
        files.json(names.record(sources[0]), to_json(record))
        provenance.write_records(files, destination, run.name, lineage.sources, started, [origin.name])
    remove(earlier - set(files.paths))
    operator = names.series_operator(sources[0]) if track else names.operator(sources[0])
    return RunFiles(writer.paths, names.record(sources[0]), files.paths, operator, outputs)


def _hand_over(
    writer: RunWriter,
    record: RunRecord,
    used: Sequence[Mapping[str, object]],
    example: Array,
    mask: Array,
    coil: Coil | None,
) -> dict[str, Path | list[Path] | None]:
    """Writes what the next step asks for, and the run in the anatomy's space. Returns them by Unwarp's names."""
    names, source, placed = writer.names, writer.source, record.in_anatomy
    writer.handover(example, mask, coil)
    outputs: dict[str, Path | list[Path] | None] = {
        "out_reference": names.run_reference(source),
        "out_mask": names.brain_mask(source),
    }
    if placed and placed.space:
        write_transform(writer.files, names, writer.lineage, source, placed.space.pose, placed.source)
        outputs["to_t1w"] = names.to_anatomy(source)
        if placed.is_written:
            moved = writer.in_space(ANATOMY, placed.space)
            examples: list[Array] = []
            moved.images(examples.append)
            moved.handover(examples[0], mask, coil, placed.source)
            moved.sidecars(record, used)
            outputs["t1w_files"] = [path for parts in moved.paths for path in parts]
    return outputs


def tracked_for(
    run: RunInput, fieldmap: Path, options: UnwarpOptions, folder: Path, given: Tracking, image: Image, threads: int
) -> Tracked | None:
    table, changes = given.table, given.changes
    if table and not options.by_volume:
        raise UsageError("a table of motion is given, but no motion is asked for", "Set motion.", table)
    if changes and options.dynamic == "none":
        raise UsageError("changes of the field are given, but none are asked for", "Set dynamic.", changes)
    if table and not changes and options.dynamic != "none":
        remedy = "Give the changes_file of EstimateMotion with dynamic set, or neither file."
        raise UsageError("poses and changes of the field are estimated together", remedy, table)
    if options.by_volume and not (table or changes):
        table, changes = track_run(run, fieldmap, folder, options, given.others, threads)
    if changes:
        found = read_changes(changes, image)
        if found.dynamics and found.dynamics.kind == "eddy":
            done = bool(found.track.slices), bool(found.dynamics.dropouts_replaced)
            if done != (options.motion == "slices", options.replace_dropouts):
                remedy = "Give EstimateMotion the same motion and replace_dropouts."
                raise UsageError("it was estimated with other options", remedy, changes)
        return found
    return Tracked(read_motion(table, image)) if table else None


def _check_names(names: Names, sources: list[Source]) -> None:
    taken = {source.path.resolve() for source in sources}
    for source in sources:
        if (path := names.image(source).resolve()) in taken:
            cause = f"its result, {path.name}, would replace an input or another result"
            raise UsageError(cause, "Rename it, or write to another folder.", source.path)
        taken.add(path)


def _warnings(path: Path, asked: str, recipe: Recipe, roles: Sequence[Role]) -> list[str]:
    warnings = []
    if recipe.method != asked:
        cause = f"its grid, pose or readout differs from the PSF scan's, so the {asked} does not fit"
        warnings.append(message(cause, f"It was corrected by --method {recipe.method}, through the field in Hz.", path))
    if recipe.track and (unmeasured := int(np.sum(~recipe.track.measured))):
        which, advice = "volumes that could not be registered", ""
        if Role.WEIGHTED in roles and not recipe.track.changes:
            which = "diffusion-weighted or other volumes"
            advice = " --dynamic auto measures it there, with the eddy currents."
        warnings.append(
            f"{path}: motion was not measured in {unmeasured} {which}, but interpolated from their neighbours.{advice}"
        )
    return warnings


def _with_warp(track: Track | None, warp: Warp | None, aligned: Distortion) -> Track | None:
    """The poses were measured between warped images."""
    if not (track and warp):
        return track
    return replace(track, poses=warp.true_poses(track.poses, points_in(aligned.mask, aligned.affine)))


def _showing_outline(run: Opened, corrected: Array, aligned: Distortion) -> Array:
    """The corrected example, or the reference's image in place of one with too little signal."""
    is_weak = run.role not in ALIGNABLE or (aligned.has_image and is_noisy(run.example.data))
    return aligned.image if is_weak else corrected


def _as_acquired(echo: Echo, threads: int) -> Array:
    """The example, corrected but for the gradients' warp: the field was fitted, and is checked, with that in it."""
    opened, recipe = echo
    operator = with_unscaled(indices_of(opened.volumes.roles, Role.QUANTITY), replace(recipe, warp=None))(threads, None)
    return np.abs(operator.apply(opened.volume[..., None], [opened.volumes.example])[..., 0])


def _space_warnings(path: Path, recipe: Recipe, placed: InAnatomy, is_wanted: bool) -> list[str]:
    warnings = []
    if is_wanted and not placed.space:
        cause = f"it stays in its own space, since {placed.reason}"
        warnings.append(message(cause, "See the anatomy's evidence in the report, and --anatomy.", path))
    if (recipe.warp or placed.is_written) and not recipe.follows_motion:
        warnings.append(message(SECOND_STEP.format(recipe.method), "Use --method shift for one.", path))
    return warnings
