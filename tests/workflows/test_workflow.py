"""The Nipype graph: what a rerun redoes, what is written, and embedding it."""

import hashlib
import os
import pty
import re
import subprocess
import sys

import numpy as np
import pytest

import psfprep
from psfprep.workflows import init_dataset_wf
from psfprep.workflows.execution import stage_nodes
from tests.helpers import (
    BIN,
    BOLD,
    CORRECTED,
    PHASEDIFF,
    REPOSITORY,
    app,
    app_words,
    command,
    data,
    edit,
    one,
    read,
    rewrite,
    stamps,
    validator_errors,
)

RUN_STAGES = {"align", "motion", "resample", "assess", "publish", "draw"}


def redone(text):
    return set(re.findall(r"^\[\d+/\d+\] (\w+)", text, re.MULTILINE))


def test_a_rerun_redoes_only_what_depends_on_a_change(bids, out, tmp_path):
    def run(*options, status=0):
        return redone(app(bids, out, "-w", tmp_path / "work", *options, status=status))

    assert run() == {"estimate"} | RUN_STAGES
    before = stamps(out)
    assert run("--nprocs", "1") == set() and stamps(out) == before
    (out / CORRECTED).unlink()
    assert run() == RUN_STAGES - {"align", "motion"}
    one(out, "*_quality.json").unlink()
    assert run() == {"publish", "draw"} and (out / CORRECTED).exists()
    edit(bids / BOLD, PhaseEncodingDirection="j")
    assert run(status=65) == RUN_STAGES
    rewrite(bids / PHASEDIFF, np.negative)
    assert run() == {"estimate"} | RUN_STAGES
    assert run("--interpolation", "linear") == RUN_STAGES - {"align", "motion"}
    script = "import psfprep; psfprep.__version__ = '9'; from psfprep.cli.app import main; main()"
    words = app_words(bids, out, "-w", tmp_path / "work", "--interpolation", "linear")[1:]
    assert redone(command(sys.executable, "-c", script, *words).text) == {"estimate"} | RUN_STAGES


def test_the_derivative_is_valid_and_says_where_it_came_from(bids, out):
    result = command(BIN / "psfprep", bids, out, "participant")
    assert result.status == 0 and "nipype" not in result.text.lower() and "warning" not in result.text
    assert "nipype.workflow" in one(out, "psfprep.log").read_text() and "Jezzard" in one(out, "methods.txt").read_text()
    assert command(BIN / "psfprep", bids, out, "group").status == 0 and validator_errors(out) == []
    sidecar = read(one(out, "*_desc-preproc_bold.json"))
    assert {f"bids:raw:{stem}.nii.gz" for stem in (BOLD, PHASEDIFF)} <= set(sidecar["Sources"])
    assert (
        sidecar["DistortionCorrection"]["Method"] == "shift"
        and sidecar["DistortionCorrection"]["Parameters"]["interpolation"] == "cubic"
    )
    (activity,) = (
        a
        for path in out.glob("prov/*_act.json")
        for a in read(path)["Activities"]
        if [a["Id"]] == sidecar["GeneratedBy"]
    )
    assert activity["Command"].endswith(" participant") and f"bids:raw:{BOLD}.json" in activity["Used"]
    checksums = {
        entry["Id"]: entry.get("Checksum") for path in out.glob("prov/*_io.json") for entry in read(path)["Files"]
    }
    assert (
        checksums[f"bids:raw:{BOLD}.nii.gz"][0]["ChecksumValue"]
        == hashlib.sha256((bids / f"{BOLD}.nii.gz").read_bytes()).hexdigest()
    )
    assert all(read(path)["Software"][0]["Version"] == psfprep.__version__ for path in out.glob("prov/*_soft.json"))


def test_the_validators_findings_are_only_warnings_and_only_for_the_chosen_subjects(simulate, out):
    bids = simulate(subjects=3)
    for subject in ("01", "02"):
        (bids / f"sub-{subject}/func/stray{subject}.txt").write_text("x")
    result = command(BIN / "psfprep", bids, out, "participant", "--participant-label", "01")
    assert (
        result.status == 0 and "stray01" in result.text and "stray02" not in result.text and "more" not in result.text
    )


def test_a_terminal_gets_a_bar_instead_of_lines(bids, out):
    ours, theirs = pty.openpty()
    process = subprocess.Popen(app_words(bids, out), stdout=theirs, stderr=theirs, env=os.environ | {"TERM": "xterm"})
    os.close(theirs)
    shown = b""
    with pytest.raises(OSError), open(ours, "rb", 0) as terminal:
        while True:
            shown += terminal.read(4096) or os.read(-1, 1)
    assert process.wait() == 0 and b"Correcting" in shown and b"Summary" in shown and not redone(shown.decode())


def test_plugins(bids, out, tmp_path, clean):
    (tmp_path / "plugin.yml").write_text("plugin: Linear")
    app(bids, out, "--use-plugin", tmp_path / "plugin.yml")
    assert np.array_equal(data(out / CORRECTED), clean)
    (tmp_path / "plugin.yml").write_text("plugin: SLURMGraph")
    assert "failures would go unseen" in app(bids, out, "--use-plugin", tmp_path / "plugin.yml", status=2)


def test_the_example_of_embedding_runs(bids, out, clean):
    result = command(sys.executable, REPOSITORY / "workflows/nipype_stage.py", bids, out)
    assert result.status == 0, result.text
    assert np.allclose(data(one(out, "*_mean.nii.gz")), clean.mean(-1), atol=0.01)


@pytest.mark.parametrize(("study", "threads"), [({}, (2, 2)), ({"t1w": True}, (1, 2)), ({"subjects": 3}, (1, 1))])
def test_a_fit_and_the_figures_take_only_a_core_that_no_other_step_needs(simulations, out, study, threads):
    workflow = init_dataset_wf(psfprep.plan_dataset(simulations(**study)), out, omp_nthreads=2)
    declared = {node.step: node.n_procs for node in stage_nodes(workflow)}
    assert (declared["estimate"], declared["draw"]) == threads
