"""Series whose contrast changes from volume to volume: the share of its full signal that each tissue gives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from psfprep.simulate.objects import Tissue, Values

# For fluid, grey matter and white matter.
T1_WEIGHTS = (0.15, 0.7, 1.4)  # by which a mixture's shares are read off
T1 = np.array([4.0, 1.4, 0.85])  # seconds
PERFUSION = np.array([0.0, 0.01, 0.003])  # what labelling takes from the full signal
SUPPRESSED = np.array([0.2, 0.07, 0.04])  # what background suppression leaves
BOLUS_LOSS = np.array([0.0, 0.6, 0.25])  # of the logarithm, at the peak
READING = 0.9  # seconds from the first slice to the last
M0_VOLUMES = 2
DELAYS = (0.4, 0.9, 1.4, 1.9, 2.4)  # seconds
SHORT_TR, FLIP = 0.8, np.radians(55)
NULLING, VASO_TR = 1.0, 3.0  # seconds


def _recovered(start: Values | float, seconds: Values | float) -> Values:
    return np.asarray(1 - (1 - start) * np.exp(-seconds / T1))


def _suppressed(volume: int, count: int, slice_time: Values) -> Values:
    return np.ones(3) if volume < M0_VOLUMES else _recovered(SUPPRESSED, slice_time) - volume % 2 * PERFUSION


def _suppressed_3d(volume: int, count: int, slice_time: Values) -> Values:
    return _suppressed(volume, count, 0 * slice_time)


def _delay(volume: int) -> float:
    return DELAYS[volume // 2 % len(DELAYS)]


def _delayed(volume: int, count: int, slice_time: Values) -> Values:
    return _recovered(0, _delay(volume) + slice_time) - volume % 2 * PERFUSION


def _settling(volume: int, count: int, slice_time: Values) -> Values:
    level = np.ones(3)
    for _ in range(volume):
        level = _recovered(level * np.cos(FLIP), SHORT_TR)
    return level


def _vaso(volume: int, count: int, slice_time: Values) -> Values:
    """Blood is nulled in every second volume."""
    inverted = -_recovered(0, VASO_TR - NULLING)
    return np.abs(_recovered(inverted, NULLING + volume % 2 * VASO_TR / 2 + slice_time / 2))


def _bolus(volume: int, count: int, slice_time: Values) -> Values:
    since = max(volume / count - 0.25, 0) / 0.2  # in times to the peak
    return np.asarray(np.exp(-BOLUS_LOSS * since**3 * np.exp(3 * (1 - since))))


class Contrast(NamedTuple):
    levels: Callable[[int, int, Values], Values]  # (..., 3) from the volume, their number and slice times (..., 1)
    suffix: str = "bold"

    @property
    def is_asl(self) -> bool:
        return self.suffix == "asl"

    def volume_types(self, count: int) -> list[str]:
        m0 = M0_VOLUMES * (self.levels is not _delayed)
        return ["m0scan" if volume < m0 else ("control", "label")[volume % 2] for volume in range(count)]

    def asl_keys(self, count: int) -> dict[str, Any]:
        has_m0 = self.levels is not _delayed
        return {
            "ArterialSpinLabelingType": "PCASL",
            "M0Type": "Included" if has_m0 else "Absent",
            "BackgroundSuppression": has_m0,
            "PostLabelingDelay": DELAYS[3] if has_m0 else [_delay(volume) for volume in range(count)],
            "MRAcquisitionType": "3D" if self.levels is _suppressed_3d else "2D",
        }

    def factors(self, volume: int, count: int, height: Values, tissue: Tissue) -> Values:
        """(X, S, 1), for spins whose slice lies at `height`, from 0 for the first to 1 for the last."""
        assert tissue.t1_weight is not None
        levels = self.levels(volume, count, READING * height[..., None])
        shares = np.stack([np.interp(tissue.t1_weight, T1_WEIGHTS, one) for one in np.eye(3)], -1)
        return np.asarray(np.sum(shares * levels, -1, keepdims=True))


CONTRASTS = {
    "asl-2d": Contrast(_suppressed, "asl"),
    "asl-3d": Contrast(_suppressed_3d, "asl"),
    "asl-delays": Contrast(_delayed, "asl"),
    "settling": Contrast(_settling),
    "vaso": Contrast(_vaso, "cbv"),
    "bolus": Contrast(_bolus),
}
