"""Telling signal from noise."""

import numpy as np
import scipy

from psfprep.numerics.arrays import Array, bright_level, wrap
from psfprep.numerics.filters import gaussian, neighbourhood

# Intensities are shares of tissue's.
OBJECT_LEVEL, BRIGHT_LEVEL, DIM_LEVEL = 0.25, 0.3, 0.1
# Where the signal is weak, as under background suppression, the noise's own magnitude would pass for the object.
# That begins at a noise of a twelfth of tissue; real scans of ordinary contrast had up to a twentieth.
ABOVE_NOISE, NOISE_SLICES = 3.0, 4
OBJECT_BLUR = 0.5  # voxels
SMOOTH, NOT_NOISE = 0.5, 0.15  # values of `phase_smoothness`
MEDIAN_DEVIATION = 0.6745  # of the absolute value of a unit normal variable


def drop_specks(mask: Array, share: float = 0.002) -> Array:
    """The mask without the pieces that hold less than `share` of it."""
    if np.isfortran(mask):  # each step is quickest in the order of the memory
        return drop_specks(mask.T, share).T
    labels = scipy.ndimage.label(mask)[0][mask]
    kept = mask.copy()
    kept[mask] = (np.bincount(labels) >= share * labels.size).take(labels)
    return kept


def filled_in(mask: Array) -> Array:
    """With its holes. SciPy's own grows the outside voxel by voxel, which takes several times as long."""
    pieces = scipy.ndimage.label(np.pad(~mask, 1, constant_values=True))[0]
    return np.asarray(pieces[1:-1, 1:-1, 1:-1] != pieces[0, 0, 0])


def central_noise(image: Array) -> float:
    """The noise in a few of the largest planes, in the middle, which is quick. They need not be acquired slices."""
    planes = np.moveaxis(image, int(np.argmin(image.shape)), 0)
    middle = planes[max(len(planes) - NOISE_SLICES, 0) // 2 :][:NOISE_SLICES]
    return noise_level(middle, np.ones(middle.shape, bool))


def is_noisy(image: Array) -> bool:
    """Whether a magnitude volume's noise hides the outline of its dimmer tissue."""
    return ABOVE_NOISE * central_noise(image) > OBJECT_LEVEL * bright_level(image)


def object_mask(image: Array) -> Array:
    """Where a magnitude volume shows the object. No brain extraction: scalp and phantoms count."""
    image = np.abs(image)
    tissue = bright_level(image)
    level = np.clip(ABOVE_NOISE * central_noise(image), OBJECT_LEVEL * tissue, tissue)
    return drop_specks(gaussian(image, OBJECT_BLUR) > level)


def phase_curvature(phase: Array, axis: int) -> Array:
    """Wrapped second differences of a phase in radians; zero at the ends of the axis."""
    result = np.zeros(phase.shape, np.float32)
    if phase.shape[axis] > 2:
        np.moveaxis(result, axis, 0)[1:-1] = np.moveaxis(wrap(np.diff(phase, 2, axis)), axis, 0)
    return result


def phase_smoothness(phase: Array) -> Array:
    """1 where a phase volume (radians) is locally a plane, however steep; about 0 in noise."""
    bends = [np.cos(phase_curvature(phase, axis)) for axis in range(3) if phase.shape[axis] > 2]
    return np.asarray(scipy.ndimage.uniform_filter(np.mean(bends, axis=0), 3))


def phase_mask(phase: Array, magnitude: Array) -> Array:
    """Where a phase volume (radians) can be trusted: bright voxels, and dim ones whose phase is smooth."""
    level = bright_level(magnitude)
    smoothness = phase_smoothness(phase)
    bright = (magnitude > BRIGHT_LEVEL * level) & (smoothness > NOT_NOISE)
    return drop_specks(bright | ((magnitude > DIM_LEVEL * level) & (smoothness > SMOOTH)))


def solid_part(mask: Array) -> Array:
    """The mask without strands and sheets that are under three voxels thick."""
    return neighbourhood(np.maximum, neighbourhood(np.minimum, mask, (1, 1, 1)), (1, 1, 1))


def noise_level(values: Array, mask: Array, gain: Array | float = 1.0) -> float:
    """The standard deviation of white noise in `gain` x `values`, from mixed differences inside `mask`.

    Differences along every axis at once cancel anything smooth, and most edges.
    """
    inside = mask
    scale = 1.0
    gain = np.broadcast_to(gain, values.shape)
    for axis in np.flatnonzero(np.array(values.shape) > 2):
        values = np.diff(values, 2, axis)
        scale = scale * np.sqrt(6)
        inner = (slice(None),) * axis + (slice(1, -1),)
        inside = scipy.ndimage.minimum_filter1d(inside, 3, axis)[inner]
        gain = gain[inner]
    return float(np.median(np.abs(values * gain)[inside]) / MEDIAN_DEVIATION / scale) if inside.any() else 0.0
