"""The signal that a gradient echo loses to the field's gradients, and a spin echo does not.

A gradient along phase encoding moves the local echo to the echo time over the stretch. There the signal has decayed
more or less, or lies beyond the lines that were acquired. A gradient across the slice dephases it by then.
"""

import numpy as np

from psfprep.model.readout import Readout
from psfprep.numerics.arrays import Array

LEAST_STRETCH = 0.05
ECHO_WIDTH = 0.2  # of k-space, over which the echo leaves it
DECAY = 0.75  # the echo time over T2*, as protocols choose it
DEPHASING = 1.8  # exp(-this x turns^2) is the first lobe of a sinc, without the others, which real slice profiles lack


def is_modelled(readout: Readout) -> bool:
    return readout.timed and readout.echo_time > 0


def relative_signal(readout: Readout, stretch: Array, across_slice: Array) -> Array:
    """Of a voxel as it was read, over that of the same tissue in an even field. `across_slice` is in Hz."""
    stretch = np.maximum(stretch, LEAST_STRETCH)
    echo_time = readout.echo_time / stretch
    lateness = (echo_time - readout.echo_time) / (readout.echo_spacing * readout.lines)  # as a share of k-space
    margins = 0.5 - lateness, lateness + readout.partial_fourier - 0.5
    late, early = (np.clip(0.5 + margin / ECHO_WIDTH, 0, 1) for margin in margins)
    decay = DECAY * (1 / stretch - 1) + DEPHASING * (echo_time * across_slice) ** 2
    return np.asarray(late * early * np.exp(-decay) / stretch, np.float32)
