"""Whether the brain is longer than the field of view along phase encoding, so that one end shows at the other."""

import numpy as np

from psfprep.model.readout import Readout
from psfprep.numerics.arrays import Array

AS_BRIGHT_AS_BRAIN = 0.5  # of its median: scalp and ghosts stay under this
LEAST_COLUMNS = 0.01  # of those that pass through the brain
WRAPPED = (
    "the brain seems longer than the field of view along phase encoding, so that one end has wrapped round to the "
    "other. That part stays there, and is missing from the brain mask and from other spaces",
    "Leave it out of the analysis. If the image was cut instead, give PhaseOversampling or ReconMatrixPE.",
)


def brain_wraps_round(corrected: Array, brain: Array, readout: Readout) -> bool:
    """Whether the mask `brain` runs off one face of a corrected volume (i, j, k), and on into the opposite face.

    The correction has put back all that only the field had moved there, so this is the anatomy's own overhang.
    """
    if not (readout.wraps and brain.any()):
        return False
    ends, in_brain = (each.take([0, -1], readout.axis) for each in (np.abs(corrected), brain))
    is_bright = ends > AS_BRIGHT_AS_BRAIN * np.median(np.abs(corrected[brain]))
    crossing = is_bright.all(readout.axis) & in_brain.any(readout.axis)
    return bool(crossing.sum() > LEAST_COLUMNS * brain.any(readout.axis).sum())
