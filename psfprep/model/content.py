"""What a volume's values show it to be."""

from enum import StrEnum

import numpy as np

from psfprep.numerics.arrays import Array, correlation

SLICES = 8  # that are looked at
LAG = 3  # voxels: further than a reconstruction correlates its noise
NO_STRUCTURE, LITTLE_STRUCTURE = 0.3, 0.6  # correlation at that lag; a coil's noise map alone gives a little
MASKED = 0.25  # share of zeros
GRAINY = 0.22  # median difference of neighbours over their sum: 0.27 in magnitude noise, 0.1 at an SNR of 5


class Role(StrEnum):
    SIGNAL = "signal"  # the object, with no diffusion weighting: b = 0, BOLD, control, label, M0
    WEIGHTED = "weighted"  # by diffusion
    DIFFERENCE = "difference"  # of control and label
    QUANTITY = "quantity"  # such as blood flow, which does not pile up as signal does
    NOISE = "noise"
    BLANK = "blank"
    DUMMY = "dummy"  # marked n/a

    @property
    def shows_anatomy(self) -> bool:
        """Whether such a volume can be aligned to another image of the head."""
        return self in (Role.SIGNAL, Role.WEIGHTED)


def is_blank(volume: Array) -> bool:
    return bool(volume.min() == volume.max())


def is_noise(magnitude: Array) -> bool:
    """Whether a volume (i, j, k) shows no object. Voxels that the scanner has set to zero are left out."""
    # The largest planes give the most neighbours. They need not be the slices that were acquired.
    planes = np.moveaxis(magnitude, int(np.argmin(magnitude.shape)), 0)
    planes = planes[:: -(-len(planes) // SLICES)]

    def pairs(lag: int) -> tuple[Array, Array]:
        first, second = planes[..., lag:], planes[..., :-lag]
        both = (first > 0) & (second > 0)
        return first[both], second[both]

    structure = correlation(*pairs(LAG))
    if structure >= LITTLE_STRUCTURE:
        return False
    first, second = pairs(1)
    if not first.size:
        return True
    total = first + second
    bright = total >= np.median(total)
    grain = np.median((np.abs(first - second) / total)[bright])
    # A masked object has no background to stand out from, and is told from flat noise by its even grain alone.
    masked = np.mean(planes == 0) > MASKED
    return bool(grain > GRAINY or (structure < NO_STRUCTURE and not masked))
