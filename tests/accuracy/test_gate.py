"""No figure may fall behind the one recorded in figures.json. Record a figure anew only when it has improved."""

from pathlib import Path

import pytest

from tests.accuracy.cases import CASES
from tests.accuracy.scoring import figures_of
from tests.helpers import read

RECORDED = read(Path(__file__).with_name("figures.json"))
# For rounding, which differs between processors and library versions and which the fits amplify.
MARGIN, LEAST_MARGIN = 0.03, 0.002
# The anatomy hardly settles the field's scale: on one source, BLAS's kernels alone gave from 0.088 to 0.099.
UNSETTLED = {("anatomy", "scale_error"): 0.02}


def has_fallen_behind(options, figure, now, then):
    loss = then - now if figure == "detail" else now - then
    return not loss <= max(MARGIN * then, UNSETTLED.get((options, figure), LEAST_MARGIN))


@pytest.mark.parametrize("case", CASES)
def test_no_figure_has_fallen_behind(case, tmp_path):
    worse = [
        f"{options}: {figure} went from {then} to {figures[figure]}"
        for options, figures in figures_of(case, tmp_path).items()
        for figure, then in RECORDED[f"{case}: {options}"].items()
        if has_fallen_behind(options, figure, figures[figure], then)
    ]
    assert not worse
