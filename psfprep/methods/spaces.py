"""A run's correction onto another grid, in another pose."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from psfprep.methods.shift import Resampling, by_resampling
from psfprep.model.operator import BuildOperator, Operator, Store
from psfprep.model.recipe import Recipe
from psfprep.model.space import Space
from psfprep.model.track import Track
from psfprep.numerics.arrays import Array

SECOND_STEP = "--method {} works on columns, so the result is interpolated a second time"


@dataclass(frozen=True)
class _OneAfterAnother:
    first: Operator
    second: Operator

    @property
    def dense(self) -> bool:
        return self.first.dense

    def apply(self, series: Array, indices: Sequence[int] | None = None) -> Array:
        return self.second.apply(self.first.apply(series, indices), indices)

    def noise_gain(self) -> Array:
        return self.first.noise_gain()


def _in_two_steps(first: Recipe, second: Recipe, threads: int, store: Store | None) -> Operator:
    return _OneAfterAnother(first.operator(threads, store), second.operator())


def realigned(recipe: Recipe, count: int) -> Track:
    """Of a run of `count` volumes. Volumes in several poses have no place in one space, whatever --motion says."""
    return replace(recipe.track, realign=True) if recipe.track else Track.still(count)


def into_space(recipe: Recipe, space: Space, count: int) -> BuildOperator:
    """In the same interpolation, if the method is one that resamples."""
    track = realigned(recipe, count)
    if isinstance(recipe, Resampling):
        return replace(recipe, track=track, space=space).operator
    moving = replace(by_resampling(recipe), shift=np.zeros_like(recipe.shift), track=track, space=space)
    return partial(_in_two_steps, recipe, moving)
