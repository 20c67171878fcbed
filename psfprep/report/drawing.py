"""From a corrected run's files to its figures."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from psfprep.dataset.runs import RunInput
from psfprep.derivatives.examples import reopen
from psfprep.derivatives.fieldmaps import read_fieldmap
from psfprep.derivatives.records import RunRecord, read_record
from psfprep.derivatives.witnesses import WitnessNote
from psfprep.files.atomic import transaction
from psfprep.files.formats.operator import load_recipe
from psfprep.files.keys.gradients import read_gradients
from psfprep.files.nifti import Image, open_image
from psfprep.files.series import EpiSeries, SeriesReader
from psfprep.files.source import Source
from psfprep.methods import recipe_types
from psfprep.model.diffusion import vector_axes
from psfprep.model.distortion import Distortion
from psfprep.model.evidence import Finding
from psfprep.model.recipe import Recipe
from psfprep.model.scan import Scan
from psfprep.numerics.arrays import Array
from psfprep.numerics.geometry import grid_centre
from psfprep.numerics.grids import regrid
from psfprep.numerics.masks import object_mask
from psfprep.quality.figures import imaged_object
from psfprep.quality.findings import fits_well
from psfprep.quality.tissues import Tissue
from psfprep.quality.verdict import surest
from psfprep.report import figures
from psfprep.report.edges import anatomy_edges, arrows, image_edges
from psfprep.report.mosaic import Mosaic

LEAST_BRAIN = 0.4  # of the run's object: a smaller outline has failed, and must not crop the pictures


class Written(NamedTuple):
    """What correcting a run has left."""

    images: list[Path]  # starts with the parts of its first echo
    operator: Path
    record: Path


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


def _brain(anatomy: _Anatomy | None, scan: Scan, imaged: Array) -> Array:
    """On the run's grid; or all that the run has `imaged`, if that is not known."""
    if anatomy is None:
        return imaged
    brain = regrid(anatomy.tissues[..., Tissue.BRAIN], anatomy.affine, imaged.shape, scan.affine, "linear") > 0.5
    return brain if np.sum(brain & imaged) > LEAST_BRAIN * imaged.sum() else imaged


def _edges(mosaic: Mosaic, anatomy: _Anatomy | None, aligned: Distortion) -> figures.Figures:
    if anatomy:
        return {"edges": anatomy_edges(mosaic, anatomy.tissues, anatomy.affine), "edges_of": anatomy.source}
    return {"edges": image_edges(mosaic, aligned.image, aligned.affine) if aligned.has_image else {}, "edges_of": None}


def _arrows(mosaic: Mosaic, record: RunRecord, recipe: Recipe, mask: Array) -> figures.Figures:
    """What the surest comparison's best scale says is left to do, before and after."""
    evidence = surest([each for each in record.evidence if each.finding is not Finding.CANNOT_TELL])
    if evidence is None or evidence.best_scale is None:
        return {"arrows": None}
    shift = recipe.shift - np.median(recipe.shift[mask])
    left = {"before": evidence.best_scale, "after": evidence.best_scale - 1}
    paths = {state: arrows(mosaic, share * shift, mask, recipe.affine) for state, share in left.items()}
    return {"arrows": paths | {"against": str(evidence.against)}}


def _gradients(source: Source, image: Image) -> Array:
    """(T, 3) in RAS, the largest of length 1."""
    values, vectors = read_gradients(source, image.count)
    return np.asarray(np.sqrt(values / values.max())[:, None] * vectors @ vector_axes(image.affine).T)


def draw_run(
    run: RunInput, aligned: Path, written: Written, witnesses: Sequence[WitnessNote], path: Path, combined: bool = False
) -> None:
    """For a combination, `written` has its images, and all else is its first run's."""
    echo = run.echoes[0]
    distortion = read_fieldmap(aligned, with_psf=False).distortion
    recipe = load_recipe(written.operator, recipe_types())
    opened = reopen(EpiSeries(echo.parts, recipe.readout), aligned)
    scan = opened.example
    corrected = SeriesReader(written.images[: 2 if echo.cartesian else 1], echo.cartesian)
    after = np.abs(corrected.volume(opened.volumes.example))
    record = read_record(written.record)
    anatomy = _placed_anatomy(record, witnesses)
    mask = _brain(anatomy, scan, imaged_object(after, distortion.mask | object_mask(after)))
    mosaic = Mosaic(scan, mask, recipe.shift)
    drawn = figures.before_and_after(mosaic, scan, after, mask)
    drawn |= _edges(mosaic, anatomy, distortion) | _arrows(mosaic, record, recipe, mask)
    if not combined:
        drawn["field"] = figures.field_figure(mosaic, scan, recipe.shift, mask)
        drawn["plots"] = [figures.psf_figure(distortion.ridge)] if distortion.ridge else []
        if recipe.track:
            drawn["plots"] += figures.motion_figures(recipe.track, grid_centre(recipe.shape, recipe.affine))
        if recipe.track and record.dynamic and recipe.readout.timed:
            trends = recipe.track.field_trends(distortion.mask, recipe.affine)
            gradients = _gradients(echo.source, opened.reader.image) if record.dynamic.kind == "eddy" else None
            drawn["plots"] += figures.change_figures(trends, gradients)
    with transaction(path) as files:
        files.json(path, drawn)
