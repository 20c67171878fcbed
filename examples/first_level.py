"""A first-level model in nilearn, straight from psfprep's output: `python first_level.py BIDS OUTPUT TASK CONTRAST`."""

import sys
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
from nilearn.glm.first_level import first_level_from_bids

warnings.filterwarnings("ignore", ".*(StartTime|Given mask will be used)")  # both are as meant
bids, output, task, contrast = sys.argv[1:]
found = first_level_from_bids(
    bids,
    task,
    space_label="T1w",
    img_filters=[("desc", "preproc")],
    derivatives_folder=str(Path(output).resolve()),
    slice_time_ref=0,
    smoothing_fwhm=8,
    hrf_model=None,  # the simulated response has no delay: for people, leave this out
    confounds_strategy=("motion",),
    confounds_motion="basic",
)
for model, runs, events, confounds in zip(*found, strict=True):
    mask = runs[0].replace("desc-preproc_bold", "desc-brain_mask")
    scores = model.set_params(mask_img=mask).fit(runs, events, confounds).compute_contrast(contrast)
    peak = np.unravel_index(scores.get_fdata().argmax(), scores.shape)
    print(f"sub-{model.subject_label}: the peak lies at", nib.affines.apply_affine(scores.affine, peak).round(), "mm")
