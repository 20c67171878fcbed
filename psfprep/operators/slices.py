"""Reading a volume whose slices are not parallel, because the head moved between their excitations.

A point is read within each of the four nearest slices, where it lay when that slice was excited. A cubic through these
four unevenly spaced values gives its own. For parallel slices that is cubic convolution.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from psfprep.numerics.arrays import Array
from psfprep.runtime.compiled import SCRATCH, compiled

TAPS = 4
CHUNK = 2**16  # points
ABSENT = 1e9  # the distance of a slice that is not there


@compiled(
    points="positions float32[3, m]",
    moves="positions float32[s + 1, 3, 4]",
    places="out float32[3, 4, m]",
    distances="out float32[4, m]",
    numbers="scratch int64[4]",
)
def _nearest_slices(
    points: Array, moves: Array, places: Array, distances: Array, axis: int, reach: int, numbers: Array = SCRATCH
) -> None:
    """The two slices below each point and the two above, in order: its place in each, and their distance from it."""
    last = len(moves) - 1
    across = min(max(axis, 0), 2)
    for m in range(points.shape[1]):
        x, y, z = points[0, m], points[1, m], points[2, m]
        middle = min(max(int(points[across, m]), 0), last)
        for tap in range(TAPS):
            numbers[tap] = middle
            distances[tap, m] = -ABSENT if tap < 2 else ABSENT
        for k in range(max(middle - reach, 0), min(middle + reach, last) + 1):
            row = moves[k, across]
            distance = k - (row[0] * x + row[1] * y + row[2] * z + row[3])
            near, far = (1, 0) if distance <= 0 else (2, 3)
            if abs(distance) < abs(distances[near, m]):
                numbers[far], distances[far, m] = numbers[near], distances[near, m]
                numbers[near], distances[near, m] = k, distance
            elif abs(distance) < abs(distances[far, m]):
                numbers[far], distances[far, m] = k, distance
        for tap in range(TAPS):
            k = numbers[tap]
            for a in range(3):
                places[a, tap, m] = moves[k, a, 0] * x + moves[k, a, 1] * y + moves[k, a, 2] * z + moves[k, a, 3]
            places[across, tap, m] = k


def _weights(distances: Array) -> Array:
    """(4, M) of a cubic Hermite curve between the inner two, with secants for slopes. Beyond the slices it is level."""
    before, below, above, after = distances.astype(np.float64)
    is_between = (below > -ABSENT) & (above < ABSENT)
    width = above - below
    share = np.where(is_between, -below / width, below <= -ABSENT)
    rising = share * (1 - share) ** 2 * width
    falling = share**2 * (share - 1) * width
    # With no outer slice, the secant is that of the inner two.
    has_before, has_after = before > -ABSENT, after < ABSENT
    rising /= np.where(has_before, above - before, width)
    falling /= np.where(has_after, after - below, width)
    upper = share**2 * (3 - 2 * share)
    weights = [
        -rising * has_before,
        1 - upper - falling - rising * ~has_before,
        upper + rising + falling * ~has_after,
        falling * has_after,
    ]
    return np.array(weights, np.float32)


@dataclass(frozen=True)
class TiltedSlices:
    points: Array  # (3, ...): indices, where the tissue would lie in its volume's pose with no field
    shift: Array  # (...): voxels along phase encoding
    moves: Array  # (slices, 4, 4): from those indices to where it lay for each slice
    axis: int  # of the slices
    encoding: int

    def _chunks(self) -> Iterator[tuple[Array, Array]]:
        points, shift = self.points.reshape(3, -1), self.shift.reshape(-1)
        moves = np.ascontiguousarray(self.moves[:, :3], np.float32)
        drift = np.abs(moves - np.eye(4)[:3])[:, self.axis] @ np.append(np.abs(points).max(1), 1)
        reach = int(2 * drift.max()) + TAPS
        for start in range(0, shift.size, CHUNK):
            own = np.ascontiguousarray(points[:, start : start + CHUNK], np.float32)
            places = np.empty((3, TAPS, own.shape[1]), np.float32)
            distances = np.empty(places.shape[1:], np.float32)
            _nearest_slices(own, moves, places, distances, self.axis, reach)
            places[self.encoding] += shift[start : start + CHUNK]
            yield places, distances

    def read(self, at: Callable[[Array], Array]) -> Array:
        """Values (...) of the volume that `at` interpolates."""
        values = [np.sum(at(places) * _weights(distances), 0) for places, distances in self._chunks()]
        return np.concatenate(values).reshape(self.shift.shape)

    def gaps(self) -> Array:
        """(...): 0 between slices that are at most a voxel apart, up to 1 where none is within a voxel."""
        covered = [np.maximum(1 - np.abs(distances[1:3]), 0).sum(0) for _, distances in self._chunks()]
        return np.maximum(1 - np.concatenate(covered), 0).reshape(self.shift.shape)
