"""From a run and its field to the corrected run, with all that belongs to it. The files appear together or never."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from psfprep.dataset.dynamic import choose_dynamic
from psfprep.dataset.runs import RunInput
from psfprep.derivatives import provenance
from psfprep.derivatives.examples import reopen
from psfprep.derivatives.motion import read_motion
from psfprep.derivatives.names import Destination, Names
from psfprep.derivatives.records import ReferenceUsed, RunRecord, VolumesUsed
from psfprep.derivatives.runs import RunFiles, outdated_by_rerun, write_sidecars, write_transforms
from psfprep.derivatives.sidecars import Lineage, parameters
from psfprep.errors import UsageError, blame, message
from psfprep.files.atomic import Transaction, remove, transaction
from psfprep.files.formats.changes import read_changes
from psfprep.files.headers import Headers
from psfprep.files.nifti import Image
from psfprep.files.series import sources_of
from psfprep.files.source import Source, shortened
from psfprep.files.streaming import apply_to_series
from psfprep.files.volumes import Opened, indices_of
from psfprep.methods import check_method, check_motion, choose_method
from psfprep.methods.base import MethodInputs, Situation
from psfprep.methods.quantities import with_unscaled
from psfprep.model.content import Role
from psfprep.model.distortion import Distortion
from psfprep.model.dynamics import Tracked
from psfprep.model.recipe import Recipe
from psfprep.model.records import to_json
from psfprep.model.scan import Scan
from psfprep.numerics.arrays import Array
from psfprep.options import UnwarpOptions
from psfprep.stages.aligning import read_aligned
from psfprep.stages.assessing import Result, assess
from psfprep.stages.comparing import Checks
from psfprep.stages.tracking import NO_OTHERS, Others, track_run
from psfprep.stages.watching import SeriesWatch, unchecked_steps

NO_CHECKS = Checks()
GIVEN = "given by the caller"
NOISE_GAIN = "The factor by which the correction scales the standard deviation of white noise"
REFERENCE_IMAGE = "The reference's undistorted image on the run's grid"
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


class _Echo(NamedTuple):
    opened: Opened
    recipe: Recipe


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
    warnings += tracked.warnings if tracked else ()
    echoes = []
    for each in opened:
        with blame(each.series.source.path):
            recipe = method.recipe(MethodInputs(fieldmap.distortion, each.series.readout, options, each.volume))
        echoes.append(_Echo(each, replace(recipe, track=track, predictions=tracked.predictions if tracked else None)))
        warnings += each.reader.warnings
    recipe = echoes[0].recipe
    warnings += _warnings(situation.path, method.name, recipe, first.volumes.roles)

    def likewise(scan: Scan, distortion: Distortion) -> Array:
        own = method.recipe(MethodInputs(distortion, scan.readout, options, scan.data))
        return own.operator(threads).apply(scan.data[..., None])[..., 0]

    why = run.why if run.reference == origin.name else GIVEN
    further = [*origin.inputs, *(other.source.citation for other in others if dynamic.kind == "eddy")]
    lineage = Lineage(run.name, [*(source.citation for source in sources), *further])
    earlier = outdated_by_rerun(names, run.name, sources[0])
    with transaction(names.root) as files:
        watch = SeriesWatch(opened, [echo.recipe for echo in echoes], fieldmap.distortion.mask) if track else None
        examples = [_write_echo(files, names, lineage, echo, threads, folder, watch) for echo in echoes]
        dynamics = tracked.dynamics if tracked else None
        steps = watch.checks(dynamics) if watch else unchecked_steps(first)
        assessment, left = assess(
            run,
            Result(first.example, examples[0], recipe, likewise, dynamics, steps),
            fieldmap,
            placement,
            replace(checks, threads=threads, open=partial(reopen, aligned=fieldmap_path)),
        )
        record = RunRecord(
            **vars(assessment),
            run=run.name,
            method=recipe.method,
            reference=ReferenceUsed(
                name=origin.name, label=origin.label, why=why, sources=tuple(each.uri for each in origin.inputs)
            ),
            estimation=fieldmap.distortion.estimation,
            volumes=VolumesUsed(first.volumes.example, first.volumes.others),
            parameters=parameters(recipe, options, run.planned),
            warnings=tuple(dict.fromkeys(shortened(text, sources[0].root) for text in warnings)),
        )
        for each, own_recipe in echoes:
            own = Lineage(run.name, [*(part.citation for part in each.series.parts), *further])
            used = replace(record, parameters=parameters(own_recipe, options, run.planned))
            write_sidecars(files, names, own, each.series, each.reader.image, own_recipe, used)
        path = names.reference_image(sources[0])
        lineage.write_map(files, path, fieldmap.distortion.image, image.header, REFERENCE_IMAGE, Units="arbitrary")
        if left is not None:
            lineage.write_map(files, names.misalignment(sources[0]), left, image.header, MISALIGNMENT, Units="mm")
        if watch:
            watch.write_tables(files, names)
        files.json(names.record(sources[0]), to_json(record))
        provenance.write_records(files, destination, run.name, lineage.sources, started, [origin.name])
    remove(earlier - set(files.paths))
    images = [[names.image(part) for part in series.parts] for series in run.echoes]
    operator = names.series_operator(sources[0]) if track else names.operator(sources[0])
    return RunFiles(images, names.record(sources[0]), files.paths, operator)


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
        which, advice = "volumes with no image of the head", ""
        if Role.WEIGHTED in roles and not recipe.track.changes:
            which = "diffusion-weighted or other volumes"
            advice = " --dynamic auto measures it there, with the eddy currents."
        warnings.append(
            f"{path}: motion was not measured in {unmeasured} {which}, but interpolated from their neighbours.{advice}"
        )
    return warnings


def _write_echo(
    files: Transaction,
    names: Names,
    lineage: Lineage,
    echo: _Echo,
    threads: int,
    scratch: Path,
    series: SeriesWatch | None,
) -> Array:
    """Returns the corrected magnitude of the volume that stands for the run."""
    run, recipe = echo
    source = run.series.source
    image = run.reader.image
    example = []

    def watch(index: int, volume: Array) -> None:
        if index == run.volumes.example:
            example.append(np.abs(volume))
        if series:
            series.add(run, index, volume)

    paths = [names.image(part) for part in run.series.parts]
    build = with_unscaled(indices_of(run.volumes.roles, Role.QUANTITY), recipe)
    operator = apply_to_series(files, run.reader, paths, build, threads, scratch, watch)
    if operator.dense:
        gain = operator.noise_gain()
        lineage.write_map(files, names.noise_gain(source), gain, image.header, NOISE_GAIN, Units="arbitrary")
    write_transforms(files, names, lineage, source, image, recipe)
    return example[0]
