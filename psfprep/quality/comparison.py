"""The figures of one comparison: a corrected volume with an independent image, whatever its kind."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psfprep.model.evidence import Against, Evidence, Witness
from psfprep.numerics.arrays import TINY, Array
from psfprep.quality import limits
from psfprep.quality.left import Left, misalignment_across
from psfprep.quality.local import LocalFit, with_shim
from psfprep.registration import curve
from psfprep.registration.correction import TOO_LITTLE, Correction
from psfprep.registration.match import match
from psfprep.registration.patches import NARROW, Patches
from psfprep.registration.search import Fit

WIDEST = 10  # uncertainty of the scale, as for a field that is flat


def scale_uncertainty(best: float, deviation: float, shift: float = np.inf) -> float:
    """Return a scale's standard deviation, with the error that all regions share. `shift` is its spread in voxels."""
    of_shift = limits.SYSTEMATIC_VOXELS / max(shift, limits.SYSTEMATIC_VOXELS / WIDEST)
    return round(float(np.hypot(deviation, max(limits.SYSTEMATIC * max(abs(best), 1), of_shift))), 3)


class _Poses(NamedTuple):
    """(4, 4), at which the witness fits the run: as it was corrected, and at the best of the scales tried."""

    after: Array
    best: Fit
    best_scale: float


class Compared(NamedTuple):
    evidence: Evidence
    left: Left | None = None  # gives the map of the misalignment that is left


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
    return replace(evidence, gain=gain), _Poses(after.pose, best, top)


def _with_local_scale(evidence: Evidence, fit: LocalFit, is_anatomy: bool) -> Evidence:
    """Return the evidence with the scale from a fit that allows for a smooth misalignment beside it.

    A run differs from its anatomy by smooth warps that no field holds, which would otherwise pass for a scale. Against
    another image the first scale, for which the outline counts too, is kept if it is the surer one.
    """
    if evidence.scale_uncertainty is None:
        return evidence
    best, deviation = fit.whole.scale, fit.whole.scale_deviation
    uncertainty = max(round(deviation, 3), scale_uncertainty(best, 0, fit.patches.shift_spread))
    if not is_anatomy and uncertainty > evidence.scale_uncertainty:
        return evidence
    return replace(evidence, best_scale=round(best, 2) + 0.0, scale_uncertainty=uncertainty)


def _patches_for_scale(correction: Correction, witness: Witness, wide: Patches, inner: Patches) -> Patches:
    if witness.differs_at_surface:
        return inner
    return wide if witness.readout else correction.patches(witness, NARROW) or wide


def compare_images(against: Against, correction: Correction, witness: Witness) -> Compared:
    """Return the best scale of a corrected volume against a witness, and the misalignment before and after."""
    wide, own = correction.patches(witness), correction.standard
    if wide is None:
        return Compared(Evidence(against=against, reason=TOO_LITTLE))
    # The brain's outline differs between contrasts by its fluid and its lost signal, so only its inside is slid.
    inner = correction.patches(replace(witness, differs_at_surface=True), NARROW, in_brain=True) or wide
    for_scale = _patches_for_scale(correction, witness, wide, inner)
    evidence, poses = _with_scale(Evidence(against=against), correction, for_scale)
    for patches in (wide, inner):
        patches.set_scale(poses.best_scale)

    # No shift stands for the correction of a centre-out run.
    slid = inner.as_written(own.corrected) if own.run.readout.centre_out else inner
    slid, pose, displaced = with_shim(slid, poses.best.pose)
    fit = LocalFit(slid, pose, displaced)
    left = Left(fit, own.field, own.object if own.brain is None else own.brain)
    # A field map's image is known for the run's head by its shape. An anatomy is known by its mirror image.
    is_known_by_shape = not (witness.differs_at_surface or witness.readout)
    evidence = replace(
        left.noted_in(_with_local_scale(evidence, fit, witness.differs_at_surface)),
        misalignment_across=misalignment_across(slid, pose) if is_known_by_shape else None,
        radius=round(inner.moves.radius, 2),
        voxel=round(inner.voxel, 3),
        tolerance=round(max(limits.TOLERATED_VOXELS * inner.voxel, limits.TOLERATED_RADII * inner.moves.radius), 2),
        match=round(match(wide, poses.best.pose), 2),
        pose=(poses.after @ witness.pose).round(6),
    )
    return Compared(evidence, left)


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
