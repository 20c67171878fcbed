"""A measure for two images of one head whose contrast may differ from place to place.

In each small cell, one image is taken for a mixture of the other, a constant and its Laplacian, which a change of
contrast adds at a blurred edge. What these do not explain is left to the pose.
"""

from typing import NamedTuple

import numpy as np

from psfprep.numerics.arrays import Array
from psfprep.registration import contrast_loops

LEAST_SIDE, LEAST_POINTS = 4, 100  # of a cell: voxels, and points


def into_cells(index: Array, voxels: float) -> tuple[Array, Array]:
    """An order for points (3, M) that fill so many `voxels`, cell after cell; and where each cell starts."""
    side = max(LEAST_SIDE, np.cbrt(LEAST_POINTS * voxels / max(index.shape[1], 1)))
    corners = ((index + 0.5) // side).astype(np.int64)
    cells = np.asarray(np.ravel_multi_index(corners, corners.max(1, initial=0) + 1))
    order = np.argsort(cells, kind="stable")
    return order, np.append(np.unique(cells[order], return_index=True)[1], order.size)


class Unexplained(NamedTuple):
    size: float  # the mean of the absolute residual
    weighted: Array  # (M,): the residual times its weights
    weights: Array  # (M,), of the residual in a step: its trust, times how well the target's detail shows there


class LocalContrast:
    """For a `target` (M,) of about 1 in tissue, in cells. Multiples of the `nuisances` (K, M) are passed over too.

    Such freedom costs precision, so each comparison takes only a share of it, from 0 to 1. With none, a gain is left,
    and the nuisances after the first.
    """

    def __init__(self, starts: Array, target: Array, laplacian: Array, nuisances: Array) -> None:
        self.target = target
        self.nuisances = np.vstack([nuisances, target], dtype=np.float32)
        self._given = starts, np.array([target, laplacian], np.float32), self.nuisances

    def beyond(self, rows: Array, weights: Array, freedom: float) -> Array:
        """What no contrast explains of the `rows` (R, M)."""
        with_room = np.concatenate([rows, self.nuisances], dtype=np.float32)
        contrast_loops.beyond(*self._given, weights, with_room, freedom)
        return with_room[: len(rows)]

    def unexplained(self, values: Array, seen: Array, freedom: float) -> Unexplained | None:
        """Of `values` (M,), which are scaled in place to the target's brightness. None if too few are `seen`."""
        weights = np.empty_like(values)
        rows = np.empty((1 + len(self.nuisances), values.size), np.float32)
        size = contrast_loops.compare(*self._given, seen.view(np.uint8), values, weights, rows, freedom)
        return Unexplained(size, rows[0], weights) if size >= 0 else None
