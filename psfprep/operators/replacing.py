"""Putting a prediction in the place of lost slices, and into the gaps between slices that are not parallel."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psfprep.model.operator import Operator
from psfprep.model.predictions import Predictions
from psfprep.numerics.arrays import Array
from psfprep.operators.moving import Realigning


def _with_phase_of(values: Array, magnitude: Array) -> Array:
    return magnitude * np.exp(1j * np.angle(values)) if np.iscomplexobj(values) else magnitude


@dataclass(frozen=True)
class Replacing:
    """Slices are replaced before the `inner` operator interpolates. `realigning` is its geometry, if it has gaps."""

    inner: Operator
    predictions: Predictions
    realigning: Realigning | None = None
    dense: bool = False

    def _one(self, volume: Array, index: int) -> Array:
        if index not in self.predictions.volumes:
            return self.inner.apply(volume, [index])
        predicted = self.predictions.volumes[index]()
        if predicted.values is not None:
            lost = (slice(None),) * self.predictions.axis + (list(predicted.slices),)
            volume = volume.copy("K")
            volume[lost] = _with_phase_of(volume[lost], predicted.values[..., None])
        result = self.inner.apply(volume, [index])
        if predicted.whole is not None and self.realigning:
            gaps = self.realigning.gaps(index)[..., None]
            filling = self.realigning.in_one_pose(index)(predicted.whole)[..., None]
            result += gaps * (_with_phase_of(result, filling) - result)
        return result

    def apply(self, series: Array, indices: Sequence[int] | None = None) -> Array:
        numbered = enumerate(range(series.shape[-1]) if indices is None else indices)
        volumes = [self._one(series[..., place : place + 1], index) for place, index in numbered]
        return np.concatenate(volumes, -1) if volumes[1:] else volumes[0]

    def noise_gain(self) -> Array:
        return self.inner.noise_gain()
