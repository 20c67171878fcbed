"""The pattern of a PSF scan's extra phase-encoding steps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from psfprep.numerics.arrays import Array

KERNEL_WIDTH = 6
PLACE = "two steps (PLACE)"
SPARSE = "sparse"
ORIGINS_TRIED = 3  # the steps nearest zero from which an even lattice is sought
WHOLE_COVERAGE = 0.95  # of k-space: steps that span less are partial Fourier


@dataclass(frozen=True)
class StepPattern:
    steps: tuple[int, ...]  # one a volume, in units of 1/FOV
    lines: int
    echo_range: tuple[float, float] = (-np.inf, np.inf)  # the steps beyond which partial Fourier skips the echo

    @cached_property
    def distinct(self) -> Array:
        return np.unique(self.steps)

    @property
    def period(self) -> float:
        """Sources this many voxels apart give the same signal at every step."""
        return self.lines / int(np.gcd.reduce(np.diff(self.distinct)))

    @cached_property
    def lattice(self) -> Array:
        """The densest evenly spaced steps that cover half of k-space and its centre; empty if there are none."""
        present = set(self.steps)
        for gap in range(1, self.lines // KERNEL_WIDTH + 1):
            for origin in self.distinct[np.argsort(np.abs(self.distinct), kind="stable")][:ORIGINS_TRIED]:
                first = last = int(origin)
                while first - gap in present:
                    first -= gap
                while last + gap in present:
                    last += gap
                if last - first + gap >= self.lines / 2 and last - first >= 3 * gap and first <= 0 <= last:
                    return np.arange(first, last + 1, gap)
        return np.zeros(0, int)

    @property
    def reduction(self) -> int:
        """The reduction factor of the PSF field of view; 0 without a lattice."""
        return int(self.lattice[1] - self.lattice[0]) if self.lattice.size else 0

    @property
    def name(self) -> str:
        if not self.reduction:
            return PLACE if self.distinct.size == 2 else SPARSE
        partial = self.lattice.size * self.reduction < WHOLE_COVERAGE * self.lines - self.reduction + 1
        if self.reduction == 1:
            return "partial Fourier" if partial else "full"
        return f"PSF-FOV reduced {self.reduction}-fold" + (", partial Fourier" if partial else "")
