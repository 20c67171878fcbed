"""How well a run fits with the field at each scale. A wrong sign, readout time or unit moves the best scale from 1."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np
from scipy import ndimage

from psfprep.model.assessment import Assessment
from psfprep.model.readout import PARALLEL
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array, correlation
from psfprep.numerics.masks import object_mask
from psfprep.register.probe import Probe

SCALE_STEP = 0.25
SCALES = np.arange(-1.5, 2 + SCALE_STEP / 2, SCALE_STEP)
CORE_WIDTH = 5  # voxels of erosion's window, which takes off scalp and face
LEAST_CORE_POINTS = 500
SLIDES = np.linspace(-1, 1, 5)  # voxels


class Comparison(Protocol):
    """A reference's image and a run, as `estimate.alignment.Registration` compares them."""

    scan: Scan
    probe: Probe
    voxel: float

    def search(self, scale: float, start: Array | None = None) -> Array: ...

    def pose(self, parameters: Array) -> Array: ...

    def agreement(self, pose: Array, scale: float) -> float: ...


def with_scale_figures(
    assessment: Assessment, comparison: Comparison, pose: Array, opposite: Scan | None
) -> Assessment:
    """Measured against the `opposite` polarity if there is one, and else against the reference's image."""
    if comparison.scan.readout.centre_out:
        return replace(assessment, agreement_before=round(comparison.agreement(pose, 0), 4))
    agreement = _image_agreement(comparison)
    assessment = replace(assessment, agreement_before=round(agreement(0), 4), scale_measured_against="reference image")
    if opposite is not None and comparison.scan.cosine_to(opposite) < -PARALLEL:
        agreement = _pair_agreement(comparison, pose, opposite.standard())
        assessment = replace(assessment, scale_measured_against="opposite polarity")
    values = [agreement(float(scale)) for scale in SCALES]
    by_scale = {f"{scale:g}": round(value, 4) for scale, value in zip(SCALES, values, strict=True)}
    return replace(assessment, best_scale=round(_peak(values), 2), agreement_by_scale=by_scale)


def _peak(values: list[float]) -> float:
    """The scale at the top of a parabola through the best value and its neighbours."""
    best = int(np.argmax(values))
    if best in (0, len(SCALES) - 1):
        return float(SCALES[best])
    below, top, above = values[best - 1 : best + 2]
    return float(SCALES[best] + SCALE_STEP / 2 * (above - below) / (2 * top - below - above))


def _image_agreement(comparison: Comparison) -> Callable[[float], float]:
    # Each scale gets a pose of its own, or the one found for scale 1 would favour it.
    corrected = comparison.search(1.0)
    uncorrected = comparison.search(0.0, corrected)
    opposite = comparison.search(-1.0, uncorrected)

    def agreement(scale: float) -> float:
        end = opposite if scale < 0 else corrected
        return comparison.agreement(comparison.pose(uncorrected + abs(scale) * (end - uncorrected)), scale)

    return agreement


def _pair_agreement(comparison: Comparison, pose: Array, opposite: Scan) -> Callable[[float], float]:
    # Inside the brain: scalp and face differ between the two for reasons other than the field.
    scan = comparison.scan
    core = replace(scan, data=ndimage.minimum_filter(object_mask(scan.data), CORE_WIDTH).astype(np.float32))
    seen = comparison.probe.seen_by(opposite, pose)
    inner = seen & (comparison.probe.corrected(core, pose, 0)[0] > 0.5)
    probe = comparison.probe.subset(inner if inner.sum() > LEAST_CORE_POINTS else seen)
    along = opposite.readout.world_direction(opposite.affine) * comparison.voxel
    # A drift in frequency, or a nod, slides one image along the axis at every scale.
    slides = [geometry.translation(along * step) for step in SLIDES]

    def agreement(scale: float) -> float:
        first = probe.corrected(scan, pose, scale)[0]
        return max(correlation(first, probe.corrected(opposite, slide @ pose, scale)[0]) for slide in slides)

    return agreement
