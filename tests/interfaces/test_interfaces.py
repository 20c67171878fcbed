"""The public interfaces, wired by someone else."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import psfprep
from psfprep import interfaces
from psfprep.interfaces import AlignFieldmap, EstimateFromPhaseDiff, EstimateFromPSF, EstimateMotion, Unwarp
from psfprep.interfaces.estimate import Estimate
from psfprep.references import all_references
from psfprep.workflows import init_dataset_wf
from psfprep.workflows.execution import stage_nodes
from tests.helpers import (
    BOLD,
    CORRECTED,
    PHASEDIFF,
    REPOSITORY,
    app,
    command,
    correct_in_process,
    data,
    difference,
    edit,
    one,
    read,
    times_classic,
)

FILES = {
    "psf": ("psf", "part-mag_psf", "part-phase_psf"),
    "pair": ("pepolar", "dir-forward_epi", "dir-reverse_epi"),
    "phasediff": ("phasediff", "phasediff", "magnitude1"),
}


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An interface that is run by itself writes into the current folder."""
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    return tmp_path / "here"


def images_in(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*.nii.gz")}


@pytest.mark.parametrize("reference", FILES)
@pytest.mark.slow
def test_the_example_graph_gives_the_apps_image_and_redoes_only_what_changed(simulate, out, tmp_path, reference):
    simulated, *names = FILES[reference]
    bids, work = simulate(references=(simulated,), reference_motion=2.0, psf_pattern="reduced"), tmp_path / "work"
    files = [bids / f"sub-01/fmap/sub-01_{name}.nii.gz" for name in names]

    def run():
        script = REPOSITORY / "workflows/nipype_interfaces.py"
        result = command(sys.executable, script, reference, bids / f"{BOLD}.nii.gz", work, *files)
        assert result.status == 0, result.text
        return result.text

    run()
    app(bids, out)
    assert np.array_equal(data(one(work, "*_desc-preproc_bold.nii.gz")), data(out / CORRECTED))
    before = images_in(work)
    assert "Executing" not in run() and images_in(work) == before
    edit(bids / BOLD, PhaseEncodingDirection="j")
    assert "FLAGGED: The run fits better with the opposite sign" in run()
    assert {path.parts[-3] for path, time in images_in(work).items() if before[path] != time} == {"align", "unwarp"}


def test_the_sidecar_of_a_field_map_leads_to_the_psf_scans_kernel(simulations, here, out):
    bids = simulations(references=("psf",))
    magnitude, phase = (bids / f"sub-01/fmap/sub-01_part-{part}_psf.nii.gz" for part in ("mag", "phase"))
    field = EstimateFromPSF(magnitude=magnitude, phase=phase).run().outputs
    aligned = AlignFieldmap(in_file=bids / f"{BOLD}.nii.gz", fieldmap=field.fieldmap).run().outputs
    result = Unwarp(in_file=bids / f"{BOLD}.nii.gz", fieldmap=aligned.fieldmap, method="kernel").run().outputs
    correct_in_process(bids, out, method="kernel")
    assert read(result.quality)["Method"] == "kernel" and np.array_equal(data(result.out_file), data(out / CORRECTED))
    assert set(np.unique(data(field.mask))) == {0, 1}


def test_files_with_any_names_and_a_bare_map_from_another_tool(simulations, here, tmp_path):
    bids = simulations(markers=True)
    run = shutil.copy(bids / f"{BOLD}.nii.gz", tmp_path / "my run_2.nii.gz")
    hertz = shutil.copy(one(bids, "*true_fieldmap.nii.gz"), tmp_path / "hz.nii.gz")
    with pytest.raises(psfprep.PsfprepError, match="PhaseEncodingDirection is missing"):
        Unwarp(in_file=run, fieldmap=hertz).run()
    result = Unwarp(in_file=run, fieldmap=hertz, metadata={"my run*": read(bids / f"{BOLD}.json")}).run().outputs
    record = read(result.quality)
    assert Path(result.out_file).parent == here and times_classic(bids, result.out_file) < 1.1
    assert record["Reference"]["Sources"] == [hertz.as_uri()] and "neither aligned nor checked" in record["Warnings"][0]


def test_a_field_map_that_was_parted_from_its_maps_is_used_alone_with_a_warning(bids, here):
    magnitude = bids / "sub-01/fmap/sub-01_magnitude1.nii.gz"
    field = EstimateFromPhaseDiff(phasediff=bids / f"{PHASEDIFF}.nii.gz", magnitude=magnitude).run().outputs
    Path(field.mask).unlink()
    result = Unwarp(in_file=bids / f"{BOLD}.nii.gz", fieldmap=field.fieldmap).run().outputs
    assert "is not beside it" in read(result.quality)["Warnings"][0]


def test_a_complex_run_with_motion_gives_the_apps_images(simulations, here, out):
    bids = simulations(complex=True, motion=1.0)
    run = {
        port: one(bids / "sub-01", f"*{part}_bold.nii.gz") for port, part in (("in_file", "mag"), ("phase", "phase"))
    }
    magnitude = bids / "sub-01/fmap/sub-01_magnitude1.nii.gz"
    field = EstimateFromPhaseDiff(phasediff=bids / f"{PHASEDIFF}.nii.gz", magnitude=magnitude).run().outputs
    aligned = AlignFieldmap(**run, fieldmap=field.fieldmap, magnitude=field.magnitude).run().outputs.fieldmap
    table = EstimateMotion(**run, fieldmap=aligned).run().outputs.motion_file
    result = Unwarp(**run, fieldmap=aligned, motion="realign", motion_file=table).run().outputs
    correct_in_process(bids, out, motion="realign")
    for path in (result.out_file, result.out_phase):
        assert difference(data(path), data(one(out, Path(path).name))) < 1e-6
    assert result.operator.endswith("desc-boldseries_operator.npz")
    with pytest.raises(psfprep.PsfprepError, match="part-phase cannot be corrected alone"):
        Unwarp(in_file=run["phase"], fieldmap=aligned).run()


def test_every_reference_has_an_interface_with_its_ports():
    estimators = {each.reference_type: each for each in Estimate.__subclasses__()}
    assert set(estimators) == set(all_references())
    for reference, estimator in estimators.items():
        assert estimator.__name__ in interfaces.__all__
        assert set(reference.port_names()) == set(estimator.input_spec().traits(with_sidecar=True))


def test_the_apps_graph_is_made_of_the_public_interfaces_with_plain_inputs(simulations, out):
    plan = psfprep.plan_dataset(simulations(both_ways=True, spin_echo=True), psfprep.Options(combine="joint"))
    nodes = stage_nodes(init_dataset_wf(plan, out))
    used = {type(node.interface).__name__ for node in nodes}
    assert used & set(interfaces.__all__) == {
        "EstimateFromPhaseDiff",
        "AlignFieldmap",
        "EstimateMotion",
        "ResampleRun",
        "AssessRun",
        "PublishRun",
        "CombineRuns",
    }
    for node in nodes:
        assert json.dumps(node.inputs.get_traitsfree())
        assert all(trait.desc for trait in node.inputs.traits(transient=None).values())


def test_importing_and_reading_change_no_other_librarys_logger(bids):
    script = f"""
import logging, nibabel, nipype, niworkflows.engine, bids
def state():
    loggers = [logging.root, *logging.root.manager.loggerDict.values()]
    return {{each.name: (each.disabled, each.level, each.propagate, len(each.handlers)) for each in loggers
            if isinstance(each, logging.Logger)}}
before = state()
import psfprep, psfprep.workflows
assert psfprep.plan_dataset({str(bids)!r}).runs
assert before.items() <= state().items()
"""
    assert command(sys.executable, "-c", script, env={"NO_ET": "1"}) == (0, "")
