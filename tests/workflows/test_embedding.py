"""The workflows inside another graph, under Nipype's default settings."""

import numpy as np
import pytest

import psfprep
from psfprep.workflows import init_dataset_wf, init_run_wf
from tests.helpers import CORRECTED, data, one, quality, stamps, times_classic


def test_an_embedded_workflow_is_cached_and_leaves_no_pickle_of_ours(bids, out, tmp_path, clean):
    def run():
        workflow = init_dataset_wf(psfprep.plan_dataset(bids), out)
        workflow.base_dir = str(tmp_path / "work")
        workflow.run()
        return stamps(out)

    assert run() == run() and np.array_equal(data(out / CORRECTED), clean)
    ours = {path.suffix for path in (tmp_path / "work").glob("**/_nipype/*")}
    assert ours == {".gz", ".nii", ".json", ".npz", ".npy", ".tsv"}
    with np.load(one(tmp_path / "work", "*_example.npz"), allow_pickle=False) as kept:
        assert all(kept[name].dtype.kind in "fU" for name in kept)


@pytest.mark.parametrize("with_magnitude", [False, True])
def test_a_run_workflow_takes_a_field_map_in_hz(simulations, out, tmp_path, with_magnitude):
    bids = simulations(markers=True)
    plan = psfprep.plan_dataset(bids)
    workflow = init_run_wf(plan.runs[0], plan.options, out)
    workflow.base_dir = str(tmp_path / "work")
    hertz = one(bids, "*true_fieldmap.nii.gz")
    workflow.inputs.inputnode.distortion = str(hertz)
    if with_magnitude:
        workflow.inputs.inputnode.magnitude = str(one(bids, "*true_bold.nii.gz"))
    workflow.run()
    record = quality(out)
    assert times_classic(bids, out / CORRECTED) < 1.1 and ("BestScale" in record) == with_magnitude
    assert record["Reference"]["Form"] == "map" and record["Reference"]["Sources"][0] == hertz.as_uri()
    assert "IntendedFor" not in record["Reference"]["Why"]


def test_the_methods_text_tells_the_fit_the_realignment_and_the_combination(simulations, out):
    def text(**options):
        plan = psfprep.plan_dataset(simulations(both_ways=True, spin_echo=True), psfprep.Options(**options))
        return init_dataset_wf(plan, out).visit_desc()

    moved = text(motion="realign", fieldmap_fit="dct", interpolation="sinc")
    assert all(words in moved for words in ("DCT smoothing", "volumes realigned", "quintic spline"))
    assert "least-squares" in text(combine="joint") and "realigned" not in text(motion="none")
