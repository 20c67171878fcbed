"""A run's figures as plain data: pictures in base64, and edges as SVG paths over them."""

import base64
from io import BytesIO
from typing import Any

import numpy as np
from PIL import Image

from psfprep.model.distortion import Ridge
from psfprep.model.scan import Scan
from psfprep.model.track import Track
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.filters import blur
from psfprep.numerics.masks import object_mask
from psfprep.report import plots
from psfprep.report.mosaic import ENDS, HEIGHT, Mosaic

Figures = dict[str, Any]
VERSION = 2  # figures with none are from release 0.1
DIVERGING = np.array([[33, 78, 158], [120, 175, 220], [247, 247, 247], [240, 150, 110], [170, 25, 40]])
SHADES = 256  # to each side of zero
PIXELS_PER_VOXEL = 2.5
MM_PER_CM = 10
QUALITY = 85  # of JPEG
DARK = 0.2  # of white
MISALIGNMENT_RANGE, UNJUDGED = 0.025, 90  # of the object's length, and a grey
MAP_SLICES = 12  # in two rows: close enough that no error of a centimetre lies between two
SHADING_WIDTH = 0.08  # of the field of view
# White is at most this many times the object's median, so that bright fluid cannot darken the cortex.
WHITEST, WHITE_PERCENTILE = 2.2, 99.5


def direction_in_words(scan: Scan) -> str:
    """As in "anterior to posterior"."""
    direction = scan.readout.world_direction(scan.affine)
    axis = int(np.argmax(np.abs(direction)))
    return " to ".join(ENDS[axis][:: 1 if direction[axis] > 0 else -1])


def _picture(pixels: Array, kind: str = "jpeg") -> str:
    stream = BytesIO()
    Image.fromarray(np.clip(pixels, 0, 255).astype(np.uint8)).save(stream, kind, quality=QUALITY)
    return f"data:image/{kind};base64,{base64.b64encode(stream.getvalue()).decode()}"


def _white(image: Array, mask: Array, affine: Array) -> Array:
    """The intensity that is shown as white at each voxel. It follows the coil's shading part of the way."""
    width = SHADING_WIDTH * float(np.max(geometry.voxel_sizes(affine) * image.shape))
    median = float(np.median(image[mask])) or 1
    capped = np.minimum(image, 2 * median) * mask
    total, share = (blur(each.astype(np.float32), affine, width) for each in (capped, mask))
    shading = ((total + 0.01 * median) / (share + 0.01)) ** 0.7
    even = (image / shading)[mask]
    return shading * (min(WHITEST * np.median(even), np.percentile(even, WHITE_PERCENTILE)) or 1)


def _zoom(mosaic: Mosaic) -> float:
    return min(PIXELS_PER_VOXEL * float(np.max(mosaic.high - mosaic.low)) / HEIGHT, 1)


def before_and_after(mosaic: Mosaic, scan: Scan, corrected: Array, mask: Array) -> Figures:
    """All volumes are on the run's grid, and `mask` is its object."""
    white = _white(corrected, mask, scan.affine)
    before, after = (mosaic(255 * each / white, scan.affine, _zoom(mosaic)) for each in (scan.data, corrected))
    return {
        "version": VERSION,
        "direction": f"{direction_in_words(scan)} ({scan.readout.direction})",
        "width": mosaic.width,
        "height": HEIGHT,
        "labels": mosaic.labels(),
        "before": _picture(before),
        "after": _picture(after),
    }


def is_dark(image: Array, affine: Array) -> Array:
    """Where an image has lost most of the signal that the tissue round it has."""
    mask = object_mask(image)
    return np.asarray(image < DARK * _white(image, mask if mask.any() else ~mask, affine))


def _coloured(values: Array, limit: float) -> Array:
    """(..., 3) bytes."""
    shades, stops = np.linspace(-1, 1, 2 * SHADES + 1), np.linspace(-1, 1, len(DIVERGING))
    palette = np.stack([np.interp(shades, stops, channel) for channel in DIVERGING.T], -1).astype(np.uint8)
    return palette.take(np.rint(SHADES * (1 + np.clip(values / limit, -1, 1))).astype(np.intp), 0)


