"""A run's images and all that goes with them, in its own space or in another."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from psfprep.derivatives import handover
from psfprep.derivatives.names import Names
from psfprep.derivatives.records import RunRecord
from psfprep.derivatives.runs import write_operators, write_sidecars, write_transforms
from psfprep.derivatives.sidecars import Lineage
from psfprep.files.atomic import Transaction
from psfprep.files.source import Citation, Source
from psfprep.files.streaming import apply_to_series
from psfprep.files.volumes import Opened, indices_of
from psfprep.files.writer import header_in
from psfprep.gradients.coil import Coil
from psfprep.methods.quantities import with_unscaled
from psfprep.methods.spaces import into_space
from psfprep.model.content import Role
from psfprep.model.recipe import Recipe
from psfprep.model.space import Space
from psfprep.numerics.arrays import Array
from psfprep.numerics.geometry import grid_points
from psfprep.numerics.grids import within
from psfprep.numerics.sampling import sample
from psfprep.stages.watching import SeriesWatch

NOISE_GAIN = "The factor by which the correction scales the standard deviation of white noise"


class Echo(NamedTuple):
    opened: Opened
    recipe: Recipe


@dataclass(frozen=True)
class RunWriter:
    files: Transaction
    names: Names
    lineage: Lineage
    echoes: Sequence[Echo]
    further: Sequence[Citation]  # the inputs that are no part of the run
    scratch: Path
    threads: int

    @property
    def source(self) -> Source:
        return self.echoes[0].opened.series.source

    @property
    def paths(self) -> list[list[Path]]:
        """For each echo, its parts."""
        return [[self.names.image(part) for part in echo.opened.series.parts] for echo in self.echoes]

    def in_space(self, name: str, space: Space) -> "RunWriter":
        echoes = [Echo(opened, into_space(recipe, space)) for opened, recipe in self.echoes]
        return replace(self, names=replace(self.names, space=name), echoes=echoes)

    def images(self, on_example: Callable[[Array], object], watch: SeriesWatch | None = None) -> None:
        """With their operators. `on_example` gets the corrected magnitude that stands for the run, on any thread."""
        for echo, paths in zip(self.echoes, self.paths, strict=True):
            self._echo(echo, paths, on_example, watch)

    def _echo(
        self, echo: Echo, paths: list[Path], on_example: Callable[[Array], object], series: SeriesWatch | None
    ) -> None:
        run, recipe = echo
        files, names, source, image = self.files, self.names, run.series.source, run.reader.image

        def watch(index: int, volume: Array) -> None:
            if index == run.volumes.example and echo is self.echoes[0]:
                on_example(np.abs(volume))
            if series:
                series.add(run, index, volume)

        build = with_unscaled(indices_of(run.volumes.roles, Role.QUANTITY), recipe)
        operator = apply_to_series(files, run.reader, paths, build, self.threads, self.scratch, watch, recipe.space)
        write_operators(files, names, source, recipe)
        if not recipe.space:
            write_transforms(files, names, self.lineage, source, image, recipe)
            if operator.dense:
                path, gain = names.noise_gain(source), operator.noise_gain()
                self.lineage.write_map(files, path, gain, image.header, NOISE_GAIN, Units="arbitrary")

    def sidecars(self, record: RunRecord, parameters: Sequence[Mapping[str, object]]) -> None:
        """`parameters` are each echo's."""
        for (opened, recipe), used in zip(self.echoes, parameters, strict=True):
            lineage = Lineage(record.run, [*(part.citation for part in opened.series.parts), *self.further])
            own = replace(record, parameters={**used, **recipe.parameters()})
            write_sidecars(self.files, self.names, lineage, opened.series, opened.reader.image, recipe, own)

    def handover(self, example: Array, mask: Array, coil: Coil | None, anatomy: str = "") -> None:
        """`mask` is on the run's own grid. `anatomy` is the URI of the image in whose space this writes."""
        opened, recipe = self.echoes[0]
        header = header_in(recipe.space, opened.reader.image.header)
        if recipe.space:
            index = grid_points(recipe.space.shape, recipe.space.to_indices_of(recipe.affine))
            mask = (sample(mask.astype(np.float32), index) > 0.5) & within(index, mask.shape)
        shared = self.files, self.names, self.lineage, self.source
        handover.write_reference_and_mask(*shared, example, mask, header, anatomy)
        grid = recipe.result_grid
        if coil and self.source.suffix == "dwi" and (whole := coil.warp(grid.shape, grid.pose @ grid.affine)):
            handover.write_deviation(*shared, whole, grid, header)
