"""What the plan does to a run's single volumes when no option says so."""

import pytest

import psfprep
from tests.helpers import BOLD, app, edit, one, record

DWI = {"directions": 6}


def steps(bids, export=(), **options):
    (run,) = psfprep.plan_dataset(bids, psfprep.Options(**options), exports_of=lambda _: export).runs
    return run.motion, run.dynamic


@pytest.mark.parametrize(
    "study, options, expected",
    [
        ({}, {}, ("realign", "none")),
        ({"complex": True}, {}, ("realign", "phase")),
        (DWI, {}, ("realign", "eddy")),
        ({"volumes": 1}, {}, ("none", "none")),
        ({"complex": True}, {"method": "deconvolve"}, ("none", "none")),
        ({"complex": True, "centre_out": True}, {}, ("none", "none")),
        (DWI, {"motion": "none"}, ("none", "eddy")),
        (DWI, {"dynamic": "none"}, ("realign", "none")),
        ({"complex": True}, {"export": ("raw",)}, ("follow", "phase")),
        ({"complex": True}, {"export": ("raw", "fmriprep")}, ("none", "none")),
        (DWI, {"export": ("raw",)}, ("none", "none")),
        (DWI, {"export": ("raw",), "motion": "realign"}, ("realign", "eddy")),
    ],
)
def test_auto_takes_what_the_run_the_method_and_the_exports_allow(simulations, study, options, expected):
    assert steps(simulations(**study), **options) == expected


def test_the_plan_and_the_summary_say_what_the_method_does_not_allow(simulations, out):
    why = "--method deconvolve has one operator for all volumes"
    assert why in app(simulations(), out, "--method", "deconvolve", "--dry-run")
    assert why in app(simulations(), out, "--method", "deconvolve").partition("Not corrected for")[2]
    assert record(out)["LeftOut"] == {"motion": why}


def test_an_earlier_export_still_keeps_its_runs_from_being_realigned(simulations, out):
    bids = simulations(motion=2.0)
    app(bids, out, "--export", "raw")
    app(bids, out)
    assert record(out / "sub-01")["Parameters"]["motion"] == "follow" and one(out / "export/raw", "*_bold.nii.gz")


def test_a_step_that_cannot_be_taken_stops_a_run_only_if_it_was_asked_for_by_name(simulate):
    bids = simulate(complex=True)
    edit(bids / BOLD.replace("_bold", "_part-mag_bold"), EchoTime=None)
    edit(bids / BOLD.replace("_bold", "_part-phase_bold"), EchoTime=None)
    assert steps(bids) == ("realign", "none")
    (omission,) = psfprep.plan_dataset(bids, psfprep.Options(dynamic="phase")).omissions
    assert "EchoTime" in omission.message
