"""From a corrected run's files to its figures."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import call
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from psfprep.anatomy.tissues import Tissue
from psfprep.dataset.runs import RunInput
from psfprep.derivatives.examples import reopen
from psfprep.derivatives.fieldmaps import read_fieldmap
from psfprep.derivatives.fsl_motion import fsl_motion
from psfprep.derivatives.motion import read_motion
from psfprep.derivatives.records import RunRecord, read_record
from psfprep.files.formats.operator import load_recipe
from psfprep.files.keys.gradients import read_gradients
from psfprep.files.nifti import Image, open_image
from psfprep.files.notes import WitnessNote
from psfprep.files.series import EpiSeries, SeriesReader
from psfprep.files.source import Source
from psfprep.files.volumes import Opened, indices_of
from psfprep.methods import recipe_types
from psfprep.model.content import Role
from psfprep.model.diffusion import vector_axes
from psfprep.model.distortion import Distortion
from psfprep.model.recipe import Recipe
from psfprep.model.scan import Scan
from psfprep.numerics.arrays import Array, steepness
from psfprep.numerics.geometry import grid_centre, transform, voxel_sizes
from psfprep.numerics.grids import regrid
from psfprep.numerics.masks import object_mask
from psfprep.quality.figures import imaged_object
from psfprep.quality.findings import fits_well
from psfprep.report import figures
from psfprep.report.edges import anatomy_edges, arrows, image_edges, outline
from psfprep.report.mosaic import Mosaic
from psfprep.runtime.threads import thread_map

NOTABLE = 2.0  # mm of misalignment, whose place the pictures then show
PEAKS_ACROSS, MOST_PLACES = 5, 4
DEPHASED = 0.4  # turns across a voxel
LEAST_BRAIN = 0.4  # of the run's object: a smaller outline has failed, and must not crop the pictures


class Written(NamedTuple):
    """What correcting a run has left."""

    images: list[Path]  # starts with the parts of its first echo
    operator: Path
    record: Path
    motion: Path  # the table, which a series has even if its motion was too small to be undone


class _Anatomy(NamedTuple):
    source: str
    tissues: Array
    affine: Array  # in the run's world


def _placed_anatomy(record: RunRecord, witnesses: Sequence[WitnessNote]) -> _Anatomy | None:
    tissues = {note.source: note.tissues for note in witnesses}
    for evidence in filter(fits_well, record.evidence):
        if (path := tissues.get(evidence.source)) and evidence.pose is not None:
            image = open_image(path)
            return _Anatomy(evidence.source, image.all_volumes(), evidence.pose @ image.affine)
    return None


def _brain(anatomy: _Anatomy | None, scan: Scan, imaged: Array) -> Array | None:
    """On the run's grid, if it is known and fits what the run has `imaged`."""
    if anatomy is None:
        return None
    brain = regrid(anatomy.tissues[..., Tissue.BRAIN], anatomy.affine, imaged.shape, scan.affine, "linear") > 0.5
    return brain if np.sum(brain & imaged) > LEAST_BRAIN * imaged.sum() else None


def _edges(mosaic: Mosaic, anatomy: _Anatomy | None, aligned: Distortion) -> figures.Figures:
    if anatomy:
        return {"edges": anatomy_edges(mosaic, anatomy.tissues, anatomy.affine), "edges_of": anatomy.source}
    return {"edges": image_edges(mosaic, aligned.image, aligned.affine) if aligned.has_image else {}, "edges_of": None}


def _misalignment(written: Written, record: RunRecord, mask: Array) -> Array:
    """The mm that are left in the `mask`, and NaN where they are not known."""
    path = written.record.with_name(written.record.name.replace("quality.json", "misalignment.nii.gz"))
    if record.local is None or not path.exists():
        return np.full(mask.shape, np.nan, np.float32)
    image = open_image(path)
    return np.where(mask & ~image.gaps(), image.first_volume(), np.nan)


