"""What a comparison's figures are taken to say."""

import pytest

from psfprep.model.distortion import Estimation
from psfprep.model.evidence import Against, Evidence, Finding
from psfprep.quality.evidence.reference import limited_by_pair
from psfprep.quality.findings import with_finding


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


@pytest.mark.parametrize(
    ("unexplained", "roughness", "finding"),
    [(0.32, 0.0007, Finding.AGREES), (0.42, 0.0019, Finding.CANNOT_TELL), (0.22, 0.0022, Finding.CANNOT_TELL)],
    ids=["one head at 7 T", "two heads as gradient echoes", "two heads as spin echoes"],
)
def test_the_image_of_a_pair_of_two_like_heads_confirms_nothing(unexplained, roughness, finding):
    estimation = Estimation(pair_unexplained_after=unexplained, field_roughness=roughness)
    agreeing = Evidence(against=Against.REFERENCE_IMAGE, finding=Finding.AGREES)
    assert limited_by_pair(agreeing, estimation).finding is finding
