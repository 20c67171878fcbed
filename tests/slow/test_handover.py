"""The exports, through sdcflows' resampler, fMRIPrep's look-up and QSIPrep's grouping: `make test-handover`."""

import json
import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from benchmarks.markers import misplacement
from tests.export.test_exports import opposite_dwis, with_echoes
from tests.helpers import BOLD, CORRECTED, REPOSITORY, app, command, data, truth
from tests.operators.test_geometry import restore

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("direction", ["j", "j-"])
@pytest.mark.parametrize("order", ["LAS", "RAS"])
def test_sdcflows_reproduces_our_geometry(simulate, out, tmp_path, order, direction):
    bids = simulate(
        references=("psf",),
        markers=True,
        direction=direction,
        shape=(48, 64, 16),
        psf_pattern="reduced",
        psf_reduction=4,
    )
    brain = truth(bids, "mask") > 0
    if order == "RAS":
        restore(bids / BOLD, bids / BOLD, np.array([[0, -1], [1, 1], [2, 1]]), np.eye(4))
        brain = brain[::-1]
    app(bids, out, "--export", "fmriprep")
    python = Path(os.environ["PEERS"]).absolute() / "bin/python"
    result = command(
        python,
        REPOSITORY / "benchmarks/peers/sdcflows_handover.py",
        out / "export/fmriprep",
        tmp_path,
        env={"NO_ET": "1"},
    )
    assert result.status == 0, result.text
    for route in ("map", "coefficients"):
        theirs = nib.load(tmp_path / f"{route}.nii.gz")
        apart = np.abs(misplacement(theirs.get_fdata(), 1) - misplacement(data(out / CORRECTED), 1))[brain].mean()
        print(f"{order} {direction} {route}: {apart:.4f} voxel")
        assert apart < 0.05 and "".join(nib.aff2axcodes(theirs.affine)) == order


def lookup(*arguments):
    python = Path(os.environ["PEERS"]).absolute() / "bin/python"
    result = command(python, REPOSITORY / "benchmarks/peers/pipeline_lookups.py", *arguments, env={"NO_ET": "1"})
    assert result.status == 0, result.text
    return json.loads(next(line for line in result.text.splitlines() if line.startswith('[{"')))


@pytest.mark.parametrize("complex_data", [False, True])
@pytest.mark.parametrize("echoes", [1, 3])
def test_fmriprep_finds_one_transform_and_one_field_for_each_run(simulate, out, echoes, complex_data):
    app(with_echoes(simulate(complex=complex_data), echoes), out, "--export", "fmriprep")
    (run,) = lookup("fmriprep", out / "export/fmriprep/bids", out / "export/fmriprep/derivatives")
    assert len(run["series"]) == echoes and isinstance(run["transform"], str)
    assert {key: type(path) for key, path in run["field"].items()} == dict.fromkeys(
        ("fieldmap", "coeffs", "magnitude"), str
    )


def test_qsiprep_corrects_opposite_runs_once(simulate, out):
    bids = opposite_dwis(simulate)
    assert [group["fieldmap_info"]["suffix"] for group in lookup("qsiprep", bids, "ignore")] == ["rpe_series"]
    app(bids, out, "--export", "raw", "fmriprep")
    for field_maps in ("use", "ignore"):
        groups = lookup("qsiprep", out / "export/raw", field_maps)
        assert [group["fieldmap_info"]["suffix"] for group in groups] == [None, None]
    groups = lookup("qsiprep", out / "export/fmriprep/bids", "use")
    assert [group["fieldmap_info"]["suffix"] for group in groups] == ["fieldmap", "fieldmap"]


def test_later_qsiprep_leaves_the_export_alone_with_the_flag_that_is_printed(simulate, out):
    assert "--ignore sdc" in app(opposite_dwis(simulate), out, "--export", "raw")
    assert all(run["corrected_by"] for run in lookup("qsiplan", out / "export/raw", "fieldmaps"))
    assert [run["corrected_by"] for run in lookup("qsiplan", out / "export/raw", "sdc")] == [None, None]
