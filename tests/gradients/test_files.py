"""Reading a coil's description, and what an image still lacks."""

import nibabel as nib
import numpy as np
import pytest

import psfprep
from psfprep.files.keys.image_type import straightness_of
from psfprep.files.source import Source
from psfprep.gradients.coil import read_coil
from psfprep.simulate.scanner import head_pose
from tests.gradients import coil
from tests.helpers import BOLD, edit

SHAPE = (50, 60, 30)
RAS = nib.affines.from_matvec(np.diag([4.0, 3.5, 5]), [-98, -110, -60])
STORAGE = {"RAS": RAS, "LAS": np.diag([-1, 1, 1, 1]) @ RAS, "oblique": head_pose((3, 9, -8), (-20, 8, 5)) @ RAS}


@pytest.mark.parametrize("order", STORAGE)
@pytest.mark.parametrize("form", ["coefficients", "ITK"])
def test_the_warp_is_the_closed_form_to_a_hundredth_of_a_millimetre(tmp_path, order, form):
    path = coil.acquire(tmp_path) if form == "coefficients" else coil.as_itk_field(tmp_path / "field.nii.gz")
    affine = STORAGE[order]
    warp = read_coil(path).warp(SHAPE, affine)
    places, gain = warp.on_grid(SHAPE, affine, np.eye(4))
    world = coil.voxels(nib.Nifti1Image(np.zeros(SHAPE), affine))
    assert np.abs(places.T - world - coil.displacement(world)).max() < 0.01
    assert np.abs(gain.T - np.linalg.det(np.eye(3) + coil.slopes(world))).max() < 0.003


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_coefficients_as_people_save_them(tmp_path, encoding, ending):
    text = ("# Müller\n" + coil.TEXT.rstrip()).replace("  ", "\t").replace("\n", ending)
    (tmp_path / "saved.txt").write_bytes(text.encode(encoding))
    point = np.array([[40.0], [-70], [55]])
    assert pytest.approx(coil.displacement(point.T)) == read_coil(tmp_path / "saved.txt").displacement(point).T


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("-0.47  y\n", "-0.4", "line 10 is not a whole term"),
        ("201 B( 3, 1)  -0.47  y\n", "20", "line 10 is not a whole term"),
        ("201 B( 3, 1)  -0.47  y\n", "", "ends at line 9 with no term for y"),
        ("-0.53", "-0,53", "line 9 is not"),
        ("A( 2, 0)", "A( 3, 0)", "line 8 repeats"),
        ("A( 2, 0)", "A( 2, 3)", "line 8 is no possible"),
        ("0.250 m", "250 m", "line 3 gives an R0"),
        ("0.250 m = R0", "= 1", "no line gives the radius"),
        (coil.TEXT, "", "no line gives the radius"),
        (coil.TEXT, "GRADWARPTYPE 1", "GE's"),
        ("A( 2, 0)   0.07", "A( 1, 0)   1.2", "halve or double"),
    ],
)
def test_a_file_that_cannot_be_read_whole_is_refused_and_not_quoted(tmp_path, old, new, cause):
    (tmp_path / "bad.grad").write_text(coil.TEXT.replace(old, new))
    with pytest.raises(psfprep.PsfprepError, match=f"bad.grad: .*{cause}") as error:
        read_coil(tmp_path / "bad.grad").warp(SHAPE, RAS)
    assert not any(digits in error.value.cause for digits in ("53", "47", "61"))


def test_a_field_in_fsls_form_or_cut_short_is_refused(tmp_path):
    nib.Nifti1Image(np.zeros((5, 5, 5, 3), "f4"), RAS).to_filename(tmp_path / "fsl.nii")
    cut = coil.as_itk_field(tmp_path / "cut.nii.gz")
    cut.write_bytes(cut.read_bytes()[:-2000])
    for name, cause in (("fsl.nii", "not an ITK"), ("cut.nii.gz", "cut off")):
        with pytest.raises(psfprep.PsfprepError, match=f"{name}: .*{cause}"):
            read_coil(tmp_path / name)


SAGITTAL = {"ImageOrientationPatientDICOM": [0, 1, 0, 0, 0, -1]}


@pytest.mark.parametrize(
    ("keys", "left"),
    [
        ({"ImageType": ["ORIGINAL", "M", "ND"]}, (1, 1, 1)),
        ({"ImageType": "ORIGINAL\\PRIMARY\\DIS3D\\DIS2D"}, (0, 0, 0)),
        ({"ImageType": ["ND"], "ImageTypeText": ["NORM", "DIS2D"]} | SAGITTAL, (1, 0, 0)),
        ({"NonlinearGradientCorrection": False}, (1, 1, 1)),
        ({"NonlinearGradientCorrection": True}, "does not say how far"),
        ({"ImageType": ["ORIGINAL", "SECONDARY"]}, "does not say how far"),
        ({"ImageType": ["ND"], "NonlinearGradientCorrection": True}, "says ND, and"),
        ({"ImageType": ["DIS2D"], "MRAcquisitionType": "3D"}, "does not say how they lay"),
    ],
)
def test_what_is_left_is_told_or_asked_for(tmp_path, keys, left):
    state = straightness_of([Source(tmp_path, "anat/T1w.nii", keys)])
    assert left in state.problem if isinstance(left, str) else np.array_equal(state.left, np.diag(left))


@pytest.mark.parametrize(
    ("path", "keys", "cause"),
    [
        (BOLD, {"ImageType": None}, "bold.json: it does not say"),
        ("sub-01/fmap/sub-01_phasediff", {"ImageType": None}, "phasediff.json: it does not say"),
        (BOLD, {"PatientPosition": "FFS"}, "head first, supine"),
    ],
)
def test_the_plan_asks_before_it_could_correct_twice(bids, path, keys, cause):
    options = psfprep.Options(gradient_file=coil.acquire(bids, func="DIS3D", fmap="DIS3D"))
    edit(bids / path, **keys)
    (omission,) = psfprep.plan_dataset(bids, options).omissions
    assert omission.status == 65 and cause in omission.message
