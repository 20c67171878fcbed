"""Corrections along an axis that does not wrap round, as in an image that was cut from a larger field of view.

Every method is written for a periodic axis. The axis is therefore lengthened until no signal reaches its ends, and the
result is cut back. Tissue whose signal left the image stays dark.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from psfprep.model.operator import Operator
from psfprep.model.readout import Readout
from psfprep.numerics.arrays import Array

KERNEL_REACH = 4  # voxels, of the widest interpolation


@dataclass(frozen=True)
class Margins:
    """The voxels that are added at each end of phase encoding."""

    axis: int
    voxels: int

    @classmethod
    def for_shifts(cls, readout: Readout, *shifts: Array) -> "Margins":
        """Wide enough for these `shifts` (i, j, k) in voxels. Signal that goes round passes through both."""
        largest = max(float(np.abs(shift).max()) for shift in shifts)
        return cls(readout.axis, int(min(largest, readout.lines) / 2) + KERNEL_REACH + 1)

    def added(self, values: Array) -> Array:
        """A volume or series (i, j, k, ...) with its values at the faces continued."""
        return np.pad(values, [(self.voxels * (axis == self.axis),) * 2 for axis in range(values.ndim)], "edge")

    def removed(self, values: Array) -> Array:
        return values[(slice(None),) * self.axis + (slice(self.voxels, -self.voxels),)]

    def readout(self, readout: Readout) -> Readout:
        """A periodic one for the longer axis, in which a field moves signal by as many voxels."""
        lines = readout.lines + 2 * self.voxels
        return replace(readout, lines=lines, echo_spacing=readout.echo_spacing * readout.lines / lines, wraps=True)


class Unwrapped:
    """Applies an `inner` operator that was built with the `margins` to images without them."""

    def __init__(self, inner: Operator, margins: Margins, readout: Readout, shift: Array) -> None:
        self.inner, self.margins, self.dense = inner, margins, inner.dense
        self.is_shown = readout.shows(np.indices(shift.shape, sparse=True)[readout.axis] + shift)

    def apply(self, series: Array, indices: Sequence[int] | None = None) -> Array:
        corrected = self.margins.removed(self.inner.apply(self.margins.added(series), indices))
        return np.asfortranarray(corrected * self.is_shown[..., None])

    def noise_gain(self) -> Array:
        return np.asarray(self.margins.removed(self.inner.noise_gain()) * self.is_shown)
