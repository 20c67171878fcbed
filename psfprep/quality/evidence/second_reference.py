"""A field map or PSF scan that the correction did not use, as evidence: by its image, and by its field."""

from functools import partial

import numpy as np

from psfprep.model.evidence import Against, Evidence, Witness
from psfprep.numerics import geometry
from psfprep.numerics.arrays import TINY, Array
from psfprep.quality.comparison import Compared, compare_images, scale_uncertainty
from psfprep.quality.evidence.case import Case, Comparison, SecondReference, concluded, not_compared
from psfprep.registration import curve
from psfprep.registration.alignment import onto_grid, register
from psfprep.registration.correction import TOO_LITTLE, Correction
from psfprep.registration.patches import WIDE

LEAST_VOXELS = 200  # in which both fields were measured


def comparisons(case: Case) -> list[Comparison]:
    return [partial(_compare, case, second) for second in case.seconds]


def _compare(case: Case, second: SecondReference) -> list[Compared]:
    source, run = second.source, case.correction.run
    if second.distortion is None:
        return [not_compared(Against.SECOND_IMAGE, source, f"it cannot be used ({second.problem})")]
    if case.gradients and second.straightness.problem:
        return [not_compared(Against.SECOND_IMAGE, source, "its ImageType does not say how straight it is")]
    distortion = (
        case.gradients.restated(second.distortion, second.straightness) if case.gradients else second.distortion
    )

    pose, found = np.eye(4), []
    if distortion.has_image:
        pose = register(distortion, run).align()[0]
        witness = Witness(distortion.image, distortion.affine, pose)
        compared = compare_images(Against.SECOND_IMAGE, case.correction, witness)
        found.append(concluded(compared, source, second.is_independent))

    # Only a shift that was measured on the run itself does not rest on the run's stated readout.
    is_of_run = case.is_in_reference and (case.reference.member_poses or not case.origin.is_measured)
    if not (is_of_run and run.readout.timed):
        reason = "two fields in Hz may agree while the run's readout time or polarity is wrong"
        return [*found, not_compared(Against.SECOND_FIELD, source, reason)]
    aligned = onto_grid(distortion, pose, run.data.shape, run.affine)
    evidence = _compare_fields(case.correction, aligned.field, aligned.mask & case.measured)
    return [*found, concluded(Compared(evidence), source, second.is_independent)]


def _compare_fields(correction: Correction, other: Array, measured: Array) -> Evidence:
    """`other` (Hz) and `measured`, where both fields were, are on the run's grid. Their means may differ."""
    if measured.sum() < LEAST_VOXELS:
        return Evidence(against=Against.SECOND_FIELD, reason=TOO_LITTLE)
    run = correction.run
    millimetres = run.readout.voxels_per_hz * geometry.voxel_sizes(run.affine)[run.readout.axis]
    own, other = ((field[measured] - field[measured].mean()) * millimetres for field in (correction.field, other))
    _, region = np.unique(np.argwhere(measured) // (WIDE.width * WIDE.region), axis=0, return_inverse=True)
    sums = np.array([np.bincount(region.ravel(), own * each) for each in (other, own)])
    shared, squares = curve.resampled(sums)
    best = float(sums[0].sum() / (sums[1].sum() + TINY))
    return Evidence(
        against=Against.SECOND_FIELD,
        best_scale=round(best, 2),
        scale_uncertainty=scale_uncertainty(best, curve.deviation(shared / (squares + TINY))),
        misalignment_before=round(float(other.std()), 2),
        misalignment_after=round(float(np.std(other - own)), 2),
    )
