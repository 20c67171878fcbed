"""How near a DWI's spoilt volumes come to its sound ones, once corrected."""

from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from scipy import ndimage

from psfprep.simulate.course import Course
from psfprep.simulate.objects import Head
from psfprep.simulate.scanner import Grid, Scanner
from psfprep.simulate.study import Study

MARGIN = 3  # slices at each end, which the head may have left
IDEAL = {"tesla": 1e-3, "snr": 1e4, "eddy": 0.0, "motion": 0.0, "nod": 0.0, "jerks": 0, "dropouts": 0}


class Errors(NamedTuple):
    calm: float  # the sound weighted volumes' RMS error in the brain, as a share of their signal
    jerks: float  # as a multiple of that
    dropouts: float


def course_of(study: Study) -> Course:
    """For the first subject's table, jerks and dropouts."""
    return Course(study, Scanner(Head()), Grid.centred(study.shape, (1, 1, 1)), study.seed + 1)


def _only(folder: Path, pattern: str) -> np.ndarray:
    (path,) = folder.glob(pattern)
    return nib.Nifti1Image.from_filename(path).get_fdata()


def errors(study: Study, ideal: Path, output: Path) -> Errors:
    """`ideal` is the same study with the choices of IDEAL."""
    brain = ndimage.binary_erosion(_only(ideal, "derivatives/**/*true_mask.nii.gz") > 0)
    brain[..., :MARGIN] = brain[..., -MARGIN:] = False
    course = course_of(study)
    weighted = np.flatnonzero(course.gradients[0])
    truth = _only(ideal, "sub-01/dwi/*.nii.gz")[brain]
    misses = _only(output, "**/*preproc_dwi.nii.gz")[brain] - truth
    misses -= np.median(misses[:, weighted], axis=1, keepdims=True)  # the static field's
    each = np.linalg.norm(misses, axis=0) / np.linalg.norm(truth, axis=0)
    jerks, dropouts = set(course.jerks), {volume for volume, _, _ in course.dropouts}
    calm = each[sorted(set(weighted) - jerks - dropouts)].mean()
    return Errors(calm, *(each[list(own)].mean() / calm if own else 1.0 for own in (jerks, dropouts - jerks)))
