"""From a PSF scan to its shift maps, kernel and undistorted image. Volumes here are (slices, X, N)."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from psfprep.errors import BadData
from psfprep.estimate import psf_columns
from psfprep.estimate.fits import fit_adaptive
from psfprep.estimate.inversion import scatter_shift, undistort
from psfprep.estimate.psf_encoding import check_centre, check_resolved, find_sign, remove_nominal_phase
from psfprep.estimate.psf_rim import find_fat, unfolded_outside
from psfprep.estimate.psf_shots import LEAST_STEPS, Shots, find_shots, in_line, shot_warnings
from psfprep.estimate.smoothing import fit_surface
from psfprep.model.arrays import TINY, Array, bright_level, from_columns, phasor
from psfprep.model.columnwise import invert, jacobian, pull
from psfprep.model.distortion import Distortion, Estimation, Maps, MeasuredPsf, Ridge, Shifts
from psfprep.model.geometry import voxel_sizes
from psfprep.model.masks import drop_specks
from psfprep.model.readout import Readout
from psfprep.model.steps import StepPattern
from psfprep.model.threads import thread_map

ALONG = 2  # the phase-encoding axis of the volumes in this module
IN_PLANE = (1, 3, 3)
SIGN_SLABS = 9  # that are read to find the encoding's sign
GHOST_REACH = 1 / 8  # of the lines: signal further than this from the ridge is a ghost
LEAST_GHOST_REACH = 4  # voxels
NOISE_PERCENTILE = 5
LEAST_BRIGHTNESS = 0.15  # of tissue's
LARGEST_JUMP = 1.5  # voxels between a shift and its neighbours' median
LEAST_COHERENCE_Y, LEAST_COHERENCE_S = 0.5, 0.8
# Trust falls with these powers of the coherence, since a second source lowers it only a little.
TRUST_POWER_Y, TRUST_POWER_S = 4, 8
LEAST_WEIGHT = 0.01
LEAST_CONFIDENCE = 0.25
PILE_UP = 0.6  # dy/ds under which shift(y) mixes sources, and shift(s) starts to take over
SIDE_LOBE, SIDE_LOBE_WIDTH = 0.22, 7  # a sinc's first lobe, over the brightest of this many voxels along s
PUBLISHED_STIFFNESS, PUBLISHED_REACH = 0.001, 3  # extrapolates, and all but keeps the measured values
RIDGE_BLUR, SELECTION_BLUR = 1.0, 0.7  # voxels


@dataclass(frozen=True)
class PsfScan:
    """A scan that is read a slab at a time, because a whole one can outgrow memory."""

    slab: Callable[[int], Array]  # index -> complex (X, N, volumes), laid out as by `columns`
    slabs: int
    affine: Array
    readout: Readout
    pattern: StepPattern
    centre: float


def _signal(scan: PsfScan, index: int) -> Array:
    """One slab (X, N, L) in the order of the distinct steps, repeats averaged."""
    slab = scan.slab(index)
    steps = np.array(scan.pattern.steps)
    if steps.size == scan.pattern.distinct.size:
        return slab[..., np.argsort(steps)]
    return np.stack([_mean_in_phase(slab[..., steps == step]) for step in scan.pattern.distinct], -1)


def _mean_in_phase(repeats: Array) -> Array:
    turns = np.angle(np.einsum("xyr,xy->r", repeats, repeats[..., 0].conj()))
    return np.asarray(np.mean(repeats * phasor(-turns), -1))


def _steadied(scan: PsfScan, sign: int, index: int, factors: Array) -> Array:
    """One slab as `psf_columns` takes it. `factors` (slabs, L) take out the shots' own phase and brightness."""
    return np.asarray(
        remove_nominal_phase(_signal(scan, index), scan.pattern.distinct, sign, scan.centre) * factors[index]
    )


class _ShiftMap(NamedTuple):
    """A shift y - s in voxels, with the coherence (0 to 1) and the image that it was measured from."""

    shift: Array
    coherence: Array
    image: Array

    def reliable(self, least_coherence: float) -> Array:
        """Ringing outside the head is bright enough to pass a threshold, but it is incoherent or breaks continuity."""
        bright = self.image > LEAST_BRIGHTNESS * bright_level(self.image)
        continuous = np.abs(self.shift - scipy.ndimage.median_filter(self.shift, IN_PLANE)) < LARGEST_JUMP
        return drop_specks(bright & (self.coherence > least_coherence) & continuous)

    def fat(self, readout: Readout) -> Array:
        return find_fat(self.shift, self.image, self.reliable(LEAST_COHERENCE_Y), readout.voxels_per_hz)

    def without(self, voxels: Array) -> "_ShiftMap":
        return self._replace(coherence=self.coherence * ~voxels)

    def without_noise_floor(self) -> "_ShiftMap":
        """For an image that is a root sum of squares, in which noise does not cancel."""
        floor = np.percentile(self.image, NOISE_PERCENTILE)
        return self._replace(image=np.sqrt(np.maximum(self.image**2 - floor**2, 0)))


