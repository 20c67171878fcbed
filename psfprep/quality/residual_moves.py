"""How far the corrected volumes of a run still lie from each other.

The measure is not the tracker's: the direction of each edge, whichever side is the brighter (Haber and
Modersitzki 2006). Each volume is compared with the mean of the others, and not with the one that it was fitted to.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psfprep.numerics.arrays import TINY, Array, slope
from psfprep.numerics.filters import gaussian
from psfprep.numerics.geometry import voxel_sizes
from psfprep.numerics.sampling import sample

BLURS = (1.5, 0.35)  # voxels, coarse to fine: the sharper an edge, the less a change of contrast moves it
STEPS = (3, 4)
FAINT = 0.6  # of the median gradient: weaker edges count less and less
PAIRS = np.triu_indices(3)
RIDGE = 1e-3
BLOCK = 6  # voxels along each side of the blocks that are dealt into two halves


class Moves(NamedTuple):
    amounts: Array  # (T, P) of each mode
    halves: Array  # (T, P): half the difference between what two halves of the head give, which is like their error


def _edges(volume: Array, blur: float, spacing: Array, points: Array) -> Array:
    """(6, i, j, k): the products of the unit gradient's components, which do not change with its sign."""
    smooth = gaussian(volume / (np.abs(volume).mean() or 1), blur, "nearest")
    gradient = np.array([slope(smooth, axis) / np.float32(spacing[axis]) for axis in range(3)])
    squares = np.sum(gradient**2, 0)
    gradient /= np.sqrt(squares + FAINT**2 * np.median(squares[tuple(points)]) + TINY**2)
    return np.asarray(gradient[PAIRS[0]] * gradient[PAIRS[1]])


def _solved(rows: Array, residual: Array) -> Array:
    normal = rows @ rows.T
    return np.asarray(
        np.linalg.solve(normal + (RIDGE * np.diag(normal).mean() + TINY) * np.eye(len(rows)), rows @ residual)
    )


def residual_moves(volumes: Sequence[Array], affine: Array, points: Array, modes: Sequence[Array]) -> Moves:
    """Of two `volumes` or more on one grid, at its voxels `points` (3, M).

    Each volume has `modes` (P, 3, M): the ways in which it may be displaced, in mm.
    """
    count, spacing = len(volumes), voxel_sizes(affine)
    to_voxels = np.linalg.inv(affine[:3, :3]).astype(np.float32)
    amounts, halves = np.zeros((2, count, len(modes[0])), np.float32)
    at = (slice(None), *points)
    is_first_half = np.tile(np.sum(points // BLOCK, 0) % 2 == 0, len(PAIRS[0]))
    for blur, steps in zip(BLURS, STEPS, strict=True):
        edges = [_edges(volume, blur, spacing, points) for volume in volumes]
        total = np.sum(edges, 0)
        rise = np.array([slope(total, 1 + axis)[at] for axis in range(3)]) / count
        for number, own in enumerate(edges):
            others = (total[at] - own[at]) / (count - 1)
            ways = to_voxels @ modes[number]
            rows = np.einsum("acm,pam->pcm", rise, ways).reshape(len(ways), -1)
            for _ in range(steps):
                moved = points + np.tensordot(amounts[number], ways, 1)
                residual = (others - [sample(each, moved) for each in own]).ravel()
                amounts[number] += _solved(rows, residual)
            first, second = (_solved(rows[:, half], residual[half]) for half in (is_first_half, ~is_first_half))
            halves[number] = (first - second) / 2
    about_their_mean = (count - 1) / count
    return Moves(amounts * about_their_mean, halves * about_their_mean)
