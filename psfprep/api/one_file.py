"""From one file and a finished field map or a saved operator to the corrected file, with no BIDS tree."""

import glob
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from psfprep.dataset.sidecars import lone_source
from psfprep.errors import BadData, UsageError, blame, message
from psfprep.files.atomic import sweeping, transaction
from psfprep.files.formats.operator import load_recipe
from psfprep.files.headers import LEAST_OVERLAP
from psfprep.files.keys.readouts import no_readout_time, read_readout
from psfprep.files.keys.units import read_hertz
from psfprep.files.nifti import Image, open_image
from psfprep.files.series import SeriesReader
from psfprep.files.source import sidecar_of
from psfprep.files.streaming import apply_to_series
from psfprep.files.volumes import declared_quantities
from psfprep.methods import recipe_types
from psfprep.methods.quantities import with_unscaled
from psfprep.methods.shift import Resampling, by_resampling
from psfprep.model.readout import Readout
from psfprep.model.recipe import Recipe
from psfprep.numerics.grids import overlap, regrid
from psfprep.runtime.threads import default_threads

Progress = Callable[[int, int], None]
AMPLE_OVERLAP = 0.6  # of the image's field of view
SAME_READOUT_TIME = 0.02  # relative


@dataclass(frozen=True)
class OneFile:
    """A series to correct, and where the result goes."""

    inputs: list[Path]  # a magnitude, or that and its phase
    outputs: list[Path]
    threads: int | None = None
    progress: Progress | None = None

    def open(self, other_input: Path) -> SeriesReader:
        if len(self.inputs) != len(self.outputs):
            raise UsageError("--phase and --phase-output go together", "Give both or neither.")
        if "part-phase" in self.inputs[0].name:
            remedy = "Give the magnitude as EPI, and this file as --phase."
            raise UsageError("a wrapped phase cannot be resampled alone", remedy, self.inputs[0])
        everything = [path.resolve() for path in (*self.inputs, *self.outputs, other_input)]
        for path in self.outputs:
            if not path.name.endswith((".nii", ".nii.gz")):
                raise UsageError("the output's name must end in .nii or .nii.gz", "Choose another.", path)
            if everything.count(path.resolve()) > 1:
                raise UsageError("the output would replace an input or another output", "Choose another name.", path)
        for path in self.inputs:
            open_image(path).check_whole()
        return SeriesReader(self.inputs, units=lone_source(self.inputs[1]).text("Units") if self.inputs[1:] else None)

    def write(self, reader: SeriesReader, recipe: Recipe) -> None:
        def watch(index: int, _: object) -> None:
            if self.progress:
                self.progress(index + 1, reader.image.count)

        quantities = declared_quantities(lone_source(self.inputs[0]), reader.image.count)
        threads = self.threads or default_threads()
        left_by_kills = [f".{glob.escape(path.name)}" for path in self.outputs]
        with (
            sweeping(self.outputs[0].parent, left_by_kills),
            blame(self.inputs[0]),
            transaction(self.outputs[0]) as files,
            threadpool_limits(1),
        ):
            build = with_unscaled(quantities, recipe)
            apply_to_series(files, reader, self.outputs, build, threads, self.outputs[0].parent, watch, recipe.space)


def apply_field(job: OneFile, fieldmap: Path, keys: dict[str, Any], interpolation: str, jacobian: bool) -> list[str]:
    """`keys` take the place of the sidecar's. Returns warnings."""
    reader = job.open(fieldmap)
    image = reader.image
    warnings = reader.warnings
    readout = _readout(image, keys, warnings)
    field, grid = read_hertz(lone_source(fieldmap))
    covered = overlap(image.shape, image.affine, grid.shape, grid.affine)
    if covered < LEAST_OVERLAP:
        cause = f"the field map does not cover {image.path.name}"
        raise BadData(cause, "Give a map of the same head, or mend the headers.", grid.path)
    if covered < AMPLE_OVERLAP:
        warnings.append(
            f"{grid.path}: it covers only {covered:.0%} of the image's field of view; beyond, its edge values were "
            "used."
        )
    shift = readout.shift(regrid(field, grid.affine, image.shape, image.affine))
    recipe = Resampling(
        readout=readout, affine=image.affine, shift=shift, interpolation=interpolation, jacobian=jacobian
    )
    job.write(reader, recipe)
    return warnings


def _readout(image: Image, keys: dict[str, Any], warnings: list[str]) -> Readout:
    source = lone_source(image.path, {"*": keys})
    try:
        readout = read_readout(source, image.shape, warnings)
        if not readout.timed:
            raise no_readout_time(sidecar_of(source.path))
    except BadData as error:
        error.remedy = error.remedy.replace("--metadata", "--pe-dir or --readout-time")
        raise
    if readout.centre_out:
        remedy = "Run psfprep on the dataset, or apply an operator that it saved."
        raise BadData("no shift undoes centre-out distortion", remedy, image.path)
    if "DistortionCorrection" in source.metadata:
        cause = "psfprep has corrected it already"
        warnings.append(message(cause, "Give the raw run, unless you mean to correct twice.", image.path))
    return readout


def apply_saved(job: OneFile, operator: Path, interpolation: str | None, jacobian: bool) -> list[str]:
    """With an `interpolation` or without `jacobian`, by plain resampling. Returns warnings."""
    reader = job.open(operator)
    recipe = load_recipe(operator, recipe_types(), reader.image)
    warnings = reader.warnings
    _check_fits(reader.image, recipe, warnings)
    if interpolation or not jacobian:
        if recipe.readout.centre_out:
            remedy = "Leave out --interpolation and --no-jacobian."
            raise UsageError("a centre-out operator has no single shift to resample by", remedy, operator)
        own = by_resampling(recipe)
        recipe = replace(own, interpolation=interpolation or own.interpolation, jacobian=jacobian and own.jacobian)
    elif recipe.needs_phase and len(job.inputs) == 1:
        cause = "made for complex data; its form for magnitudes was used"
        warnings.append(message(cause, "Give --phase for the same result as the run's.", operator))
        recipe = recipe.for_magnitudes()
    job.write(reader, recipe)
    return warnings


def _check_fits(image: Image, recipe: Recipe, warnings: list[str]) -> None:
    readout = recipe.readout
    if recipe.track and len(recipe.track.poses) != image.count:
        cause = f"it has {image.count} volumes, and the series operator is for {len(recipe.track.poses)}"
        remedy = "Give a series of the run's shape; or, for volumes of the run's polarity, its static operator."
        raise BadData(cause, remedy, image.path)
    source = lone_source(image.path)
    direction = source.metadata.get("PhaseEncodingDirection")
    if direction not in (None, readout.direction):
        cause = f"the operator is for PhaseEncodingDirection {readout.direction}, and this image has another"
        raise source.fault("PhaseEncodingDirection", cause, "Use its own run's operator.")
    if direction and readout.timed:
        own = read_readout(source, image.shape, warnings)
        if own.timed and abs(own.echo_spacing / readout.echo_spacing - 1) > SAME_READOUT_TIME:
            remedy = "Use its own run's operator, or --fieldmap."
            raise source.fault("TotalReadoutTime", "the operator is for another readout time", remedy)
