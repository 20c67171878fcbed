"""The figures of one comparison: a corrected volume with an independent image, whatever its kind."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from psfprep.model.evidence import Against, Evidence, Witness
from psfprep.numerics.arrays import TINY, Array
from psfprep.quality.local import Slides
from psfprep.registration import curve
from psfprep.registration.correction import TOO_LITTLE, Correction
from psfprep.registration.misalignment import match, misalignment
from psfprep.registration.patches import NARROW, Patches
from psfprep.registration.search import Fit

# What resampling the regions cannot show: the fault that they all share, as a share of the scale and in voxels.
SYSTEMATIC, SYSTEMATIC_VOXELS = 0.05, 0.03
WIDEST = 10  # uncertainty, as of a field that is flat
TOLERATED_VOXELS, TOLERATED_RADII = 0.5, 0.03  # the second is about 2 mm for a human head


def scale_uncertainty(best: float, deviation: float, shift: float = np.inf) -> float:
    """Return a scale's standard deviation, with the fault that all regions share. `shift` is its spread in voxels."""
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
    slides: Callable[[], Slides] | None = None  # gives the local misalignment, if the witness is undistorted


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
            scale_uncertainty=scale_uncertainty(found.best, found.deviation, patches.shift_spread),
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


def compare_images(against: Against, correction: Correction, witness: Witness) -> Compared:
    """Return the best scale, and the misalignment before and after, of a corrected volume against a witness."""
    wide = correction.patches(witness)
    if wide is None:
        return Compared(Evidence(against=against, reason=TOO_LITTLE))
    is_undistorted = witness.readout is None
    patches = (correction.patches(witness, NARROW) if is_undistorted else None) or wide
    evidence, poses = _with_scale(Evidence(against=against), correction, patches)
    evidence = _with_misalignment(evidence, correction, wide, poses)

    @cache
    def slides() -> Slides:
        patches.set_scale(poses.best_scale)
        return Slides(patches, poses.best.pose)

    # Against a distorted scan, both images' errors would show as one.
    return Compared(replace(evidence, pose=(poses.after @ witness.pose).round(6)), slides if is_undistorted else None)


def gain_over(correction: Correction, witness: Witness, other: Witness) -> float | None:
    """By how many standard deviations the run fits one form of an image better than the `other`."""
    own, theirs = (correction.patches(each, NARROW) for each in (witness, other))
    if not (own and theirs):
        return None
    return _deviations(own, own.fit(1.0).score.detail - theirs.fit(1.0).score.detail)


def scale_alone(against: Against, correction: Correction, witness: Witness) -> Evidence | None:
    """The best scale against an image that can be no evidence, because the field was fitted to it."""
    patches = correction.patches(witness)
    return _with_scale(Evidence(against=against), correction, patches)[0] if patches else None
