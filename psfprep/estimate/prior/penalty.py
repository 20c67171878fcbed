"""What a B0 field is like, as a penalty. Fields are in voxels of shift, and lengths in voxels.

Inside the brain the field is nearly harmonic, since its sources lie outside: it may bend sharply, but its Laplacian
stays small. Both penalties give way where the field at hand already defies them, as it does beside a sinus.
"""

import numpy as np

from psfprep.numerics.arrays import Array
from psfprep.numerics.filters import gaussian
from psfprep.numerics.smoothing import Penalty

STIFFNESS, TENSION = 0.01, 0.0003  # everywhere
CALM_STIFFNESS, CALM_BEND = 0.3, 0.03  # where the second differences are under the latter
HARMONIC_WEIGHT, HARMONIC_BEND = 0.3, 0.15  # likewise, for the Laplacian
# Deep in the brain that weight never gives way: only anatomy that was taken for field could defy it there.
DEPTH_BLUR, DEEP = 1.5, 0.85  # voxels, and the value of the brain so blurred at which its depth begins
FIELD_BLUR, BEND_BLUR = 1.0, 0.7


def _second_difference(volume: Array, axis: int) -> Array:
    """Level beyond the ends."""
    steps = np.moveaxis(np.diff(volume, axis=axis), axis, 0)
    result = np.zeros_like(volume)
    along = np.moveaxis(result, axis, 0)
    along[:-1] = steps
    along[1:] -= steps
    return result


def depth_in(inside: Array, spacing: Array) -> Array:
    """A volume that is 0 near the edge of the mask `inside` and beyond it, and 1 a few voxels within."""
    return np.clip((gaussian(inside.clip(0, 1), DEPTH_BLUR / spacing) - DEEP) / (1 - DEEP), 0, 1)


def field_prior(
    shift: Array, inside: Array, spacing: Array, strength: float, least: Array | float = 0.0, deep: Array | float = 0.0
) -> Penalty:
    """For a field near `shift`, harmonic in the mask `inside`. `spacing` (3,) is in units of the finest axis.

    `least` is a stiffness, for each axis, that never gives way. Where `deep` is 1, the field stays harmonic.
    """
    smooth = gaussian(shift, FIELD_BLUR / spacing, mode="nearest", truncate=2.5)
    bends = [_second_difference(smooth, axis) / np.float32(h**2) for axis, h in enumerate(spacing)]
    squared = gaussian(bends[0] ** 2 + bends[1] ** 2 + bends[2] ** 2, BEND_BLUR / spacing, truncate=2.5)
    laplacian = gaussian(bends[0] + bends[1] + bends[2], BEND_BLUR / spacing, truncate=2.5)
    even = Penalty(shift.shape, spacing, strength * STIFFNESS + least, strength * TENSION)
    where_calm = strength * CALM_STIFFNESS / (1 + squared / CALM_BEND**2)
    where_harmonic = strength * HARMONIC_WEIGHT * (deep + inside / (1 + (laplacian / HARMONIC_BEND) ** 2))
    return even.with_local(where_calm, where_harmonic)
