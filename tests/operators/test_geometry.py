"""The sign and size of the shift, in every storage order."""

import itertools
import shutil

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import psfprep
from psfprep.simulate.scanner import head_pose
from tests.helpers import (
    BOLD,
    CORRECTED,
    correct_and_check,
    correct_in_process,
    data,
    difference,
    edit,
    read,
    score,
    truth,
)

ORIENTATIONS = [
    np.column_stack([order, flips])
    for order in itertools.permutations(range(3))
    for flips in itertools.product((1, -1), repeat=3)
]
JUDGED = 7  # every n-th order
DIRECTIONS = ("i", "i-", "j", "j-", "k", "k-")


def restore(source, target, orientation, tilt):
    """Store an image in another order, as a converter would, with its sidecar's keys following."""
    image = nib.load(f"{source}.nii.gz")
    nib.Nifti1Image(np.asarray(image.dataobj), tilt @ image.affine).as_reoriented(orientation).to_filename(
        f"{target}.nii.gz"
    )
    keys = read(f"{source}.json")
    if direction := keys.get("PhaseEncodingDirection"):
        old = "ijk".index(direction[0])
        axis, flip = orientation[old]
        edit(target, PhaseEncodingDirection="ijk"[axis] + "-" * int((flip < 0) != direction.endswith("-")))
        if "PSFEncodingCenter" in keys:
            edit(
                target,
                PSFEncodingCenter=keys["PSFEncodingCenter"]
                if flip > 0
                else image.shape[old] - 1 - keys["PSFEncodingCenter"],
            )


def results_in_orders(source, folder, orientations, tilt, **options):
    bids = shutil.copytree(source, folder / "bids")
    original = nib.io_orientation(tilt @ nib.load(source / f"{BOLD}.nii.gz").affine)
    for number, orientation in enumerate(orientations):
        restore(source / BOLD, bids / BOLD, orientation, tilt)
        for path in source.glob("sub-01/fmap/*.nii.gz"):
            stem = str(path.relative_to(source)).removesuffix(".nii.gz")
            restore(source / stem, bids / stem, ORIENTATIONS[(7 * number + 11) % 48], tilt)
        (correct_in_process if number % JUDGED else correct_and_check)(bids, folder / "out", **options)
        result = nib.load(folder / "out" / CORRECTED)
        assert np.allclose(result.affine, nib.load(bids / f"{BOLD}.nii.gz").affine)
        yield result.as_reoriented(
            nib.orientations.ornt_transform(nib.io_orientation(result.affine), original)
        ).get_fdata()


@pytest.mark.parametrize("degrees", [(0, 0, 0), (17, -9, 12)], ids=["straight", "oblique"])
@pytest.mark.parametrize("direction", ["j", "j-"])
def test_all_48_storage_orders_give_the_same_image(simulations, tmp_path, direction, degrees):
    source = simulations(shape=(20, 26, 8), volumes=1, direction=direction, reference_motion=3.0)
    # Half the orders in each case, such that every order meets both polarities and both tilts.
    half = (direction == "j") ^ any(degrees)
    orders = [ORIENTATIONS[0], *ORIENTATIONS[1 + half :: 2]]
    first, *others = results_in_orders(source, tmp_path, orders, head_pose(degrees=degrees))
    assert max(difference(other, first) for other in others) < 2e-3
    inside, ideal = truth(source, "mask") > 0, truth(source, "bold")
    assert difference(first[inside, 0], ideal[inside]) < difference(
        data(source / f"{BOLD}.nii.gz")[inside, 0], ideal[inside]
    )


@pytest.mark.parametrize(
    ("reference", "method"), [("psf", "auto"), ("psf", "kernel"), ("pepolar", "auto"), ("fieldmap", "deconvolve")]
)
@pytest.mark.slow
def test_other_references_and_methods_ignore_storage_order(simulations, tmp_path, reference, method):
    source = simulations(shape=(24, 32, 8), volumes=1, references=(reference,), spin_echo=True)
    first, *others = results_in_orders(source, tmp_path, ORIENTATIONS[::5], np.eye(4), method=method)
    assert max(difference(other, first) for other in others) < 5e-3


@given(
    st.sampled_from(DIRECTIONS), st.integers(-30, 30), st.integers(8, 21), st.sampled_from(["linear", "cubic", "sinc"])
)
def test_a_whole_shift_is_undone_exactly_and_wraps_round(direction, voxels, lines, interpolation):
    readout = psfprep.Readout.from_direction(direction, lines, 0.001)
    image = np.random.default_rng(lines).random(np.roll((lines, 3, 2), readout.axis))
    distorted = np.roll(image, -voxels if "-" in direction else voxels, readout.axis)
    field = np.full(image.shape, voxels / (0.001 * lines))
    assert np.allclose(psfprep.unwarp(distorted, field, readout, interpolation=interpolation), image, atol=1e-4)


def test_intensity_scaling_restores_a_stretched_object():
    field = np.broadcast_to((np.arange(40.0) - 20)[:, None] * 5, (2, 40, 2))  # stretches by 1.2
    readout, stretched = psfprep.Readout.from_direction("j", 40, 0.001), np.full((2, 40, 2), 1 / 1.2)
    assert np.allclose(psfprep.unwarp(stretched, field, readout), 1)
    assert np.allclose(psfprep.unwarp(stretched, field, readout, jacobian=False), 1 / 1.2)


@pytest.mark.parametrize("direction", ["i", "j", "k-"])
@pytest.mark.parametrize("reference", ["phasediff", "phases", "fieldmap", "megre", "pepolar", "psf", "epi-echoes"])
def test_every_reference_corrects_every_axis(simulations, out, reference, direction):
    axis = "ijk".index(direction[0])
    shape = [(56, 40, 16), (36, 56, 16), (32, 36, 56)][axis]
    timing = {"readout_time": 0.018} if reference == "epi-echoes" else {}  # three echoes in one shot need a short one
    bids = simulations(
        shape=shape, references=(reference,), direction=direction, markers=True, psf_pattern="reduced", **timing
    )
    plan = correct_in_process(bids, out)
    source = plan.runs[0].source.path
    before, after = (
        score(bids, source, axis),
        score(bids, next(out.glob(f"**/{source.name.replace('_bold', '_desc-preproc_bold')}")), axis),
    )
    assert after.error < 0.1 and after.error < 0.25 * before.error
    assert after.detail > 0.9
