"""A column with fMRIPrep's name is fMRIPrep's quantity: against Nipype's functions, nitransforms and geometry."""

import tracemalloc
from unittest import mock

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nipype.algorithms import confounds as nipype
from nitransforms.io.fsl import FSLLinearTransform
from scipy import linalg, ndimage
from scipy.spatial.transform import Rotation

from psfprep.derivatives import signals
from psfprep.derivatives.fsl_motion import fsl_motion
from psfprep.numerics.geometry import rigid, translation
from tests.helpers import SHARED, correct_in_process, data, needs_shared, one, read

MOTION = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]


def nipypes_dvars(run, mask):
    """Return dvars and std_dvars. Nipype leaves the Yule-Walker equations to nitime, which is no dependency."""

    def solved(series, order):
        covariances = np.correlate(series, series, "full")[len(series) - 1 :]
        return linalg.solve_toeplitz(covariances[:order], covariances[1 : order + 1])

    with mock.patch.object(nipype, "_AR_est_YW", solved):
        return nipype.compute_dvars(str(run), str(mask), remove_zerovariance=True)[1::-1]


def gathered(series, mask, order=None, moves=None):
    found = signals.Signals(mask, series.shape[-1], moves)
    for index in range(series.shape[-1]) if order is None else order:
        found.add(index, series[..., index])
    return found


@pytest.mark.parametrize(("kept", "tolerance"), [(10**6, 1e-4), (30_000, 0.01)])
def test_dvars_is_nipypes_from_every_voxel_and_from_a_sample(tmp_path, monkeypatch, kept, tolerance):
    monkeypatch.setattr(signals, "KEPT_VALUES", kept)
    random, shape = np.random.default_rng(0), (20, 20, 10, 1)
    noise = ndimage.gaussian_filter1d(random.normal(size=(*shape[:3], 60)), 0.6) * random.lognormal(2, 0.7, shape)
    series, mask = np.float32(random.uniform(300, 900, shape) + noise), random.random(shape[:3]) < 0.5
    series[..., 30] *= 1.05
    series[0] = 500  # voxels that never change
    paths = [str(tmp_path / name) for name in ("run.nii", "mask.nii")]
    for values, path in zip((series, np.uint8(mask)), paths, strict=True):
        nib.Nifti1Image(values, np.eye(4)).to_filename(path)
    plain, standardised = nipypes_dvars(*paths)
    ours = gathered(series, mask).dvars()
    assert np.allclose(ours, (plain, standardised), rtol=tolerance)
    assert np.array_equal(ours, gathered(series, mask, random.permutation(60)).dvars())


def test_volumes_that_were_not_realigned_are_read_where_the_head_went():
    still, mask = np.random.default_rng(0).uniform(500, 900, (12, 12, 12)).astype(np.float32), np.zeros((12,) * 3, bool)
    mask[3:8, 3:8, 3:8] = True
    series = np.stack([still, np.roll(still, 2, 0), np.roll(still, -1, 2)], -1)
    found = gathered(series, mask, moves=np.array([translation(move) for move in ((0, 0, 0), (2, 0, 0), (0, 0, -1))]))
    assert found.means == pytest.approx(still[mask].mean()) and found.dvars()[0].max() < 0.1


def test_memory_does_not_grow_with_the_run():
    volume, peaks = np.random.default_rng(0).random((40, 40, 20), np.float32), []
    for count in (50, 500):
        tracemalloc.start()
        gathered(np.broadcast_to(volume[..., None], (*volume.shape, count)), volume >= 0).dvars()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


@pytest.mark.parametrize("first_axis", [-2, 2])
def test_the_signs_are_mcflirts_for_las_and_ras(first_axis):
    """FSL's x leads to the left in both. It gives the move back, and counts angles clockwise in left-handed axes."""
    affine = np.diag([first_axis, 2, 2, 1]) @ translation([-4, -4, -4])
    poses = np.array([rigid(0.01 * row, np.zeros(3)) for row in np.eye(6)])
    found = fsl_motion(poses, np.ones((9, 9, 9)), affine).parameters
    assert np.allclose(found, 0.01 * np.diag([1, -1, -1, 1, -1, -1]))


