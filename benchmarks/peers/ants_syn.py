"""ANTs' SyN along phase encoding, after N4 and a rigid fit: `ants_syn.py EPI ANATOMY MASK AXIS OUT [OPTION]`.

Writes the shift in voxels on the EPI's grid. The measure is mutual information; with --inverted it is local
correlation with a T1w image whose contrast is reversed, and with --correlated the same with the image as it is.
"""

import sys

import ants
import numpy as np

epi, anatomy, mask = (ants.image_read(name) for name in sys.argv[1:4])
axis = int(sys.argv[4])
epi = ants.n4_bias_field_correction(epi)
brain = anatomy * ants.resample_image_to_target(mask, anatomy)
rigid = ants.registration(epi, brain, "Rigid", initial_transform="identity")["fwdtransforms"]
anatomy, mask = (ants.apply_transforms(epi, each, rigid) for each in (anatomy, mask))
mask = ants.threshold_image(mask, 0.5)
metric = {"syn_metric": "mattes", "syn_sampling": 32}
if "--inverted" in sys.argv:
    top = np.percentile(anatomy.numpy()[mask.numpy() > 0], 99)
    anatomy = anatomy.new_image_like((1.3 * top - anatomy.numpy()).clip(0) * mask.numpy())
if sys.argv[6:]:
    metric = {"syn_metric": "CC", "syn_sampling": 2}

# The restriction is to an axis of the world, so the images are given the grid's own axes.
for image in (epi, anatomy, mask):
    image.set_direction(np.eye(3))
found = ants.registration(
    anatomy,
    epi,
    "SyNOnly",
    initial_transform="identity",
    mask=ants.morphology(mask, "dilate", 1),
    restrict_transformation=tuple(np.eye(3, dtype=int)[axis]),
    reg_iterations=(30, 20),
    total_sigma=3.0,  # with less smoothing or coarser levels, it made the real head much worse
    **metric,
)
np.save(sys.argv[5], ants.image_read(found["fwdtransforms"][0]).numpy()[..., axis] / epi.spacing[axis])
