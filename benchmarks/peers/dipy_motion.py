"""Run in the peers' environment: DIPY's affine motion correction with its defaults. DWI BVAL BVEC OUT MATRICES."""

import sys

import nibabel as nib
import numpy as np
from dipy.align import motion_correction
from dipy.core.gradients import gradient_table

dwi, bval, bvec, out, matrices = sys.argv[1:]
image = nib.load(dwi)
corrected, affines = motion_correction(
    image, gradient_table(np.loadtxt(bval), bvecs=np.loadtxt(bvec)), affine=image.affine
)
nib.save(corrected, out)
np.save(matrices, np.moveaxis(affines, -1, 0))