@pytest.mark.parametrize("axes", ["LAS", "RAS", "PSL", "LIP", "RPS"])
def test_the_motion_is_that_of_fsls_matrices_in_any_storage_order(axes):
    random = np.random.default_rng(0)
    oblique = rigid([5, -9, 3, 0.2, 0, 0.1], np.zeros(3)) @ np.diag([2, 3, 4, 1])
    image = nib.Nifti1Image(random.random((10, 12, 8)) * np.arange(10)[:, None, None], oblique)
    image = image.as_reoriented(nib.orientations.axcodes2ornt(axes))
    values, sizes = image.get_fdata(), nib.affines.voxel_sizes(image.affine)
    poses = np.array([rigid(random.normal(0, [1, 1, 1, 0.05, 0.05, 0.05]), np.zeros(3)) for _ in range(3)])
    found = fsl_motion(poses, values, image.affine)

    matrices = [FSLLinearTransform.from_ras(pose, image, image)["parameters"] for pose in poses]
    gravity = sizes * ndimage.center_of_mass(values[:: -int(np.sign(np.linalg.det(image.affine)))])
    for matrix, row in zip(matrices, found.parameters, strict=True):
        assert np.allclose(Rotation.from_euler("XYZ", -row[3:]).as_matrix(), matrix[:3, :3], atol=1e-6)
        assert np.allclose(nib.affines.apply_affine(matrix, gravity) - gravity, row[:3], atol=1e-4)
    points = np.mgrid[-80:81:4, -80:81:4, -80:81:4].reshape(3, -1).T
    points = points[np.linalg.norm(points, axis=1) < 80] + sizes * (np.array(values.shape) - 1) / 2
    moved = nib.affines.apply_affine(matrices[1] @ np.linalg.inv(matrices[0]), points)
    assert found.rmsd[0] == pytest.approx(np.sqrt(np.sum((moved - points) ** 2, 1).mean()), rel=0.005)


@needs_shared
@pytest.mark.slow
def test_the_real_siemens_bold_has_nipypes_confounds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bids, tables = SHARED / "data/real/siemens_fmap_pepolar", {}
    for motion in ("realign", "follow"):
        correct_in_process(bids, tmp_path / motion, motion=motion, dynamic="none")
        tables[motion] = pd.read_csv(one(tmp_path / motion / "sub-01/func", "*confounds*.tsv"), sep="\t")
    run, mask = (one(tmp_path / "realign/sub-01/func", f"*{name}.nii.gz") for name in ("preproc_bold", "brain_mask"))
    plain, standardised = nipypes_dvars(run, mask)
    np.savetxt("motion.par", tables["realign"][MOTION[3:] + MOTION[:3]])
    steps = nipype.FramewiseDisplacement(in_file="motion.par", parameter_source="FSL").run().outputs
    expected = {
        "global_signal": data(run)[data(mask) > 0].mean(0),
        "dvars": plain,
        "std_dvars": standardised,
        "framewise_displacement": np.loadtxt(steps.out_file, skiprows=1),
    }
    # With follow, the written volumes are interpolated a second time for the confounds.
    for motion, tolerance, least in (("realign", 1e-4, 0.999), ("follow", 0.02, 0.995)):
        for name, values in expected.items():
            ours = tables[motion][name].dropna()
            assert np.corrcoef(ours, values)[0, 1] > least and np.allclose(ours, values, tolerance), (motion, name)
    raw = data(bids / "sub-01/func/sub-01_task-rest_bold.nii.gz")
    assert tables["realign"].filter(like="non_steady").shape[1] == nipype.is_outlier(raw.mean((0, 1, 2)))
    mean = read(one(tmp_path / "realign/sub-01/func", "*_quality.json"))["MeanFramewiseDisplacement"]
    assert mean == pytest.approx(steps.fd_average, abs=1e-4)
