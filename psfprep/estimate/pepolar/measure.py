"""How unlike the corrected scans are, and how that changes with the field.

The model of brightness is exact for spin echoes. For a gradient echo it errs with the tissue's own T2* and the slice's
profile, and two sequences differ in contrast besides. Such scans may therefore differ by a gain that changes within a
few voxels, so that it is mostly their structure that is compared.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from psfprep.estimate.pepolar.brightness import Compared, Corrected
from psfprep.estimate.pepolar.level import Level
from psfprep.numerics.arrays import Array
from psfprep.numerics.filters import blur

# Intensities are in units of tissue's.
ROBUST = 0.2  # residuals beyond this count linearly
RELATIVE_ERROR = 0.3  # the error that grows with a voxel's brightness, over the one that does not
# Voxels, of the local gain. On coarse grids it is wider, so that parts which lie far apart still attract each other.
LOCAL_WIDTH, COARSE_LOCAL_WIDTH = 2.0, 4.5
LOCAL_ROBUST = 0.1  # as ROBUST, for the smaller residuals that a local gain leaves
DIM = 0.3  # added to a local mean, in a gain and in a residual's scale, so that noise is not raised
LEAST_WEIGHT = 0.15  # the local weight under which no offset can be measured
STRETCH_SHOWN = 0.5  # the share of the stretch's effect on brightness that a local gain does not absorb


@dataclass(frozen=True)
class Difference:
    """Of two members, by their numbers. All arrays are volumes of cells."""

    first: int
    second: int
    residual: Array
    weights: Array
    by_corner: list[Array]  # the residual's change with the shift at each of a cell's nodes
    factors: tuple[Array, Array]  # by which the values of each enter the residual


def _with_local_gain(level: Level, first: Corrected, second: Corrected, compared: Compared) -> tuple[Compared, Array]:
    """The two scans at one local brightness, and the scale of their residual, which is small where either is dark."""
    width = LOCAL_WIDTH if level.shrink == 1 else COARSE_LOCAL_WIDTH

    def local_mean(values: Array) -> Array:
        return blur(values, level.affine, width * level.spacing[2])

    one, other = first.values * compared.factors[0], second.values * -compared.factors[1]
    means = local_mean(one).clip(0), local_mean(other).clip(0)
    mean = (means[0] + means[1]) / 2
    gains = [(mean + DIM) / (each + DIM) for each in means]
    scale = np.minimum(np.minimum(*means), 1) / (mean + DIM)
    weights = first.seen * second.seen * scale**2
    residual = one * gains[0] - other * gains[1]
    residual -= local_mean(weights * residual) / (local_mean(weights) + LEAST_WEIGHT)
    factors = compared.factors[0] * gains[0], compared.factors[1] * gains[1]
    return Compared(residual, compared.common, factors), scale


def _difference(
    level: Level, numbers: tuple[int, int], images: Sequence[Corrected], poses: Sequence[Array], is_exact: bool
) -> Difference:
    first, second = (images[number] for number in numbers)
    compared = Compared.of(first, second)
    if is_exact:
        scale = (1 + RELATIVE_ERROR) / (1 + RELATIVE_ERROR * np.abs(first.raw + second.raw) / 2)
    else:
        compared, scale = _with_local_gain(level, first, second, compared)
    robust, shown = (ROBUST, 1.0) if is_exact else (LOCAL_ROBUST, STRETCH_SHOWN)
    weights = first.seen * second.seen * scale**2 / np.sqrt(1 + (compared.residual * scale / robust) ** 2)

    by_corner = [np.zeros_like(weights) for _ in level.corners]
    for side, number in enumerate(numbers):
        image = images[number]
        by_shift = compared.by_position(side, image) * (level.rate(number) / len(level.corners))
        by_stretch = compared.by_stretch(side, image)
        for total, share in zip(by_corner, level.stretch_by_corner(number, poses[number]), strict=True):
            total += by_shift + by_stretch * (shown * share)
    return Difference(*numbers, compared.residual, weights * (2 / len(images)), by_corner, compared.factors)


def compare(level: Level, images: Sequence[Corrected], poses: Sequence[Array], is_exact: bool) -> list[Difference]:
    """The difference of every two members. `is_exact` is whether the model of their brightness is."""
    return [_difference(level, numbers, images, poses, is_exact) for numbers in combinations(range(len(images)), 2)]


def misfit(differences: Sequence[Difference]) -> float:
    """The weighted mean square of the residuals."""
    total = sum(float(np.sum(each.weights * each.residual**2)) for each in differences)
    return total / (sum(float(each.weights.sum()) for each in differences) or 1)
