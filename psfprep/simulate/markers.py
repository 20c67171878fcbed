"""Volumes whose object is marked with its own position, from which a correction's error can be read back."""

import numpy as np

from psfprep.simulate.objects import Tissue, Values
from psfprep.simulate.scanner import Modulation

DEPTH = 0.2
VOLUMES = 7


def markers(lines: int) -> Modulation:
    """A plain volume, then pairs with plus and minus: a cosine and a sine of period N/2, and a grating of 4 voxels."""

    def modulation(position: Values, points: Values, tissue: Tissue) -> Values:
        angle = 4 * np.pi * position / lines
        waves = (np.cos(angle), np.sin(angle), np.cos(np.pi * position / 2))
        return np.stack([np.ones_like(angle), *(1 + sign * DEPTH * wave for wave in waves for sign in (1, -1))], -1)

    return modulation
