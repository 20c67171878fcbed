"""One model of how bright each scan of a pair shows the same tissue:

    scan = tissue x (share that its echo keeps) / (stretch x gain)

The gain is even, or as smooth as a coil's shading. A spin echo keeps all its signal, and is the model's limit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from psfprep.estimate.pepolar.losses import CAUTIOUS_FLOOR, AllKept, Kept, Losses
from psfprep.model.echo import Echo, EchoKind
from psfprep.model.scan import Scan
from psfprep.numerics.arrays import TINY, Array
from psfprep.numerics.gain import Gain, sample_shape
from psfprep.numerics.grids import resize

SHADING_DEGREE = 4  # of the logarithm of a gain that is not even
PARAMETERS = len(Losses().parameters)
LEAST_SIGNAL = 0.02  # of tissue's


@dataclass(frozen=True)
class Brightness:
    """The model's parameters for all members of a pair."""

    implied: Sequence[Losses]  # by each member's protocol
    scales: Array  # (4,): the logarithms of the fitted losses over those
    gains: Sequence[Gain]  # over the first member's field of view
    is_exact: bool  # whether no more than the gains can set the scans apart, once they are corrected
    is_shaded: bool = False  # whether the gains may be uneven
    floor: float = CAUTIOUS_FLOOR  # of the losses

    @classmethod
    def before_fit(cls, scans: Sequence[Scan], echoes: Sequence[Echo], tesla: float) -> "Brightness":
        """As the protocols imply it. An undistorted scan was made by another sequence, or by a program."""
        implied = [Losses()] * len(scans)
        for number, (scan, echo) in enumerate(zip(scans, echoes, strict=True)):
            if echo.kind is EchoKind.GRADIENT:
                implied[number] = Losses.of_gradient_echo(scan.readout, tesla, echo.share_of_losses or 1)
        is_exact = set(implied) == {Losses()} and not any(scan.readout.is_undistorted for scan in scans)
        return cls(implied, np.zeros(PARAMETERS), [Gain()] * len(scans), is_exact)

    def of_members(self, numbers: Sequence[int]) -> "Brightness":
        """For some of the members, with no gain between them."""
        implied = [self.implied[number] for number in numbers]
        return replace(self, implied=implied, gains=[Gain()] * len(numbers))

    def losses(self, number: int) -> Losses:
        return self.implied[number].scaled(self.scales)._replace(floor=self.floor)


class Corrected(NamedTuple):
    """A member where the field says that its tissue went. All arrays share one shape, of a grid or of points."""

    raw: Array  # in units of tissue's intensity
    stretch: Array
    gradient: Array  # (3, ...) of `raw`, per voxel along the member's own axes
    kept: Kept | AllKept
    seen: Array  # from 0 to 1: whether the member has data there

    @property
    def values(self) -> Array:
        """The tissue's signal, less what its echo has lost."""
        return np.asarray(self.raw * self.stretch)

    def times(self, gain: Array) -> "Corrected":
        return self._replace(raw=self.raw * gain, gradient=self.gradient * gain)


class Compared(NamedTuple):
    """Two members, each given the other's losses. Dividing by its own would raise noise where nothing is left."""

    residual: Array  # the first less the second
    common: Array  # what both should be
    factors: tuple[Array, Array]  # by which the `values` of each enter the residual

    @classmethod
    def of(cls, first: Corrected, second: Corrected) -> "Compared":
        one, other, own, others = first.values, second.values, first.kept.share, second.kept.share
        mean = (own + others) / 2
        tissue = (one * own + other * others) / (own**2 + others**2)
        factors = others / mean, -own / mean
        return cls(one * factors[0] + other * factors[1], tissue * (own * others / mean), factors)

    def by_position(self, side: int, member: Corrected) -> Array:
        """The residual's derivative by the line at which the first (`side` 0) or the second member is read."""
        return np.asarray(self.factors[side] * member.gradient[2] * member.stretch)

    def by_stretch(self, side: int, member: Corrected) -> Array:
        """The same by that member's stretch."""
        return np.asarray(self.factors[side] * member.raw + self.common * ((2 * side - 1) * member.kept.by_stretch))

    def by_across(self, side: int, member: Corrected) -> Array:
        """The same by the change of the field across that member's slice."""
        return np.asarray(self.common * ((2 * side - 1) * member.kept.by_across))

    def by_losses(self, first: Corrected, second: Corrected) -> Array:
        """(4, ...): the residual's derivatives by the `scales`."""
        by_losses = self.common * (second.kept.by_losses - first.kept.by_losses)
        return np.broadcast_to(by_losses, (PARAMETERS, *self.common.shape))


def with_gains_fitted(brightness: Brightness, members: Sequence[Corrected]) -> Brightness:
    """The model with the gains that bring volumes of the `members`, which have none yet, to their mean."""
    small = sample_shape(members[0].raw.shape)
    least_kept = reduce(np.minimum, (each.kept.share for each in members))
    shares = np.array([resize(each.seen, small) for each in members])
    sums = np.array([resize(each.values * each.seen * (least_kept / each.kept.share), small) for each in members])
    common = np.maximum(sums.sum(0) / np.maximum(shares.sum(0), TINY), LEAST_SIGNAL)
    seen_by_two = np.clip(shares.sum(0) - 1, 0, 1)
    gains = []
    for total, share in zip(sums, shares, strict=True):
        own = np.maximum(total / np.maximum(share, TINY), LEAST_SIGNAL)
        dimmer = np.minimum(own, 2 * common - own).clip(0, 1)
        gains.append(Gain.fitted(common / own, dimmer**2 * share * seen_by_two, SHADING_DEGREE * brightness.is_shaded))
    return replace(brightness, gains=gains)
