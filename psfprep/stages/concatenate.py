"""From several diffusion runs to one series, in the pose, on the grid and at the gain of the first with a b = 0."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from psfprep.derivatives import provenance
from psfprep.derivatives.aligned import Member
from psfprep.derivatives.names import ANATOMY
from psfprep.derivatives.records import RunRecord, of_several
from psfprep.derivatives.sidecars import Lineage, carried_over, gradient_table
from psfprep.derivatives.unpublished import Published, RunFiles
from psfprep.derivatives.writer import Output, Publication
from psfprep.errors import BadData, UsageError, message
from psfprep.files.atomic import Transaction
from psfprep.files.formats.changes import read_changes
from psfprep.files.formats.operator import load_recipe
from psfprep.files.keys.gradients import LOW_B
from psfprep.files.series import sources_of
from psfprep.files.source import Source, cited, sidecar_of, stem_of
from psfprep.files.streaming import built_for, corrections, write_volumes
from psfprep.files.text import number_rows
from psfprep.files.volumes import Opened
from psfprep.files.writer import float_header, header_in
from psfprep.methods import recipe_types
from psfprep.methods.shift import by_resampling
from psfprep.methods.spaces import SECOND_STEP, into_space, whole_chain
from psfprep.model.assessment import Outcome
from psfprep.model.content import Role
from psfprep.model.diffusion import shells_of
from psfprep.model.evidence import Verdict
from psfprep.model.recipe import Recipe
from psfprep.model.records import to_json
from psfprep.model.space import Space
from psfprep.numerics.arrays import TINY, Array
from psfprep.numerics.geometry import grid_points, points_in, same_grid, typical_voxel
from psfprep.numerics.grids import within
from psfprep.numerics.masks import object_mask
from psfprep.quality.displacement import displacement
from psfprep.registration.alignment import register, undistorted
from psfprep.registration.tracker import Tracker

CONCATENATED = "Diffusion runs as one series, in one pose and at one gain"
APART = 0.5  # voxels between two runs' b = 0, beyond which the series is not confirmed


@dataclass(frozen=True, eq=False)
class _Run:
    opened: Opened
    field: Array
    recipe: Recipe
    record: RunRecord

    @classmethod
    def of(cls, member: Member) -> "_Run":
        opened = member.aligned.first
        image = opened.reader.image
        if not member.operator:
            raise UsageError("concatenating needs each run's operator", "Give operators.", image.path)
        recipe = load_recipe(member.operator, recipe_types(), image)
        predictions = read_changes(member.changes, image).predictions if member.changes else None
        return cls(opened, member.aligned.distortion.field, replace(recipe, predictions=predictions), member.record)

    @property
    def source(self) -> Source:
        return self.opened.series.source

    @property
    def has_b0(self) -> bool:
        return self.opened.role is Role.SIGNAL

    def table(self, space: Space | None = None) -> tuple[Array, Array]:
        """b-values (T,), and b-vectors (T, 3) for that `space`."""
        image = self.opened.reader.image
        track = into_space(self.recipe, space).track if space else None
        values, vectors = gradient_table(self.source, image, track, space)
        if values is None or vectors is None:
            raise BadData("it has no bvec file, so it cannot be concatenated", "Add it.", image.path)
        return values, vectors

    def example_in(self, space: Space) -> Array:
        operator = replace(by_resampling(self.recipe), track=None, space=space).operator()
        return operator.apply(self.opened.example.data[..., None])[..., 0]

    def shell_mean(self, wanted: Array, other: "_Run") -> float:
        """The mean signal of the volumes at `wanted`, which no distortion changes, in the view that both runs have."""
        own, theirs = self.recipe, other.recipe
        shared = within(grid_points(own.shape, np.linalg.solve(theirs.affine, own.affine)), theirs.shape)
        return float(np.mean([each[shared].mean() for _, each in self.opened.reader.magnitudes(wanted.tolist())]))


def _pose(lead: _Run, run: _Run, runs: Sequence[_Run], doubts: list[str]) -> Array:
    """From the lead's head at rest to the run's."""
    if run is lead:
        return np.eye(4)
    if stand_in := next((each for each in runs if each.source.uri == run.record.stand_in), None):
        return _pose(lead, stand_in, runs, doubts)
    first, scan = lead.opened.example, run.opened.example
    if run.has_b0 and (found := Tracker(first, lead.field).find(scan)):
        warp, points = lead.recipe.warp, points_in(object_mask(first.data), first.affine)
        return warp.true_poses(found[0].pose[None], points)[0] if warp else found[0].pose
    reference = undistorted(lead.example_in(Space(first.data.shape, first.affine, np.eye(4))), first.affine)
    pose, outcome = register(replace(reference, field=lead.field), scan).align()
    if outcome in (Outcome.OUT_OF_BOUNDS, Outcome.NO_OVERLAP):
        cause = f"it could not be aligned to {lead.record.run}, and was placed by its header"
        doubts.append(message(cause, "Check that both show one head.", run.record.run))
    return pose


def _gain_by_shell(run: _Run, other: _Run) -> float | None:
    """What brings a run to the other's brightness in the lowest shell that they share."""
    own, theirs = (each.table()[0] for each in (run, other))
    shells = np.split(shells_of(np.maximum(np.concatenate([own, theirs]), LOW_B / 2)), [own.size])
    if not (shared := np.intersect1d(shells[0], shells[1])).size:
        return None
    ours, others = (np.flatnonzero(each == shared[0]) for each in shells)
    return other.shell_mean(others, run) / run.shell_mean(ours, other)


