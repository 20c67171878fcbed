"""Resampling with shift(y) where the image is stretched, and shift(s) elsewhere (Oh et al. 2011)."""

from psfprep.methods.base import Situation
from psfprep.methods.shift import Shift
from psfprep.model.distortion import MeasuredPsf
from psfprep.numerics.arrays import Array


class ShiftCombined(Shift):
    shift_map = " with a shift map that combines both coordinates (Oh et al. 2011)"

    def offer(self, situation: Situation) -> None:
        return None

    def check(self, situation: Situation) -> list[str]:
        self.require_psf_scan(situation, profile=True)
        return []

    def measured_shift(self, psf: MeasuredPsf) -> Array | None:
        return psf.shifts.combined


METHOD = ShiftCombined
