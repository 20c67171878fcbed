"""Operators whose every output voxel is a weighted sum of a few neighbouring input voxels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psfprep.correct.block_sums import block_sums
from psfprep.numerics.arrays import Array, columns, from_columns


@dataclass(frozen=True)
class BandedOperator:
    """Output voxel v, in the order of `columns`, is gains[v] times the sum of blocks first[v]:first[v + 1].

    A block is one row of `weights`, for the inputs from its start on, round the end of the column if need be.
    Blocks can share rows, so that an interpolation's weights stay in the processor's cache.
    """

    axis: int
    column_shape: tuple[int, ...]
    first: Array  # (voxels + 1,) uint32; empty if each voxel has one block
    starts: Array  # (blocks,) uint16
    rows: Array  # (blocks,) uint32
    weights: Array  # (rows, BLOCK) float32
    gains: Array  # (voxels,) float32
    dense: bool = False

    def apply(self, series: Array, indices: Sequence[int] | None = None) -> Array:
        if np.iscomplexobj(series):
            return self.apply(series.real) + 1j * self.apply(series.imag)
        out = np.empty(series.shape, np.float32, order="F")
        source = np.asarray(series, np.float32).ravel("F").reshape(series.shape, order="F")
        for volume, result in zip(columns(source, self.axis), columns(out, self.axis), strict=True):
            block_sums(volume, result, self.first, self.starts, self.rows, self.weights, self.gains)
        return out

    def noise_gain(self) -> Array:
        total = np.concatenate([[0], np.cumsum(np.sum(self.weights**2, axis=1)[self.rows], dtype=np.float64)])
        gain = np.sqrt(np.diff(total[self.first] if self.first.size else total)) * self.gains
        return from_columns(gain.reshape(self.column_shape), self.axis).astype(np.float32)