def _gains(lead: _Run, runs: Sequence[_Run], examples: Sequence[Array], doubts: list[str]) -> list[float]:
    """By b = 0 where a run has one."""
    target = examples[runs.index(lead)]
    gains: dict[int, float] = {runs.index(lead): 1.0}
    for number, (run, example) in enumerate(zip(runs, examples, strict=True)):
        if run.has_b0 and (both := object_mask(target) & object_mask(example)).any():
            ratios = target[both] / np.maximum(example[both], TINY)
            gains[number] = float(np.median(ratios))  # either may have dark slices
    for number, run in enumerate(runs):
        if number not in gains:
            by_shell = ((gains[other], _gain_by_shell(run, runs[other])) for other in list(gains))
            if found := next((gain * ratio for gain, ratio in by_shell if ratio), None):
                gains[number] = found
            else:
                cause = "it has no b = 0 and no shell in common with the other runs, so its gain was left as it is"
                doubts.append(message(cause, "Check that the scanner kept one gain.", run.record.run))
    return [gains.get(number, 1.0) for number in range(len(runs))]


def _warnings(lead: _Run, runs: Sequence[_Run]) -> list[str]:
    warnings = []
    for run in runs:
        if not run.recipe.follows_motion and run is not lead:
            warnings.append(
                message(SECOND_STEP.format(run.recipe.method), "Use --method shift for one.", run.record.run)
            )
        if not np.isclose(run.recipe.readout.echo_time, lead.recipe.readout.echo_time, rtol=0.02):
            cause = f"its EchoTime differs from that of {lead.record.run}, and one gain cannot make up for that"
            warnings.append(message(cause, "Let the model allow for T2.", run.record.run))
    return warnings


def _checked(
    record: RunRecord, lead: _Run, runs: Sequence[_Run], examples: Sequence[Array], doubts: list[str]
) -> RunRecord:
    """With how far the runs' b = 0 lie apart. `doubts` are what could not be found of a run's pose or gain."""
    target, grid = examples[runs.index(lead)], lead.recipe
    others = (each for run, each in zip(runs, examples, strict=True) if run.has_b0 and run is not lead)
    distances = [displacement(target, each, grid.affine, grid.readout.axis) for each in others]
    record = replace(record, disagreement=round(max(distances), 3) if distances else None)
    if max(distances, default=0) > APART * typical_voxel(grid.affine):
        doubts = [f"Once corrected, its runs still lie {record.disagreement:.1f} mm apart. Try --refine.", *doubts]
    if doubts and record.verdict is not Verdict.FLAGGED:
        return replace(record, verdict=Verdict.UNCONFIRMED, verdict_reason=doubts[0])
    return record


