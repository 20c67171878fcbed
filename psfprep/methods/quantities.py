"""Quantities, such as blood flow, are moved with the tissue. They do not pile up, so they are never scaled."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from psfprep.methods.shift import Resampling, by_resampling
from psfprep.methods.spaces import whole_chain
from psfprep.model.operator import BuildOperator, Store
from psfprep.model.recipe import Recipe
from psfprep.numerics.arrays import Array


def unscaled(recipe: Recipe) -> Resampling:
    """Centre-out signal went both ways, and on average nowhere."""
    shift = np.zeros_like(recipe.shift) if recipe.readout.centre_out else recipe.shift
    return replace(by_resampling(recipe), shift=shift, jacobian=False)


class _WithQuantities:
    def __init__(self, recipe: Recipe, quantities: Sequence[int], threads: int, store: Store | None) -> None:
        self.for_signal = whole_chain(recipe, threads, store)
        self.for_quantities = unscaled(recipe).operator()
        self.quantities = quantities
        self.shape = recipe.result_grid.shape
        self.dense = self.for_signal.dense

    def apply(self, series: Array, indices: Sequence[int] | None = None) -> Array:
        places = np.arange(series.shape[-1]) if indices is None else np.array(indices)
        is_quantity = np.isin(places, self.quantities)
        out = np.empty_like(series, shape=(*self.shape, len(places)))
        for operator, own in ((self.for_signal, ~is_quantity), (self.for_quantities, is_quantity)):
            if own.any():
                out[..., own] = operator.apply(series[..., own], places[own].tolist())
        return out

    def noise_gain(self) -> Array:
        return self.for_signal.noise_gain()


def with_unscaled(quantities: Sequence[int], recipe: Recipe) -> BuildOperator:
    """Builds the recipe's whole chain for a series whose volumes at `quantities` are such."""
    return partial(_WithQuantities, recipe, quantities) if quantities else partial(whole_chain, recipe)
