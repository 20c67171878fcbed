"""What the diffusion model puts in the place of signal that a run has lost."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from psfprep.numerics.arrays import Array


class Predicted(NamedTuple):
    """Of one volume, distorted as the scanner would have recorded it."""

    slices: tuple[int, ...]  # those that are replaced
    values: Array | None  # theirs, side by side along the slices' axis
    whole: Array | None  # if the head moved during it: the volume of a head that stayed in the volume's pose


@dataclass(frozen=True)
class Predictions:
    axis: int  # of the slices
    volumes: Mapping[int, Callable[[], Predicted]]  # each is read only when it is needed

    def in_order(self, order: Sequence[int]) -> "Predictions":
        """Of the same volumes in another order."""
        return replace(self, volumes={new: self.volumes[old] for new, old in enumerate(order) if old in self.volumes})
