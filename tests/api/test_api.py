"""`psfprep-tools apply`, saved operators, displacement fields and the public names."""

import inspect
import json
import sys

import nibabel as nib
import nitransforms
import numpy as np
import pytest
from nitransforms.io.itk import ITKDisplacementsField
from nitransforms.resampling import apply as resample

import psfprep
from psfprep.cli.tools import main
from psfprep.errors import BadData
from psfprep.simulate.scanner import head_pose
from tests.helpers import (
    BOLD,
    CORRECTED,
    PHASEDIFF,
    REPOSITORY,
    command,
    correct_in_process,
    data,
    difference,
    edit,
    one,
    times_classic,
    tools,
)
from tests.operators.test_geometry import ORIENTATIONS, restore


def test_apply_corrects_one_file_without_nipype(simulations, tmp_path):
    bids, output = simulations(markers=True), tmp_path / "a.nii.gz"
    script = (
        "import sys; from psfprep.cli.tools import main; assert main() == 0; assert not {'nipype', 'bids'} & "
        "set(sys.modules)"
    )
    assert (
        command(
            sys.executable,
            "-c",
            script,
            "apply",
            bids / f"{BOLD}.nii.gz",
            "--fieldmap",
            one(bids, "*true_fieldmap.nii.gz"),
            "-o",
            output,
        ).status
        == 0
    )
    assert times_classic(bids, output) < 1.1


def test_apply_takes_flags_for_a_file_with_no_sidecar_and_a_map_on_another_grid(simulations, tmp_path):
    bids, epi = simulations(markers=True, references=("fieldmap",)), tmp_path / "my scan.v2.nii.gz"
    epi.write_bytes((bids / f"{BOLD}.nii.gz").read_bytes())
    words = "apply", epi, "--fieldmap", bids / "sub-01/fmap/sub-01_fieldmap.nii.gz", "-o", tmp_path / "a.nii"
    assert "--pe-dir" in tools(*words, status=65) and not (tmp_path / "a.nii").exists()
    tools(*words, "--pe-dir", "j-", "--readout-time", 0.04)
    assert times_classic(bids, tmp_path / "a.nii") < 1.1
    assert "replace an input" in tools(*words[:-1], epi, status=2)


@pytest.mark.parametrize("method", ["shift", "shift-distorted", "kernel", "fourier", "deconvolve", "mfr"])
def test_a_saved_operator_gives_the_runs_own_result(simulations, out, tmp_path, method):
    bids = simulations(references=("psf",))
    correct_in_process(bids, out, method=method)
    assert psfprep.apply_operator(bids / f"{BOLD}.nii.gz", one(out, "*bold_operator.npz"), tmp_path / "a.nii.gz") == []
    assert difference(data(tmp_path / "a.nii.gz"), data(out / CORRECTED)) < 1e-6


def test_a_complex_operator_takes_a_phase_or_a_statistical_map(simulations, out, tmp_path):
    bids = simulations(complex=True)
    correct_in_process(bids, out, method="deconvolve")
    magnitude, phase = (one(bids / "sub-01/func", f"*{part}_bold.nii.gz") for part in ("mag", "phase"))
    psfprep.apply_operator(
        magnitude, one(out, "*.npz"), tmp_path / "m.nii.gz", phase=phase, phase_output=tmp_path / "p.nii.gz"
    )
    assert difference(data(tmp_path / "m.nii.gz"), data(one(out, "*mag_desc-preproc_bold.nii.gz"))) < 1e-6
    nib.Nifti1Image(np.full((36, 48, 12), -3.5, "f4"), nib.load(magnitude).affine).to_filename(tmp_path / "z.nii.gz")
    assert (
        main(
            [
                str(word)
                for word in (
                    "apply",
                    tmp_path / "z.nii.gz",
                    "--operator",
                    one(out, "*.npz"),
                    "--no-jacobian",
                    "-o",
                    tmp_path / "zc.nii.gz",
                )
            ]
        )
        == 0
    )
    assert np.allclose(data(tmp_path / "zc.nii.gz"), -3.5)


def test_an_operator_refuses_what_it_does_not_fit(bids, out, tmp_path):
    correct_in_process(bids, out)
    operator, output = one(out, "*bold_operator.npz"), tmp_path / "a.nii.gz"
    with pytest.raises(BadData, match="grid"):
        psfprep.apply_operator(bids / f"{PHASEDIFF}.nii.gz", operator, output)
    arrays = dict(np.load(operator))
    np.savez(
        tmp_path / "new.npz",
        **arrays | {"description": json.dumps(json.loads(str(arrays["description"])) | {"version": 99})},
    )
    np.savez(tmp_path / "pickled.npz", **arrays | {"shift": np.array([{}])})
    for path, words in (
        (tmp_path / "new.npz", "newer psfprep"),
        (tmp_path / "pickled.npz", "not a psfprep operator"),
        (bids / "README", "not a psfprep operator"),
    ):
        with pytest.raises(BadData, match=words):
            psfprep.apply_operator(bids / f"{BOLD}.nii.gz", path, output)
    edit(bids / BOLD, PhaseEncodingDirection="j")
    with pytest.raises(BadData, match="PhaseEncodingDirection"):
        psfprep.apply_operator(bids / f"{BOLD}.nii.gz", operator, output)


@pytest.mark.parametrize("orientation", [0, 13, 46])
def test_nitransforms_applies_the_displacement_field_as_we_do(bids, out, orientation):
    for path in sorted(bids.glob("sub-01/*/*.nii.gz")):
        stem = str(path).removesuffix(".nii.gz")
        restore(stem, stem, ORIENTATIONS[orientation], head_pose(degrees=(10, 5, -8)))
    correct_in_process(bids, out, jacobian=False)
    field = nitransforms.nonlinear.DenseFieldTransform(ITKDisplacementsField.from_filename(one(out, "*_xfm.nii.gz")))
    source = nib.load(bids / f"{BOLD}.nii.gz").slicer[..., 0]
    theirs = np.asarray(resample(field, source, reference=source, mode="nearest", output_dtype="f4").dataobj)
    ours = data(out / CORRECTED)[..., 0]
    assert (
        difference(theirs[ours > 500], ours[ours > 500])
        < 0.01
        < 0.05
        < difference(source.get_fdata()[ours > 500], ours[ours > 500])
    )


def test_the_public_names_are_those_of_the_manual():
    import psfprep.interfaces
    import psfprep.workflows

    manual = (REPOSITORY / "docs/api.md").read_text()
    for module in (psfprep, psfprep.interfaces, psfprep.workflows):
        for name in module.__all__:
            assert inspect.getdoc(getattr(module, name)) and f"`{name}" in manual


@pytest.mark.parametrize("hertz", [1e30, 1e300, -np.inf, np.nan])
def test_apply_survives_an_absurd_value_in_the_field_map(simulations, tmp_path, hertz):
    bids, output = simulations(), tmp_path / "corrected.nii.gz"
    image = nib.load(one(bids, "*true_fieldmap.nii.gz"))
    field = image.get_fdata()
    field[18, 24, 6] = hertz
    nib.save(nib.Nifti1Image(field, image.affine), tmp_path / "hertz.nii.gz")
    words = "apply", bids / f"{BOLD}.nii.gz", "--fieldmap", tmp_path / "hertz.nii.gz", "-o", output
    if hertz == 1e30:
        assert "1e+30 Hz" in tools(*words, status=65) and not output.exists()
    else:  # no number in single precision: a gap in the map
        tools(*words)
        assert np.isfinite(data(output)).all()
