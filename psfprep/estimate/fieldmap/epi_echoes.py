"""The field from echoes that were read out as EPI, and so are far apart and lie in distorted coordinates."""

from dataclasses import replace

import numpy as np
import scipy

from psfprep.estimate.fieldmap.maps import Fit
from psfprep.estimate.fieldmap.multiecho import from_echoes
from psfprep.model.distortion import Distortion
from psfprep.model.readout import Readout
from psfprep.numerics.arrays import TINY, TURN, Array, bright_level, phasor, wrap
from psfprep.numerics.columnwise import pull, scatter_shift, undistort
from psfprep.numerics.geometry import voxel_sizes
from psfprep.numerics.masks import drop_specks, solid_part
from psfprep.numerics.smoothing import fit_surface

CARRIED_STIFFNESS = 0.01  # fills the gaps that stretched signal leaves, and smooths no more
FADED = 0.8  # of the second echo's usual share of the first
LEAST_PIECE, LEAST_CORE = 0.05, 0.3  # of the mask
RECEIVER_BLURS, WIDE_SHARE = (1.5, 4), 0.01  # voxels: the wide one counts only where the narrow one does not reach
LIT = 0.15  # of tissue's intensity
LAYERS = 8
APART = 2  # voxels from what was grown, beyond which the two echoes' field stands, as in the eyes
NEIGHBOURS = np.array([[0, 1, 0], [1, 1, 1], [0, 1, 0]], bool)[..., None]
SURPRISE = 0.25  # turns, by which a voxel may miss its neighbours' slope


def _continued(field: Array, known: Array) -> tuple[Array, Array]:
    """Each voxel's value as straight lines through two known neighbours give it, and where there is such a line."""
    total, count = np.zeros((2, *field.shape), np.float32)
    for axis in range(3):
        for step in (1, -1):
            own, there, sums, counts = (np.moveaxis(each, axis, 0)[::step] for each in (field, known, total, count))
            both = there[1:-1] & there[:-2]
            sums[2:] += (2 * own[1:-1] - own[:-2]) * both
            counts[2:] += both
    return total / np.maximum(count, 1), count > 0


def _grown(field: Array, known: Array, wrapped: Array, period: float, allowed: Array) -> tuple[Array, Array]:
    """A field and where it is known, after unwrapping outwards along its own slope, a layer at a time."""
    for _ in range(LAYERS):
        expected, reached = _continued(field, known)
        miss = wrap(wrapped - expected, period)
        new = reached & allowed & ~known & (np.abs(miss) < SURPRISE * period)
        field = np.where(new, expected + miss, field)
        known = known | new
    return field, known


def _with_first_echo(seen: Distortion, echoes: Array, times: Array) -> Distortion:
    """Over the sinuses the second echo has dephased, and the first still holds the field.

    The receiver's own phase, which the first echo alone cannot tell from the field, is smooth: it is measured where
    both echoes are bright, and continued.
    """
    first, second = np.abs(echoes[:2])
    kept = second / np.maximum(first, TINY)
    core = drop_specks(solid_part(seen.mask & (kept > FADED * np.median(kept[seen.mask]))), LEAST_PIECE)
    if core.sum() < LEAST_CORE * seen.mask.sum():
        return seen
    measured = seen.field + seen.maps.residual
    per_hz = TURN * times[0]
    receiver = echoes[0] * phasor(-per_hz * measured) * core
    narrow, wide = (scipy.ndimage.gaussian_filter(receiver, width) for width in RECEIVER_BLURS)
    wrapped = np.angle(echoes[0] * (narrow + WIDE_SHARE * wide).conj()) / per_hz
    field, grown = _grown(measured, core, wrapped, 1 / times[0], solid_part(first > LIT * bright_level(first)))
    # Veins, fat and a stray wrong turn stand out from their neighbours; the peak over a sinus does not.
    gained = scipy.ndimage.median_filter(np.where(grown, field - seen.field, 0), footprint=NEIGHBOURS)
    apart = seen.mask & ~scipy.ndimage.maximum_filter(grown, 2 * APART + 1)
    return replace(seen, field=(seen.field + gained).astype(np.float32), mask=grown | apart)


def from_epi_echoes(echoes: Array, times: Array, affine: Array, fit: Fit, readout: Readout) -> Distortion:
    """`echoes` is complex (E, i, j, k), at rising `times` (E,) in seconds."""
    seen = from_echoes(echoes, times, affine, fit)
    if fit.name == "auto":
        seen = _with_first_echo(seen, echoes, times)
    trust = seen.mask * np.minimum(seen.image / bright_level(seen.image), 1) ** 2
    values, weights = scatter_shift(readout.shift(seen.field), trust, readout.axis)
    shift = fit_surface(values, weights, voxel_sizes(affine), CARRIED_STIFFNESS)
    return replace(
        seen,
        field=shift / readout.voxels_per_hz,
        image=undistort(seen.image, shift, readout.axis),
        mask=pull(seen.mask, shift, readout.axis) > 0.5,
        maps=seen.maps.transformed(lambda values: pull(values, shift, readout.axis)),
    )
