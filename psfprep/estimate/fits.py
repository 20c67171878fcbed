"""From a measured field with gaps and noise to a field that is defined everywhere. Fields are volumes in Hz."""

import numpy as np
import scipy

from psfprep.estimate.prior.penalty import field_prior
from psfprep.numerics.arrays import Array, bright_level, steepness
from psfprep.numerics.filters import gaussian
from psfprep.numerics.masks import noise_level, solid_part
from psfprep.numerics.smoothing import fit_surface

STIFFNESS = 3.0
REACH = 3.0  # voxels over which a slope carries on beyond the data
LEAST_NOISE = 1e-4  # Hz
NEIGHBOURHOOD, SHARED_BLUR = 1.0, 0.8  # voxels
ROUNDS = 3
CURVATURE_GAIN = 3  # how readily a misfit that neighbours share raises a voxel's weight
LARGEST_STEP, LARGEST_WEIGHT = 30, 300  # of that rise, in one round and in all
UNIT_PERCENTILE, UNIT_NOISE = 90, 0.05  # noise of this share of the field's spread gives the prior a strength of 1
NOISY = (0.04, 0.08)  # the prior takes over between these shares: a weak one would follow a real map's vessels
MEASURED_HARMONIC = 3.0  # times a pair's weight: a measured map shows better where the brain ends
OUTLIER = 2.5  # deviations of the noise, at which a voxel that its neighbours do not bear out counts half
PRIOR_ITERATIONS = 60
LEAST_WEIGHT = 0.05  # of a dephased voxel in the polynomial fit
TAPER_WIDTH = 0.05  # of the slice
DCT_SMOOTHNESS = np.geomspace(100, 0.01, 40)  # from stiff to soft
DCT_BLUR = 2 / 2.355  # pixels: the deviation for a FWHM of 2


def fit_adaptive(
    field: Array, magnitude: Array, mask: Array, spacing: Array, harmonic: bool = True, threads: int = 1
) -> Array:
    """Smooth as far as the noise warrants: much where the field is calm or erratic, little where it bends cleanly.

    With `harmonic`, that is only the start of a fit under the prior of a B0 field.
    """
    gain = np.minimum(magnitude / bright_level(magnitude), 1) * mask
    noise = max(noise_level(field, mask, gain), LEAST_NOISE)
    support = np.maximum(gaussian(mask.astype(np.float32), NEIGHBOURHOOD), 1e-3)

    def local_mean(values: Array) -> Array:
        return np.asarray(gaussian(values * mask, NEIGHBOURHOOD) / support)

    weights = gain**2
    fitted = fit_surface(field, weights, spacing, STIFFNESS, REACH, threads=threads)
    for _ in range(ROUNDS):
        # A misfit that neighbours share is real curvature. One that they do not share is fat, flow or a bad turn.
        misfit = gain * (field - fitted) / noise
        shared = gaussian(misfit, SHARED_BLUR)
        erratic = np.maximum(local_mean((misfit - shared) ** 2), 1)
        real = local_mean(shared**2)
        rise = np.clip(CURVATURE_GAIN * real / erratic, 1, LARGEST_STEP)
        weights = np.minimum(weights * rise, LARGEST_WEIGHT * gain**2)
        fitted = fit_surface(field, weights, spacing, STIFFNESS, REACH, fitted, threads)
    return _with_prior(field, fitted, gain, mask, spacing / spacing.min(), noise, threads) if harmonic else fitted


def _with_prior(
    field: Array, fitted: Array, gain: Array, mask: Array, spacing: Array, noise: float, threads: int
) -> Array:
    """Refit as a field that is harmonic inside the brain, which keeps the peaks that plain smoothing wears down."""
    # The prior is stated for voxels of shift, of which a typical EPI has about one at this percentile.
    spread = np.percentile(np.abs(fitted[mask] - np.median(fitted[mask])), UNIT_PERCENTILE)
    unit = max(float(spread), 2 * noise)
    share = float(np.interp(noise / unit, NOISY, (0, 1)))
    if not share:
        return fitted
    start = fitted
    inside = MEASURED_HARMONIC * scipy.ndimage.binary_erosion(solid_part(mask), border_value=1).astype(np.float32)
    for _ in range(ROUNDS):
        misfit = gain * (field - fitted) / noise
        own = misfit - gaussian(misfit, SHARED_BLUR)
        weights = (gain**2 / (1 + (own / OUTLIER) ** 2)).astype(np.float32)
        penalty = field_prior(fitted / unit, inside, spacing, (noise / unit / UNIT_NOISE) ** 2)
        slope = weights * (field - fitted) - penalty.gradient(fitted)
        fitted = fitted + penalty.solve(weights, np.zeros_like(weights), slope, PRIOR_ITERATIONS, threads=threads)
    return start + share * (fitted - start)


def fit_polynomial(
    field: Array, magnitude: Array, mask: Array, slice_axis: int, echo_time: float, restore: bool
) -> Array:
    """Jezzard and Balaban (1995): a cubic surface a slice, tapered to zero outside the object.

    Voxels that the field's gradient would dephase by `echo_time` (s) count less. `restore` puts the measured values
    back where there are any.
    """
    dephased = np.sinc(np.minimum(steepness(field) * echo_time, 1))
    weights = mask * magnitude * np.maximum(dephased, LEAST_WEIGHT)
    field, weights, mask = (np.moveaxis(array, slice_axis, 0) for array in (field, weights, mask))
    x, y = np.meshgrid(*(np.linspace(-1, 1, n) for n in field.shape[1:]), indexing="ij")
    terms = np.stack([x**p * y**q for p in range(4) for q in range(4 - p)], axis=-1)
    radius = max(round(TAPER_WIDTH * max(x.shape)), 1)
    disk = np.hypot(*np.ogrid[-radius : radius + 1, -radius : radius + 1]) <= radius
    result = np.zeros(field.shape, np.float32)
    for k in np.flatnonzero(mask.any(axis=(1, 2))):
        inside = mask[k]
        w = weights[k][mask[k]]
        known = field[k][inside]
        surface = terms @ np.linalg.lstsq(terms[inside] * w[:, None], known * w, rcond=1e-4)[0]
        surface = np.clip(surface, known.min(), known.max())
        widened = scipy.ndimage.binary_dilation(inside, disk)
        taper = scipy.ndimage.uniform_filter(widened.astype(float), radius | 1).round(6)
        result[k] = (np.where(inside, field[k], surface) if restore else surface) * taper
    return np.moveaxis(result, 0, slice_axis)


def fit_dct(field: Array, certain: Array, slice_axis: int) -> Array:
    """Patzig et al. (2020): fill uncertain voxels by DCT smoothing, then a Gaussian of 2 pixels FWHM in plane."""
    nearest = scipy.ndimage.distance_transform_edt(~certain, return_distances=False, return_indices=True)
    filled = field[tuple(nearest)].astype(np.float32)
    eigenvalues = sum(np.meshgrid(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in field.shape), indexing="ij"))
    for smoothness in DCT_SMOOTHNESS:
        response = (1 / (1 + smoothness * eigenvalues**2)).astype(np.float32)
        filled = np.where(certain, field, scipy.fft.idctn(scipy.fft.dctn(filled) * response))
    sigma = [0 if axis == slice_axis else DCT_BLUR for axis in range(3)]
    return np.asarray(scipy.ndimage.gaussian_filter(filled, sigma, mode="nearest"), np.float32)
