"""What one stage has learnt of an input is not worked out again, and is used for nothing else."""

import numpy as np

import psfprep
from psfprep.derivatives import provenance
from psfprep.derivatives.examples import keep_example, reopen
from psfprep.files import volumes
from psfprep.files.atomic import transaction
from psfprep.files.series import EpiSeries
from tests.helpers import BOLD, correct_in_process, rewrite


def test_a_run_is_surveyed_once_for_alignment_motion_and_correction(simulations, out, monkeypatch):
    surveyed, survey = [], volumes.survey
    monkeypatch.setattr(volumes, "survey", lambda series, *more: surveyed.append(series) or survey(series, *more))
    correct_in_process(simulations(complex=True), out, motion="realign", dynamic="phase")
    assert len(surveyed) == 1


def kept(bids, aligned):
    series = psfprep.plan_dataset(bids).runs[0].echoes[0]
    first = volumes.Opened.of(series)
    with transaction(aligned) as files:
        keep_example(files, aligned, first)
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
