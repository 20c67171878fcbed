"""The air in and round a typical head, and the field that it causes. Lengths are millimetres of the template.

The template has no skull, so the head is built round its brain. The shapes were adjusted to the fields of six real
heads at 3 T; the Siemens head of docs/benchmarks.md was not among them.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from psfprep.model.template import Template
from psfprep.numerics.arrays import Array
from psfprep.numerics.geometry import grid_points
from psfprep.numerics.grids import regrid

STEP = 4.0
SHAPE = (64, 72, 80)
AFFINE = np.array([[STEP, 0, 0, -126], [0, STEP, 0, -160], [0, 0, STEP, -200], [0, 0, 0, 1]])
AIR_PPM = 9.4  # the susceptibility of air above tissue's
SCALP, WALL = 14.0, 1.0  # from the brain to the skin, and at least to any air
EDGE_BLUR = 0.5  # steps: a staircase would ring


class Ellipsoid(NamedTuple):
    """With its mirror image."""

    centre: tuple[float, float, float]
    radii: tuple[float, float, float]
    share: float = 1.0  # by which it is filled

    def on_grid(self) -> Array:
        x, y, z = (AFFINE[axis, 3] + STEP * index for axis, index in enumerate(np.indices(SHAPE, sparse=True)))
        offsets = (
            (place - centre) / radius
            for place, centre, radius in zip((np.abs(x), y, z), self.centre, self.radii, strict=True)
        )
        depth = (1 - np.sqrt(sum(each**2 for each in offsets))) * min(self.radii)
        return np.asarray(self.share * np.clip(0.5 + depth / STEP, 0, 1), np.float32)


BODY = {
    "skull and nape": Ellipsoid((0, -20, -19), (81, 99, 93)),
    "face": Ellipsoid((0, 38, -34), (73, 38, 88)),
    "shoulders": Ellipsoid((0, -18, -218), (120, 105, 156)),
}
CAVITIES = {
    "frontal sinus": Ellipsoid((0, 72, -22), (20, 4, 10), 0.4),
    "ethmoid cells": Ellipsoid((0, 50, -37), (20, 32, 22), 0.3),
    "sphenoid sinus": Ellipsoid((0, 18, -47), (14, 16, 17), 0.9),
    "maxillary sinus": Ellipsoid((27, 45, -69), (17, 23, 21), 0.9),
    "pharynx": Ellipsoid((0, 2, -86), (14, 13, 36), 0.7),
    "ear canal and mastoid": Ellipsoid((60, -33, -47), (15, 10, 17), 0.5),
}


class Head(NamedTuple):
    """Volumes on the grid."""

    brain: Array
    distance: Array  # from the brain
    cavities: Array
    spectrum: Array  # of the susceptibility


@cache
def typical_head(template: Template) -> Head:
    brain = regrid(template.brain, template.affine, SHAPE, AFFINE, "linear")
    distance = scipy.ndimage.distance_transform_edt(brain < 0.5, STEP).astype(np.float32) - STEP / 2
    scalp = np.clip(0.5 + (SCALP - distance) / STEP, 0, 1)
    body = np.max([scalp, *(each.on_grid() for each in BODY.values())], 0)
    cavities = np.max([each.on_grid() for each in CAVITIES.values()], 0) * np.clip(0.5 + (distance - WALL) / STEP, 0, 1)
    return Head(brain, distance, cavities, scipy.fft.rfftn(-AIR_PPM * body * (1 - cavities)))


def grid_places() -> Array:
    return grid_points(SHAPE, AFFINE)


def typical_field(head: Head, b0: Array) -> Array:
    """ppm on the grid, for B0 along the unit vector `b0` (Marques and Bowtell 2005)."""
    waves = np.ix_(np.fft.fftfreq(SHAPE[0]), np.fft.fftfreq(SHAPE[1]), np.fft.rfftfreq(SHAPE[2]))
    squared = np.asarray(sum(each**2 for each in waves))
    squared[0, 0, 0] = np.inf
    along = sum(share * each for share, each in zip(b0, waves, strict=True))
    kernel = (1 / 3 - along**2 / squared) * np.exp(-2 * (np.pi * EDGE_BLUR) ** 2 * squared)
    return np.asarray(scipy.fft.irfftn(head.spectrum * kernel.astype(np.float32), SHAPE), np.float32)
