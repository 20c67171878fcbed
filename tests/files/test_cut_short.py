"""Each kind of input, cut short, is refused by its own name. Raw data are cut in tests/acquisition."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
import scipy.io

from tests.gradients import coil
from tests.helpers import BOLD, STORED, app, one, tools

SMALL = {"shape": (20, 28, 8)}
DWI = SMALL | {"directions": 12, "references": ("pepolar",)}


def cut(path):
    path.write_bytes(path.read_bytes()[: int(0.6 * path.stat().st_size)])
    return path


def names_it(text, path):
    return any(line.startswith("error:") and path.name in line for line in text.splitlines())


@pytest.mark.parametrize(
    ("study", "pattern"),
    [
        *((SMALL, f"*_{tail}") for tail in ("bold.nii.gz", "bold.json", "phasediff.nii.gz", "phasediff.json")),
        (SMALL, "*magnitude1.nii.gz"),
        *((DWI, f"*{tail}") for tail in ("dwi.bval", "dwi.bvec", "reverse_epi.nii.gz")),
        (SMALL | {"references": ("psf",)}, "*phase_psf.nii.gz"),
        (SMALL | {"references": ("megre",)}, "*echo-3_part-mag_MEGRE.nii.gz"),
        (SMALL | {"contrast": "asl-2d", "phantom": "realistic", "volumes": 6}, "*aslcontext.tsv"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_datasets_file(simulate, out, study, pattern):
    bids = simulate(**study)
    path = cut(one(bids / "sub-01", pattern))
    assert names_it(app(bids, out, status=65), path)


@pytest.mark.parametrize(
    ("flag", "text", "status"),
    [
        ("--metadata", '{"*_bold": {"TotalReadoutTime": 0.04}}', 65),
        ("--bids-filter-file", '{"bold": {"task": "rest"}}', 65),
        ("--use-plugin", "{plugin: MultiProc, plugin_args: {n_procs: 1}}", 2),
        ("--gradient-file", coil.TEXT, 65),
    ],
    ids=lambda value: value if str(value).startswith("--") else "",
)
def test_an_options_file(simulations, tmp_path, out, flag, text, status):
    (path := tmp_path / "given.txt").write_text(text)
    assert names_it(app(simulations(**SMALL), out, flag, cut(path), status=status), path)


@pytest.mark.parametrize("name", ["data.nii.gz", "b0s.nii.gz", "bval", "bvec", "acqparams", "index", "slspec"])
def test_a_loose_file(simulations, tmp_path, out, name):
    bids = simulations(**DWI)
    for ending, target in (("nii.gz", "data.nii.gz"), ("bval", "bval"), ("bvec", "bvec")):
        shutil.copy(bids / f"sub-01/dwi/sub-01_dwi.{ending}", tmp_path / target)
    nib.concat_images(sorted(map(str, bids.glob("sub-01/fmap/*.nii.gz")))).to_filename(tmp_path / "b0s.nii.gz")
    tables = {"acqparams": "0 -1 0 0.04\n0 1 0 0.04\n", "index": "1 " * 13, "slspec": "0 4\n2 6\n1 5\n3 7\n"}
    for table, text in tables.items():
        (tmp_path / table).write_text(text)
    files = [word for table in (*tables, "bval", "bvec") for word in (f"--{table}", tmp_path / table)]
    path = cut(tmp_path / name)
    words = tmp_path / "data.nii.gz", "-o", out, "--pepolar", tmp_path / "b0s.nii.gz", *files, "--motion", "slices"
    assert names_it(tools("correct", *words, status=65), path)


def test_an_operator(tmp_path):
    path = cut(tmp_path / shutil.copyfile(STORED / "operator-1/shift.npz", tmp_path / "shift.npz"))
    text = tools("apply", STORED / "operator-1/run.nii.gz", "--operator", path, "-o", tmp_path / "a.nii", status=65)
    assert names_it(text, path)


@pytest.mark.parametrize("ending", ["npy", "npz", "mat"])
def test_a_labs_array(simulate, tmp_path, ending):
    values, path = np.random.default_rng(0).random((20, 28, 8, 28)) * 1j, tmp_path / f"scan.{ending}"
    scipy.io.savemat(path, {"scan": values}) if ending == "mat" else {"npy": np.save, "npz": np.savez}[ending](
        path, values
    )
    words = "--epi", simulate(**SMALL) / f"{BOLD}.nii.gz", "--axes", "i,j,k,step"
    assert names_it(tools("import-psf", cut(path), *words, status=65), path)


@pytest.mark.parametrize(("note", "status"), [("表", 65), ("研究", 0)])
def test_metadata_in_an_encoding_that_cannot_be_told_is_blamed_on_that(simulations, tmp_path, out, note, status):
    """In cp932 the first ends in a backslash, which breaks the JSON."""
    path = tmp_path / "keys.json"
    path.write_bytes(json.dumps({"*_bold": {"Note": note}}, ensure_ascii=False).encode("cp932"))
    text = app(simulations(**SMALL), out, "--metadata", path, "--dry-run", status=status)
    assert "keys.json: its encoding is not UTF-8" in text