def _worst_places(millimetres: Array, affine: Array) -> Array:
    """(3, any) in RAS: the map's highest peaks."""
    sizes = np.abs(np.nan_to_num(millimetres))
    peaks = np.argwhere(
        (sizes == ndimage.maximum_filter(sizes, max(sizes.shape) // PEAKS_ACROSS + 1)) & (sizes > NOTABLE)
    )
    return transform(affine, peaks[np.argsort(-sizes[tuple(peaks.T)])[:MOST_PLACES]].T)


def _left(mosaic: Mosaic, record: RunRecord, millimetres: Array, recipe: Recipe, mask: Array) -> figures.Figures:
    """The map of the misalignment that is left, and arrows for it before and after."""
    judged, millimetres = np.isfinite(millimetres), np.nan_to_num(millimetres)
    if record.local is None or not judged.any():
        return {"arrows": None}
    after = millimetres / voxel_sizes(recipe.affine)[recipe.readout.axis]
    before = after + recipe.shift - np.median(recipe.shift[judged])
    paths = {
        state: arrows(mosaic, each, judged, recipe.affine) for state, each in (("before", before), ("after", after))
    }
    left = figures.misalignment_figure(mosaic, recipe.affine, millimetres * recipe.readout.polarity, judged, mask)
    return {"arrows": paths | {"against": record.local.against.label}, "left": left}


def _lost(mosaic: Mosaic, scan: Scan, after: Array, distortion: Distortion, brain: Array | None) -> figures.Figures:
    """Brain that is dark once corrected. Without an anatomy, only where the field is steep enough to dephase it."""
    if brain is None:
        turns = steepness(distortion.field) * scan.readout.echo_time * (not scan.readout.spin_echo)
        brain = distortion.mask & (turns > DEPHASED)
    # A thin dark rim is rather a misalignment.
    dark = brain & figures.is_dark(after, scan.affine)
    thick = ndimage.binary_dilation(ndimage.binary_erosion(dark, border_value=1), iterations=2, mask=dark)
    return {"lost": outline(mosaic, thick, scan.affine)}


def _weighted(mosaic: Mosaic, opened: Opened, corrected: SeriesReader, recipe: Recipe, mask: Array) -> figures.Figures:
    """Of a DWI: the weighted volume with the strongest eddy currents, or else the first."""
    weighted = indices_of(opened.volumes.roles, Role.WEIGHTED)
    if not weighted or opened.role is Role.WEIGHTED:
        return {}
    index = weighted[0]
    if recipe.track and recipe.track.changes:
        gradients = recipe.track.field_trends(mask, recipe.affine)[list(weighted), 1:]
        index = weighted[int(np.argmax(np.linalg.norm(gradients, axis=1)))]
    before = replace(opened.example, data=np.abs(opened.volume_at(index)))
    drawn = figures.before_and_after(mosaic, before, np.abs(corrected.volume(index)), mask)
    return {"weighted": {"volume": index, "before": drawn["before"], "after": drawn["after"]}}


def _gradients(source: Source, image: Image) -> Array:
    """(T, 3) in RAS, the largest of length 1."""
    values, vectors = read_gradients(source, image.count)
    return np.asarray(np.sqrt(values / values.max())[:, None] * vectors @ vector_axes(image.affine).T)


def _plots(opened: Opened, record: RunRecord, recipe: Recipe, distortion: Distortion, motion: Path) -> figures.Figures:
    plots = [figures.psf_figure(distortion.ridge)] if distortion.ridge else []
    if recipe.track:
        measured = read_motion(motion, opened.reader.image)
        steps = fsl_motion(measured.poses, opened.example.data, recipe.affine).displacement
        plots += figures.motion_figures(measured, grid_centre(recipe.shape, recipe.affine), steps)
    if recipe.track and record.dynamic and recipe.readout.timed:
        trends = recipe.track.field_trends(distortion.mask, recipe.affine)
        gradients = _gradients(opened.series.source, opened.reader.image) if record.dynamic.kind == "eddy" else None
        plots += figures.change_figures(trends, gradients)
    return {"plots": plots}


def draw_run(
    run: RunInput,
    aligned: Path,
    written: Written,
    witnesses: Sequence[WitnessNote],
    combined: bool = False,
    threads: int = 1,
) -> figures.Figures:
    """Return the figures of a run's part of the report.

    For a combination, `written` has its images, and all else is its first run's.
    """
    echo = run.echoes[0]
    distortion = read_fieldmap(aligned, with_psf=False).distortion
    recipe = load_recipe(written.operator, recipe_types())
    opened = reopen(EpiSeries(echo.parts, recipe.readout), aligned)
    scan = opened.example
    corrected = SeriesReader(written.images[: 2 if echo.cartesian else 1], echo.cartesian)
    after = np.abs(corrected.volume(opened.volumes.example))
    record = read_record(written.record)
    if combined:  # the map of misalignment is the first run's alone
        record = replace(record, local=None)
    anatomy = _placed_anatomy(record, witnesses)
    imaged = imaged_object(after, distortion.mask | object_mask(after))
    brain = _brain(anatomy, scan, imaged)
    mask = imaged if brain is None else brain
    left = _misalignment(written, record, mask)
    mosaic = Mosaic(scan, mask, recipe.shift, _worst_places(left, scan.affine))
    parts: list[Callable[[], figures.Figures]] = [
        partial(figures.before_and_after, mosaic, scan, after, mask),
        partial(_edges, mosaic, anatomy, distortion),
        partial(_left, mosaic, record, left, recipe, mask),
    ]
    if not record.flags:  # a wrong correction leaves dark places of its own
        parts.append(partial(_lost, mosaic, scan, after, distortion, brain))
    if not combined:
        parts.append(partial(_weighted, mosaic, opened, corrected, recipe, mask))
        parts.append(lambda: {"field": figures.field_figure(mosaic, scan, recipe.shift, mask)})
        parts.append(partial(_plots, opened, record, recipe, distortion, written.motion))
    return {name: figure for part in thread_map(call, parts, threads) for name, figure in part.items()}
