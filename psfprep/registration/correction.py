"""A corrected volume, as other images are registered to it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from psfprep.model.evidence import Witness
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.masks import object_mask
from psfprep.operators.resample import resampling_for
from psfprep.registration.patches import WIDE, Layout, Patches

LEAST_PATCHES = 4  # counted by their weights
TOO_LITTLE = "it and the run have too little in common"  # to lay that many patches


@dataclass(frozen=True)
class Correction:
    """One volume of a run with its field (Hz) and its corrected magnitude, all on one grid."""

    run: Scan
    field: Array
    corrected: Array
    brain: Array | None = None  # its mask, with the parts that have lost their signal

    @classmethod
    def by_resampling(cls, run: Scan, field: Array) -> "Correction":
        operator = resampling_for(run.readout, run.readout.shift(field))
        return cls(run, field, operator.apply(run.data[..., None])[..., 0])

    @cached_property
    def standard(self) -> "Correction":
        run = self.run.standard()
        orientation = geometry.orientation_to(self.run.affine, run.affine)
        # Centre-out signal goes both ways, and on average nowhere.
        field = geometry.reorient(self.field, orientation) * (not run.readout.centre_out)
        corrected = np.ascontiguousarray(geometry.reorient(self.corrected, orientation), np.float32)
        return Correction(
            run, field, corrected, None if self.brain is None else geometry.reorient(self.brain, orientation)
        )

    @cached_property
    def object(self) -> Array:
        """The mask of what the corrected volume shows."""
        return object_mask(self.corrected)

    def patches(self, witness: Witness, layout: Layout = WIDE, in_brain: bool = False) -> Patches | None:
        """Return the comparison with a witness, or None if they hardly overlap. It may be kept `in_brain`."""
        own = self.standard
        inside = own.object & own.brain if in_brain and own.brain is not None else own.object
        patches = Patches(own.run, own.field, inside, witness, layout)
        return patches if patches.counts.sum() >= LEAST_PATCHES else None
