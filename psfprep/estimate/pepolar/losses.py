"""The signal that an echo loses to the field's gradients.

Where the field stretches the image by J, tissue is spread over J voxels, and its echo comes at the echo time over J.
By then it has decayed more or less, it has dephased across the slice, and it may lie beyond the
lines that were acquired. With the delay u = 1 / J - 1, and the change g of the field across the slice in Hz:

    kept = exp(-decay u - dephasing (g / J)^2) x edge(1 - late u) x edge(1 + early u)

All four parameters vanish with the time from the refocusing to the echo, so a spin echo keeps everything.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from psfprep.model.echo import brain_decay_rate
from psfprep.model.readout import Readout
from psfprep.numerics.arrays import Array

USUAL_DECAY = 0.65  # the echo time over T2*, as protocols choose it
SLICE_PROFILE = 2.5  # a slice keeps exp(-this x turns^2): 1.6 if it is a rectangle, and 3.6 if it is a Gaussian
LEAST_EARLY_LINES = 0.1  # of k-space: the lines before the echo
LEAST_STRETCH = 0.1  # where the image is compressed further, or folds, the echo is long gone
EDGE_WIDTH = 0.25  # of the way from the centre of k-space to its edge: tissue's structure gives the echo a width
FLOOR = 0.07  # of the signal: what noise, ringing and the neighbours leave in a dropout
# A field that is free at every node could explain anything away as a dropout. Until a head's field has been fitted,
# deep losses are therefore not believed.
CAUTIOUS_FLOOR = 0.4
LARGEST_SCALE = 2.0  # the logarithm of the factor by which a fitted parameter may differ from the protocol's


class Losses(NamedTuple):
    """The parameters of one scan. The defaults are those of a spin echo."""

    decay: float = 0.0  # the echo time over T2*
    dephasing: float = 0.0  # per Hz^2
    late: float = 0.0  # the echo time over the time from the echo to the last line
    early: float = 0.0  # the echo time over the time from the first line to the echo
    floor: float = FLOOR  # about where the share that is kept levels off

    @property
    def parameters(self) -> tuple[float, float, float, float]:
        """Those that a fit may scale."""
        return self.decay, self.dephasing, self.late, self.early

    @classmethod
    def of_gradient_echo(cls, readout: Readout, tesla: float, share: float = 1.0) -> "Losses":
        """As the protocol implies them, with this `share` of its echo time. A fit may then scale each."""
        rate = brain_decay_rate(tesla)
        echo_time = share * (readout.echo_time or USUAL_DECAY / rate)
        in_readouts = echo_time / abs(readout.voxels_per_hz)
        early_lines = max(readout.partial_fourier - 0.5, LEAST_EARLY_LINES)
        return cls(echo_time * rate, SLICE_PROFILE * echo_time**2, in_readouts / 0.5, in_readouts / early_lines)

    def scaled(self, logarithms: Array) -> "Losses":
        """With each parameter multiplied by the exponential of one of the `logarithms` (4,)."""
        scaled = np.multiply(self.parameters, np.exp(logarithms.clip(-LARGEST_SCALE, LARGEST_SCALE)))
        return self._replace(**dict(zip(self._fields, scaled.tolist(), strict=False)))


def _edge(margin: Array) -> Array:
    """The share of an echo that is acquired, if its middle lies this far inside the edge of k-space."""
    return np.asarray(0.5 + 0.5 * np.tanh(margin / (2 * EDGE_WIDTH)))


class Kept:
    """The `share` of its signal that tissue keeps, and the derivatives of that share's logarithm.

    `stretch` is dy/ds, and `across` the change of the field over one slice in Hz. Both may have any one shape.
    """

    def __init__(self, losses: Losses, stretch: Array, across: Array) -> None:
        self._losses, self._across, floor = losses, across, losses.floor
        self._is_followed = stretch > LEAST_STRETCH
        self._time = 1 / np.maximum(stretch, np.float32(LEAST_STRETCH))  # in echo times
        self._delay = self._time - 1
        self._late, self._early = _edge(1 - losses.late * self._delay), _edge(1 + losses.early * self._delay)
        self._dephased = losses.dephasing * (across * self._time) ** 2
        signal = self._late * self._early * np.exp(-losses.decay * self._delay - self._dephased)
        self.share = (signal + floor) / np.float32(_edge(np.ones(())) ** 2 + floor)
        self._above_floor = signal / (signal + floor)

    @cached_property
    def _by_delay(self) -> list[Array | float]:
        """The parts that decay, the last line and the first line have in the derivative by the delay."""
        decay, _, late, early = self._losses.parameters
        return [-decay, (self._late - 1) * (late / EDGE_WIDTH), (1 - self._early) * (early / EDGE_WIDTH)]

    @cached_property
    def by_stretch(self) -> Array:
        by_time = sum(self._by_delay) - 2 * self._dephased / self._time
        return np.asarray(-by_time * self._time**2 * self._above_floor * self._is_followed)

    @cached_property
    def by_across(self) -> Array:
        return np.asarray(-2 * self._losses.dephasing * self._across * self._time**2 * self._above_floor)

    @cached_property
    def by_losses(self) -> Array:
        """(4, ...), by the logarithm of each parameter."""
        decay, late, early = (each * self._delay for each in self._by_delay)
        return np.asarray(np.stack([decay, -self._dephased, late, early]) * self._above_floor)


class AllKept:
    """The same for a spin echo, in which none of it needs computing."""

    share = np.ones((), np.float32)
    by_stretch = by_across = by_losses = np.zeros((), np.float32)


def kept(losses: Losses, stretch: Array, across: Array) -> Kept | AllKept:
    """What an echo with these `losses` keeps. The arrays are those of `Kept`."""
    return Kept(losses, stretch, across) if any(losses.parameters) else AllKept()
