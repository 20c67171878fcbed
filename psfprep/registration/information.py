"""Mutual information, as the measure between a reference and a distorted run: their contrasts need not match."""

from dataclasses import replace

import numpy as np
import scipy

from psfprep.model.scan import Scan
from psfprep.numerics.arrays import TINY, Array
from psfprep.numerics.filters import gaussian
from psfprep.numerics.gain import without_shading
from psfprep.numerics.geometry import voxel_sizes
from psfprep.registration.probe import Probe
from psfprep.registration.search import Moves, Score

BINS = 32
BIN_BLUR = 0.7
WHITE_PERCENTILE = 99.5  # which falls into the last bin
SHADING_DEGREE = 3
LEAST_BLUR = 0.5  # voxels along each axis: sharp slices, however thick, would tilt to lie parallel to the other's


def evenly_lit(image: Array, mask: Array) -> Array:
    """What is compared. Coil shading differs between scans, and would pull an alignment to one side."""
    return without_shading(image, mask, SHADING_DEGREE)


def blurred(image: Array, affine: Array, millimetres: float) -> Array:
    return gaussian(image, np.maximum(millimetres / voxel_sizes(affine), LEAST_BLUR), "nearest", truncate=3)


def _bins_per_unit(values: Array) -> float:
    return (BINS - 1) / (float(np.percentile(values, WHITE_PERCENTILE)) or 1)


class Information:
    """Of the reference's `fixed` values (M,) at the `probe`, and a standard `scan` blurred by `millimetres`."""

    def __init__(self, probe: Probe, moves: Moves, fixed: Array, scan: Scan, millimetres: float, start: Array) -> None:
        self.probe = probe
        self.moves = moves
        self.scan = replace(scan, data=blurred(scan.data, scan.affine, millimetres))
        self.rows = np.rint(fixed * _bins_per_unit(fixed)).clip(0, BINS - 1).astype(np.intp)
        self.bins_per_unit = _bins_per_unit(probe.corrected(self.scan, start, 0)[0])

    def score(self, pose: Array, scale: float) -> Score:
        """Minus the information in nats, with the field times `scale`."""
        values, gradient = self.probe.corrected(self.scan, pose, scale)
        position = values * self.bins_per_unit
        below = position.clip(0, BINS - 2).astype(np.intp)
        share = np.clip(position - below, 0, 1)
        cell = self.rows * BINS + below
        counts = np.bincount(cell, 1 - share, BINS**2) + np.bincount(cell + 1, share, BINS**2)
        joint = scipy.ndimage.gaussian_filter(counts.reshape(BINS, BINS), BIN_BLUR) / values.size + TINY**2
        log_ratio = np.log(joint / joint.sum(0) / joint.sum(1, keepdims=True))

        rise = np.diff(scipy.ndimage.gaussian_filter(log_ratio, BIN_BLUR).ravel()).astype(np.float32)
        in_range = (position > 0) & (position < BINS - 1)
        gradient *= rise[cell] * in_range * np.float32(-self.bins_per_unit / values.size)

        def curvature() -> Array:
            """The information is a mean log-likelihood, whose curvature is about the variance of its slopes."""
            slopes = self.moves.derivatives(pose, self.probe.world, gradient)
            return values.size * slopes @ slopes.T

        return Score(-float(np.sum(joint * log_ratio)), self.moves.slope(pose, self.probe.world, gradient), curvature)
