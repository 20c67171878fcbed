"""The figures of one comparison: a run with a witness's image, or its field with another reference's."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from psfprep.anatomy.identity import identity
from psfprep.model.evidence import Against, Evidence, Head, Witness
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import TINY, Array
from psfprep.quality.local import Slides
from psfprep.registration import curve
from psfprep.registration.correction import Correction
from psfprep.registration.misalignment import match, misalignment
from psfprep.registration.patches import NARROW, WIDE, Patches
from psfprep.registration.search import Fit

LEAST_VOXELS = 200
# What resampling the regions cannot show: the fault that they all share, as a share of the scale and in voxels.
SYSTEMATIC, SYSTEMATIC_VOXELS = 0.05, 0.03
WIDEST = 10  # uncertainty, as of a field that is flat
TOLERATED_VOXELS, TOLERATED_RADII = 0.5, 0.03  # the second is about 2 mm for a human head
TOO_LITTLE = "it and the run have too little in common"


def _uncertainty(best: float, deviation: float, shift: float = np.inf) -> float:
    """`shift` is the spread of the applied one, in voxels."""
    shared = max(SYSTEMATIC * max(abs(best), 1), SYSTEMATIC_VOXELS / max(shift, SYSTEMATIC_VOXELS / WIDEST))
    return round(float(np.hypot(deviation, shared)), 3)


class _Poses(NamedTuple):
    """(4, 4), at which the witness fits the run: uncorrected, corrected, and at the best of the scales tried."""

    before: Array
    after: Array
    best: Fit
    best_scale: float


class Compared(NamedTuple):
    evidence: Evidence
    locate: Callable[[Scan], Array] | None = None  # gives the map of the misalignment on a grid


def _deviations(patches: Patches, gains: Array) -> float:
    """Of the sum of each patch's `gains`."""
    gains = curve.by_region(patches.regions, gains)
    return round(float(gains.sum() / (np.sqrt(gains.size) * gains.std() + TINY)), 1)


def _with_scale(evidence: Evidence, correction: Correction, patches: Patches) -> tuple[Evidence, _Poses]:
    before = after = best = patches.fit(1.0)
    top = 1.0
    if not correction.run.readout.centre_out:
        found = curve.scale_curve(patches, after)
        before, after, best, top = found.fits[0], found.fits[1], found.fits[found.top], found.top
        evidence = replace(
            evidence,
            best_scale=round(found.best, 2) + 0.0,
            scale_uncertainty=_uncertainty(found.best, found.deviation, patches.shift_spread),
            agreement_by_scale={f"{key:g}": round(patches.agreement(fit), 4) for key, fit in found.fits.items()},
        )
    written = patches.as_written(correction.standard.corrected)
    gain = _deviations(patches, written.scores(after.pose) - before.score.detail)
    return replace(evidence, gain=gain), _Poses(before.pose, after.pose, best, top)


def _with_misalignment(evidence: Evidence, correction: Correction, patches: Patches, poses: _Poses) -> Evidence:
    before, after, best = poses.before, poses.after, poses.best.pose
    patches.set_scale(1.0 if evidence.best_scale is None else evidence.best_scale)
    matched = match(patches, best)
    patches.hold_contrast(best)
    across = misalignment(patches, best, patches.across)
    patches.set_scale(0.0)
    return replace(
        evidence,
        misalignment_before=misalignment(patches, before),
        misalignment_after=misalignment(patches.as_written(correction.standard.corrected), after),
        misalignment_across=across,
        tolerance=round(max(TOLERATED_VOXELS * patches.voxel, TOLERATED_RADII * patches.moves.radius), 2),
        match=round(matched, 2),
    )


def _with_identity(evidence: Evidence, correction: Correction, patches: Patches, best: Fit) -> Evidence:
    witness = patches.witness
    mirrored = None
    if witness.reflection is not None:
        mirrored = correction.patches(replace(witness, pose=best.pose @ witness.pose @ witness.reflection), NARROW)
    found = identity(patches, best, mirrored)
    likeness, of_mirror = round(found.likeness, 2), round(found.mirror_likeness, 2)
    return replace(evidence, head=found.head, likeness=likeness, mirror_likeness=of_mirror)


def compare_images(correction: Correction, witness: Witness) -> Compared:
    wide = correction.patches(witness)
    if wide is None:
        return Compared(Evidence(against=witness.against, reason=TOO_LITTLE))
    patches = (correction.patches(witness, NARROW) if witness.against.is_undistorted else None) or wide
    evidence, poses = _with_scale(Evidence(against=witness.against), correction, patches)
    evidence = replace(
        _with_misalignment(evidence, correction, wide, poses), pose=(poses.after @ witness.pose).round(6)
    )

    @cache
    def slides() -> Slides:
        patches.set_scale(poses.best_scale)
        return Slides(patches, poses.best.pose)

    if witness.against is Against.ANATOMY:
        patches.set_scale(poses.best_scale)
        evidence = _with_identity(evidence, correction, patches, poses.best)
    if evidence.head is Head.SAME and evidence.best_scale is not None:
        best, deviation = slides().best_scale()
        uncertainty = max(round(deviation, 3), _uncertainty(best, 0, patches.shift_spread))
        evidence = replace(evidence, best_scale=round(best, 2) + 0.0, scale_uncertainty=uncertainty)
    # Against a distorted scan, both images' errors would show as one.
    return Compared(evidence, (lambda grid: slides().misalignment(grid)) if witness.against.is_undistorted else None)


def identified(correction: Correction, witness: Witness) -> Evidence:
    """Only the pose and the identity of an anatomy, with the field as it is."""
    evidence = Evidence(against=witness.against, head=Head.UNKNOWN)
    if (patches := correction.patches(witness, NARROW)) is None:
        return evidence
    fit = patches.fit(1.0)
    evidence = replace(evidence, pose=(fit.pose @ witness.pose).round(6))
    return _with_identity(evidence, correction, patches, fit)


def gain_over(correction: Correction, witness: Witness, other: Witness) -> float | None:
    """By how many standard deviations the run fits one form of an image better than the `other`."""
    own, theirs = (correction.patches(each, NARROW) for each in (witness, other))
    if not (own and theirs):
        return None
    return _deviations(own, own.fit(1.0).score.detail - theirs.fit(1.0).score.detail)


def scale_alone(correction: Correction, witness: Witness) -> Evidence | None:
    """The best scale against an image that can be no evidence, because the field was fitted to it."""
    patches = correction.patches(witness)
    return _with_scale(Evidence(against=witness.against), correction, patches)[0] if patches else None


def compare_fields(correction: Correction, other: Array, measured: Array) -> Evidence:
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
        scale_uncertainty=_uncertainty(best, curve.deviation(shared / (squares + TINY))),
        misalignment_before=round(float(other.std()), 2),
        misalignment_after=round(float(np.std(other - own)), 2),
    )
