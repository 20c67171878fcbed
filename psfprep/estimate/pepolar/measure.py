"""How unlike corrected scans are.

Spin echoes keep their signal, so they may differ by no more than a smooth gain. In a gradient echo, compression moves
the local echo time and costs about as much signal as it piles up; there only the local structure is compared,
once each scan has been given the others' losses.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import combinations

import numpy as np

from psfprep.estimate.pepolar.level import Corrected, Level
from psfprep.numerics.arrays import TINY, Array
from psfprep.numerics.filters import blur
from psfprep.numerics.gain import sample_shape, smooth_gain
from psfprep.numerics.grids import resize

# Intensities are in units of tissue's.
ROBUST = 0.1  # residuals beyond this count linearly
LOCAL_WIDTH = 3.0  # voxels, of the mean by which an image is divided to leave its structure
WIDTH_WITH_LOSSES = 2.0  # likewise: their model errs over shorter lengths than a coil's shading
DIM = 0.3  # added to that mean, so that noise is not raised to tissue's level
DIMMER_POWER = 1.5  # of the dimmer image's mean, in the scale of a residual
LEAST_WEIGHT, FULL_WEIGHT = 0.15, 0.4  # of a residual: in noise, and in tissue that both show
GAIN_DEGREE = 4  # of its logarithm
LEAST_SIGNAL = 0.02


class Measure(StrEnum):
    """What corrected scans should have in common."""

    SIGNAL = "signal"
    SHADED = "signal, up to a smooth gain"
    STRUCTURE = "structure"


@dataclass(frozen=True)
class Difference:
    """Of two members, by their numbers, in the cells."""

    first: int
    second: int
    residual: Array
    weights: Array
    by_corner: list[Array]


def smooth_gains(images: Sequence[Array], seen: Sequence[Array], measure: Measure) -> list[Array]:
    """The factors, as of a coil's shading, that bring volumes on one grid to their mean."""
    degree = GAIN_DEGREE if measure is Measure.SHADED else 0
    shape = images[0].shape
    small = sample_shape(shape)
    shares = np.array([resize(each, small) for each in seen])
    means = np.array([resize(image * each, small) for image, each in zip(images, seen, strict=True)])
    common = np.maximum(means.sum(0) / np.maximum(shares.sum(0), TINY), LEAST_SIGNAL)
    seen_by_two = np.clip(shares.sum(0) - 1, 0, 1)
    gains = []
    for mean, share in zip(means, shares, strict=True):
        own = np.maximum(mean / np.maximum(share, TINY), LEAST_SIGNAL)
        dimmer = np.minimum(own, 2 * common - own).clip(0, 1)
        gains.append(smooth_gain(common / own, dimmer**2 * share * seen_by_two, degree, shape))
    return gains


def _with_like_losses(images: Sequence[Corrected]) -> list[Corrected]:
    """Each as dark as the darkest. Dividing by a loss instead would raise noise where nothing is left."""
    kept = np.array([np.ones_like(image.values) if image.kept is None else image.kept for image in images])
    common = kept.min(0) * kept.max(0).clip(0, 1)
    return [image.times(common / (own + np.float32(TINY))) for image, own in zip(images, kept, strict=True)]


def _beyond_contrast(level: Level, first: Array, second: Array, weights: Array) -> Array:
    """The difference of two volumes, less what is smooth, and less what a stronger contrast in one explains."""

    def detail(values: Array) -> Array:
        local, share = (
            blur(each, level.affine, WIDTH_WITH_LOSSES * level.spacing[2]) for each in (weights * values, weights)
        )
        return np.asarray(values - local / (share + LEAST_WEIGHT))

    difference, mean = detail(first - second), detail((first + second) / 2)
    weighted = mean * weights * (weights > FULL_WEIGHT)
    return np.asarray(difference - mean * (np.vdot(weighted, difference) / (np.vdot(weighted, mean) + TINY)))


def compare(level: Level, images: Sequence[Corrected], measure: Measure) -> tuple[list[Corrected], list[Difference]]:
    """The images as they are compared, and the difference of every two."""
    structure = measure is Measure.STRUCTURE
    if has_losses := any(image.kept is not None for image in images):
        images = _with_like_losses(images)
    if structure:
        width = (WIDTH_WITH_LOSSES if has_losses else LOCAL_WIDTH) * level.spacing[2]
        means = [blur(image.values, level.affine, width).clip(0) for image in images]
        factors = [1 / (mean + DIM) for mean in means]
    else:
        factors = smooth_gains([image.values for image in images], [image.seen for image in images], measure)
    images = [image.times(factor) for image, factor in zip(images, factors, strict=True)]
    differences = []
    for first, second in combinations(range(len(images)), 2):
        a, b = images[first], images[second]
        if structure:
            scale = np.minimum(np.minimum(means[first], means[second]), 1) ** DIMMER_POWER
        else:
            scale = 2 / (1 + np.abs(a.raw + b.raw) / 2)  # the model errs more in bright voxels
        residual = a.values - b.values
        if has_losses:
            residual = _beyond_contrast(level, a.values, b.values, a.seen * b.seen * scale**2)
        weights = a.seen * b.seen * scale**2 / np.sqrt(1 + (residual * scale / ROBUST) ** 2) * (2 / len(images))
        by_corner = [one - other for one, other in zip(a.by_corner, b.by_corner, strict=True)]
        differences.append(Difference(first, second, residual, weights, by_corner))
    return images, differences


def misfit(differences: Sequence[Difference]) -> float:
    """The weighted mean square of the residuals."""
    total = sum(float(np.sum(each.weights * each.residual**2)) for each in differences)
    return total / (sum(float(each.weights.sum()) for each in differences) or 1)
