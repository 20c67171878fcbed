"""Fields from phase differences and from ready-made maps."""

from dataclasses import dataclass

import numpy as np
import scipy

from psfprep.errors import BadData
from psfprep.estimate import fits
from psfprep.model.distortion import Distortion, Estimation, Maps
from psfprep.numerics.arrays import TURN, Array, bright_level, steepness, wrap
from psfprep.numerics.geometry import voxel_sizes
from psfprep.numerics.masks import SMOOTH, object_mask, phase_mask, phase_smoothness, solid_part
from psfprep.numerics.smoothing import fit_surface
from psfprep.numerics.unwrap import unwrap

GOOD_FIT = 0.9  # of the echoes' phases to their line: a voxel above this is never uncertain
LEAST_VOXELS, LEAST_SHARE = 10, 0.1  # of the object with a usable phase, under which a reference is refused
SOLID_SHARE = 0.3  # of the mask that must be solid, to judge the rest by it
SOLID_STIFFNESS = 0.1
TOLERANCE_RADIANS, TOLERANCE_VOXELS = 0.7, 2  # by which a thin part may miss the solid part's continuation
WRAP_JUMP, MIDDLING_JUMP = 0.8, (0.4, 0.6)  # between neighbours, as shares of a map's range
LEAST_WRAPS = 5
COHERENT = 0.7  # of tissue's coherence


@dataclass(frozen=True)
class Fit:
    """How a measured field is smoothed and extended."""

    name: str = "auto"
    slice_axis: int = 2
    restore: bool = True  # polynomial: put the measured values back
    echo_time: float = 0.03  # polynomial: of the EPI, in seconds, for the weighting against dropout
    threads: int = 1


def fit_field(
    field: Array, magnitude: Array, mask: Array, affine: Array, fit: Fit, goodness: Array | None = None
) -> Distortion:
    """Finish a field (Hz) that was measured inside `mask`. All arrays are volumes on one grid."""
    surface = None
    if fit.name == "polynomial":
        surface = fits.fit_polynomial(field, magnitude, mask, fit.slice_axis, fit.echo_time, restore=False)
        fitted = fits.fit_polynomial(field, magnitude, mask, fit.slice_axis, fit.echo_time, fit.restore)
    elif fit.name == "dct":
        certain = mask
        if goodness is not None:
            in_plane = tuple(axis for axis in range(3) if axis != fit.slice_axis)
            certain = mask & (goodness >= np.minimum(goodness.mean(in_plane, keepdims=True), GOOD_FIT))
        fitted = fits.fit_dct(field, certain if certain.any() else mask, fit.slice_axis)
    else:
        fitted = fits.fit_adaptive(field, magnitude, mask, voxel_sizes(affine), threads=fit.threads)
    residual = np.where(mask, field - (fitted if surface is None else surface), 0).astype(np.float32)
    rms = round(float(np.sqrt(np.mean(residual[mask] ** 2))), 3)
    polynomial_only = not fit.restore if fit.name == "polynomial" else None
    estimation = Estimation(fieldmap_fit=fit.name, polynomial_only=polynomial_only, residual_rms=rms)
    return Distortion(fitted, affine, magnitude, mask, Maps(residual=residual), estimation=estimation)


def unwrap_where_reliable(phase: Array, magnitude: Array, affine: Array, threads: int) -> tuple[Array, Array]:
    """The unwrapped phase (radians) and where it can be used. Refuses a reference that has next to no signal."""
    mask = phase_mask(phase, magnitude) if magnitude.any() else np.zeros(phase.shape, bool)
    if mask.sum() < max(LEAST_VOXELS, LEAST_SHARE * object_mask(magnitude).sum()):
        cause = "the phase is noise wherever the magnitude has signal, or there is no signal"
        raise BadData(cause, "Check that the magnitude and the phase come from one scan and are not swapped.")
    spacing = voxel_sizes(affine)
    unwrapped = unwrap(phase, magnitude, mask, spacing)
    core = solid_part(mask & (phase_smoothness(phase) > SMOOTH))
    if core.sum() > SOLID_SHARE * mask.sum():
        # Eyelids, scalp fat and vessels hang on by threads and take wrong turns: they must continue the solid part.
        expected = fit_surface(unwrapped, core, spacing, SOLID_STIFFNESS, fits.REACH, threads=threads)
        tolerance = TOLERANCE_RADIANS + TOLERANCE_VOXELS * steepness(expected)
        mask = core | (mask & (np.abs(unwrapped - expected) < tolerance))
    return unwrapped * mask, mask


def from_phase_difference(phase: Array, magnitude: Array, delta: float, affine: Array, fit: Fit) -> Distortion:
    """`phase` (radians) is the later echo minus the earlier, `delta` seconds apart (Jezzard and Balaban 1995)."""
    unwrapped, mask = unwrap_where_reliable(phase, magnitude, affine, fit.threads)
    return fit_field(unwrapped / float(TURN * delta), magnitude, mask, affine, fit)


def from_map(field: Array, magnitude: Array, affine: Array, fit: Fit) -> Distortion:
    """A ready-made map in Hz, which may be masked, noisy outside the object, or still wrapped."""
    mask = object_mask(magnitude)
    if not mask.any():
        raise BadData("the field map's magnitude image has no signal", "Convert the scan again.")
    period = wrap_period(field, mask)
    if period:
        phase = wrap(field * (TURN / period))
        distortion = from_phase_difference(phase, magnitude, 1 / period, affine, fit)
        return distortion.noting(unwrapped_with_period=round(period, 2))
    # A map that was masked before it came holds exact zeros where nothing was measured.
    blank = scipy.ndimage.binary_opening(field == 0, np.ones([min(2, n) for n in field.shape], bool))
    if blank[~mask].sum() > 0.5 * (~mask).sum() and (mask & ~blank).any():
        mask &= ~blank
    return fit_field(field, magnitude, mask, affine, fit)


def wrap_period(field: Array, mask: Array) -> float:
    """The range (Hz) at which a map wraps, or 0: neighbours in a wrapped map jump by nearly its whole range."""
    span = float(np.ptp(field))
    jumps = np.concatenate([np.abs(np.diff(np.where(mask, field, np.nan), axis=axis)).ravel() for axis in range(3)])
    wraps = np.sum(jumps > WRAP_JUMP * span)
    middling = np.sum((jumps > MIDDLING_JUMP[0] * span) & (jumps < MIDDLING_JUMP[1] * span))  # as noise has too
    return span if span and wraps >= LEAST_WRAPS and 2 * wraps > middling else 0.0


def magnitude_from_phase(phase: Array) -> Array:
    """A stand-in for a missing magnitude: how alike the phase (radians) is to its neighbours', from 0 to 1."""
    measured = scipy.ndimage.maximum_filter(phase, 3) > scipy.ndimage.minimum_filter(phase, 3)
    real, imaginary = (scipy.ndimage.uniform_filter(part(phase), 3) for part in (np.cos, np.sin))
    coherence = np.hypot(real, imaginary) * measured
    return np.where(coherence > COHERENT * bright_level(coherence), coherence, 0).astype(np.float32)
