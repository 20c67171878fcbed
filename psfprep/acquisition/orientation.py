"""Whether an imported PSF scan lies as its run does."""

import itertools

import numpy as np

from psfprep.errors import BadData
from psfprep.numerics.arrays import Array, correlation

CLEARLY_BETTER = (0.7, 0.005)  # of another orientation: its share of the misfit, and its gain in correlation


def _flipped(volume: Array, letters: str) -> Array:
    return np.flip(volume, tuple("ijk".index(name) for name in letters))


def _with_other_sign(volume: Array, kspace: str) -> Array:
    """The other Fourier sign mirrors about index N // 2, and so lies one voxel from a flip where N is even."""
    for axis in ("ijk".index(name) for name in kspace):
        volume = np.roll(np.flip(volume, axis), 1 - volume.shape[axis] % 2, axis)
    return volume


def check_orientation(plain: Array, run: Array, flip: str, kspace: str, fourier_sign: int) -> float:
    """The step with the least extra encoding looks like the run, unless an axis is reversed. Returns their correlation.

    `plain` is that step's magnitude as the options `flip`, `kspace` and `fourier_sign` left it.
    """
    unflipped = _flipped(plain, flip)
    by_sign = {fourier_sign: unflipped} | ({-fourier_sign: _with_other_sign(unflipped, kspace)} if kspace else {})
    flips = ["".join(letters) for count in range(4) for letters in itertools.combinations("ijk", count)]
    fits = {(sign, each): correlation(_flipped(image, each), run) for sign, image in by_sign.items() for each in flips}
    own = correlation(plain, run)
    (sign, better), best = max(fits.items(), key=lambda item: round(item[1], 6))
    if 1 - best < CLEARLY_BETTER[0] * (1 - own) and best > own + CLEARLY_BETTER[1]:
        advice = [f"give --fourier-sign {sign}"] * (sign != fourier_sign)
        advice += [f"give --flip {better}" if better else "leave out --flip"] * (set(better) != set(flip))
        what = "other flips" if sign == fourier_sign else "the other Fourier sign"
        cause = f"the scan matches the EPI better with {what} (r = {best:.3f} against {own:.3f})"
        raise BadData(cause, ", and ".join(advice).capitalize() + ".")
    return own
