"""The head at rest, in whose frame a diffusion run's volumes are compared."""

from dataclasses import replace

import numpy as np

from psfprep.model.diffusion import Quadratics
from psfprep.model.scan import Scan
from psfprep.motion.eddy.tilting import Tilting
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.masks import object_mask
from psfprep.registration.probe import Probe
from psfprep.registration.tracker import LARGEST_STRETCH


class Head:
    """`field` (Hz) is on the grid of the `reference`. All that is kept is standard."""

    def __init__(self, reference: Scan, field: Array) -> None:
        self.b0 = reference.standard()
        self.field = replace(reference, data=field).standard().data
        self.mask = object_mask(self.b0.data)
        probe = Probe.around(self.mask, self.field, self.b0.affine)
        self.probe = probe.subset(np.abs(probe.stretch(self.b0, np.eye(4)) - 1) < LARGEST_STRETCH)
        self.quadratics = Quadratics(probe.centre, probe.radius)
        self.tilting = Tilting(self.field.shape, self.b0.affine, self.quadratics)
        self.voxel = geometry.typical_voxel(reference.affine)
        self.voxels = int(self.mask.sum())

    def points(self, every: int, first: int = 0) -> Probe:
        return self.probe.subset(np.arange(first, self.probe.field.size, every))
