"""--refine: a measured field, adjusted to a run."""

import numpy as np
import pytest

from tests.helpers import (
    BOLD,
    app,
    correct_and_check,
    correct_in_process,
    data,
    distortion_left,
    edit,
    quality,
    record,
    remove,
    rewrite,
)

HEAD = {
    "phantom": "realistic",
    "shape": (52, 62, 32),
    "volumes": 1,
    "references": ("fieldmap",),
    "t1w": True,
    "seed": 540,
}
MAP = "sub-01/fmap/sub-01_fieldmap"


def findings(out):
    return {each["Against"]: each["Finding"] for each in quality(out)["Evidence"]}


def shim_anew(bids):
    def shimmed(hertz):
        x, y, z = np.meshgrid(*(np.linspace(-1, 1, n) for n in hertz.shape), indexing="ij")
        return hertz + 30 * y - 45 * y * z + 20 * (x * x - y * y)

    rewrite(bids / MAP, shimmed)
    edit(bids / MAP, ShimSetting=[1, 2, 3])
    edit(bids / BOLD, ShimSetting=[1, 2, 40])


@pytest.mark.parametrize("fitted, judge", [("reference image", "anatomy"), ("anatomy", None)])
def test_a_new_shim_is_undone_and_what_it_was_fitted_to_is_no_evidence(simulate, tmp_path, fitted, judge):
    bids = simulate(**HEAD)
    shim_anew(bids)
    if not judge:
        remove(bids, "sub-01/fmap/sub-01_magnitude")
    stale, refined = tmp_path / "stale", tmp_path / "refined"
    correct_and_check(bids, stale)
    assert distortion_left(bids, stale) > 0.6 and "Add --refine" in " ".join(quality(stale)["Warnings"])

    app(bids, refined, "--refine")
    record = quality(refined)
    assert distortion_left(bids, refined) < 0.25 and record["Refinement"]["Against"] == fitted
    assert findings(refined)[fitted] == "not checked" and "--refine" not in " ".join(record["Warnings"])
    assert record["Verdict"] == ("confirmed" if judge else "unconfirmed")
    assert f"shim terms, fitted to the {fitted}" in (refined / "sub-01.html").read_text()


def test_a_fresh_field_is_left_as_measured_and_keeps_its_witness(simulations, tmp_path):
    for refine in (False, True):
        correct_and_check(simulations(**HEAD), tmp_path / str(refine), refine=refine)
    assert np.array_equal(*(data(path) for path in tmp_path.rglob("*_shiftmap.nii.gz")))
    assert findings(tmp_path / "True") == findings(tmp_path / "False")
    assert quality(tmp_path / "True")["Refinement"]["Change"] == 0


def test_a_large_turn_earns_a_hint(simulate, out):
    correct_in_process(simulate(reference_motion=3.0), out)
    assert any("has turned by" in each and "--refine" in each for each in record(out)["Warnings"])
