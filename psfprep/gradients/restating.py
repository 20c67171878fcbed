"""Bringing other images to a run's state. Fields are fitted and checked there, and the warp is undone last."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from psfprep.anatomy.placing import anatomy_witness, place
from psfprep.files.keys.image_type import straightness_of
from psfprep.files.nifti import open_image
from psfprep.files.source import Source
from psfprep.gradients.coil import Coil
from psfprep.model.distortion import Distortion
from psfprep.model.evidence import Witness
from psfprep.model.warp import Straightness, Warp
from psfprep.numerics import geometry
from psfprep.numerics.arrays import TINY, Array
from psfprep.numerics.sampling import sample
from psfprep.registration.correction import Correction


@dataclass(frozen=True)
class Gradients:
    """A coil, and the scan whose state counts."""

    coil: Coil
    source: Source

    @cached_property
    def state(self) -> Straightness:
        return straightness_of([self.source])

    @cached_property
    def warp(self) -> Warp | None:
        image = open_image(self.source.path)
        return self.coil.warp(image.shape, image.affine, self.state)

    def restated(self, distortion: Distortion, own: Straightness) -> Distortion:
        """A reference that is in the state `own`, as the scanner would have given it in the scan's."""
        shape, affine = distortion.field.shape, distortion.affine
        before, after = (self.coil.warp(shape, affine, state) for state in (own, self.state))
        if own.is_like(self.state):
            return distortion
        world = geometry.grid_points(shape, affine)
        world = after.true(world) if after else world
        index = geometry.transform(np.linalg.inv(affine), before.apparent(world) if before else world)

        def carried(volume: Array, interpolation: str = "linear") -> Array:
            return sample(volume.astype(np.float32), index, interpolation)

        return replace(
            distortion,
            field=carried(distortion.field, "cubic"),
            image=carried(distortion.image, "cubic").clip(0) * (carried(distortion.image) > 0),
            mask=carried(distortion.mask) > 0.5,
            maps=distortion.maps.transformed(carried),
            psf=None,
        )

    def bent(self, witness: Witness) -> Witness:
        """A straight image, as the scan's gradients would have warped it at its pose."""
        if not self.warp:
            return witness
        to_scanner = witness.pose @ witness.affine
        world = self.warp.true(geometry.grid_points(witness.image.shape, to_scanner))
        index = geometry.transform(np.linalg.inv(to_scanner), world)
        image = sample(witness.image, index, "cubic").clip(0) * (sample(witness.image, index) > 0)
        return replace(witness, image=image / np.maximum(self.warp.gain(world), TINY))

    def anatomy_for(self, correction: Correction, image: Array, affine: Array) -> Array:
        """A straight anatomy, bent for where the head lies in the corrected scan."""
        if not self.warp:
            return image
        return self.bent(place(correction, anatomy_witness(image, affine))).image


def straightened(coil: Coil, source: Source, volume: Array, affine: Array) -> Array | None:
    """A structural image without its warp, on its own grid; None if it has none."""
    if not (warp := coil.warp(volume.shape, affine, straightness_of([source]))):
        return None
    coil.check_fits(source, volume.shape, affine)
    index, gain = warp.on_grid(volume.shape, affine, np.linalg.inv(affine))
    is_kept = sample((volume != 0).astype(np.float32), index) > 0  # what was masked stays so
    return np.asarray(sample(volume, index, "cubic") * gain * is_kept).T
