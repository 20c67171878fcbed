"""Operators whose every output voxel is a weighted sum of a few neighbouring input voxels."""

from dataclasses import dataclass

import numpy as np

from psfprep.model.arrays import Array, columns, from_columns
from psfprep.model.compiled import compiled

BLOCK = 8  # taps that one vector instruction handles


@compiled
def _apply(source: Array, first: Array, starts: Array, weights: Array, out: Array) -> None:
    # Flat weights and unsigned indices spare the inner loop all index arithmetic.
    slow, fast, lines = out.shape
    line = np.empty(lines + BLOCK, np.float32)
    block, voxel, one = np.uint64(0), np.uint64(0), np.uint64(1)
    for a in range(slow):
        for b in range(fast):
            for y in range(lines):
                line[y] = source[a, b, y]
            for y in range(BLOCK):
                line[lines + y] = line[y]
            for s in range(lines):
                voxel += one
                total = np.float32(0)
                while block < first[voxel]:
                    start, row = np.uint64(starts[block]), block * np.uint64(BLOCK)
                    for tap in range(BLOCK):
                        total += weights[row + np.uint64(tap)] * line[start + np.uint64(tap)]
                    block += one
                out[a, b, s] = total


@dataclass(frozen=True)
class BandedOperator:
    """Output voxel v, counted in the order of `columns`, sums blocks first[v]:first[v + 1].

    A block is BLOCK weights for the inputs from `starts[block]` on, round the end of the column if need be.
    """

    axis: int
    column_shape: tuple[int, ...]
    first: Array  # (voxels + 1,) uint32
    starts: Array  # (blocks,) uint32
    weights: Array  # (blocks, BLOCK) float32
    dense: bool = False

    def apply(self, series: Array) -> Array:
        if np.iscomplexobj(series):
            return self.apply(series.real) + 1j * self.apply(series.imag)
        out = np.empty(series.shape, np.float32, order="F")
        source = columns(np.asarray(series, np.float32), self.axis)
        for volume, result in zip(source, columns(out, self.axis), strict=True):
            _apply(volume, self.first, self.starts, self.weights.ravel(), result)
        return out

    def noise_gain(self) -> Array:
        total = np.concatenate([[0], np.cumsum(np.sum(self.weights**2, axis=1), dtype=np.float64)])
        return from_columns(np.sqrt(np.diff(total[self.first])).reshape(self.column_shape), self.axis).astype(
            np.float32
        )
