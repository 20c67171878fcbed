"""Alignment, pairs, phase units and motion use only the volumes that show the head."""

import numpy as np
import pytest

import psfprep
from psfprep.errors import BadData
from psfprep.model.content import is_noise
from psfprep.simulate.objects import Head, RodPhantom
from psfprep.simulate.scanner import Grid, Protocol, Scanner, head_pose, with_noise
from tests.helpers import (
    BOLD,
    CORRECTED,
    app,
    as_dwi,
    correct_and_check,
    correct_in_process,
    data,
    difference,
    edit,
    one,
    quality,
    read,
    record,
    remove,
    rewrite,
    shift_error,
    validator_errors,
)

FORWARD, REVERSE = (f"sub-01/fmap/sub-01_dir-{name}_epi" for name in ("forward", "reverse"))
PAIR = {"references": ("pepolar",), "spin_echo": True}


def noise(shape, volumes=1, sigma=40):
    return np.random.default_rng(0).rayleigh(sigma, (*shape[:3], volumes))


def repeated(volume, *gains):
    return np.abs(volume[..., None] * gains + np.random.default_rng(1).normal(0, 30, (*volume.shape, len(gains))))


def used(out, name):
    return record(out)["Estimation"]["VolumesUsed"][f"sub-01_{name}.nii.gz"]


@pytest.mark.parametrize("subject", [Head(1), RodPhantom()], ids=["head", "rods"])
@pytest.mark.parametrize("masked", [False, True])
def test_noise_is_told_from_a_noisy_object_whatever_the_coil_does(subject, masked):
    grid, scanner = Grid.centred((48, 60, 6), (3.6, 3.5, 6)), Scanner(subject)
    image = np.abs(with_noise(scanner.acquire(grid, Protocol()), 4, np.random.default_rng(0)))[..., 0]
    gain = 1 + 2 * np.exp(-np.sum((np.indices(grid.shape)[:2] - 26) ** 2, 0) / 300)
    keep = scanner.true_mask(grid) if masked else 1
    assert not is_noise(image * gain * keep) and not is_noise(image * keep)
    assert is_noise(noise(grid.shape)[..., 0] * gain * keep)


@pytest.mark.parametrize(
    "lead",
    [noise, lambda shape: noise(shape, 9, 3000), lambda shape: np.zeros((*shape[:3], 2))],
    ids=["one", "loud", "blank"],
)
def test_what_leads_a_run_that_is_a_member_changes_nothing(simulate, tmp_path, lead):
    bids = simulate(**PAIR)
    remove(bids, FORWARD)
    correct_in_process(bids, tmp_path / "clean")
    rewrite(bids / BOLD, lambda values: np.concatenate([lead(values.shape), values], -1))
    correct_in_process(bids, tmp_path / "led")
    led = data(tmp_path / "led" / CORRECTED)
    first = led.shape[3] - 3
    assert difference(led[..., first:], data(tmp_path / "clean" / CORRECTED)) < 1e-5
    volumes = read(one(tmp_path / "led", "*_desc-preproc_bold.json"))["DistortionCorrection"]["Volumes"]
    assert volumes["Example"] == first and list(volumes["NotSignal"].values()) == [list(range(first))]
    assert used(tmp_path / "led", "task-rest_bold") == [first, first + 1, first + 2]


def test_motion_starts_from_the_first_volume_with_signal(bids, out, clean):
    rewrite(bids / BOLD, lambda values: np.concatenate([noise(values.shape), values], -1))
    correct_in_process(bids, out, motion="realign")
    assert np.genfromtxt(one(out, "*motion_timeseries.tsv"), names=True)["motion_estimated"].tolist() == [0, 1, 1, 1]
    assert difference(data(out / CORRECTED)[..., 1:], clean) < 0.02


@pytest.mark.parametrize("references", [("phasediff",), ("epi-echoes",)])
def test_a_blank_first_volume_of_a_complex_run_changes_nothing(simulate, tmp_path, references):
    bids = simulate(complex=True, references=references)
    correct_in_process(bids, tmp_path / "clean")
    for path in bids.glob("sub-01/func/*.json"):
        rewrite(path.with_suffix(""), lambda values: np.concatenate([0 * values[..., :1], values], -1))
    correct_in_process(bids, tmp_path / "led")
    for path in (tmp_path / "clean").glob("**/*mag_desc-preproc_bold.nii.gz"):
        assert difference(data(one(tmp_path / "led", path.name))[..., 1:], data(path)) < 1e-5


@pytest.mark.parametrize("place", [0, 7])
def test_weighted_volumes_are_left_out_though_no_bval_says_so(simulate, out, place):
    bids = simulate(**PAIR)
    rewrite(bids / REVERSE, lambda v: np.insert(repeated(np.minimum(v, 1800) * 0.6, *[1] * 7), place, v, -1))
    correct_in_process(bids, out)
    assert used(out, "dir-reverse_epi") == [place] and shift_error(bids, out) < 0.05
    assert "7 of its volumes are darker" in record(out)["Warnings"][0]


