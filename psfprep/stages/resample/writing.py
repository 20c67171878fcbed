"""A run's images and all that goes with them, in its own space or in another."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from threading import Lock
from typing import NamedTuple, Protocol

import numpy as np

from psfprep.dataset.runs import RunInput
from psfprep.derivatives import handover
from psfprep.derivatives.names import Names
from psfprep.derivatives.runs import write_operators, write_transforms
from psfprep.derivatives.sidecars import Lineage, carried_over, parameters, write_companions
from psfprep.derivatives.unpublished import Draft
from psfprep.files.atomic import Transaction
from psfprep.files.series import sources_of
from psfprep.files.source import Citation, Source, sidecar_of
from psfprep.files.streaming import apply_to_series
from psfprep.files.volumes import Opened, indices_of
from psfprep.files.writer import header_in
from psfprep.methods.quantities import with_unscaled
from psfprep.methods.spaces import into_space
from psfprep.model.content import Role
from psfprep.model.recipe import Recipe
from psfprep.model.space import Space
from psfprep.numerics.arrays import Array
from psfprep.numerics.geometry import grid_points
from psfprep.numerics.grids import within
from psfprep.numerics.sampling import sample
from psfprep.options import UnwarpOptions

CORRECTED = "Corrected for B0 distortion along phase encoding"
STILL_DISTORTED = "Not corrected for B0 distortion, which is still in it. DistortionCorrection says what was done"
NOISE_GAIN = "The factor by which the correction scales the standard deviation of white noise"
REFERENCE_IMAGE = "The reference's undistorted image on the run's grid"


class Echo(NamedTuple):
    opened: Opened
    recipe: Recipe


class Observer(Protocol):
    def add(self, echo: Opened, index: int, volume: Array) -> None:
        """Take note of one corrected volume. It may be called on any thread."""


@dataclass(frozen=True)
class RunWriter:
    files: Transaction
    names: Names
    run: RunInput
    options: UnwarpOptions
    echoes: Sequence[Echo]
    further: Sequence[Citation]  # the inputs that are no part of the run
    scratch: Path
    threads: int
    anatomy: str = ""  # the URI of the image in whose space it writes, if it does

    @property
    def source(self) -> Source:
        return self.echoes[0].opened.series.source

    @property
    def lineage(self) -> Lineage:
        return self._lineage_of(sources_of(echo.opened.series for echo in self.echoes))

    def _lineage_of(self, sources: Sequence[Source]) -> Lineage:
        return Lineage(self.run.name, [*(source.citation for source in sources), *self.further])

    @property
    def images(self) -> tuple[tuple[Path, ...], ...]:
        """For each echo, the names of its parts."""
        return tuple(tuple(map(self.names.image, echo.opened.series.parts)) for echo in self.echoes)

    @property
    def operators(self) -> tuple[Path, ...]:
        """For each echo, the name of the operator that repeats its whole correction."""
        name = self.names.series_operator if self.echoes[0].recipe.track else self.names.operator
        return tuple(name(echo.opened.series.source) for echo in self.echoes)

    @property
    def if_held_back(self) -> dict[str, Path]:
        """For the name of each image and companion, the one that it gets if the run is flagged."""
        held, parts = replace(self.names, held_back=True), sources_of(echo.opened.series for echo in self.echoes)
        pairs = (zip(self.names.image_files(part), held.image_files(part), strict=True) for part in parts)
        return {str(usual): flagged for each in pairs for usual, flagged in each}

    def in_space(self, name: str, space: Space, anatomy: str) -> "RunWriter":
        echoes = [Echo(opened, into_space(recipe, space)) for opened, recipe in self.echoes]
        return replace(self, names=replace(self.names, space=name), echoes=echoes, anatomy=anatomy)

    def write_images(self, *observers: Observer) -> Array:
        """Stream every echo through its operator. Returns the corrected reference volume."""
        examples = [
            self._write_echo(echo, paths, observers) for echo, paths in zip(self.echoes, self.images, strict=True)
        ]
        return examples[0]

    def _write_echo(self, echo: Echo, paths: Sequence[Path], observers: Sequence[Observer]) -> Array:
        run, recipe = echo
        files, names, source, image = self.files, self.names, run.series.source, run.reader.image
        # In double precision, the sum does not depend on the order in which the threads finish.
        total, adding = np.zeros(recipe.result_grid.shape, np.float64, "F"), Lock()

        def watch(index: int, volume: Array) -> None:
            if index in run.averaged:
                with adding:
                    np.add(total, np.abs(volume), total)
            for observer in observers:
                observer.add(run, index, volume)

        build = with_unscaled(indices_of(run.volumes.roles, Role.QUANTITY), recipe)
        operator = apply_to_series(files, run.reader, paths, build, self.threads, self.scratch, watch, recipe.space)
        write_operators(files, names, source, recipe)
        for part in run.series.parts:
            write_companions(files, names, part, image, recipe.track, space=recipe.space)
        if not recipe.space:
            write_transforms(files, names, self.lineage, source, image, recipe)
            if operator.dense:
                path, gain = names.noise_gain(source), operator.noise_gain()
                self.lineage.write_map(files, path, gain, image.header, NOISE_GAIN, Units="arbitrary")
        return (total / len(run.averaged)).astype(np.float32)

    def write_maps(self, example: Array, mask: Array) -> None:
        """Write what the next step of an analysis asks for. `mask` is the brain on the run's own grid."""
        opened, recipe = self.echoes[0]
        header = header_in(recipe.space, opened.reader.image.header)
        if recipe.space:
            index = grid_points(recipe.space.shape, recipe.space.to_indices_of(recipe.affine))
            mask = (sample(mask.astype(np.float32), index) > 0.5) & within(index, mask.shape)
        shared = self.files, self.names, self.lineage, self.source
        handover.write_reference_and_mask(*shared, example, mask, header, self.anatomy)
        grid, gradients = recipe.result_grid, self.run.gradients
        if gradients and self.source.suffix == "dwi":
            whole = gradients.coil.warp(grid.shape, grid.pose @ grid.affine)
            assert whole
            handover.write_deviation(*shared, whole, grid, header)

    def write_reference_image(self, image: Array) -> None:
        path, header = self.names.reference_image(self.source), self.echoes[0].opened.reader.image.header
        self.lineage.write_map(self.files, path, image, header, REFERENCE_IMAGE, Units="arbitrary")

    def write_transform(self, pose: Array, anatomy: str) -> None:
        handover.write_transform(self.files, self.names, self.lineage, self.source, pose, anatomy)

    def drafts(self, has_field: bool) -> Iterator[Draft]:
        """Yield the sidecar of each image, but for its verdict."""
        for opened, recipe in self.echoes:
            lineage = self._lineage_of(opened.series.parts)
            corrected = CORRECTED + " and for gradient non-linearity" * bool(recipe.warp)
            about = lineage.sidecar(corrected if has_field else STILL_DISTORTED)
            used = parameters(recipe, self.options, self.run.recorded)
            for part in opened.series.parts:
                keys = carried_over(part, bool(recipe.warp), self.anatomy) | about
                yield Draft(sidecar_of(self.names.image(part)), keys, used, lineage.supplied)
