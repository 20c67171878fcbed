"""A program written against a release keeps working. tests/stored/surface-*.json were written by the releases."""

import pytest

import psfprep
from psfprep.workflows import init_dataset_wf, init_reference_wf, init_run_wf
from tests.helpers import STORED, duplicate, read
from tests.released import surface

RELEASES = [read(path) for path in sorted(STORED.glob("surface-*.json"))]
# The defaults that the project has changed on purpose. CHANGELOG.md gives the flags that restore each.
NEW_DEFAULTS = {"motion": "'auto'", "dynamic": "'auto'", "strict": "True"}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_flag_keeps_its_choices_and_default(release):
    today = surface.commands()
    for command, flags in release["commands"].items():
        changed = NEW_DEFAULTS if command in ("psfprep", "psfprep-docker", "correct") else {}
        for name, then in flags.items():
            now = today[command][name]
            default = changed.get(name.removeprefix("--"), then["default"])
            assert (now["nargs"], now["default"]) == (then["nargs"], default), name
            assert set(then["choices"]) <= set(now["choices"]), name


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_call_still_binds(release):
    today = surface.signatures()
    for name, then in release["signatures"].items():
        now = today[name]
        positional = [parameter for parameter, about in then.items() if about["kind"] in POSITIONAL]
        assert list(now)[: len(positional)] == positional, name
        changed = NEW_DEFAULTS if name == "Options" else {}
        for parameter, about in then.items():
            assert now[parameter] == about | {"default": changed.get(parameter, about["default"])}, name
        assert not any("_empty" in now[added]["default"] for added in set(now) - set(then)), name


@pytest.mark.parametrize("release", RELEASES[1:])  # they are public since 0.2.0
def test_every_released_interface_keeps_its_ports(release):
    today = surface.interfaces()
    for name, then in release["interfaces"].items():
        now = today[name]
        assert set(then["outputs"]) <= set(now["outputs"]), name
        for port, about in now["inputs"].items():
            earlier = then["inputs"].get(port, about | {"mandatory": False})
            assert about["mandatory"] <= earlier["mandatory"] and about["default"] == earlier["default"], (name, port)
            assert set(earlier["choices"]) <= set(about["choices"]), (name, port)
        assert set(then["inputs"]) <= set(now["inputs"]), name


def test_a_plan_has_its_released_attributes(bids):
    duplicate(bids, "sub-01/func/sub-01_task-rest_bold", "sub-01/func/sub-01_task-unlinked_bold")
    plan = psfprep.plan_dataset(bids)
    (run,), (reference,), (omission,) = plan.runs, plan.references, plan.omissions
    assert plan.options == psfprep.Options() and plan.warnings == []
    assert (reference.name, reference.kind) == ("sub-01_acq-phasediff", "fieldmap")
    assert (run.name, run.reference, run.method) == ("sub-01_task-rest_bold", reference, "shift")
    assert "IntendedFor" in run.why and run.dynamic == "none"
    assert (omission.name, omission.status) == ("sub-01_task-unlinked_bold", 0) and "no reference" in omission.message


def test_an_error_has_its_released_attributes(tmp_path):
    with pytest.raises(psfprep.PsfprepError) as raised:
        psfprep.plan_dataset(tmp_path)
    error = raised.value
    assert (error.path, error.status) == (tmp_path, 66) and "sub-*" in error.cause and "BIDS" in error.remedy


def test_the_workflows_have_their_released_ports(bids, out):
    plan = psfprep.plan_dataset(bids)
    settings = {"omp_nthreads": 1, "name": "named"}
    dataset = init_dataset_wf(plan, out, **settings)
    reference = init_reference_wf(plan.references[0], plan.options, out, **settings)
    run = init_run_wf(plan.runs[0], plan.options, out, **settings)
    for workflow, node, ports in (
        (dataset, "outputnode", {"corrected"}),
        (reference, "outputnode", {"distortion", "magnitude", "mask"}),
        (run, "inputnode", {"distortion", "magnitude"}),
        (run, "outputnode", {"corrected", "written", "quality", "aligned"}),
    ):
        assert ports <= set(workflow.get_node(node).inputs.trait_names())
        assert workflow.name == "named" and workflow.visit_desc()
