"""Another grid than a run's own, on which it is written."""

from dataclasses import dataclass

import numpy as np

from psfprep.numerics.arrays import Array, Shape


@dataclass(frozen=True)
class Space:
    shape: Shape
    affine: Array
    pose: Array  # (4, 4): from this grid's world to that of the run's head at rest

    def to_indices_of(self, affine: Array) -> Array:
        """(4, 4), from this grid's indices to the run's."""
        return np.linalg.solve(affine, self.pose @ self.affine)