def misalignment_figure(mosaic: Mosaic, affine: Array, millimetres: Array, judged: Array, mask: Array) -> Figures:
    """On a scale that follows the object's size alone, so that runs can be compared by eye."""
    mosaic = mosaic.throughout(MAP_SLICES)
    limit = float(
        f"{MISALIGNMENT_RANGE * np.max((mosaic.high - mosaic.low) * geometry.voxel_sizes(mosaic.affine)):.1g}"
    )
    shown, known, inside = (
        mosaic(each.astype("f4"), affine, _zoom(mosaic)) for each in (millimetres * judged, judged, mask)
    )
    colours = np.where(known[..., None] > 0.5, _coloured(shown / np.maximum(known, 0.5), limit), UNJUDGED)
    picture = _picture(colours * inside[..., None])
    return {"picture": picture, "millimetres": limit, "width": mosaic.width, "labels": mosaic.labels()}


def field_figure(mosaic: Mosaic, scan: Scan, shift: Array, mask: Array) -> Figures:
    """One picture with two scales: the field in Hz, and the `shift` (voxels) that it causes in mm."""
    readout = scan.readout
    millimetres = shift * readout.polarity * geometry.voxel_sizes(scan.affine)[readout.axis]
    mm_per_hz = abs(readout.voxels_per_hz) * geometry.voxel_sizes(scan.affine)[readout.axis]
    limit = float(f"{max(np.percentile(np.abs(millimetres[mask]), 99), 0.01):.2g}")
    shown, inside = (mosaic(each, scan.affine, _zoom(mosaic)) for each in (millimetres, mask.astype(np.float32)))
    colours = _coloured(shown, limit)
    return {
        "picture": _picture(colours * inside[..., None]),
        "millimetres": limit,
        "hertz": round(limit / mm_per_hz) if readout.timed else None,
        "towards": direction_in_words(scan).split()[-1],
    }


def psf_figure(ridge: Ridge) -> Figures:
    lines = len(ridge.position)
    axis = plots.Axis(-0.5, lines - 0.5, plots.WIDTH, widen=False)
    moves = np.where(np.abs(np.diff(ridge.position, prepend=np.inf)) > lines / 2, "M", "L")
    points = enumerate(zip(moves, ridge.position, strict=True))
    path = "".join(f"{move}{axis(s)},{plots.WIDTH - axis(y):.1f}" for s, (move, y) in points)
    return {
        "title": "The PSF of a strongly distorted column. The fitted ridge should follow the brightest band",
        "height": plots.WIDTH,
        "picture": _picture(255 * np.sqrt(ridge.plane[::-1] / (ridge.plane.max() or 1)), "png"),
        "x": axis.ticks,
        "y": axis.ticks,
        "x_label": "true position s (voxels)",
        "y_label": "distorted position y (voxels)",
        "lines": [{"label": "fitted ridge", "colour": "#f59e0b", "path": path}],
    }


def motion_figures(track: Track, centre: Array, displacement: Array) -> list[Figures]:
    """`centre` is that of the rotations, and `displacement` (T - 1,) the confounds' framewise displacement."""
    parameters = track.parameters(centre).T
    steps = np.append(0, displacement)
    return [
        plots.over_volumes("Translation (mm)", dict(zip("xyz", parameters[:3], strict=True))),
        plots.over_volumes("Rotation (degrees)", dict(zip("xyz", np.degrees(parameters[3:]), strict=True))),
        plots.over_volumes("Framewise displacement (mm)", {"": steps}),
    ]


def change_figures(trends: Array, gradients: Array | None) -> list[Figures]:
    """`trends` (T, 4) are the change's mean in Hz and its gradient in Hz/mm; `gradients` (T, 3) a DWI's, in RAS."""
    slopes = MM_PER_CM * trends[:, 1:].T
    drawn = [
        plots.over_volumes("Change of the field: mean (Hz)", {"": trends[:, 0]}),
        plots.over_volumes("Change of the field: gradient (Hz/cm)", dict(zip("xyz", slopes, strict=True))),
    ]
    if gradients is None:
        return drawn
    along = dict(zip("xyz", zip(gradients.T, slopes, strict=True), strict=True))
    title = "Eddy field along each axis (Hz/cm). Each colour should lie near a line"
    return [*drawn, plots.scattered(title, "diffusion gradient along that axis (1 is the largest)", along)]
