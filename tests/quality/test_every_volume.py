"""A fault in any of a run's volumes counts, whether or not the run is part of its reference."""

import numpy as np
import pytest

from psfprep.errors import BadData
from tests.helpers import as_dwi, correct_and_check, data, one, quality, read, remove, rewrite

FORWARD, REVERSE = (f"sub-01/func/sub-01_task-rest_dir-{way}_bold" for way in ("forward", "reverse"))
HEAD = {"phantom": "realistic", "shape": (40, 48, 20), "both_ways": True, "volumes": 6, "motion": 1.0}


@pytest.mark.parametrize(("reversed_volumes", "motion"), [([3, 4, 5], "auto"), ([4], "auto"), ([3, 4, 5], "none")])
def test_volumes_of_the_other_polarity_are_flagged(simulate, out, reversed_volumes, motion):
    bids = simulate(**HEAD)
    other = data(bids / f"{REVERSE}.nii.gz")
    rewrite(bids / FORWARD, lambda values: np.where(np.isin(range(6), reversed_volumes), other, values))
    remove(bids, REVERSE)
    correct_and_check(bids, out, motion=motion)
    assert next(iter(quality(out)["Flags"])) == "mixed-polarity" and quality(out)["OtherPolarity"] == reversed_volumes


def test_a_nod_at_7_t_is_no_other_polarity(simulations, out):
    correct_and_check(simulations(phantom="realistic", shape=(40, 48, 20), volumes=6, nod=6.0, tesla=7.0), out)
    assert "OtherPolarity" not in quality(out)


@pytest.mark.parametrize("references", [("pepolar",), ("phasediff",)])
def test_b_values_in_another_unit_are_refused_by_name(simulate, out, references):
    bids = simulate(directions=3, references=references)
    (bids / "sub-01/dwi/sub-01_dwi.bval").write_text("0 1 1 1\n")
    with pytest.raises(BadData, match=r"sub-01_dwi\.bval.*ms/µm²"):
        correct_and_check(bids, out)


def test_small_b_values_of_unweighted_volumes_are_accepted(bids, out):
    run = as_dwi(bids, "sub-01/func/sub-01_task-rest_bold", "dwi", [0, 5, 5], np.eye(3))
    keys = {"*phasediff": {"IntendedFor": f"bids::{run}.nii.gz"}}
    (bids / "keys.json").write_text(str(keys).replace("'", '"'))
    correct_and_check(bids, out, bids / "keys.json")
    assert read(one(out, "*dwi_quality.json"))["Volumes"]["NotSignal"] == {}
