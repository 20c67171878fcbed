"""The prior for the field of the head in an image."""

from psfprep.anatomy.template import place_template
from psfprep.estimate.prior.head import USUAL_TESLA, HeadTerms
from psfprep.files.template import load_template
from psfprep.numerics.arrays import Array


def head_prior(tesla: float | None, image: Array, affine: Array, intact: Array | None = None) -> HeadTerms | None:
    """None unless the template of a human brain fits the undistorted `image`, where that is `intact`."""
    placement = place_template(load_template(), image, affine, intact)
    return HeadTerms(load_template(), placement.matrix, tesla or USUAL_TESLA) if placement else None
