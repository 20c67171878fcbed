"""What one stage has learnt of an input is not worked out again, and is used for nothing else."""

import shutil

import numpy as np
import pytest

import psfprep
from psfprep.derivatives import provenance
from psfprep.derivatives.examples import keep_examples, reopen
from psfprep.files import volumes
from psfprep.files.atomic import transaction
from psfprep.files.series import EpiSeries
from psfprep.workflows import init_dataset_wf
from tests.helpers import (
    BOLD,
    PHASEDIFF,
    correct_and_check,
    correct_in_process,
    duplicate,
    edit,
    quality,
    remove,
    rewrite,
)


@pytest.fixture
def surveyed(monkeypatch):
    paths, survey = [], volumes.survey
    monkeypatch.setattr(
        volumes, "survey", lambda series, *more: paths.append(series.source.path) or survey(series, *more)
    )
    return paths


@pytest.mark.parametrize(
    ("study", "options", "count"),
    [
        ({"complex": True}, {"motion": "realign", "dynamic": "phase"}, 1),
        ({"references": ("phasediff", "pepolar")}, {"reference": "fieldmap"}, 2),
    ],
    ids=["motion", "opposite scan"],
)
def test_a_scan_is_surveyed_once_for_all_stages(simulations, out, surveyed, study, options, count):
    correct_in_process(simulations(**study), out, **options)
    assert len(surveyed) == len(set(surveyed)) == count


def test_later_echoes_are_surveyed_once_too(bids, out, tmp_path, surveyed):
    echoes = [BOLD.replace("_bold", f"_echo-{number}_bold") for number in (1, 2)]
    for echo in echoes:
        duplicate(bids, BOLD, echo)
    edit(bids / PHASEDIFF, IntendedFor=[f"bids::{echo}.nii.gz" for echo in echoes])
    remove(bids, BOLD)
    workflow = init_dataset_wf(psfprep.plan_dataset(bids, psfprep.Options(motion="realign")), out)
    workflow.base_dir = str(tmp_path / "work")
    workflow.run()
    assert len(surveyed) == len(set(surveyed)) == 2


def test_a_blank_opposite_scan_is_left_out_and_stops_nothing(simulations, out, tmp_path):
    bids = shutil.copytree(simulations(references=("phasediff", "pepolar")), tmp_path / "blank")
    for scan in bids.glob("sub-01/fmap/*_epi.nii.gz"):
        rewrite(str(scan).removesuffix(".nii.gz"), np.zeros_like)
    correct_and_check(bids, out, reference="fieldmap")
    assert any("only zeros" in each.get("Reason", "") for each in quality(out)["Evidence"])


def kept(bids, aligned):
    series = psfprep.plan_dataset(bids).runs[0].echoes[0]
    first = volumes.Opened.of(series)
    with transaction(aligned) as files:
        keep_examples(files, aligned, [first])
    return series, first


def test_what_is_kept_comes_back_whole_and_only_for_the_same_parts(simulations, tmp_path):
    aligned = tmp_path / "aligned.nii.gz"
    series, first = kept(simulations(complex=True), aligned)
    again = reopen(series, aligned)
    assert (again.volumes, again.reader.scale) == (first.volumes, first.reader.scale)
    assert np.array_equal(again.volume, first.volume) and np.iscomplexobj(again.volume)
    assert not np.iscomplexobj(reopen(EpiSeries(series.parts[:1], series.readout), aligned).volume)


def test_a_changed_run_or_a_damaged_copy_is_read_anew(bids, tmp_path):
    aligned = tmp_path / "aligned.nii.gz"
    series, first = kept(bids, aligned)
    rewrite(bids / BOLD, lambda values: values * [0, 1, 1])
    assert (first.volumes.example, reopen(series, aligned).volumes.example) == (0, 1)
    (copy,) = tmp_path.glob("*.npz")
    for content in (copy.read_bytes()[:100], b""):
        copy.write_bytes(content)
        assert reopen(series, aligned).volumes.example == 1


def test_a_references_files_are_checksummed_once_for_all_its_runs(simulations, out, monkeypatch):
    summed, checksum = [], provenance.checksum
    monkeypatch.setattr(provenance, "checksum", lambda path: summed.append(path) or checksum(path))
    plan = correct_in_process(simulations(both_ways=True), out)
    assert len(plan.runs) == 2 and len(summed) == len(set(summed))
    for run in plan.runs:
        entries = provenance.recorded_inputs(out, run.name)
        assert any("fmap" in name for name in entries)
        assert all(entry["Checksum"] == checksum(plan.root / name) for name, entry in entries.items())
