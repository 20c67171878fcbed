"""How far a run's patches lie from a witness's, found by sliding each one. It assumes nothing of the field's shape."""

import numpy as np
import scipy

from psfprep.numerics.arrays import TINY, Array
from psfprep.numerics.kernels import through_knots
from psfprep.registration.patches import ENCODING, Patches

SLIDES = np.array([-3, -2, -1.25, -0.6, 0, 0.6, 1.25, 2, 3])  # voxels
FINE = np.linspace(-3, 3, 241)
POOLING = 0.4  # regions: a single patch's best slide is mostly noise
RELUCTANCE = 0.015  # per squared voxel: a patch that looks the same wherever it slides, as along an edge, stays put
SHARP = 0.1  # nats by which a patch's peak stands out, from which on it counts fully
EVERYWHERE = 0.25  # the weight of a patch that the field does not move, where the mean of the others' is 1


def _slid(patches: Patches, pose: Array, axis: int, slides: Array) -> Array:
    """Scores (slides, patches)."""
    step = np.eye(3)[axis] * patches.voxel / patches.sizes[axis]
    return np.array([patches.scores(pose, step * each) for each in slides])


def match(patches: Patches, pose: Array) -> float:
    """The share of the score that the furthest slides lose: near 1 for one head, and near 0 for a chance fit."""
    far = (_slid(patches, pose, axis, SLIDES[[0, -1]]).mean() for axis in (patches.across, ENCODING))
    return float(1 - min(far) / (patches.scores(pose).mean() + TINY))


def misalignment(patches: Patches, pose: Array, axis: int = ENCODING) -> float:
    """RMS in mm along one of the run's axes. Along phase encoding, a patch counts by the square of its shift."""
    scores = _slid(patches, pose, axis, SLIDES)
    lattice = np.zeros((SLIDES.size, *patches.lattice))
    at_patches = (slice(None), *patches.places.T)
    lattice[at_patches] = scores
    widths = (0, *[POOLING * patches.layout.region] * 3)
    scores = scipy.ndimage.gaussian_filter(lattice, widths, mode="reflect")[at_patches]
    between = through_knots(SLIDES, FINE) @ scores
    best = FINE[np.argmax(between * (1 - RELUCTANCE * FINE[:, None] ** 2), 0)]
    weights = patches.counts * patches.inwardness * np.minimum(scores.max(0) - np.median(scores, 0), SHARP)
    if axis == ENCODING:
        squares = np.average(patches.field - patches.mean_field, 1, patches.weights + TINY) ** 2
        weights = weights * (EVERYWHERE + squares / (np.average(squares, weights=patches.counts) + TINY))
    return round(float(np.sqrt(np.average(best**2, weights=weights + TINY))) * patches.voxel, 2)
