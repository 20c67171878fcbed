"""The phase between forward and reversed readouts, which makes the Nyquist ghost, and each shot's own phase.

Profiles are complex (readouts, coils, columns): transformed along the readout, but not along phase encoding.
"""

import numpy as np
import scipy

from psfprep.numerics.arrays import TINY, Array, phasor

VIRTUAL_COILS = 4  # in which the image's entropy is taken
PEAK_PADDING = 16


def _position(columns: int) -> Array:
    return np.arange(columns) - columns / 2


def odd_even_phase(profiles: Array, is_reversed: Array) -> Array:
    """(columns,): the phase of forward readouts over reversed ones, as a line, from readouts that alternate.

    Each is compared with the mean of its two neighbours, in which any steady drift of phase cancels.
    """
    products = np.sum((profiles[:-2] + profiles[2:]) * profiles[1:-1].conj(), 1)
    product = np.where(is_reversed[1:-1, None], products, products.conj()).sum(0)
    position = _position(product.size)
    length = PEAK_PADDING * product.size
    slope = 2 * np.pi * np.fft.fftfreq(length)[np.argmax(np.abs(np.fft.fft(product, length)))]
    line = slope * position + np.angle(product @ phasor(-slope * position))
    weights = np.sqrt(np.abs(product) / (np.abs(product).max() or 1)) + TINY
    rest = np.polyfit(position, np.angle(product * phasor(-line)), 1, w=weights)
    return line + np.polyval(rest, position)


def without_ghost(profiles: Array, is_reversed: Array, phase: Array) -> Array:
    half = phasor(phase / 2)
    return np.asarray(profiles * np.where(is_reversed[:, None, None], half, half.conj()))


def phase_from_image(profiles: Array, is_reversed: Array, start: Array | None = None) -> Array:
    """The same from an unaccelerated echo train alone: the line that makes the image's entropy least.

    Neighbouring lines of an object near the middle are alike, which gives a `start` that tells it from its ghost.
    """
    flat = profiles.swapaxes(0, 1).reshape(profiles.shape[1], -1)
    virtual = np.linalg.eigh(flat @ flat.conj().T)[1][:, -VIRTUAL_COILS:].conj().T @ profiles
    start = odd_even_phase(virtual, is_reversed) if start is None else start
    forward, backward = (scipy.fft.fft(virtual * (is_reversed == way)[:, None, None], axis=0) for way in (False, True))
    across = _position(start.size) / start.size

    def entropy(change: Array) -> float:
        power = np.sum(np.abs(forward + backward * phasor(start + change[0] + change[1] * across)) ** 2, 1)
        share = np.sqrt(power / (power.sum(dtype=np.float64) or 1))
        return float(-np.sum(share * np.log(share + TINY)))

    simplex = np.array([[0, 0], [0.2, 0], [0, 0.5]])
    options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": 1e-3}
    best = scipy.optimize.minimize(entropy, np.zeros(2), method="Nelder-Mead", options=options).x
    return np.asarray(start + best[0] + best[1] * across)


def shot_phase(navigators: Array, first: Array, times: Array) -> tuple[float, float, float]:
    """Against the `first` shot's navigators, which were read at the same `times` (seconds).

    Returns the phase at their mean time, the frequency (radians a second), and the variance that noise gives that.
    """
    navigators, first = navigators.reshape(len(times), -1), first.reshape(len(times), -1)
    products = np.sum(navigators * first.conj(), 1, dtype=np.complex128)
    phase = float(np.angle(products.sum()))
    offsets = times - times.mean()
    frequency = float(offsets @ np.angle(products * np.exp(-1j * phase)) / (offsets @ offsets))
    energies = np.sum(np.abs(navigators) ** 2, 1, dtype=np.float64) * np.sum(np.abs(first) ** 2, 1, dtype=np.float64)
    coherence = max(float(np.sum(np.abs(products) ** 2) / (energies.sum() or 1)), TINY)
    return phase, frequency, max(1 / coherence - 1, 0) / (2 * first.shape[1]) / float(offsets @ offsets)


def trusted_frequencies(frequencies: Array, variances: Array) -> Array:
    """A slice's shots' frequencies about their mean, shrunk as far as noise alone would explain their scatter."""
    centred = frequencies - frequencies.mean()
    return np.asarray(centred * max(1 - float(np.median(variances)) / (centred.var() + TINY), 0))