def _places(runs: Sequence[_Run], is_rejoining: bool) -> list[Array]:
    """Return for each run where its volumes stand in the series: run after run, or as in the file that held them."""
    if is_rejoining:
        return [np.array(run.source.loose.volumes) for run in runs if run.source.loose]
    counts = [run.opened.reader.image.count for run in runs]
    return np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])


def _dropouts(runs: Sequence[_Run], places: Sequence[Array]) -> dict[str, Any]:
    """The sidecar's keys, with the volumes counted as in the series."""
    fits = [(own, run.record.dynamic) for own, run in zip(places, runs, strict=True) if run.record.dynamic]
    dropped = {own[int(index)]: list(each) for own, fit in fits for index, each in (fit.dropout_slices or {}).items()}
    slices = {str(place): dropped[place] for place in sorted(dropped)}
    replaced = any(fit.dropouts_replaced for _, fit in fits)
    return {"Dynamic": {"DropoutSlices": slices, "DropoutsReplaced": replaced}} if fits else {}


def _scaled(corrected: Callable[[], Array], gain: float) -> Array:
    volume = corrected()
    return np.float32(gain) * (np.abs(volume) if np.iscomplexobj(volume) else volume)


@dataclass(frozen=True)
class _Series:
    runs: Sequence[_Run]
    gains: Sequence[float]
    record: RunRecord
    lineage: Lineage
    scratch: Path
    threads: int
    is_rejoining: bool

    def _of_run(self, run: _Run, space: Space, gain: float) -> Iterator[Callable[[], Array]]:
        reader, recipe = run.opened.reader, run.recipe
        is_on_grid = same_grid(space.shape, space.affine, recipe.shape, recipe.affine)
        is_own = is_on_grid and np.array_equal(space.pose, np.eye(4))
        build = partial(whole_chain, recipe if is_own and not recipe.track else into_space(recipe, space))
        operator = built_for(reader, build, self.threads, self.scratch)
        yield from (partial(_scaled, each, gain) for each in corrections(reader, operator))

    def _volumes(self, spaces: Sequence[Space], places: Sequence[Array]) -> Iterator[Callable[[], Array]]:
        """Each run keeps the order of its own volumes, so they can all be streamed."""
        streams = dict(enumerate(map(self._of_run, self.runs, spaces, self.gains)))
        for place, number in sorted((place, number) for number, own in enumerate(places) for place in own):
            yield next(streams[number])
            if place == places[number][-1]:
                del streams[number]  # with its operator

    def write(self, files: Transaction, path: Path, spaces: Sequence[Space], header: Any, anatomy: str = "") -> None:
        """`spaces` are one grid, with each run's pose. `anatomy` is the URI of the image in whose world it lies."""
        tables = [run.table(space) for run, space in zip(self.runs, spaces, strict=True)]
        places = _places(self.runs, self.is_rejoining)
        order = np.argsort(np.concatenate(places))
        values, vectors = (np.concatenate(each)[order] for each in zip(*tables, strict=True))
        sources = [run.source for run in self.runs]
        content = to_json(self.record)
        about = {key: content[key] for key in ("Method", "Verdict", "VerdictReason", "Flags", "Warnings", "Parameters")}
        about["Runs"] = [
            {
                "Source": cited([source.citation])[0],
                "Volumes": len(own),
                "Gain": round(gain, 4),
                "Pose": to_json(space.pose.round(6)),
            }
            | ({"VolumesOfSource": list(source.loose.volumes)} if source.loose and source.loose.readout else {})
            for source, own, gain, space in zip(sources, places, self.gains, spaces, strict=True)
        ]
        about |= _dropouts(self.runs, places)
        first, *later = (carried_over(source, bool(self.record.gradients), anatomy) for source in sources)
        shared = {key: value for key, value in first.items() if all(each.get(key) == value for each in later)}
        write_volumes(
            files,
            path,
            float_header(header, (*spaces[0].shape, values.size)),
            self._volumes(spaces, places),
            self.threads,
        )
        shared |= self.record.distortion_keys
        files.json(sidecar_of(path), shared | self.lineage.sidecar(CONCATENATED, DistortionCorrection=about))
        files.text(sidecar_of(path).with_suffix(".bval"), number_rows(values))
        files.text(sidecar_of(path).with_suffix(".bvec"), number_rows(vectors.T))


