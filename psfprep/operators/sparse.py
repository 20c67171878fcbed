"""Operators whose every output voxel is a weighted sum of a few neighbouring input voxels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psfprep.numerics.arrays import Array, columns, from_columns
from psfprep.operators.block_sums import Blocks


@dataclass(frozen=True)
class SparseOperator:
    axis: int
    blocks: Blocks
    dense: bool = False

    def apply(self, series: Array, indices: Sequence[int] | None = None) -> Array:
        if np.iscomplexobj(series):
            return self.apply(series.real) + 1j * self.apply(series.imag)
        out = np.empty(series.shape, np.float32, order="F")
        source = np.asarray(series, np.float32).ravel("F").reshape(series.shape, order="F")
        for volume, result in zip(columns(source, self.axis), columns(out, self.axis), strict=True):
            self.blocks.apply(volume, result)
        return out

    def noise_gain(self) -> Array:
        blocks = self.blocks
        power = np.sum(blocks.weights**2, axis=1)[blocks.rows]
        if blocks.first.size:
            power = np.diff(np.append(0, np.cumsum(power, dtype=np.float64))[blocks.first])
        return from_columns(np.sqrt(power).reshape(blocks.gains.shape) * blocks.gains, self.axis).astype(np.float32)
