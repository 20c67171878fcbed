"""Whether a fit of two images is more than chance."""

import numpy as np

from psfprep.numerics.arrays import TINY, Array
from psfprep.registration.patches import ENCODING, Patches

SLIDE = 3  # voxels


def match(patches: Patches, pose: Array) -> float:
    """Return the share of the score that a slide takes: near 1 for one head, and near 0 for a chance fit."""
    steps = SLIDE * patches.voxel * np.diag(1 / patches.sizes)[[patches.across, ENCODING]]
    slid = min(np.mean([patches.scores(pose, way * step) for way in (-1, 1)]) for step in steps)
    return float(1 - slid / (patches.scores(pose).mean() + TINY))
