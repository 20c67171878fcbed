"""Each distorted voxel spread to its source by the PSF's measured samples (In 2012, eq. 4.8 and 4.9)."""

from dataclasses import dataclass, replace

from psfprep.methods.base import Method, MethodInputs, Situation
from psfprep.methods.shift import Shift
from psfprep.methods.shift_distorted import Spreading
from psfprep.model.recipe import Recipe
from psfprep.options import UnwarpOptions

# Magnitudes turn the PSF's negative side lobes positive, and blur; squaring them takes most of that back.
POWERS = {"squared": 2, "magnitude": 1}


@dataclass(frozen=True, kw_only=True)
class KernelSpreading(Spreading):
    kernel_weights: str


class Kernel(Method):
    recipe_type = KernelSpreading
    in_words = "the measured point-spread function"
    options = ("kernel_weights",)

    def check(self, situation: Situation) -> list[str]:
        self.require_psf_scan(situation, profile=True)
        return []

    def recipe(self, given: MethodInputs) -> Recipe:
        """A run with another grid, pose or readout than the scan's is resampled through the field in Hz."""
        psf = given.psf
        if psf is None or psf.kernel is None or psf.shifts.at_kernel is None:
            return Shift("shift").recipe(replace(given, distortion=replace(given.distortion, psf=None)))
        weights = given.options.kernel_weights
        kernel = (psf.kernel / (psf.kernel.max() or 1)) ** POWERS[weights]
        shift = psf.shifts.at_kernel
        return KernelSpreading(**self.basics(given), shift_distorted=shift, kernel=kernel, kernel_weights=weights)

    def sentence(self, used: UnwarpOptions, is_complex: bool) -> str:
        return (
            "The signal of each distorted voxel was spread to its source by the measured kernel (In 2012), with "
            f"{used.kernel_weights} weights."
        )


METHOD = Kernel
