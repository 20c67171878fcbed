"""How far the corrected volumes of a run still lie from each other.

The measure is not the tracker's: the direction of each edge, whichever side is the brighter (Haber and
Modersitzki 2006). Each volume is compared with the mean of the others, and not with the one that it was fitted to.

The fit takes a fixed number of damped Gauss-Newton steps. `register.search` would go on to the measure's minimum,
at which well-corrected series seem to lie further apart, so that fewer of them would be confirmed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psfprep.numerics.arrays import TINY, Array, slope
from psfprep.numerics.filters import gaussian
from psfprep.numerics.geometry import voxel_sizes
from psfprep.numerics.sampling import sample
from psfprep.registration.search import damped_inverse
from psfprep.runtime.threads import thread_map

COARSE, FINE = 1.5, 0.35  # voxels of blur: the sharper an edge, the less a change of contrast moves it
COARSE_STEPS, FINE_STEPS = 3, 4
MOST_ROUNDS, SETTLED = 4, 0.15  # at the coarse level; and voxels RMS, by which a round then moves no volume
FAINT = 0.6  # of the median gradient: weaker edges count less and less
PAIRS = np.triu_indices(3)
RIDGE = 1e-3
BLOCK = 6  # voxels along each side of the blocks that are dealt into two halves


class Displacements(NamedTuple):
    amounts: Array  # (T, P) of each mode
    halves: Array  # (T, P): half the difference between what two halves of the head give, which is like their error


def _edges(volume: Array, blur: float, spacing: Array, points: Array) -> Array:
    """(6, i, j, k): the products of the unit gradient's components, which do not change with its sign."""
    smooth = gaussian(volume / (np.abs(volume).mean() or 1), blur, "nearest")
    gradient = np.array([slope(smooth, axis) / np.float32(spacing[axis]) for axis in range(3)])
    squares = np.sum(gradient**2, 0)
    gradient /= np.sqrt(squares + FAINT**2 * np.median(squares[tuple(points)]) + TINY**2)
    return np.asarray(gradient[PAIRS[0]] * gradient[PAIRS[1]])


def _solver(rows: Array) -> Array:
    """(P, M): from a residual to the amounts of the `rows` that explain it."""
    return damped_inverse(rows @ rows.T, RIDGE).astype(np.float32) @ rows


def _read(channels: Array, places: Array) -> Array:
    """The values (C, M) of `channels` (C, i, j, k) at the voxels `places` (3, M), read as one tall volume."""
    count, rows, *others = channels.shape
    stacked = np.repeat(places[:, None].astype(np.float32), count, 1)
    stacked[0] = stacked[0].clip(0, rows - 1) + rows * np.arange(count, dtype=np.float32)[:, None]
    return sample(channels.reshape(-1, *others), stacked)


def _with_slopes(edges: Array, places: Array) -> Array:
    """(4, 6, M): the edges at the `places`, and their gradients per voxel along each axis."""
    return np.array([_read(edges, places), *(_read(slope(edges, 1 + axis), places) for axis in range(3))])


def _round(
    edges: Sequence[Array], points: Array, ways: Sequence[Array], start: Array, steps: int, threads: int
) -> Displacements:
    """Fits each volume to the mean of the others, which lie where the amounts at the `start` (T, P) put them.

    Left as they came, volumes in two poses would make a double image, in which each would find itself.
    """
    count = len(edges)
    places = [points + np.tensordot(each, own, 1) for each, own in zip(start, ways, strict=True)]
    found = np.array(list(thread_map(lambda each: _with_slopes(*each), zip(edges, places, strict=True), threads)))
    seen, rise = found[:, 0], found[:, 1:].mean(0)
    total = seen.sum(0)
    is_first_half = np.tile(np.sum(points // BLOCK, 0) % 2 == 0, len(PAIRS[0]))

    def fitted(number: int) -> tuple[Array, Array]:
        others = (total - seen[number]) / (count - 1)
        rows = np.einsum("acm,pam->pcm", rise, ways[number]).reshape(start.shape[1], -1)
        solver, values, own = _solver(rows), seen[number], start[number]
        for step in range(steps):
            values = _read(edges[number], points + np.tensordot(own, ways[number], 1)) if step else values
            residual = (others - values).ravel()
            own = own + solver @ residual
        first, second = (_solver(rows[:, half]) @ residual[half] for half in (is_first_half, ~is_first_half))
        return own, (first - second) / 2

    amounts, halves = np.array(list(thread_map(fitted, range(count), threads))).swapaxes(0, 1)
    about_their_mean = (count - 1) / count
    return Displacements(start + (amounts - start) * about_their_mean, halves * about_their_mean)


def residual_moves(
    volumes: Sequence[Array], affine: Array, points: Array, modes: Sequence[Array], threads: int = 1
) -> Displacements:
    """How two or more `volumes` on one grid are displaced from their mean, judged at the voxels `points` (3, M).

    Each volume has `modes` (P, 3, M): the ways in which it may be displaced, in mm.
    """
    spacing, to_voxels = voxel_sizes(affine), np.linalg.inv(affine[:3, :3]).astype(np.float32)
    ways = [to_voxels @ each for each in modes]
    amounts = np.zeros((len(volumes), len(modes[0])), np.float32)

    def edges_at(blur: float) -> list[Array]:
        return list(thread_map(lambda volume: _edges(volume, blur, spacing, points), volumes, threads))

    edges = edges_at(COARSE)
    for _ in range(MOST_ROUNDS):
        last, amounts = amounts, _round(edges, points, ways, amounts, COARSE_STEPS, threads).amounts
        moves = (np.tensordot(each, own, 1) for each, own in zip(amounts - last, ways, strict=True))
        if max(np.sum(each**2, 0).mean() for each in moves) < SETTLED**2:
            break
    return _round(edges_at(FINE), points, ways, amounts, FINE_STEPS, threads)
