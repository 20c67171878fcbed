"""Runs that need no correction, and runs with several faults."""

import pytest

import psfprep
from tests.helpers import BOLD, app, duplicate, edit

OTHER = "sub-01/func/sub-01_task-other_bold"


@pytest.mark.parametrize(
    "keys",
    [
        {"PulseSequenceType": "3D_SPIRAL", "PhaseEncodingDirection": None},
        {"NumberOfArms": 8},
        {"PulseSequenceType": "bSSFP", "ScanningSequence": "GR"},
        {"SeriesDescription": "Ax spiral ASL", "ScanningSequence": "RM", "PhaseEncodingDirection": None},
    ],
)
def test_what_is_no_epi_is_skipped_with_its_reason(bids, out, keys):
    edit(bids / BOLD, **keys)
    assert "it is no EPI" in app(bids, out, "--dry-run")


@pytest.mark.parametrize(
    "keys",
    [
        {"ScanningSequence": "GR"},
        {"PulseSequenceType": "Fast Spin Echo EPI", "ScanningSequence": None},
        {"PulseSequenceType": "3D GRASE", "ScanningSequence": "RM"},
        {"ProtocolName": "spiral_drawing_task", "ScanningSequence": "GR"},
        {"PulseSequenceType": "spiral", "EPITrajectory": "linear"},
    ],
)
def test_epi_that_does_not_say_so_is_still_corrected(bids, keys):
    edit(bids / BOLD, **keys)
    assert len(psfprep.plan_dataset(bids).runs) == 1


def test_a_corrected_run_is_corrected_again_only_on_request(bids, out, tmp_path):
    app(bids, out, "--export", "raw")
    assert "corrected already" in app(out / "export/raw", tmp_path / "second")
    edit(bids / BOLD, B0DistortionCorrectedBy="psfprep")
    assert not psfprep.plan_dataset(bids).runs
    assert psfprep.plan_dataset(bids, selection=psfprep.Selection(correct_again=True)).runs


def test_the_dry_run_lists_every_fault(bids, out):
    dwi = "sub-01/dwi/sub-01_dwi"
    duplicate(bids, BOLD, dwi)
    edit(bids / dwi, PhaseEncodingDirection=None, TotalReadoutTime=None, EffectiveEchoSpacing=None, B0FieldSource="a")
    (bids / f"{dwi}.bval").write_text("0 1000")
    (bids / f"{dwi}.bvec").write_text("0 1\n0 0\n0 0")
    edit(bids / "sub-01/fmap/sub-01_phasediff", EchoTime1=None, B0FieldIdentifier="a")
    edit(bids / "sub-01/fmap/sub-01_magnitude1", EchoTime=None)
    text = app(bids, out, "--dry-run", status=65).partition("  sub-01_dwi\n")[2].partition("\n\n")[0]
    faults = "PhaseEncodingDirection is missing", "no readout time", "dwi.bval", "dwi.bvec", "EchoTime"
    assert [sum(fault in line for line in text.splitlines()) for fault in faults] == [1] * len(faults), text
