"""From a PSF scan to its shift maps, kernel and undistorted image. Volumes here are (slices, X, N)."""

from functools import partial
from operator import call

import numpy as np
import scipy

from psfprep.errors import BadData
from psfprep.estimate.fits import fit_adaptive
from psfprep.estimate.psf.encoding import check_centre, check_resolved
from psfprep.estimate.psf.measure import (
    ALONG,
    LEAST_BRIGHTNESS,
    LEAST_COHERENCE_S,
    LEAST_COHERENCE_Y,
    PsfScan,
    ShiftMap,
    drift_of,
    encoding_sign,
    measure,
    ridge_view,
    shots_of,
    with_partial_fourier,
    without_drift,
)
from psfprep.estimate.psf.rim import unfolded_outside
from psfprep.estimate.psf.shots import LEAST_STEPS, shot_warnings, uniform_error
from psfprep.model.distortion import Distortion, Estimation, Maps, MeasuredPsf, Shifts
from psfprep.numerics.arrays import TINY, Array, bright_level, from_columns
from psfprep.numerics.columnwise import invert, jacobian, pull, scatter_shift, undistort
from psfprep.numerics.filters import median_in_plane
from psfprep.numerics.geometry import voxel_sizes
from psfprep.numerics.smoothing import fit_surface
from psfprep.runtime.threads import Job, thread_map

IN_PLANE = (1, 3, 3)
# Trust falls with these powers of the coherence, since a second source lowers it only a little.
TRUST_POWER_Y, TRUST_POWER_S = 4, 8
LEAST_WEIGHT = 0.01
LEAST_CONFIDENCE = 0.25
PILE_UP = 0.6  # dy/ds under which shift(y) mixes sources, and shift(s) starts to take over
SIDE_LOBE, SIDE_LOBE_WIDTH = 0.22, 7  # a sinc's first lobe, over the brightest of this many voxels along s
PUBLISHED_STIFFNESS, PUBLISHED_REACH = 0.001, 3  # extrapolates, and all but keeps the measured values
RIDGE_BLUR, SELECTION_BLUR = 1.0, 0.7  # voxels


def _as_published(shift: Array, mask: Array, spacing: Array) -> Array:
    """Weighted extrapolation beyond the mask, then a three-pixel median (In 2012, section 3.3.2)."""
    extended = fit_surface(shift, mask, spacing, PUBLISHED_STIFFNESS, PUBLISHED_REACH)
    return median_in_plane(extended)


def _fit(shift: Array, weights: Array, spacing: Array) -> Array:
    measured = weights > LEAST_WEIGHT
    # Without the harmonic prior, which would follow the ripple that ringing leaves in a clean scan's shifts.
    return unfolded_outside(fit_adaptive(shift, np.sqrt(weights), measured, spacing, harmonic=False), measured)


def _pile_up_weights(ridge: ShiftMap, spacing: Array) -> Array:
    """How far shift(s) is both needed and trusted at each true position, from 0 to 1."""
    # Beyond an edge, the side lobes along s all point to the edge's one y, and so look like a pile-up.
    is_lobe = ridge.image < SIDE_LOBE * scipy.ndimage.maximum_filter1d(ridge.image, SIDE_LOBE_WIDTH, ALONG)
    mask = ridge.reliable(LEAST_COHERENCE_S) & ~is_lobe
    if not mask.any():
        return np.zeros_like(ridge.shift)
    stretch = jacobian(_as_published(ridge.shift, mask, spacing), ALONG)
    needed = np.clip(1 - stretch / PILE_UP, 0, 1)
    return mask * needed * ridge.coherence**TRUST_POWER_S


def _published_shift_s(whole: ShiftMap, spacing: Array) -> Array | None:
    mask = whole.reliable(LEAST_COHERENCE_S)
    return _as_published(whole.shift, mask, spacing) if mask.any() else None


def _fuse(carried: Array, carried_weights: Array, ridge: ShiftMap, spacing: Array) -> tuple[Array, Array]:
    """One shift(s) from shift(y) at the true positions, and from the ridge where the image piles up; and its weight."""
    ridge_weights = _pile_up_weights(ridge, spacing)
    left_to_carried = carried_weights * (1 - ridge_weights)
    ridge_share = ridge_weights / np.maximum(ridge_weights + left_to_carried, TINY)
    blend = ridge_share * ridge.shift + (1 - ridge_share) * carried
    return _fit(blend, np.maximum(carried_weights, ridge_weights), spacing), ridge_weights