@pytest.mark.parametrize("tesla", [1.5, 7.0])
@pytest.mark.parametrize("order", [(0, 1), (1, 1, 1, 0, 0, 0)], ids=str)
def test_both_polarities_in_one_file_are_refused(simulate, out, order, tesla):
    bids = simulate(**PAIR, tesla=tesla)
    members = [data(bids / f"{stem}.nii.gz") for stem in (FORWARD, REVERSE)]
    rewrite(bids / REVERSE, lambda _: np.stack([members[index] for index in order], -1))
    with pytest.raises(BadData, match=r"reverse_epi.*both polarities.*Split"):
        correct_in_process(bids, out)


@pytest.mark.parametrize("order", [1, -1])
def test_a_second_polarity_does_not_pass_for_a_volume_with_dark_slices(simulate, out, order):
    bids = simulate(**PAIR)
    own, other = (data(bids / f"{stem}.nii.gz") for stem in (REVERSE, FORWARD))
    darkened = [own, other][::order]
    darkened[0] = darkened[0] * np.where(np.arange(12) == 5, 0.5, 1)
    rewrite(bids / REVERSE, lambda _: np.stack(darkened[::order], -1))
    with pytest.raises(BadData, match="both polarities"):
        correct_in_process(bids, out)


@pytest.mark.parametrize(("tesla", "nod"), [(3.0, 2.0), (3.0, -5.0), (7.0, 4.0)])
def test_a_nod_that_changes_the_field_is_not_taken_for_both_polarities(simulations, out, tesla, nod):
    choices = {
        "phantom": "realistic",
        "shape": (36, 46, 22),
        "volumes": 2,
        "spin_echo": True,
        "pair_directions": ("j",),
    }
    correct_and_check(simulations(**PAIR | choices, tesla=tesla, nod=nod, readout_time=0.03), out)
    assert not quality(out)["Flags"] and used(out, "task-rest_bold") == [0]


def test_where_the_other_scan_cannot_settle_it_a_second_polarity_is_flagged(simulate, out):
    bids = simulate(**PAIR)
    members = np.stack([data(bids / f"{stem}.nii.gz") for stem in (REVERSE, FORWARD)], -1)
    rewrite(bids / REVERSE, lambda _: members)
    rewrite(bids / FORWARD, lambda v: v * (1 + 0.9 * np.sin(np.arange(v.shape[0]) / 2))[:, None, None])
    correct_and_check(bids, out)
    assert "mixed-polarity" in quality(out)["Flags"]


@pytest.mark.parametrize("move", [(0, 3, 0), (3, 0, 0), (0, 0, 3)], ids=str)
def test_a_member_that_moved_is_not_taken_for_both_polarities(simulate, out, move):
    bids = simulate(**PAIR)
    grid = Grid.centred((36, 48, 12), (176 / 36, 208 / 48, 8), centre=(0, 0, -5))
    moved = Scanner(Head(1), pose=head_pose(move, (1, 0, 1))).acquire(grid, Protocol("j", 0.04 / 47, 0.06, True))
    rewrite(bids / REVERSE, lambda v: np.concatenate([v[..., None], 4 * np.abs(moved)], -1))
    correct_in_process(bids, out)
    assert shift_error(bids, out) < 0.07


@pytest.mark.parametrize("place", [0, 2])
def test_a_spoilt_volume_is_not_averaged(simulate, out, place):
    bids = simulate(**PAIR)

    def spoil(values):
        volumes = repeated(values, 1, 1, 1, 1)
        volumes[..., place] *= 1 + 0.7 * np.sin(np.arange(36) / 2)[:, None, None]
        return volumes

    rewrite(bids / REVERSE, spoil)
    correct_in_process(bids, out)
    assert used(out, "dir-reverse_epi") == [index for index in range(4) if index != place]
    assert f"volume {place + 1} differs" in record(out)["Warnings"][0] and shift_error(bids, out) < 0.05


def test_a_member_that_is_all_noise_is_refused(simulate, out):
    bids = simulate(**PAIR)
    rewrite(bids / REVERSE, lambda values: noise(values.shape, 2))
    with pytest.raises(BadData, match=r"reverse_epi.*only noise"):
        correct_in_process(bids, out)


@pytest.mark.parametrize("by_identifier", [False, True])
def test_a_single_reversed_b0_needs_no_bval(simulate, out, by_identifier):
    bids = simulate(**PAIR)
    dwi = as_dwi(bids, BOLD, "dir-forward_dwi", [0, 1000, 1000], np.eye(3))
    reverse = as_dwi(bids, REVERSE, "dir-reverse_dwi", [0], [[0, 0, 0]])
    for path in (*bids.glob(f"{reverse}.bv*"), *bids.glob("sub-01/f*/*")):
        path.unlink()
    edit(bids / reverse, IntendedFor=None if by_identifier else f"bids::{dwi}.nii.gz")
    for stem in (dwi, reverse) if by_identifier else ():
        edit(bids / stem, B0FieldIdentifier="pair")
    assert "taken for a b = 0" in app(bids, out, "--export", "raw")
    assert shift_error(bids, out, "*forward_desc-dwi_shiftmap.nii.gz") < 0.05 and validator_errors(out) == []
    rewrite(bids / reverse, lambda values: np.stack([values, values], -1))
    assert "no bval file" in psfprep.plan_dataset(bids).omissions[0].message