class _Profile(NamedTuple):
    """What evenly spaced steps give beyond the PSF's position."""

    whole: _ShiftMap  # shift(s) from the whole PSF, as published
    ridge: _ShiftMap  # the same without ghosts
    kernel: Array  # (..., KERNEL_WIDTH)


def _shift_map(*arrays: Array) -> _ShiftMap:
    return _ShiftMap(*(values.astype(np.float32) for values in arrays))


def _stacked(slabs: Iterable[_ShiftMap]) -> _ShiftMap:
    return _ShiftMap(*(np.stack(values) for values in zip(*slabs, strict=True)))


def _locate(signal: Array, scan: PsfScan) -> _ShiftMap:
    """shift(y) of one slab."""
    steps = scan.pattern.distinct
    shift, coherence = psf_columns.locate_peak(signal, steps, scan.pattern)
    weights = psf_columns.taper(steps, scan.pattern.lines)
    image = np.sqrt(np.abs(signal) ** 2 @ weights / weights.sum())
    return _shift_map(shift, coherence, image)


def _measure_slab(scan: PsfScan, sign: int, factors: Array, index: int) -> tuple[_ShiftMap, _Profile | None]:
    steps = scan.pattern.distinct
    lattice = scan.pattern.lattice
    lines = scan.pattern.lines
    signal = _steadied(scan, sign, index, factors)
    distorted = _locate(signal, scan)
    shift = distorted.shift
    if not lattice.size:
        return distorted, None
    signal = signal[..., np.isin(steps, lattice)]
    psf = psf_columns.unfold(signal, lattice, lines, shift)
    without_ghosts = psf_columns.near_ridge(psf, shift, max(GHOST_REACH * lines, LEAST_GHOST_REACH))
    return distorted, _Profile(
        _shift_map(*psf_columns.shift_in_true_coordinates(psf)),
        _shift_map(*psf_columns.shift_in_true_coordinates(without_ghosts)),
        psf_columns.kernel_samples(signal, lattice, lines, shift).astype(np.float32),
    )


def _measure(scan: PsfScan, sign: int, factors: Array, threads: int) -> tuple[_ShiftMap, _Profile | None]:
    """shift(y), and the profile if the steps give it."""
    slabs = list(thread_map(partial(_measure_slab, scan, sign, factors), range(scan.slabs), threads))
    distorted = _stacked(slab for slab, _ in slabs)
    distorted = distorted.without(distorted.fat(scan.readout))
    profiles = [profile for _, profile in slabs if profile]
    if not profiles:
        return distorted, None
    whole = _stacked(profile.whole for profile in profiles).without_noise_floor()
    ridge = _stacked(profile.ridge for profile in profiles).without_noise_floor()
    fat = ridge.fat(scan.readout)
    return distorted, _Profile(whole.without(fat), ridge.without(fat), np.stack([each.kernel for each in profiles]))


def _shots(scan: PsfScan, sign: int, spacing: Array, threads: int) -> list[Shots]:
    """Of each slab."""
    ones = np.ones((scan.slabs, scan.pattern.distinct.size), np.complex64)
    slabs = range(scan.slabs)
    shots = list(thread_map(lambda k: find_shots(_steadied(scan, sign, k, ones), scan.pattern), slabs, threads))
    if not any(each.shift_error for each in shots):
        return shots
    factors = np.array([each.factors for each in shots])
    seen = _stacked(thread_map(lambda k: _locate(_steadied(scan, sign, k, factors), scan), slabs, threads))
    return in_line(shots, seen.shift, seen.reliable(LEAST_COHERENCE_S), spacing, scan.pattern)


def _as_published(shift: Array, mask: Array, spacing: Array) -> Array:
    """Weighted extrapolation beyond the mask, then a three-pixel median (In 2012, section 3.3.2)."""
    extended = fit_surface(shift, mask, spacing, PUBLISHED_STIFFNESS, PUBLISHED_REACH)
    return np.asarray(scipy.ndimage.median_filter(extended, IN_PLANE))


def _fit(shift: Array, weights: Array, spacing: Array) -> Array:
    measured = weights > LEAST_WEIGHT
    # Without the harmonic prior, which would follow the ripple that ringing leaves in a clean scan's shifts.
    return unfolded_outside(fit_adaptive(shift, np.sqrt(weights), measured, spacing, harmonic=False), measured)