def _select(fused: Array, carried: Array, undistorted: Array) -> tuple[Array, Array]:
    """Oh et al. (2011): the ridge's slope chooses the map that has more samples. Returns that map and the choice."""
    ridge = scipy.ndimage.gaussian_filter1d(fused, RIDGE_BLUR, ALONG)
    stretched = (jacobian(ridge, ALONG) > 1).astype(np.float32)
    share = scipy.ndimage.gaussian_filter1d(stretched, SELECTION_BLUR, ALONG)
    return share * carried + (1 - share) * undistorted, stretched


def from_psf_scan(scan: PsfScan, threads: int = 1) -> Distortion:
    """The field is the fused map: shift(y) carried to true positions, and shift(s) where the image piles up."""
    axis = scan.readout.axis
    sizes = voxel_sizes(scan.affine)
    spacing = np.append(np.delete(sizes, axis)[::-1], sizes[axis])
    sign = encoding_sign(scan)
    scan = with_partial_fourier(scan, sign)
    drift = drift_of(scan, sign)
    scan = without_drift(scan, sign, drift)
    shots = shots_of(scan, sign, spacing, threads)
    factors = np.array([each.factors for each in shots])
    shift_error = float(np.hypot(drift.shift_error, uniform_error(shots, scan.pattern)))
    has_shot_phases = scan.pattern.distinct.size >= LEAST_STEPS
    phase_rms = round(float(np.median([each.phase_rms for each in shots])), 3) if has_shot_phases else None
    distorted, profile = measure(scan, sign, factors, threads)

    check_resolved(distorted.shift, distorted.image * (distorted.coherence > 0), scan.pattern)
    mask = distorted.reliable(LEAST_COHERENCE_Y)
    if not mask.any():
        cause = "no voxel has a coherent phase along the steps"
        raise BadData(cause, "Check PSFEncodingSteps against the volumes' order.")
    centre_warnings = check_centre(distorted.shift[mask], scan.readout)

    brightness = np.minimum(distorted.image / bright_level(distorted.image), 1)
    trust = brightness**2 * distorted.coherence**TRUST_POWER_Y * mask
    scattered, weights = scatter_shift(distorted.shift, trust, ALONG)
    fits: list[Job] = [
        lambda: _fuse(scattered, weights, profile.ridge, spacing) if profile else None,
        lambda: _published_shift_s(profile.whole, spacing) if profile else None,
        lambda: _fit(scattered, weights, spacing),
        lambda: _as_published(distorted.shift, mask, spacing),
    ]
    fusion, published_s, carried, published_y = thread_map(call, fits, threads)
    fused = carried
    shift_y = _order_outside(published_y, carried, mask)
    shifts = Shifts(undistorted=carried, distorted=shift_y)
    image = undistort(distorted.image, carried, ALONG)
    confidence = pull(distorted.coherence * mask, carried, ALONG)
    selection = kernel = None

    if profile:
        shift_s = carried if published_s is None else published_s
        fused, piled = fusion
        combined, selection = _select(fused, carried, shift_s)
        at_kernel = np.where(mask, distorted.shift, shift_y)
        shifts = Shifts(undistorted=shift_s, distorted=shift_y, combined=combined, at_kernel=at_kernel)
        kernel = from_columns(np.moveaxis(profile.kernel * mask[..., None], -1, 0), axis)
        image = profile.ridge.image
        confidence = np.maximum(confidence, profile.ridge.coherence * (piled > 0))

    as_stored = partial(from_columns, axis=axis)
    return Distortion(
        field=as_stored(fused) / scan.readout.voxels_per_hz,
        affine=scan.affine,
        image=as_stored(image),
        mask=as_stored((confidence > LEAST_CONFIDENCE) & (image > LEAST_BRIGHTNESS * bright_level(image))),
        maps=Maps(confidence=confidence, selection=selection).transformed(as_stored),
        psf=MeasuredPsf(scan.readout, shifts.transformed(as_stored), kernel),
        ridge=ridge_view(scan, sign, factors, fused, image * confidence),
        estimation=Estimation(
            psf_pattern=scan.pattern.name,
            psf_encoding_sign=sign,
            psf_encoding_centre=scan.centre,
            shot_phase_rms=phase_rms,
            frequency_drift=drift.hertz and round(drift.hertz, 1),
            uniform_shift_uncertainty=round(shift_error, 3),
            psf_coherence=round(float(np.median(distorted.coherence[brightness == 1])), 3),
            psf_centre_suspect=bool(centre_warnings) or None,
        ),
        warnings=(*centre_warnings, *shot_warnings(phase_rms, shift_error)),
    )


def _order_outside(distorted: Array, shift: Array, mask: Array) -> Array:
    """Far from the object, shift(y) follows the inverse of shift(s), so that the background is not piled onto it."""
    nearness = np.clip(2 * scipy.ndimage.uniform_filter(mask.astype(np.float32), IN_PLANE), 0, 1)
    return nearness * distorted + (1 - nearness) * invert(shift, ALONG)
