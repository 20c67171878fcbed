"""What a release wrote still opens. The files in tests/stored were written by the releases: never remake them."""

import shutil

import numpy as np
import pytest

import psfprep
from psfprep.derivatives.records import read_record
from psfprep.model.records import to_json
from tests.helpers import (
    BIN,
    CORRECTED,
    STORED,
    app,
    command,
    correct_in_process,
    data,
    difference,
    one,
    read,
    tools,
    truth,
)

FORWARD = "sub-01/func/sub-01_task-rest_dir-forward_"


@pytest.fixture(params=["derivative-1", "derivative-1-verdicts", "derivative-1-lists"])
def stored(request, tmp_path):
    """A dataset of two runs and its derivative of layout 1: by 0.1.0, by 0.2.0, and by 0.3.0 with exports."""
    folder = shutil.copytree(STORED / request.param, tmp_path / "stored")
    return folder / "bids", folder / "out"


@pytest.mark.parametrize("method", ["shift", "kernel", "fourier", "deconvolve", "mfr"])
def test_operators_of_format_version_1_still_give_what_they_gave(tmp_path, method):
    psfprep.apply_operator(STORED / "operator-1/run.nii.gz", STORED / f"operator-1/{method}.npz", tmp_path / "a.nii.gz")
    assert difference(data(tmp_path / "a.nii.gz"), data(STORED / f"operator-1/{method}.nii.gz")) < 1e-4


@pytest.mark.parametrize(
    "operator", sorted(STORED.glob("operator-[2-6]/*.npz")), ids=lambda path: f"{path.parent.name} {path.stem}"
)
def test_operators_of_later_versions_still_give_what_they_gave(tmp_path, operator):
    stem = operator.with_suffix("")
    magnitude, phase = tmp_path / "magnitude.nii", tmp_path / "phase.nii"
    is_complex = any(operator.parent.glob(f"{stem.name}_run-phase.*"))
    parts = {"phase": f"{stem}_run-phase.nii.gz", "phase_output": phase} if is_complex else {}
    psfprep.apply_operator(f"{stem}_run.nii.gz", operator, magnitude, **parts)
    now, then = data(magnitude), data(f"{stem}_result.nii.gz")
    if is_complex:
        now, then = now * np.exp(1j * data(phase)), then * np.exp(1j * data(f"{stem}_result-phase.nii.gz"))
    assert difference(now, then) < 1e-4


@pytest.mark.parametrize("folder", ["derivative-1-verdicts", "derivative-1-lists"])
def test_a_stored_quality_file_is_read_whole_with_its_verdict(folder):
    paths = sorted(STORED.glob(f"{folder}/out/sub-01/func/*_dir-*_quality.json"))
    assert [read_record(path).verdict for path in paths] == ["confirmed", "flagged"]
    assert [to_json(read_record(path)) for path in paths] == [read(path) for path in paths]


def test_the_group_table_of_layout_1_keeps_every_value(stored):
    bids, out = stored

    def columns():
        rows = [line.split("\t") for line in (out / "group.tsv").read_text().splitlines()]
        return {name: values for name, *values in zip(*rows, strict=True)}

    then = columns()
    assert command(BIN / "psfprep", bids, out, "group").status == 0
    assert then.items() <= columns().items()


def test_results_of_layout_1_are_reported_and_exported_beside_new_ones(stored):
    bids, out = stored
    (bids / "filter.json").write_text('{"bold": {"direction": "reverse"}}')
    earlier = (out / f"{FORWARD}desc-preproc_bold.nii.gz").read_bytes()
    if not list(out.glob("export/.*.json")):  # the step that CHANGELOG.md gives for an export of 0.2.0
        shutil.rmtree(out / "export", ignore_errors=True)
    app(bids, out, "--bids-filter-file", bids / "filter.json", "--export", "raw", "fmriprep", "--no-strict")
    page = (out / "sub-01.html").read_text()
    assert "dir-forward_bold" in page and "dir-reverse_bold" in page and "Jezzard" in page
    assert (out / f"export/raw/{FORWARD}bold.nii.gz").read_bytes() == earlier
    assert len(list(out.glob("export/fmriprep/bids/sub-01/fmap/*_fieldmap.nii.gz"))) == 2


def test_the_operator_and_field_map_of_layout_1_repeat_its_correction(stored, tmp_path):
    bids, out = stored
    run, corrected = bids / f"{FORWARD}bold.nii.gz", data(out / f"{FORWARD}desc-preproc_bold.nii.gz")
    operator = max(out.glob(f"{FORWARD}desc-bold*_operator.npz"))  # the series operator, if there is one
    psfprep.apply_operator(run, operator, tmp_path / "a.nii.gz")
    psfprep.apply_fieldmap(run, one(out / "sub-01", "*_fieldmap.nii.gz"), tmp_path / "b.nii.gz")
    assert difference(data(tmp_path / "a.nii.gz"), corrected) < 1e-6
    by_field, first = data(tmp_path / "b.nii.gz")[..., 0], corrected[..., 0]
    assert difference(by_field, first) < 0.5 * difference(data(run)[..., 0], first)


def test_an_imported_psf_scan_of_version_1_corrects_its_run(out):
    bids = STORED / "psf-scan-1"
    plan = correct_in_process(bids, out)
    assert plan.references[0].kind == "psf" and not plan.references[0].warnings
    brain = truth(bids, "mask") > 0
    assert abs(data(one(out, "*_fieldmap.nii.gz")) - truth(bids, "fieldmap"))[brain].mean() < 3
    assert (out / CORRECTED).exists()


def test_a_folder_of_correct_can_be_rerun_under_its_names(tmp_path):
    lab = shutil.copytree(STORED / "correct-1", tmp_path / "lab", copy_function=shutil.copy)
    names = {path.name for path in lab.glob("out/*.*") if "oncatenated" not in path.name}
    files = "--acqparams", lab / "acqparams.txt", "--index", lab / "index.txt"
    for folder in ("out", "fresh"):
        tools("correct", lab / "data.nii.gz", "-o", lab / folder, *files, "--motion", "realign")
    assert np.array_equal(*(data(lab / folder / "data_desc-preproc.nii.gz") for folder in ("out", "fresh")))
    assert names - {"data_provenance.json"} <= {path.name for path in lab.glob("fresh/*.*")}
