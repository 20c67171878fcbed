"""A run's brain mask. It is made before the volumes are written, since the confounds are gathered within it."""

from psfprep.anatomy.brain import epi_brain
from psfprep.derivatives.aligned import AlignedRun
from psfprep.files.notes import Registered
from psfprep.methods.shift import by_resampling
from psfprep.model.recipe import Recipe
from psfprep.numerics.arrays import Array
from psfprep.numerics.masks import is_noisy


def _undistorted(aligned: AlignedRun, recipe: Recipe) -> Array:
    """Return the corrected reference volume (i, j, k), or the reference's image if that shows the brain better."""
    run, distortion = aligned.first, aligned.distortion
    is_unclear = is_noisy(run.example.data) or recipe.readout.centre_out
    if not run.role.shows_anatomy or (distortion.has_image and is_unclear):
        return distortion.image
    return by_resampling(recipe).operator().apply(run.example.data[..., None], [run.volumes.example])[..., 0]


def brain_of(aligned: AlignedRun, recipe: Recipe, registered: Registered) -> tuple[Array, list[str]]:
    """Return the brain mask (i, j, k) of a run that is corrected by this `recipe`, and warnings."""
    return epi_brain(_undistorted(aligned, recipe), aligned.first.example.affine), []
