"""What a comparison's figures are taken to say."""

import re
from dataclasses import replace

import pytest

from psfprep.model.evidence import Against, Evidence, Finding, Region
from psfprep.quality import limits
from psfprep.quality.findings import with_finding
from tests.helpers import REPOSITORY


@pytest.mark.parametrize(
    ("best", "uncertainty", "finding", "words"),
    [
        (1.02, 0.05, Finding.AGREES, "1.02 ± 0.05"),
        (0.9, 0.3, Finding.CANNOT_TELL, "too uncertain"),
        (0.78, 0.06, Finding.CANNOT_TELL, "check the readout time"),
        (1.46, 0.12, Finding.CANNOT_TELL, "check the readout time"),
        (0.5, 0.06, Finding.DISAGREES, "0.50 ± 0.06"),
    ],
)
def test_a_scale_that_is_surely_off_is_not_called_uncertain(best, uncertainty, finding, words):
    figures = Evidence(
        against=Against.ANATOMY,
        best_scale=best,
        scale_uncertainty=uncertainty,
        misalignment_before=3,
        misalignment_after=1,
    )
    found = with_finding(figures)
    assert found.finding is finding and words in found.reason


SOUND = Evidence(
    against=Against.REFERENCE_IMAGE,
    best_scale=1.0,
    scale_uncertainty=0.05,
    misalignment_before=3.0,
    misalignment_after=0.5,
    misalignment_broad=0.2,
    misalignment_across=0.1,
    judged_share=0.9,
    radius=65.0,
    voxel=3.0,
    tolerance=2.0,
)
FAR = Region(misalignment=7.0, uncertainty=0.5, place=(0, 50, -20), limit=3.9, share=0.003, volume=4.0)


@pytest.mark.parametrize(
    ("change", "finding", "words"),
    [
        ({}, Finding.AGREES, "1.00 ± 0.05"),
        ({"is_independent": False}, Finding.CANNOT_TELL, "would agree with a wrong field too"),
        ({"is_independent": False, "best_scale": -1.0}, Finding.DISAGREES, "-1.00"),
        ({"worst_region": FAR}, Finding.DISAGREES, "at least 4 ml lie over 3.9 mm out of place"),
        ({"misalignment_broad": 1.6, "misalignment_after": 1.7}, Finding.DISAGREES, "another shim"),
        ({"misalignment_across": 1.0}, Finding.DISAGREES, "another head"),
        ({"judged_share": 0.3}, Finding.CANNOT_TELL, "only 30% of the brain"),
        ({"misalignment_after": 2.4}, Finding.CANNOT_TELL, "2.4 mm of 3.0 may be left"),
    ],
)
def test_only_an_independent_image_with_the_whole_brain_in_place_agrees(change, finding, words):
    found = with_finding(replace(SOUND, **change))
    assert found.finding is finding and words in found.reason


def test_the_manual_lists_every_limit():
    page = (REPOSITORY / "docs/limits.md").read_text()
    assert set(re.findall(r"`([A-Z_]+)`", page)) == {name for name in vars(limits) if name.isupper()}
