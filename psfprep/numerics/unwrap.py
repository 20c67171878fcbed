"""Phase unwrapping along the most trustworthy paths through a mask."""

import numpy as np
import scipy

from psfprep.numerics.arrays import TURN, Array, bright_level, weighted_median, wrap
from psfprep.numerics.masks import phase_curvature

CURVATURE_SCALE = 6  # radians of summed second differences that count as much as a dark voxel
LEAST_COST = 1e-3  # a sparse matrix would drop an edge that costs nothing
PROHIBITIVE = 100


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


def _follow_tree(phase: Array, magnitude: Array, mask: Array) -> tuple[Array, Array]:
    """Turns and piece number of each masked voxel, summed along the most reliable spanning tree."""
    count = int(mask.sum())
    index = np.full(phase.shape, -1, np.int32)
    index[mask] = np.arange(count)
    dimness = 1 - np.minimum(magnitude / bright_level(magnitude), 1)
    unreliability = sum(np.abs(phase_curvature(phase, axis)) for axis in range(3)) / CURVATURE_SCALE + dimness**2
    starts = []
    ends = []
    costs = []
    for axis in range(3):
        i, p, d = (np.moveaxis(array, axis, 0) for array in (index, phase, unreliability))
        linked = (i[:-1] >= 0) & (i[1:] >= 0)
        starts.append(i[:-1][linked])
        ends.append(i[1:][linked])
        costs.append((np.abs(wrap(p[1:] - p[:-1])) + (d[1:] + d[:-1]) / 2)[linked] + LEAST_COST)
    # An extra node joins all pieces at a prohibitive cost, so one search reaches them all.
    starts.append(np.arange(count, dtype=np.int32))
    ends.append(np.full(count, count, np.int32))
    costs.append(PROHIBITIVE + unreliability[mask])
    edges = np.concatenate(starts), np.concatenate(ends)
    graph = scipy.sparse.coo_array((np.concatenate(costs), edges), (count + 1,) * 2)
    tree = scipy.sparse.csgraph.minimum_spanning_tree(graph)
    parent = scipy.sparse.csgraph.breadth_first_order(tree, count, directed=False)[1][:count]
    parent = np.where(parent == count, np.arange(count), parent)
    values = phase[mask]
    turns = np.round((values[parent] - values) / TURN)
    while np.any(parent[parent] != parent):
        turns = turns + turns[parent]
        parent = parent[parent]
    return turns, np.unique(parent, return_inverse=True)[1]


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