def _copy_maps(files: Publication, lead: Source) -> None:
    """Give a file that is whole again the reference volume, mask and transform of the readout whose grid it has."""
    names, of_lead = files.output.names, set(files.output.files_of(lead.stem))
    for own in (names, replace(names, space=ANATOMY)):
        for name in (own.run_reference, own.brain_mask, own.gradient_deviation, own.to_anatomy):
            original, copy = name(lead), name(lead.whole_file)
            if original in of_lead:
                shutil.copyfile(original, files.stage(copy))
                sidecar, its_copy = (
                    each.with_name(stem_of(each.name.removesuffix(".txt")) + ".json") for each in (original, copy)
                )
                shutil.copyfile(sidecar, files.stage(its_copy))


def concatenate(members: Sequence[Member], output: Output, folder: Path, threads: int, is_rejoining: bool) -> Published:
    """Publish runs as one series. Each is corrected once more from its raw volumes, and so interpolated only once.

    If it `is_rejoining`, they are the readouts of one loose file, which gets its name and its order of volumes back.
    """
    started = provenance.now()
    runs = list(map(_Run.of, members))
    lead = next((run for run in runs if run.has_b0), runs[0])
    grid = lead.opened.reader.image
    doubts: list[str] = []
    spaces = [Space(grid.shape, grid.affine, _pose(lead, run, runs, doubts)) for run in runs]
    examples = [run.example_in(space) for run, space in zip(runs, spaces, strict=True)]
    gains = _gains(lead, runs, examples, doubts)
    warnings = (*_warnings(lead, runs), *doubts)
    sources = [run.source for run in runs]
    names = replace(output.names, held_back=any(run.record.held_back for run in runs))
    paths = names.concatenated(sources, is_rejoining)
    record = of_several(paths.name, [run.record for run in runs], "joins")
    parameters = record.parameters | {"concatenate": True}
    record = _checked(replace(record, parameters=parameters, warnings=warnings), lead, runs, examples, doubts)
    lineage = Lineage(record.run, [part.citation for part in sources_of(run.opened.series for run in runs)])
    series = _Series(runs, gains, record, lineage, folder, threads, is_rejoining)
    images = [paths.image]
    with output.transaction(record.run, record.combines or ()) as files:
        series.write(files, paths.image, spaces, float_header(grid.header))
        if (placed := lead.record.in_anatomy) and placed.space and placed.is_written:
            images.append(replace(names, space=ANATOMY).concatenated(sources, is_rejoining).image)
            spaces = [replace(placed.space, pose=space.pose @ placed.space.pose) for space in spaces]
            series.write(files, images[1], spaces, header_in(placed.space, grid.header), placed.source)
        if is_rejoining:
            files.lasting.update(names.image_files(lead.source.whole_file))
            files.dropped.update(set(names.either_way(lead.source.whole_file)) - files.lasting)
            _copy_maps(files, lead.source)
        files.json(paths.record, to_json(record))
        references = [each for member in members for each in member.aligned.fieldmap.origin.inputs]
        provenance.write_records(files, [*lineage.sources, *references], started, record.combines or ())
    return Published(RunFiles(tuple((image,) for image in images)), paths.record, files.paths)
