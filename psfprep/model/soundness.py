"""Which of a series' first volumes may stand for it, and which of them can be averaged."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from psfprep.numerics.arrays import TINY, Array, bright_level
from psfprep.numerics.grids import resize
from psfprep.numerics.masks import noise_level

BLOCK = 4  # voxels along each side of a slice that are averaged, which takes the noise out of the comparison of slices
# Times the usual difference between slices. In real heads a jerk of 2 mm or a dropout raises that by 1.3 to 2.6, and a
# rigid move by under 1.2, even if the volumes have been interpolated.
STRIPED = 1.25
SKETCH = 16  # voxels along each axis, which show the object and hardly a move
SAME_OBJECT = 0.5  # correlation of two sketches. Views of one head have over 0.9, and unrelated images about 0
MOST_COMPARED, LEAST_PLANES = 2**16, 5  # voxels; of a larger volume, some planes in the middle are compared
ALIKE = 0.05  # RMS difference as a share of tissue's brightness: a still head's pulse and breath stay under it
OVER_NOISE = 1.3  # times the white noise, for a volume so grainy that noise alone exceeds that
STILL = 0.05  # voxels RMS: averaging over a smaller move blurs nothing that can be seen


class Summary(NamedTuple):
    """What is needed of a volume to tell whether it is sound."""

    mean: float
    stripes: float  # the mean second difference across its slices, as a share of its mean
    sketch: Array  # the volume at a few voxels along each axis

    @classmethod
    def of(cls, magnitude: Array, slice_axis: int) -> "Summary":
        shape = tuple(n if axis == slice_axis else max(n // BLOCK, 1) for axis, n in enumerate(magnitude.shape))
        blocks, mean = resize(magnitude, shape), float(magnitude.mean())
        bends = np.abs(np.diff(blocks, 2, slice_axis))
        sketch = resize(blocks, tuple(min(n, SKETCH) for n in shape))
        return cls(mean, float(bends.mean()) / (mean + TINY) if bends.size else 0.0, sketch)


def _of_one_object(summaries: dict[int, Summary]) -> dict[int, Summary]:
    """Return the largest group of volumes that resemble one of them. Of two such groups, the earlier one."""
    sketches = np.array([each.sketch.ravel() - each.sketch.mean() for each in summaries.values()])
    sketches /= np.linalg.norm(sketches, axis=1, keepdims=True) + TINY
    are_alike = (sketches @ sketches.T > SAME_OBJECT) | np.eye(len(sketches), dtype=bool)
    return dict(compress(summaries.items(), are_alike[np.argmax(are_alike.sum(1))]))


def sound_volumes(summaries: dict[int, Summary]) -> list[int]:
    """Return the indices of the volumes whose slices fit together, in order. There is always one.

    A jerk or a dropout sets single slices apart from their neighbours. A volume before the steady state is sound: it is
    only brighter, and has more contrast.
    """
    summaries = _of_one_object(summaries)  # the others are no measure of what is usual
    usual = np.percentile([each.stripes for each in summaries.values()], 50, method="lower")
    return [index for index, each in summaries.items() if each.stripes <= STRIPED * usual]


class Likeness:
    """Tells which volumes differ from a `first` (i, j, k) by little but noise."""

    def __init__(self, first: Array) -> None:
        planes = max(MOST_COMPARED // (first.shape[0] * first.shape[1]), LEAST_PLANES)
        start = max(first.shape[2] - planes, 0) // 2
        self.middle = np.s_[..., start : start + planes]
        self.first = first[self.middle].copy()
        self.level = bright_level(self.first)
        self.bright = self.first > self.level / 2

    def _move(self, other: Array) -> float:
        """Return the RMS voxels by which an affine warp of the first volume explains its difference from `other`."""
        axes = [axis for axis, n in enumerate(other.shape) if n > 2]
        mean = (self.first + other) / 2  # whose noise is independent of the difference's
        gradient = np.array([np.gradient(mean, axis=axis) for axis in axes])
        inside = np.sum(gradient**2, 0) > 0
        offsets = np.argwhere(inside).T.astype(np.float32)
        terms = np.vstack([np.ones_like(offsets[:1]), offsets - np.argwhere(self.bright).mean(0, np.float32)[:, None]])
        design = (gradient[:, None, inside] * terms).reshape(-1, terms.shape[1])
        warp = np.linalg.lstsq(design @ design.T, design @ (other - self.first)[inside])[0].reshape(len(axes), -1)
        return float(np.sqrt(np.mean(np.sum((warp @ terms[:, self.bright[inside]]) ** 2, 0))))

    def holds_for(self, volume: Array) -> bool:
        """Return whether a volume shows the head in the same pose and with the same contrast."""
        other = volume[self.middle]
        if not self.bright.any():
            return False
        difference = other - self.first
        limit = max(ALIKE * self.level, OVER_NOISE * noise_level(difference, self.bright))
        return bool(np.sqrt(np.mean(difference[self.bright] ** 2)) <= limit) and self._move(other) < STILL
