"""The edges of an undistorted image, and arrows for the misalignment, as SVG paths over a mosaic."""

import numpy as np
from contourpy import contour_generator
from scipy import ndimage

from psfprep.anatomy.tissues import Tissue
from psfprep.numerics.arrays import Array, bright_level
from psfprep.report.mosaic import HEIGHT, Mosaic

ZOOM = 0.5  # pixels to a unit of the page
SMOOTHING, LOCAL_WIDTH = 0.6, 9  # pixels
SHORTEST = 20  # points of a contour
EVERY = 2  # of a contour's points is kept
ARROW_SPACING, SHORTEST_ARROW, HEAD = 22, 3.5, 2.2  # units of the page
MAGNIFIED = 2
OUTLINE, INNER_EDGE = 0.55, 1.3  # of the local mean, in an image that is no T1w or T2w
OBJECT, DIM = 0.4, 0.3  # of its bright level


def _path(picture: Array, level: float) -> str:
    lines = contour_generator(z=picture, line_type="Separate").lines(level)
    pieces = []
    for line in (np.asarray(line) for line in lines if len(line) > SHORTEST):
        points = np.round((np.vstack([line[::EVERY], line[-1:]]) + 0.5) / ZOOM, 1)
        steps = " ".join(f"{x:g},{y:g}" for x, y in np.diff(points, axis=0).round(1))
        pieces.append(f"M{points[0, 0]:g},{points[0, 1]:g}l{steps}")
    return "".join(pieces)


def anatomy_edges(mosaic: Mosaic, tissues: Array, affine: Array) -> dict[str, str]:
    """From `tissue_maps` on the grid of `affine`, which lies in the run's world."""
    pictures = {each: ndimage.gaussian_filter(mosaic(tissues[..., each], affine, ZOOM), SMOOTHING) for each in Tissue}
    return {each.name.lower(): _path(picture, 0.5) for each, picture in pictures.items()}


def image_edges(mosaic: Mosaic, image: Array, affine: Array) -> dict[str, str]:
    """The object's outline and its strongest inner edges."""
    smooth = ndimage.gaussian_filter(mosaic(image, affine, ZOOM), SMOOTHING)
    level = bright_level(smooth)
    inside = (smooth > OBJECT * level).astype(np.float32)
    total, share = (ndimage.gaussian_filter(each, LOCAL_WIDTH) for each in (smooth * inside, inside))
    relative = smooth / np.maximum(total / np.maximum(share, 1e-3), DIM * level or 1)
    return {"brain": _path(relative, OUTLINE), "ventricles": _path(relative, INNER_EDGE)}


def outline(mosaic: Mosaic, mask: Array, affine: Array) -> str:
    return _path(ndimage.gaussian_filter(mosaic(mask.astype(np.float32), affine, ZOOM), 2 * SMOOTHING), 0.6)


def arrows(mosaic: Mosaic, shift: Array, mask: Array, affine: Array) -> str:
    """From where the signal lies to where it belongs, magnified, for a `shift` in voxels on the run's grid."""
    picture = mosaic(shift * mask, affine, 1 / ARROW_SPACING)
    pieces = []
    for place in np.argwhere(picture):
        row, column = ((place + 0.5) * (HEIGHT, mosaic.width) / picture.shape).astype(int)
        tail = np.multiply(mosaic.step(column), picture[tuple(place)] * MAGNIFIED)
        if (length := float(np.hypot(*tail))) > SHORTEST_ARROW:
            x, y = tail * HEAD / length
            barbs = f"m{x + y:.1f},{y - x:.1f}L{column},{row}l{x - y:.1f},{y + x:.1f}"
            pieces.append(f"M{column + tail[0]:.0f},{row + tail[1]:.0f}L{column},{row}{barbs}")
    return "".join(pieces)