def _pile_up_weights(ridge: _ShiftMap, spacing: Array) -> Array:
    """How far shift(s) is both needed and trusted at each true position, from 0 to 1."""
    # Beyond an edge, the side lobes along s all point to the edge's one y, and so look like a pile-up.
    is_lobe = ridge.image < SIDE_LOBE * scipy.ndimage.maximum_filter1d(ridge.image, SIDE_LOBE_WIDTH, ALONG)
    mask = ridge.reliable(LEAST_COHERENCE_S) & ~is_lobe
    if not mask.any():
        return np.zeros_like(ridge.shift)
    stretch = jacobian(_as_published(ridge.shift, mask, spacing), ALONG)
    needed = np.clip(1 - stretch / PILE_UP, 0, 1)
    return mask * needed * ridge.coherence**TRUST_POWER_S


def _fuse(carried: Array, carried_weights: Array, ridge: Array, ridge_weights: Array, spacing: Array) -> Array:
    """One shift(s) from shift(y) at the true positions, and from the ridge where the image piles up."""
    left_to_carried = carried_weights * (1 - ridge_weights)
    ridge_share = ridge_weights / np.maximum(ridge_weights + left_to_carried, TINY)
    blend = ridge_share * ridge + (1 - ridge_share) * carried
    return _fit(blend, np.maximum(carried_weights, ridge_weights), spacing)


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
    samples = np.unique(np.linspace(0, scan.slabs - 1, SIGN_SLABS).round().astype(int))
    sign = find_sign((_signal(scan, index) for index in samples), scan.pattern)
    shots = _shots(scan, sign, spacing, threads)
    factors = np.array([each.factors for each in shots])
    phase_rms = (
        None if scan.pattern.distinct.size < LEAST_STEPS else round(float(np.median([s.phase_rms for s in shots])), 3)
    )
    distorted, profile = _measure(scan, sign, factors, threads)

    check_resolved(distorted.shift, distorted.image * (distorted.coherence > 0), scan.pattern)
    mask = distorted.reliable(LEAST_COHERENCE_Y)
    if not mask.any():
        cause = "no voxel has a coherent phase along the steps"
        raise BadData(cause, "Check PSFEncodingSteps against the volumes' order.")
    doubts = check_centre(distorted.shift[mask], scan.readout)

    brightness = np.minimum(distorted.image / bright_level(distorted.image), 1)
    trust = brightness**2 * distorted.coherence**TRUST_POWER_Y * mask
    scattered, weights = scatter_shift(distorted.shift, trust, ALONG)
    fused = carried = _fit(scattered, weights, spacing)
    shift_y = _order_outside(_as_published(distorted.shift, mask, spacing), carried, mask)
    shifts = Shifts(undistorted=carried, distorted=shift_y)
    image = undistort(distorted.image, carried, ALONG)
    confidence = pull(distorted.coherence * mask, carried, ALONG)
    selection = kernel = None

    if profile:
        whole_mask = profile.whole.reliable(LEAST_COHERENCE_S)
        shift_s = _as_published(profile.whole.shift, whole_mask, spacing) if whole_mask.any() else carried
        piled = _pile_up_weights(profile.ridge, spacing)
        fused = _fuse(scattered, weights, profile.ridge.shift, piled, spacing)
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
        ridge=_ridge_view(scan, sign, factors, fused, image * confidence),
        estimation=Estimation(
            psf_pattern=scan.pattern.name,
            psf_encoding_sign=sign,
            psf_encoding_centre=scan.centre,
            shot_phase_rms=phase_rms,
            psf_coherence=round(float(np.median(distorted.coherence[brightness == 1])), 3),
            psf_centre_doubted=bool(doubts) or None,
        ),
        warnings=(*doubts, *shot_warnings(shots)),
    )


def _order_outside(distorted: Array, shift: Array, mask: Array) -> Array:
    """Far from the object, shift(y) follows the inverse of shift(s), so that the background is not piled onto it."""
    nearness = np.clip(2 * scipy.ndimage.uniform_filter(mask.astype(np.float32), IN_PLANE), 0, 1)
    return nearness * distorted + (1 - nearness) * invert(shift, ALONG)


def _ridge_view(scan: PsfScan, sign: int, factors: Array, shift: Array, weight: Array) -> Ridge:
    """The y-s plane of a strongly distorted column, with the fitted ridge y(s)."""
    index, column = np.unravel_index(np.argmax(np.sum(np.abs(shift) * weight, ALONG)), shift.shape[:2])
    steps = scan.pattern.distinct
    lines = scan.pattern.lines
    signal = _steadied(scan, sign, int(index), factors)[column][None]
    position = np.arange(lines)
    if (lattice := scan.pattern.lattice).size:
        peak = psf_columns.locate_peak(signal, steps, scan.pattern)[0]
        plane = psf_columns.unfold(signal[..., np.isin(steps, lattice)], lattice, lines, peak)
    else:
        plane = psf_columns.profile(signal, steps, lines, (position - position[:, None])[None])
    return Ridge(np.abs(plane[0]), (position + shift[index, column]) % lines)
