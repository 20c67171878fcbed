"""The line of stages: each is a node, each can be called alone, and no check reaches back into an image."""

import numpy as np
import pytest

import psfprep
from psfprep.dataset.runs import RunInput
from psfprep.derivatives.aligned import read_aligned
from psfprep.derivatives.names import Names
from psfprep.derivatives.unpublished import Assessed
from psfprep.derivatives.writer import Output
from psfprep.files.notes import Registered, WitnessNote, read_note
from psfprep.model.evidence import Head
from psfprep.options import Options
from psfprep.stages.align import align
from psfprep.stages.assess import assess
from psfprep.stages.estimate import estimate_fieldmap
from psfprep.stages.prepare import prepare_anatomy
from psfprep.stages.publish import publish_run
from psfprep.stages.register import register
from psfprep.stages.resample import resample
from psfprep.workflows import init_run_wf
from tests.gradients import coil
from tests.helpers import BOLD, CORRECTED, correct_and_check, correct_in_process, data, edit, one, read, stamps

HEAD = {"phantom": "realistic", "shape": (44, 56, 28), "references": ("fieldmap",), "snr": 200.0}
WITH_T1W = HEAD | {"t1w": True, "reference_motion": 4.0, "volumes": 2}
DWI = HEAD | {"shape": (36, 44, 22), "t1w": True, "reference_motion": 5.0, "directions": 12, "motion": 2.0}


def aligned_run(bids, folder):
    (run,) = psfprep.plan_dataset(bids).runs
    given = RunInput(run.name, run.echoes, bids)
    field = estimate_fieldmap(run.reference, Options(), folder).fieldmap
    return run, read_aligned(given, align(given, field, Options(), folder).fieldmap)


def test_each_stage_is_a_node_that_reads_only_earlier_ones(simulations, out):
    plan = psfprep.plan_dataset(simulations(t1w=True), Options(motion="realign"))
    workflow = init_run_wf(plan.runs[0], plan.options, out)
    line = ["align", "motion", "register", "resample", "assess", "publish", "draw"]
    edges = {(a.name, b.name) for a, b in workflow._graph.edges if {a.name, b.name} <= set(line)}
    assert {name for edge in edges for name in edge} == set(line)
    assert all(line.index(first) < line.index(second) for first, second in edges)
    assert {first for first, second in edges if second == "resample"} == {"align", "motion", "register"}


def test_nothing_has_its_name_until_it_is_published(bids, out, tmp_path, clean):
    run, aligned = aligned_run(bids, tmp_path)
    output = Output(Names(out))
    resampled = resample(aligned, None, Registered(), Options(method="shift"), output.names, tmp_path)
    hidden = stamps(out)
    assessed = assess(aligned, Registered(), resampled, tmp_path)
    assert hidden and all(path.name.startswith(".") for path in hidden) and stamps(out) == hidden
    published = publish_run(run.source, resampled, assessed, output, strict=True)
    assert np.array_equal(data(out / CORRECTED), clean) and not list(out.rglob("*.partial"))
    assert read(published.record)["Verdict"] == assessed.record.verdict == "confirmed"
    publish_run(run.source, resampled, Assessed(resampled.record), output, strict=True)  # it needs no other image
    assert read(published.record)["Verdict"] == "unconfirmed" and np.array_equal(data(out / CORRECTED), clean)
    assert not list(out.rglob("*misalignment*"))


@pytest.mark.parametrize("direction", ["j-", "j"], ids=["right polarity", "wrong polarity"])
def test_the_anatomy_is_known_for_the_same_head_whether_or_not_the_field_is_right(simulate, tmp_path, direction):
    bids = simulate(**WITH_T1W)
    edit(bids / BOLD, PhaseEncodingDirection=direction)
    run, aligned = aligned_run(bids, tmp_path)
    note = read_note(WitnessNote, prepare_anatomy(run.anatomy[0], tmp_path, None, Output(Names(tmp_path)))[0])
    (placed,) = register(aligned, [note], None, 1).anatomies
    assert placed.identity.head is Head.SAME


@pytest.mark.parametrize(
    ("study", "options"),
    [(WITH_T1W, {"motion": "realign"}), (DWI, {"motion": "realign", "dynamic": "eddy", "concatenate": True})],
    ids=["bold", "dwi"],
)
def test_with_every_check_a_constant_the_images_are_the_same_to_the_bit_in_every_space(
    simulate, tmp_path, study, options
):
    bids = simulate(**study)
    options = {"motion": "none", "dynamic": "none", "strict": False} | options  # its field map is stale
    options |= {
        "output_spaces": ["T1w"],
        "gradient_file": coil.acquire(bids, func="ND", dwi="ND", fmap="ND", anat="DIS3D"),
    }
    correct_and_check(bids, tmp_path / "checked", **options)
    correct_in_process(bids, tmp_path / "constant", **options)
    checked, constant = (
        {
            path.name: path.read_bytes()
            for path in (tmp_path / name).glob("sub-01/*/*")
            if path.suffix not in (".json", ".npz") and "misalignment" not in path.name
        }
        for name in ("checked", "constant")
    )
    assert checked == constant and any("space-T1w_desc-preproc" in name for name in checked)
    assert one(tmp_path / "checked", "*_misalignment.nii.gz") and not list(tmp_path.glob("constant/**/*misalignment*"))
    assert one(tmp_path / "constant", "*to-T1w*.txt")
