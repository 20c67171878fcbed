"""ANTs on a run and its T1w: `ants_rigid.py REFERENCE MASK T1W TRANSFORM GRID FOLDER`.

Writes the reference on the grid by the given transform, and its own rigid pose, from the T1w's RAS to the run's.
"""

import sys

import ants
import numpy as np

reference, mask, anatomy, grid = (ants.image_read(sys.argv[number]) for number in (1, 2, 3, 5))
folder = sys.argv[6]
ants.image_write(ants.apply_transforms(grid, reference, [sys.argv[4]], "bSpline"), f"{folder}/moved.nii.gz")
# It starts from the given transform, since from the headers it loses some heads.
found = ants.registration(
    ants.n4_bias_field_correction(anatomy),
    ants.n4_bias_field_correction(reference),
    "Rigid",
    initial_transform=sys.argv[4],
    moving_mask=ants.morphology(mask, "dilate", 1),
    mask_all_stages=True,
    aff_random_sampling_rate=0.5,
    aff_iterations=(200, 100, 50),
    aff_shrink_factors=(4, 3, 2),
    aff_smoothing_sigmas=(2, 1, 1),
)
rigid = ants.read_transform(found["fwdtransforms"][0])
corners = np.vstack([np.zeros(3), 100 * np.eye(3)])
moved = np.array([rigid.apply_to_point(each * [-1, -1, 1]) for each in corners]) * [-1, -1, 1]
np.save(f"{folder}/pose.npy", np.block([[(moved[1:] - moved[0]).T / 100, moved[:1].T], [np.eye(4)[3]]]))
