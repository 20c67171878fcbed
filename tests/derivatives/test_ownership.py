"""An output folder holds one dataset's results, and says so only while they are true."""

import shutil
from pathlib import Path

import pytest

from psfprep.derivatives import provenance
from psfprep.derivatives.names import Names
from psfprep.derivatives.ownership import other_dataset
from psfprep.derivatives.writer import Output
from psfprep.report.writing import write_group_report
from tests.helpers import BIN, BOLD, app, command, correct_and_check, edit, read, rewrite, stamps


def statuses(out):
    return [line.split("\t")[2] for line in (out / "group.tsv").read_text().splitlines()[1:]]


def test_another_dataset_is_refused_until_it_may_overwrite_and_then_is_not_mixed_in(simulate, out):
    first, second = simulate("first", subjects=2), simulate("second", seed=3)
    app(first, out, "--export", "raw")
    before = stamps(out)
    for options in ((), ("--dry-run",)):
        assert "--overwrite" in app(second, out, *options, status=73)
    assert "another dataset" in group(second, out, status=73) and stamps(out) == before
    app(second, out, "--overwrite")
    group(second, out)
    assert statuses(out) == ["corrected", "outdated"] and not (out / "export").exists()
    assert "another dataset" in (out / "sub-02.html").read_text() and other_dataset(out, first)


def group(bids, out, status=0):
    result = command(BIN / "psfprep", bids, out, "group")
    assert result.status == status, result.text
    return result.text


def test_a_dataset_is_known_by_its_images_not_by_its_path(simulate, bids, out, tmp_path):
    app(bids, out)
    copy = shutil.copytree(bids, tmp_path / "copy")
    rewrite(copy / BOLD, lambda values: values + 1)
    edit(copy / "dataset_description", Name="Renamed")
    assert other_dataset(out, copy) is None
    shutil.rmtree(bids)
    assert "other images" in other_dataset(out, simulate(seed=3))  # the same path, as in a container


def test_with_no_file_in_common_the_name_and_the_earlier_path_decide(simulate, out):
    first, second = simulate("first", subjects=2), simulate("second", subjects=2)
    shutil.rmtree(first / "sub-02")
    shutil.rmtree(second / "sub-01")
    app(first, out)
    assert str(first) in other_dataset(out, second)
    shutil.rmtree(first)  # a job's own copy of one subject
    assert other_dataset(out, second) is None
    edit(second / "dataset_description", Name="Another study")
    assert "named" in other_dataset(out, second)


@pytest.mark.parametrize(
    ("change", "status"),
    [
        (lambda bids: (bids / f"{BOLD}.nii.gz").touch(), "corrected"),
        (lambda bids: rewrite(bids / BOLD, lambda values: values + 1), "outdated"),
        (lambda bids: edit(bids / BOLD, PhaseEncodingDirection="j"), "outdated"),
        (lambda bids: (bids / "task-rest_bold.json").write_text('{"PartialFourier": 0.75}'), "outdated"),
    ],
)
def test_group_does_not_call_a_run_corrected_whose_input_has_changed(bids, out, change, status):
    correct_and_check(bids, out)
    change(bids)
    write_group_report(bids, Output(Names(out)))
    assert (
        statuses(out) == [status]
        and f"1 {status.replace('corrected', 'confirmed')}" in (out / "group.html").read_text()
    )


def test_provenance_from_a_container_names_the_hosts_folders(monkeypatch, bids, out):
    monkeypatch.setattr(provenance, "HOST_FOLDERS", {"HOST_BIDS": str(bids), "HOST_OUT": str(out)})
    monkeypatch.setenv("HOST_BIDS", "/study/raw data")
    monkeypatch.setenv("HOST_OUT", "/study/derivatives/psfprep")
    monkeypatch.setattr("sys.argv", ["psfprep", str(bids), str(out), "participant"])
    provenance.start_dataset(Output(Names(out)), bids)
    description = read(out / "dataset_description.json")
    assert description["DatasetLinks"] == {"raw": "../../raw data"}
    assert description["SourceDatasets"] == [{"URL": Path("/study/raw data").as_uri()}]
    assert provenance.command_line() == "psfprep '/study/raw data' /study/derivatives/psfprep participant"
