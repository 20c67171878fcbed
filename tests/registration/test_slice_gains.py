"""A move across the slices changes their brightness, and must not be taken for their gains."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from psfprep import Readout
from psfprep.model.scan import Scan
from psfprep.registration.tracker import Tracker
from psfprep.simulate.scanner import head_pose
from tests.helpers import BOLD, SHARED, needs_shared, one

POSES = [head_pose((0, 0, 2)), head_pose((0, 0, 6)), head_pose((1, 0, -2), (-5, 1, 0))]


def worst_error(path, ramp=0.0):
    """Millimetres at the brightest voxels. SciPy moves the image, whose slices then gain a `ramp` in the logarithm."""
    image = nib.load(path)
    volume, affine = image.get_fdata(dtype="f4").reshape(*image.shape[:3], -1)[..., 0], image.affine
    readout = Readout.from_direction("j", volume.shape[1], 0.0005)
    tracker = Tracker(Scan(volume, affine, readout), np.zeros_like(volume), slice_axis=2)
    points = nib.affines.apply_affine(affine, np.argwhere(volume > np.percentile(volume, 80)))
    gains = np.exp(ramp * np.linspace(-0.5, 0.5, volume.shape[2], dtype="f4"))
    errors = []
    for pose in POSES:
        moved = ndimage.affine_transform(volume, np.linalg.solve(pose @ affine, affine), mode="nearest")
        found, true = (nib.affines.apply_affine(each, points) for each in (tracker.pose(moved * gains), pose))
        errors.append(np.linalg.norm(found - true, axis=1).mean())
    return max(errors)


def test_a_simulated_head_is_followed_across_its_slices(simulations):
    bids = simulations(phantom="realistic", shape=(44, 56, 28), references=("fieldmap",), snr=200.0)
    assert worst_error(bids / f"{BOLD}.nii.gz") < 0.06


@needs_shared
@pytest.mark.parametrize(("ramp", "most"), [(0.0, 0.06), (0.6, 0.15)], ids=["even", "recovering"])
@pytest.mark.parametrize("dataset", ["bold_t1w_allineate", "bold_t1w_stripped", "siemens_fmap_pepolar"])
def test_a_real_head_is_followed_across_its_slices(dataset, ramp, most):
    assert worst_error(one(SHARED / "data/real" / dataset, "*_bold.nii*"), ramp) < most
