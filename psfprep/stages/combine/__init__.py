"""From two runs of opposite polarity to one image, in the first run's pose and order of volumes."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from psfprep.dataset.pairing import combination_name, paired_volumes
from psfprep.derivatives import provenance
from psfprep.derivatives.aligned import Member
from psfprep.derivatives.names import Names
from psfprep.derivatives.records import RunRecord, of_several
from psfprep.derivatives.sidecars import Lineage, carried_over, parameters, write_companions
from psfprep.derivatives.unpublished import Published, RunFiles
from psfprep.derivatives.writer import Output
from psfprep.errors import BadData, UsageError, blame
from psfprep.files.atomic import Transaction
from psfprep.files.formats.changes import read_changes
from psfprep.files.formats.operator import load_recipe
from psfprep.files.headers import Headers
from psfprep.files.paired import BATCH_SHARE, combined_volumes, in_order
from psfprep.files.scratch import Scratch
from psfprep.files.series import sources_of
from psfprep.files.source import sidecar_of
from psfprep.files.streaming import STORE_BUDGET, batches, write_series
from psfprep.files.volumes import Opened, declared_roles, indices_of
from psfprep.methods import method_named, recipe_types
from psfprep.methods.base import MethodInputs
from psfprep.methods.combinations import COMBINERS
from psfprep.methods.quantities import unscaled, with_unscaled
from psfprep.methods.shift import by_resampling
from psfprep.methods.spaces import second_step
from psfprep.model.content import Role
from psfprep.model.distortion import Distortion
from psfprep.model.positive import keep_positive
from psfprep.model.predictions import Predictions
from psfprep.model.recipe import Recipe
from psfprep.model.records import to_json
from psfprep.model.track import Track
from psfprep.model.warp import Warp
from psfprep.numerics.arrays import Array
from psfprep.numerics.geometry import voxel_sizes
from psfprep.operators.combine import Combination, weighted
from psfprep.options import CombineOptions
from psfprep.quality.displacement import displacement
from psfprep.stages.combine.matching import Matching, match_runs

COMPARED_VOLUMES = 6
SMEARED = 0.25  # voxels
COMBINED = "Two runs of opposite polarity, corrected and combined"
WARPED = "a combination works on columns, so the gradients' warp takes a second interpolation."
NOISE_GAIN = "The factor by which the combination scales white noise"


def combine(
    members: Sequence[Member], options: CombineOptions, output: Output, folder: Path, threads: int
) -> Published:
    """Publish the combination of two runs, by the method that `options` name. `folder` is for scratch files."""
    started = provenance.now()
    first = members[0].aligned
    matching = _matching(members, options)
    if not matching.tracks:  # the steps for single volumes were left out of both runs
        options = replace(options, motion="none", dynamic="none")
    elif not any(track.changes for track in matching.tracks):
        options = replace(options, dynamic="none")
    # The second run is brought to the first's pose, so the first's field serves both.
    pairs = list(zip(*(member.aligned.opened_echoes() for member in members), strict=True))
    recipes = [[_recipe(echo, first.distortion, options) for echo in pair] for pair in pairs]
    lead, warp = first.echoes[0].source, _shared_warp(members)
    record = _record(combination_name(lead), members, recipes[0][0], options)
    apart = _disagreement(pairs[0], recipes[0], matching)
    warnings = (*_disagreement_warnings(first.first, apart, options), *[f"{record.run}: {WARPED}"] * bool(warp))
    record = replace(record, disagreement=apart, warnings=warnings)

    names = replace(output.names, held_back=bool(record.held_back))
    images = tuple(tuple(names.image(part, combined=True) for part in echo.parts) for echo in first.echoes)
    with output.transaction(record.run, record.combines or ()) as files:
        files.json(names.record(lead, combined=True), to_json(record))
        for pair, own_recipes, paths in zip(pairs, recipes, images, strict=True):
            parts = sources_of(each.series for each in pair)
            lineage = Lineage(record.run, [*(part.citation for part in parts), *first.fieldmap.origin.inputs])
            noise_gain = _write_echo(files, paths, pair, own_recipes, matching, warp, options, folder, threads)
            path = names.noise_gain(pair[0].series.source, combined=True)
            lineage.write_map(files, path, noise_gain, pair[0].reader.image.header, NOISE_GAIN)
            used = parameters(own_recipes[0], options, first.run.recorded)
            _write_sidecars(files, names, pair[0], lineage, replace(record, parameters=used), matching, bool(warp))
        inputs = [source.citation for member in members for source in sources_of(member.aligned.echoes)]
        inputs += [source for member in members for source in member.aligned.fieldmap.origin.inputs]
        provenance.write_records(files, inputs, started, record.combines or ())
    return Published(RunFiles(images), names.record(lead, combined=True), files.paths)


def _matching(members: Sequence[Member], options: CombineOptions) -> Matching:
    first, second = runs = [member.aligned for member in members]
    order = paired_volumes(first.echoes, second.echoes, Headers())
    scans, fields = [run.first.example for run in runs], [run.distortion.field for run in runs]
    tracks = [_track(member, options) for member in members]
    matching = match_runs(scans, fields, tracks, order, options.coregister != "header")
    return matching.replacing(*(_predictions(member, options) for member in members))


def _write_sidecars(
    files: Transaction,
    names: Names,
    echo: Opened,
    lineage: Lineage,
    record: RunRecord,
    matching: Matching,
    is_warped: bool,
) -> None:
    """Write the sidecar and the companions of each part of one combined echo."""
    about = {
        "Method": record.method,
        "Combination": record.parameters["combine"],
        "Verdict": record.verdict,
        "VerdictReason": record.verdict_reason,
        "Flags": record.flags,
        "SecondRunGain": round(matching.gain, 4),
        "SecondRunMoved": matching.has_moved,
        "Realigned": bool(matching.tracks),
        "Disagreement": record.disagreement,
        "Warnings": record.warnings,
        "SecondRunVolumes": list(matching.order),
        "Parameters": record.parameters,
        "SuppliedMetadata": lineage.supplied,
    }
    for part in echo.series.parts:
        keys = {key: value for key, value in carried_over(part, is_warped).items() if key != "PhaseEncodingDirection"}
        path = sidecar_of(names.image(part, combined=True))
        files.json(path, keys | lineage.sidecar(COMBINED, DistortionCorrection=about))
        write_companions(files, names, part, echo.reader.image, matching.mean_track, combined=True)


def _shared_warp(members: Sequence[Member]) -> Warp | None:
    first, second = (member.aligned.run.gradients for member in members)
    if first and second and not first.state.is_like(second.state):
        cause = f"the scanner has straightened it otherwise than {first.source.path.name}, so they cannot be combined"
        raise BadData(cause, "Leave out --combine.", second.source.path)
    return first.warp if first else None


def _recipe(echo: Opened, distortion: Distortion, options: CombineOptions) -> Recipe:
    with blame(echo.series.source.path):
        return method_named(options.method).recipe(MethodInputs(distortion, echo.series.readout, options, echo.volume))


def _record(name: str, members: Sequence[Member], recipe: Recipe, options: CombineOptions) -> RunRecord:
    record = of_several(name, [member.record for member in members], "combines")
    return replace(
        record, method=recipe.method, parameters=parameters(recipe, options, members[0].aligned.run.recorded)
    )


def _track(member: Member, options: CombineOptions) -> Track | None:
    run = member.aligned.first
    if options.by_volume and not member.operator:
        remedy = "Give operator and opposite_operator."
        raise UsageError("with motion or dynamic, combining needs each run's operator", remedy, run.series.source.path)
    track = load_recipe(member.operator, recipe_types(), run.reader.image).track if member.operator else None
    return None if track and track.is_still else track


def _predictions(member: Member, options: CombineOptions) -> Predictions | None:
    run = member.aligned.first
    if options.for_prediction and options.dynamic == "eddy" and not member.changes:
        remedy = "Give changes_file and opposite_changes_file."
        raise UsageError(f"{options.for_prediction} needs each run's predictions", remedy, run.series.source.path)
    return read_changes(member.changes, run.reader.image).predictions if member.changes else None


def _disagreement(runs: Sequence[Opened], recipes: Sequence[Recipe], matching: Matching) -> float | None:
    """Millimetres between the two runs once corrected: the median over a few of their volumes."""
    roles = runs[0].volumes.roles
    indices = indices_of(roles, Role.WEIGHTED) or indices_of(roles, Role.SIGNAL)
    if not indices or recipes[0].readout.centre_out:
        return None
    indices = indices[:: -(-len(indices) // COMPARED_VOLUMES)]
    firsts = runs[0].reader.magnitudes(indices)
    seconds = dict(runs[1].reader.magnitudes([matching.order[index] for index in indices]))
    operators = [recipe.operator() for recipe in matching.tracking(list(map(by_resampling, recipes)))]
    distances = []
    for index, first in firsts:
        volumes = first, matching.moved(seconds[matching.order[index]])
        a, b = (op.apply(volume[..., None], [index])[..., 0] for op, volume in zip(operators, volumes, strict=True))
        distances.append(displacement(a, b, recipes[0].affine, recipes[0].readout.axis))
    return round(float(np.median(distances)), 3)


def _disagreement_warnings(run: Opened, millimetres: float | None, options: CombineOptions) -> tuple[str, ...]:
    if millimetres is None or millimetres < SMEARED * voxel_sizes(run.example.affine)[run.series.readout.axis]:
        return ()
    remedy = "Look at the single runs, and at their reference."
    if Role.WEIGHTED in run.volumes.roles and options.dynamic == "none":
        remedy = "Eddy currents do that: use --dynamic eddy."
    elif not options.by_volume:
        remedy = "If the head moved, use --motion realign."
    return (
        f"{run.series.source.path.name}: its volumes and those of the other polarity still disagree by "
        f"{millimetres:.1f} mm once corrected, so their combination is smeared. {remedy}",
    )


def _write_echo(
    files: Transaction,
    paths: Sequence[Path],
    pair: Sequence[Opened],
    recipes: Sequence[Recipe],
    matching: Matching,
    warp: Warp | None,
    options: CombineOptions,
    scratch: Path,
    threads: int,
) -> Array:
    """Returns the noise gain."""
    reader = pair[0].reader
    # An operator that is one for the whole run gets volumes whose motion and change of field are undone already.
    undoing_changes = [] if recipes[0].follows_motion else matching.undoing_changes(recipes, options.interpolation)
    recipes = matching.tracking(recipes) if recipes[0].follows_motion else recipes

    def store() -> Scratch | None:
        return Scratch(scratch, STORE_BUDGET) if len(batches(reader, BATCH_SHARE)) > 1 else None

    @cache
    def combination(is_complex: bool, is_quantity: bool) -> Combination:
        if is_quantity:
            return weighted([unscaled(recipe) for recipe in recipes], options.combine_exponent, threads, store)
        suited = recipes if is_complex else [recipe.for_magnitudes() for recipe in recipes]
        return COMBINERS[options.combine].build(suited, options, threads, store)

    def combined(first: Array, second: Array, indices: Sequence[int], is_quantity: bool) -> Array:
        given = first, second
        if undoing_changes:
            first, second = (op.apply(each, indices) for op, each in zip(undoing_changes, given, strict=True))
        gain = 1 if is_quantity else matching.gain  # a quantity does not follow the receiver's gain
        result = combination(np.iscomplexobj(first), is_quantity).apply(first, second * gain, indices)
        return keep_positive(result, *given)

    seconds = map(matching.moved, in_order(pair[1].reader, matching.order, Scratch(scratch, STORE_BUDGET)))
    roles = declared_roles(pair[0].series.source, reader.image.count)
    last = warp and with_unscaled(indices_of(roles, Role.QUANTITY), second_step(replace(recipes[0], warp=warp)))(
        1, None
    )

    def straightened(index: int, volume: Array) -> Array:
        return last.apply(volume[..., None], [index])[..., 0] if last else volume

    write_series(files, reader, paths, combined_volumes(reader, seconds, roles, combined), straightened, threads)
    return combination(pair[0].series.is_complex, False).noise_gain()
