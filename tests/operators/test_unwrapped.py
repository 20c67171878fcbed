"""An image that was cut from a larger field of view, and one that was too short for the head."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

import psfprep
from benchmarks.lab import Experiment
from psfprep.estimate.pepolar.solve import from_scans
from psfprep.files.formats.operator import load_recipe
from psfprep.methods import recipe_types
from psfprep.model.echo import Echo, EchoKind
from psfprep.model.readout import Readout
from psfprep.model.scan import Scan
from psfprep.quality.wrapping import brain_wraps_round
from psfprep.simulate.objects import Head
from psfprep.simulate.scanner import Grid, Protocol, Scanner
from tests.helpers import (
    BOLD,
    CORRECTED,
    app,
    correct_and_check,
    correct_in_process,
    data,
    difference,
    edit,
    one,
    quality,
    rewrite,
    tools,
)

WHOLE, KEPT = 48, 24  # lines
STUDY = {"shape": (30, WHOLE, 10), "references": ("fieldmap",), "spin_echo": True, "both_ways": True, "volumes": 2}


def cut_in_half(bids, **keys):
    """Leaves the back of the head, in a field that moves signal by two voxels or so."""
    rewrite(bids / "sub-01/fmap/sub-01_fieldmap", lambda field: field + 50)
    for path in bids.glob("sub-01/func/*_bold.nii.gz"):
        nib.load(path).slicer[:, :KEPT].to_filename(f"{path}.tmp.nii.gz")
        path.with_name(f"{path.name}.tmp.nii.gz").replace(path)
        spacing = 0.04 / (WHOLE - 1)
        keys = {"TotalReadoutTime": None, "EffectiveEchoSpacing": spacing * WHOLE / KEPT} | keys
        edit(str(path).removesuffix(".nii.gz"), **keys)


def signal_behind_the_head(path):
    """In the first line, which is air, over that of the brain."""
    image = np.abs(data(path))
    return image[:, 0].max() / np.percentile(image, 95)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"motion": "follow"},
        {"motion": "realign"},
        *({"method": name} for name in ("shift-distorted", "fourier", "mfr", "deconvolve")),
    ],
    ids=str,
)
def test_no_method_wraps_the_brain_of_an_oversampled_scan_into_the_air(simulate, out, options):
    bids = simulate(**STUDY)
    cut_in_half(bids, PhaseOversampling=1.0)
    correct_in_process(bids, out, coregister="header", **options)
    assert max(map(signal_behind_the_head, out.glob("sub-01/func/*preproc_bold.nii.gz"))) < 0.25


def test_nor_does_a_joint_combination_and_the_saved_operator_repeats_the_run(simulate, tmp_path, out):
    bids = simulate(**STUDY)
    cut_in_half(bids, ReconMatrixPE=WHOLE, TotalReadoutTime=0.04, EffectiveEchoSpacing=0.04 / (WHOLE - 1))
    app(bids, out, "--combine", "joint", "--coregister", "header")
    assert signal_behind_the_head(one(out, "*combined_bold.nii.gz")) < 0.25
    operator, again = one(out, "*forward_desc-bold_operator.npz"), tmp_path / "again.nii.gz"
    tools("apply", one(bids, "*forward_bold.nii.gz"), "--operator", operator, "-o", again)
    assert np.array_equal(data(again), data(one(out, "*forward_desc-preproc_bold.nii.gz")))
    assert not load_recipe(operator, recipe_types()).readout.wraps


def test_a_cut_image_is_corrected_as_the_whole_one_is_and_what_left_it_stays_dark():
    lines = np.arange(40.0)
    whole = np.broadcast_to((2 + np.sin(lines / 3))[:, None], (3, 40, 3)).astype("f4")
    field, readout = np.full(whole.shape, 57.5, "f4"), Readout.from_direction("j", 40, 0.001)  # 2.3 voxels
    cut = replace(Readout.from_direction("j", 20, 0.002), wraps=False)
    found, expected = psfprep.unwarp(whole[:, 10:30], field[:, 10:30], cut), psfprep.unwarp(whole, field, readout)
    assert difference(found[:, :17], expected[:, 10:27]) < 0.01 and not found[:, 18:].any()


def test_a_pair_of_cut_scans_gives_the_field_up_to_the_cut():
    lab = Experiment(Grid.centred((40, 64, 10), (5, 3.3, 8)), Protocol("j", 0.0005, 0.06, True), Scanner(Head(3), 3))
    lab = replace(lab, scanner=replace(lab.scanner, offset=60))

    def cut(scan):
        readout = replace(scan.readout, lines=32, echo_spacing=2 * scan.readout.echo_spacing, wraps=False)
        return Scan(scan.data[:, :32], scan.affine, readout)

    found = from_scans([cut(lab.scan), cut(lab.reversed().scan)], [Echo(EchoKind.SPIN, "it was simulated so")] * 2)
    error = np.abs(lab.readout.shift(found.field - lab.truth.field[:, :32]))
    assert error[lab.truth.mask[:, :32]].mean() < 0.08 and error[:, -4:][lab.truth.mask[:, 28:32]].mean() < 0.15


def test_a_brain_that_overhangs_the_field_of_view_is_warned_of(simulate, tmp_path):
    bids = simulate(references=("fieldmap",), spin_echo=True)
    correct_and_check(bids, tmp_path / "within")
    assert not any("wrapped round" in text for text in quality(tmp_path / "within").get("Warnings", ()))
    # The field of view is moved backwards, so that the frontal poles come in behind the occiput.
    image, lines = nib.load(bids / f"{BOLD}.nii.gz"), 9
    moved = image.affine @ nib.affines.from_matvec(np.eye(3), (0, -lines, 0))
    nib.Nifti1Image(np.roll(image.get_fdata(dtype="f4"), lines, 1), moved).to_filename(bids / f"{BOLD}.nii.gz")
    correct_and_check(bids, tmp_path / "beyond")
    assert any("wrapped round" in text for text in quality(tmp_path / "beyond")["Warnings"])
    corrected, brain = (
        data(tmp_path / "beyond" / CORRECTED)[..., 0],
        data(one(tmp_path / "beyond", "*_mask.nii.gz")) > 0,
    )
    assert not brain_wraps_round(corrected, brain, replace(Readout.from_direction("j", 64, 1e-3), wraps=False))
