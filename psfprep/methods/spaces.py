"""A run's whole chain: its correction, the gradients' warp, and another grid in another pose."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from psfprep.methods.shift import by_resampling
from psfprep.model.operator import Operator, Store
from psfprep.model.recipe import Recipe
from psfprep.model.space import Space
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


def second_step(recipe: Recipe) -> Recipe:
    """The warp and the space alone."""
    return replace(by_resampling(recipe), shift=np.zeros_like(recipe.shift), track=None, predictions=None)


def whole_chain(recipe: Recipe, threads: int = 1, store: Store | None = None) -> Operator:
    """In one interpolation, if the method is one that resamples."""
    operator = recipe.operator(threads, store)
    return (
        _OneAfterAnother(operator, second_step(recipe).operator())
        if recipe.is_chained and not recipe.follows_motion
        else operator
    )


def into_space(recipe: Recipe, space: Space) -> Recipe:
    """Volumes in several poses have no place in one space, so any that were measured are undone."""
    return replace(recipe, space=space, track=recipe.track and replace(recipe.track, realign=True))
