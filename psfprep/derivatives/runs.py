"""The files that repeat a run's correction: its operators, its shift map and its displacement field."""

from dataclasses import replace

import numpy as np

from psfprep.derivatives.names import Names
from psfprep.derivatives.sidecars import Lineage
from psfprep.files.atomic import Transaction
from psfprep.files.formats.itk import write_displacements
from psfprep.files.formats.operator import save_recipe
from psfprep.files.nifti import Image
from psfprep.files.source import Source, sidecar_of
from psfprep.files.writer import float_header
from psfprep.methods.shift import by_resampling
from psfprep.model.recipe import Recipe
from psfprep.numerics.arrays import Array

DISPLACEMENTS = (
    "ITK displacement field in LPS: from each corrected position to where it is read in the run. It scales no "
    "intensity."
)


def write_operators(files: Transaction, names: Names, source: Source, recipe: Recipe) -> None:
    save_recipe(files, names.operator(source), replace(recipe, track=None))
    if recipe.track:
        save_recipe(files, names.series_operator(source), recipe)


def _moves(recipe: Recipe) -> Array:
    """(3, k, j, i) in RAS millimetres: from each voxel of the head at rest to where it is read."""
    to_world = recipe.affine[:3, :3].astype(np.float32)
    if not recipe.warp:
        return np.multiply.outer(to_world[:, recipe.readout.axis], recipe.shift.T)
    sources = by_resampling(recipe).at_rest().sources(0)[0]
    return np.tensordot(to_world, sources - np.indices(recipe.shape[::-1], np.float32)[::-1], 1)


def write_transforms(
    files: Transaction, names: Names, lineage: Lineage, source: Source, image: Image, recipe: Recipe
) -> None:
    """An echo's shift map and displacement field."""
    readout = recipe.readout
    about = f"Where the signal of each true position appeared, in voxels along +{readout.direction[0]}"
    about += "; the positions are those that the gradients have warped" * bool(recipe.warp)
    if readout.centre_out:
        about += "; centre-out signal went both ways"
    else:
        path = names.displacements(source)
        write_displacements(files, path, _moves(recipe), float_header(image.header, recipe.shape))
        files.json(sidecar_of(path), lineage.sidecar(DISPLACEMENTS, Units="mm"))
    lineage.write_map(files, names.shift_map(source), recipe.shift, image.header, about, Units="voxels")
