"""From a field on a run's grid to one that is adjusted to the run."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from psfprep.anatomy.identity import whose_head
from psfprep.derivatives.fieldmaps import Fieldmap
from psfprep.estimate.anatomy import targets_of
from psfprep.estimate.matching import Target
from psfprep.estimate.prior.head import USUAL_TESLA
from psfprep.estimate.prior.volumes import summed
from psfprep.estimate.refinement import Adjustment, adjustment, inner_target
from psfprep.files.headers import adjustments
from psfprep.files.keys.readouts import read_tesla
from psfprep.files.nifti import open_image
from psfprep.files.notes import WitnessNote
from psfprep.files.source import Source
from psfprep.gradients.restating import Gradients
from psfprep.model.assessment import Refinement
from psfprep.model.distortion import Distortion
from psfprep.model.evidence import Against, Head, Witness
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.references.anatomy_arrays import Structural, placed_anatomy
from psfprep.references.head_prior import head_prior
from psfprep.registration.correction import Correction


def _targets(
    correction: Correction,
    reference: Fieldmap,
    pose: Array,
    witnesses: Sequence[WitnessNote],
    gradients: Gradients | None,
) -> Iterator[tuple[Against, str, list[Target]]]:
    """The reference's own image first, which leaves the anatomy free to judge the result."""
    distortion = reference.distortion
    if distortion.has_image:
        witness = Witness(distortion.image, distortion.affine, pose)
        target = inner_target(correction.run, correction.corrected, witness)
        yield Against.REFERENCE_IMAGE, reference.origin.inputs[0].uri, [target]
    for note in witnesses:
        if note.against is Against.ANATOMY and note.path:
            image = open_image(note.path)
            volume = image.first_volume()
            volume = gradients.anatomy_for(correction, volume, image.affine) if gradients else volume
            structural = Structural(volume, image.affine, note.is_t1w)
            anatomy, placement = placed_anatomy(correction, structural)
            if anatomy.points.size and whose_head(correction, anatomy.witness) is Head.SAME:
                yield (
                    Against.ANATOMY,
                    note.source,
                    targets_of(correction.run, [anatomy], with_outline=bool(placement))[0],
                )


def _uniform_change(correction: Correction, adjusted: Adjustment, pose: Array, tesla: float) -> float:
    """Hz, for a head that moved by `pose` while the scanner kept its shim and its frequency."""
    terms = head_prior(tesla, correction.corrected.clip(0), correction.run.affine)
    if not terms:
        return 0.0
    return terms.mean_after(pose, partial(summed, adjusted.terms, adjusted.found.coefficients, adjusted.found.pose))


def refine(
    aligned: Distortion,
    reference: Fieldmap,
    pose: Array,
    scan: Scan,
    source: Source,
    witnesses: Sequence[WitnessNote],
    threads: int,
    gradients: Gradients | None,
) -> tuple[Distortion, Refinement]:
    """`aligned` is the `reference` at this `pose`, on the grid of the run's `scan`, whose file is `source`."""
    if source.path in reference.origin.scans or not reference.origin.is_measured:
        return aligned, Refinement(0, "the field was estimated from this run")
    if scan.readout.centre_out:
        return aligned, Refinement(0, "a centre-out run has no single shift to fit")
    correction = Correction.by_resampling(scan, aligned.field).standard
    tesla = read_tesla(source) or USUAL_TESLA
    for against, name, targets in _targets(correction, reference, pose, witnesses, gradients):
        adjusted = adjustment(correction.run, correction.field, targets, tesla, threads)
        if not (adjusted and adjusted.is_settled):
            continue
        if not adjusted.is_needed:
            return aligned, Refinement(0, "no change was found beyond the method's own error")
        change = geometry.reorient(adjusted.change, geometry.orientation_to(correction.run.affine, scan.affine))
        if adjustments(source) == reference.origin.adjustments and not np.allclose(pose, np.eye(4)):
            change = change + _uniform_change(correction, adjusted, pose, tesla)
        millimetres = round(float(adjusted.voxels * geometry.voxel_sizes(scan.affine)[scan.readout.axis]), 2)
        refinement = Refinement(millimetres, f"a shim's terms were fitted to the {against.label}", against, name)
        # A PSF scan's own maps are of the field as it was.
        return replace(aligned, field=(aligned.field + change).astype(np.float32), psf=None), refinement
    return aligned, Refinement(0, "no undistorted image settles a change")
