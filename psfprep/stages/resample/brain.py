"""A run's brain mask. It is made before the volumes are written, since the confounds are gathered within it."""

from pathlib import Path

import numpy as np

from psfprep.anatomy.epi_brain import epi_brain
from psfprep.anatomy.run_brain import with_outline
from psfprep.derivatives.aligned import AlignedRun
from psfprep.errors import message
from psfprep.files.nifti import open_image
from psfprep.files.notes import Registered
from psfprep.methods.shift import by_resampling
from psfprep.model.evidence import Head
from psfprep.model.recipe import Recipe
from psfprep.motion.view import view_of
from psfprep.numerics.arrays import Array
from psfprep.numerics.masks import is_noisy

NEGLIGIBLE = 0.01  # of the mask: about what an ordinary move takes from the end slice of a whole brain
MOST_NAMED = 5  # volumes in a warning


def _corrected(aligned: AlignedRun, recipe: Recipe) -> Array:
    """Return the magnitude (i, j, k) of the corrected reference volume."""
    run = aligned.first
    return by_resampling(recipe).operator().apply(run.example.data[..., None], [run.volumes.example])[..., 0]


def _clearest(aligned: AlignedRun, recipe: Recipe, corrected: Array) -> Array:
    """Return the `corrected` reference volume (i, j, k), or the reference's image if that shows the brain better."""
    run, distortion = aligned.first, aligned.distortion
    is_unclear = is_noisy(run.example.data) or recipe.readout.centre_out
    if not run.role.shows_anatomy or (distortion.has_image and is_unclear):
        return distortion.image
    return corrected


def _by_anatomy(own: Array, affine: Array, registered: Registered) -> Array:
    """Return the mask by an anatomy of the same head, a T1w before a T2w; or the run's `own` if there is none."""
    for placed in sorted(registered.anatomies, key=lambda placed: not placed.note.is_t1w):
        if placed.note.tissues and placed.identity and placed.identity.head is Head.SAME and placed.pose is not None:
            tissues = open_image(placed.note.tissues)
            return with_outline(own, affine, tissues.first_volume(), placed.pose @ tissues.affine)
    return own


def in_view(mask: Array, recipe: Recipe, path: Path) -> tuple[Array, list[str]]:
    """Return the part of a mask (i, j, k) that stayed in the field of view, and warnings for the run at `path`.

    That holds where the images are not realigned too, since the confounds and the other spaces always are.
    """
    if not (recipe.track and mask.any()):
        return mask, []
    stayed, missing = view_of(mask, recipe)
    remedy = "Check the motion in the report. To keep that part, cut the volumes that moved from the run."
    if not stayed.any():
        cause = "all of the brain left the field of view at some time, so its mask holds for the reference volume alone"
        return mask, [message(cause, remedy, path)]
    warnings = []
    if (lost := 1 - stayed.sum() / mask.sum()) > NEGLIGIBLE:
        cause = f"{lost:.0%} of the brain left the field of view as the head moved, and is left out of the brain mask"
        warnings.append(message(cause, remedy, path))
    shares = missing / stayed.sum()
    if volumes := np.flatnonzero(shares > NEGLIGIBLE).tolist():
        named = ", ".join(map(str, volumes[:MOST_NAMED])) + " and others" * (len(volumes) > MOST_NAMED)
        cause = (
            f"up to {shares.max():.0%} of the brain mask was briefly out of the field of view, and has no true signal "
            f"in volume{'s' * (len(volumes) > 1)} {named} (counted from 0)"
        )
        warnings.append(message(cause, "Censor those volumes in the analysis.", path))
    return stayed, warnings


def brain_of(aligned: AlignedRun, recipe: Recipe, registered: Registered) -> tuple[Array, list[str]]:
    """Return the brain mask (i, j, k) of a run that is corrected by this `recipe`, and warnings."""
    corrected, affine = _corrected(aligned, recipe), aligned.first.example.affine
    own = epi_brain(_clearest(aligned, recipe, corrected), affine)
    # A dropout still has noise. Where there is not even that, the scanner has recorded nothing for the anatomy to add.
    mask = _by_anatomy(own, affine, registered) & (own | (corrected != 0))
    return in_view(mask, recipe, aligned.first.series.source.path)
