"""An average brain, without skull or scalp."""

from dataclasses import dataclass

from psfprep.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Template:
    image: Array  # T1-weighted
    brain: Array  # from 0 to 1
    affine: Array  # to MNI coordinates
