"""How the commands read their words."""

import math

import pytest

from psfprep.cli.parser import build_parser

POSITIONALS = ["in", "out", "participant"]


@pytest.mark.parametrize(("word", "value"), [("-inf", -math.inf), ("-4", -4), ("-.5e1", -5)])
def test_a_negative_value_is_not_taken_for_a_flag(word, value):
    assert build_parser().parse_args([*POSITIONALS, "--combine-exponent", word]).combine_exponent == value


def test_a_shortened_flag_that_fits_two_is_refused_with_both_names(capsys):
    with pytest.raises(SystemExit, match="2"):
        build_parser().parse_args([*POSITIONALS, "--ref", "psf"])
    last_line = capsys.readouterr().err.splitlines()[-1]
    assert "--reference" in last_line and "--refine" in last_line
