"""Phase unwrapping along the most trustworthy paths through a mask."""

import numpy as np
import scipy

from psfprep.numerics.arrays import TURN, Array, bright_level, weighted_median, wrap
from psfprep.numerics.masks import phase_curvature
from psfprep.runtime.compiled import SCRATCH, compiled, inlined

CURVATURE_SCALE = 6  # radians of summed second differences that count as much as a dark voxel


def unwrap(phase: Array, magnitude: Array, mask: Array, spacing: Array) -> Array:
    """A volume of radians made continuous inside `mask`, and zero outside.

    Only whole turns are added. The largest piece of the mask gets the median nearest zero, because the scanner
    tunes to the object's frequency; each other piece continues its nearest neighbours.
    """
    turns, pieces = _follow_tree(phase, magnitude, mask)
    result = np.zeros(phase.shape, np.float32)
    labels = np.zeros(phase.shape, int)
    result[mask] = phase[mask] + TURN * turns
    labels[mask] = pieces + 1
    main = labels == np.argmax(np.bincount(pieces, magnitude[mask])) + 1
    result[main] -= TURN * round(weighted_median(result[main], magnitude[main]) / TURN)
    _join_pieces(result, labels, main, magnitude, spacing)
    result[mask] -= TURN * round(weighted_median(result[mask], magnitude[mask]) / TURN)
    return result


@inlined
def _root(parents: Array, turns: Array, voxel: int) -> tuple[int, int]:
    """A voxel's root, and its turns against that. `turns` are against each one's parent; the path is halved."""
    total = 0
    while parents[voxel] != voxel:
        parent = parents[voxel]
        turns[voxel] += turns[parent]
        parents[voxel] = parents[parent]
        total += turns[voxel]
        voxel = parents[voxel]
    return voxel, total


@compiled(
    phase="positions float32[v + 1]",
    edges="uint32[e, 2]",
    roots="out int32[v + 1]",
    turns="out int32[v + 1]",
    sizes="scratch int32[v + 1]",
)
def _join(phase: Array, edges: Array, roots: Array, turns: Array, sizes: Array = SCRATCH) -> None:
    """Joins voxels by the `edges` in turn, but for those that would close a loop (Kruskal 1956)."""
    last = phase.size - 1
    for voxel in range(phase.size):
        roots[voxel], turns[voxel], sizes[voxel] = voxel, 0, 1
    for number in range(len(edges)):
        a, b = min(edges[number, 0], last), min(edges[number, 1], last)
        (first, of_a), (second, of_b) = _root(roots, turns, a), _root(roots, turns, b)
        if first != second:
            step = of_a - of_b + int(np.rint((phase[a] - phase[b]) / TURN))
            if sizes[first] < sizes[second]:
                first, second, step = second, first, -step
            roots[second], turns[second] = first, step
            sizes[first] += sizes[second]
    for voxel in range(phase.size):
        roots[voxel], turns[voxel] = _root(roots, turns, voxel)


def _rising(costs: Array) -> Array:
    """Their order. Positive floats are ordered as their bits are, and sorting is quicker than `argsort`."""
    keys = costs.astype(np.float32).view(np.uint32).astype(np.uint64) << 32 | np.arange(costs.size, dtype=np.uint64)
    return np.sort(keys).astype(np.uint32)


def _follow_tree(phase: Array, magnitude: Array, mask: Array) -> tuple[Array, Array]:
    """Turns and piece number of each masked voxel, summed along the most reliable spanning tree."""
    phase, magnitude, mask = map(np.ascontiguousarray, (phase, magnitude, mask))
    count = int(mask.sum())
    index = np.zeros(phase.shape, np.uint32)
    index[mask] = np.arange(count)
    dimness = 1 - np.minimum(magnitude / bright_level(magnitude), 1)
    unreliability = sum(np.abs(phase_curvature(phase, axis)) for axis in range(3)) / CURVATURE_SCALE + dimness**2
    edges, costs = [], []
    for axis in range(3):
        lower, upper = ((slice(None),) * axis + (side,) for side in (slice(None, -1), slice(1, None)))
        linked = mask[lower] & mask[upper]
        edges.append(np.column_stack([index[lower][linked], index[upper][linked]]))
        jumps = np.abs(wrap(phase[upper] - phase[lower]))
        costs.append((jumps + (unreliability[lower] + unreliability[upper]) / 2)[linked])
    roots, turns = np.empty((2, count), np.int32)
    _join(phase[mask].astype(np.float32), np.concatenate(edges).take(_rising(np.concatenate(costs)), 0), roots, turns)
    return turns, np.cumsum(roots == np.arange(count))[roots] - 1


def _join_pieces(phase: Array, labels: Array, settled: Array, magnitude: Array, spacing: Array) -> None:
    """Add whole turns to each unsettled piece, in place, nearest pieces first."""
    settled = settled.copy()
    while (waiting := np.unique(labels[(labels > 0) & ~settled])).size:
        distance, nearest = scipy.ndimage.distance_transform_edt(~settled, spacing, return_indices=True)
        gaps = np.array([distance[labels == label].min() for label in waiting])
        for label in waiting[gaps <= 2 * gaps.min()]:
            piece = labels == label
            mismatch = phase[tuple(nearest[:, piece])] - phase[piece]
            phase[piece] += TURN * round(weighted_median(mismatch, magnitude[piece] / distance[piece] ** 4) / TURN)
            settled |= piece
