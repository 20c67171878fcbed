"""Slices of a run side by side: those that hold the phase-encoding axis, where the shift is largest."""

from copy import copy
from typing import Any, NamedTuple

import numpy as np

from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.sampling import sample

HEIGHT = 280  # of the widest tile's longer side, in the page's units
MAIN_CUTS, OTHER_CUTS, SLAB_CUTS = 2, 2, 4
APART = 0.14  # of the object's extent, between two cuts
LEAST_THICKNESS = 0.3  # of the object's width: a thinner slab is shown from one side only
MARGIN = 0.07  # of the object's extent, round it
ENDS = (("left", "right"), ("posterior", "anterior"), ("inferior", "superior"))


class Tile(NamedTuple):
    axis: int  # that is cut
    number: int  # of the slice
    left: int
    width: int
    height: int


def _cuts(weight: Array, axis: int, count: int, through: Array) -> list[int]:
    """The slices `through` some voxels (3, any), and then those with the most `weight`, kept apart."""
    profile = weight.sum(tuple({0, 1, 2} - {axis}))
    reach = APART * np.count_nonzero(profile)
    wanted = np.clip(np.rint(through[axis]), 0, profile.size - 1).astype(int).tolist()
    found: list[int] = []
    while len(found) < count and (wanted or profile.any() or not found):
        found.append(wanted.pop(0) if wanted else int(np.argmax(profile)))
        profile = profile * (np.abs(np.arange(profile.size) - found[-1]) > reach)
    return sorted(set(found))


def _within(shares: Array) -> slice:
    """Of steadily rising or falling ones, those from 0 to 1."""
    found = np.flatnonzero((shares >= 0) & (shares < 1))
    return slice(found[0], found[-1] + 1) if found.size else slice(0)


class Mosaic:
    """Upright, in true proportion, and cropped to the object. A slice goes through each of `places` (3, any) in RAS."""

    def __init__(self, scan: Scan, mask: Array, shift: Array, places: Array) -> None:
        orientation = geometry.orientation_to(scan.affine, np.eye(4))
        ras = scan.reoriented(orientation)
        self.affine = ras.affine
        sizes = geometry.voxel_sizes(ras.affine)
        mask, shift = (geometry.reorient(array, orientation) for array in (mask, shift))
        inside = np.argwhere(mask)
        margin = MARGIN * np.max(np.ptp(inside, axis=0) * sizes) / sizes
        self.low = np.maximum(inside.min(0) - margin, 0) - 0.5
        self.high = np.minimum(inside.max(0) + margin, np.array(mask.shape) - 1) + 0.5
        extent = (self.high - self.low) * sizes
        thin, other = sorted((axis for axis in (2, 0, 1) if axis != ras.readout.axis), key=lambda axis: extent[axis])
        counts = {thin: SLAB_CUTS}
        if extent[thin] > LEAST_THICKNESS * extent[other]:
            counts = {max(thin, other): MAIN_CUTS, min(thin, other): OTHER_CUTS}
        weight = mask * ((shift - np.median(shift[mask])) ** 2 + 1e-6)
        through = geometry.transform(np.linalg.inv(ras.affine), places)
        self._encoding = ras.readout.axis
        self._per_voxel = float(orientation[scan.readout.axis, 1] * sizes[self._encoding] * HEIGHT / extent.max())
        self.tiles: list[Tile] = []
        self.width = 0
        self._pixels: dict[float, tuple[Array, Array]] = {}
        for turn, (axis, count) in enumerate(counts.items()):
            pixels = np.round(np.delete(extent, axis) * HEIGHT / extent.max())
            width, height = np.maximum(pixels, 2).astype(int).tolist()
            for index in _cuts(weight, axis, count, through[:, turn :: len(counts)]):
                self.tiles.append(Tile(axis, index, self.width, width, height))
                self.width += width

    def throughout(self, count: int) -> "Mosaic":
        """Evenly spaced slices through all of the object, parallel to the first."""
        first, other = self.tiles[0], copy(self)
        numbers = np.rint(np.linspace(self.low[first.axis], self.high[first.axis], count + 2)[1:-1]).astype(int)
        other.tiles = [first._replace(number=int(each), left=n * first.width) for n, each in enumerate(numbers)]
        other.width, other._pixels = count * first.width, {}
        return other

    def _index(self, zoom: float) -> tuple[Array, Array]:
        """Each pixel's place (3, rows, columns) in the run, stored as RAS; and whether it lies in a tile."""
        x, y = ((np.arange(round(n * zoom)) + 0.5) * n / round(n * zoom) for n in (self.width, HEIGHT))
        index, shown = np.zeros((3, y.size, x.size), np.float32), np.zeros((y.size, x.size), bool)
        for tile in self.tiles:
            across, up = (axis for axis in range(3) if axis != tile.axis)
            right, upward = (x - tile.left) / tile.width, 0.5 + (HEIGHT / 2 - y) / tile.height
            here = rows, columns = _within(upward), _within(right)
            shown[here] = True
            size = self.high - self.low
            index[tile.axis][here] = tile.number
            index[across][here] = self.low[across] + right[columns] * size[across]
            index[up][here] = self.low[up] + upward[rows, None] * size[up]
        return index, shown

    def __call__(self, volume: Array, affine: Array, zoom: float = 1.0) -> Array:
        """A volume on any grid as one picture, with `zoom` pixels to the page's unit. Zero beyond the run."""
        if zoom not in self._pixels:
            self._pixels[zoom] = self._index(zoom)
        index, shown = self._pixels[zoom]
        return np.asarray(sample(volume, geometry.transform(np.linalg.solve(affine, self.affine), index)) * shown)

    def step(self, x: int) -> tuple[float, float]:
        """How a shift of one voxel along the run's phase-encoding axis looks on the page, in the tile at `x`."""
        tile = next(tile for tile in self.tiles if x < tile.left + tile.width)
        is_across = self._encoding == min({0, 1, 2} - {tile.axis})
        return (self._per_voxel, 0) if is_across else (0, -self._per_voxel)

    def labels(self) -> list[dict[str, Any]]:
        """The side of the head at the top and at the left of each tile, and where its centre lies in the scanner."""
        labels = []
        for tile in self.tiles:
            across, up = (axis for axis in range(3) if axis != tile.axis)
            centre = np.append((self.low + self.high) / 2, 1)
            centre[tile.axis] = tile.number
            place = f"{'xyz'[tile.axis]} = {(self.affine @ centre)[tile.axis]:.3g} mm"
            middle = tile.left + tile.width // 2
            labels += [
                {"x": middle, "y": 13, "text": ENDS[up][1][0].upper()},
                {"x": tile.left + 8, "y": HEIGHT // 2, "text": ENDS[across][0][0].upper()},
                {"x": middle, "y": HEIGHT + 13, "text": place},
            ]
        return labels
