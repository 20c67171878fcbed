"""A run's field from the anatomy, with the figures that judge it, from their arrays."""

from collections.abc import Iterator, Sequence
from operator import call
from typing import NamedTuple

import numpy as np

from psfprep.anatomy.identity import whose_head
from psfprep.anatomy.placing import anatomy_witness, place
from psfprep.anatomy.template import Placement, find_brain
from psfprep.anatomy.upright import upright
from psfprep.estimate.anatomy import Anatomy, from_anatomy
from psfprep.estimate.matching import Match
from psfprep.estimate.prior.head import USUAL_TESLA, HeadTerms, ShimTerms, Terms
from psfprep.estimate.prior.volumes import extended
from psfprep.files.template import load_template
from psfprep.model.distortion import LEAST_KEPT, Distortion
from psfprep.model.evidence import Head
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array, correlation
from psfprep.numerics.masks import object_mask
from psfprep.registration.correction import Correction
from psfprep.runtime.threads import Job, thread_map

MUCH_KEPT = 0.8
REVERSED = -0.3  # correlation with the typical field: real and simulated heads gave over 0.5
POINTS = 5000
TYPICAL_SCALES = (0, 0.7, -0.7)  # with which the identity is tried: strong distortion hides it
NO_HUMAN = (
    "the template of a human brain does not fit the anatomy, so only a shim's terms were fitted. The distortion near "
    "air is left."
)
NO_TESLA = f"no MagneticFieldStrength; the field was expected to be as at {USUAL_TESLA:g} T. State it for a better fit."
ONE_LEFT_OUT = "one of the two structural images could not be shown to be of its head, and was left out of the fit."
OPPOSITE_SIGN = (
    "its field has the opposite sign to a head's. The image was corrected as the anatomy shows, but "
    "PhaseEncodingDirection probably has the wrong polarity, and with it the field map. Check it."
)


class Structural(NamedTuple):
    """As `anatomy.preparing.prepared` leaves it."""

    image: Array
    affine: Array
    is_t1w: bool


def placed_anatomy(correction: Correction, structural: Structural) -> tuple[Anatomy, Placement | None]:
    """The anatomy as it lies in the corrected run, and where the template lies in the anatomy."""
    image, affine, is_t1w = structural
    turned = upright(load_template(), image, affine)
    brain, placement = find_brain(load_template(), image, turned.pose @ affine, is_t1w)
    witness = place(correction, anatomy_witness(image, affine, turned, brain))
    in_own_world = placement and placement._replace(matrix=np.linalg.solve(turned.pose, placement.matrix))
    return Anatomy(witness, brain), in_own_world


def _terms(anatomy: Anatomy, placement: Placement | None, tesla: float) -> Terms:
    if placement:
        return HeadTerms(load_template(), anatomy.witness.pose @ placement.matrix, tesla)
    return ShimTerms(anatomy.points, tesla)


def _likeness_to_typical(terms: HeadTerms, field: Array, inside: Array, affine: Array) -> float:
    """Apart from the shims, which differ."""
    step = int(inside.sum()) // POINTS + 1
    world = geometry.transform(affine, np.argwhere(inside)[::step].T)
    fields = np.array([field[inside][::step], terms.usual @ terms.at(world)]).T
    shims = terms.shim.with_constant(world).T
    return round(correlation(*(fields - shims @ np.linalg.lstsq(shims, fields, rcond=None)[0]).T), 2)


def _is_same_head(run: Scan, anatomy: Anatomy, terms: Terms) -> bool:
    """Before the fit, which would make any head alike."""
    for scale in TYPICAL_SCALES if terms.usual.any() else (0,):
        field = np.zeros_like(run.data)
        if scale:
            inside = anatomy.on_grid(anatomy.brain.astype(np.float32), run) > 0.5
            field = extended(terms, scale * terms.usual, np.eye(4), inside, run.affine)
        head = whose_head(Correction.by_resampling(run, field), anatomy.witness)
        if head is not Head.UNKNOWN:
            return head is Head.SAME
    return False


def _warnings(found: Match, typical: float | None, tesla: float | None) -> Iterator[str]:
    if typical is None:
        yield NO_HUMAN
    elif typical < REVERSED:
        yield OPPOSITE_SIGN
    if not tesla:
        yield NO_TESLA
    if LEAST_KEPT <= found.kept < MUCH_KEPT:
        yield (
            f"the images settle its field only in part, so it was shrunk to {found.kept:.0%}. Distortion is left. "
            "A wrong axis in PhaseEncodingDirection does that too: check it."
        )


def estimate_from_anatomy(run: Scan, images: Sequence[Structural], tesla: float | None, threads: int) -> Distortion:
    """On the run's grid. The field is zero unless an image shows the run's head. Messages speak of the run as "it"."""
    scan = run.standard()
    nothing = Correction(scan, np.zeros_like(scan.data), scan.data)

    def usable(structural: Structural) -> tuple[Anatomy, Terms] | None:
        anatomy, placement = placed_anatomy(nothing, structural)
        if not anatomy.points.size:
            return None

        def terms_if_same_head() -> Terms | None:
            terms = _terms(anatomy, placement, tesla or USUAL_TESLA)
            return terms if _is_same_head(scan, anatomy, terms) else None

        jobs: list[Job] = [terms_if_same_head, lambda: anatomy.depth]  # the depth is cached for the fit
        terms, _ = thread_map(call, jobs, threads)
        return (anatomy, terms) if terms else None

    distortion = Distortion(nothing.field, scan.affine, scan.data, object_mask(scan.data))
    if not (placed := [each for each in map(usable, images) if each]):
        return distortion.noting(share_kept=0.0).stored_like(run.affine)
    placed.sort(key=lambda each: isinstance(each[1], ShimTerms))
    terms = placed[0][1]
    field, inside, found = from_anatomy(scan, [anatomy for anatomy, _ in placed], terms, threads)
    typical = _likeness_to_typical(terms, field, inside, scan.affine) if isinstance(terms, HeadTerms) else None
    image = Correction.by_resampling(scan, field).corrected.clip(0)
    warnings = [*_warnings(found, typical, tesla), *[ONE_LEFT_OUT] * (len(placed) < len(images))]
    distortion = Distortion(field, scan.affine, image, inside, warnings=tuple(warnings))
    return distortion.stored_like(run.affine).noting(
        prior=terms.name,
        typical_field_correlation=typical,
        share_kept=round(found.kept, 2),
        shift_uncertainty=round(found.uncertainty, 2) if np.isfinite(found.uncertainty) else None,
    )
