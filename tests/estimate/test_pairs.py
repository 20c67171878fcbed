"""The field from opposite polarities."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

import psfprep
from benchmarks.lab import Experiment
from psfprep.estimate.pepolar.averaging import average
from psfprep.estimate.pepolar.solve import from_scans
from psfprep.model.echo import Echo, EchoKind
from psfprep.model.readout import Readout
from psfprep.model.scan import Scan
from psfprep.numerics.geometry import pose_size
from psfprep.simulate.objects import Head
from psfprep.simulate.scanner import Grid, Protocol, Scanner, head_pose
from tests.helpers import (
    BOLD,
    CORRECTED,
    app,
    as_dwi,
    correct_and_check,
    correct_in_process,
    data,
    difference,
    distortion_left,
    duplicate,
    edit,
    one,
    quality,
    record,
    remove,
    rewrite,
    times_classic,
)

FORWARD, REVERSE = (f"sub-01/fmap/sub-01_dir-{name}_epi" for name in ("forward", "reverse"))
PAIR = {"references": ("pepolar",), "markers": True, "spin_echo": True}


def experiment(direction="j", shape=(50, 64, 20), size=1.0, tesla=3.0):
    voxel = np.array((200, 210, 90)) / shape * size
    return Experiment(
        Grid.centred(shape, voxel, centre=(0, 0, -5 * size)),
        Protocol(direction, 0.0005, 0.06, True),
        Scanner(Head(3, size), tesla),
    )


def of_spin_echoes(scans, threads=1):
    return from_scans(scans, [Echo(EchoKind.SPIN, "it was simulated so")] * len(scans), threads=threads)


def field_error(lab, found):
    """Voxels, in the brain."""
    return lab.readout.shift(found.field - lab.truth.field)[lab.truth.mask]


def test_encoding_along_i_comes_within_1_4_times_the_true_field():
    lab = experiment("i", (88, 80, 28), tesla=7)
    result = lab.score(lab.correct("shift", of_spin_echoes([lab.scan, lab.reversed().scan])))
    assert result.error <= 1.4 * lab.classic.error and result.detail >= 1.1 * lab.classic.detail


def test_motion_offset_brightness_and_readout_time_may_all_differ():
    lab, pose = experiment(), head_pose((2, 0, -1.5), (1.5, -1, 2))
    other = replace(
        lab,
        protocol=replace(lab.protocol.reversed(), echo_spacing=0.0008),
        scanner=replace(lab.scanner, pose=pose, offset=12),
    )
    found = of_spin_echoes([lab.scan, replace(other.scan, data=other.scan.data * 3)])
    error = field_error(lab, found)
    assert np.abs(error - np.median(error)).mean() < 0.08
    assert max(pose_size(found.member_poses[1] @ np.linalg.inv(pose), np.zeros(3))) < 0.4
    assert found.estimation.pair_agreement_realigned > 0.965


def test_a_mouse_gives_the_same_field_as_a_human_and_so_does_a_second_try():
    human, again, mouse = (
        of_spin_echoes([lab.scan, lab.reversed().scan], threads).field
        for lab, threads in ((experiment(), 1), (experiment(), 2), (experiment(size=0.08), 1))
    )
    assert np.array_equal(human, again)
    assert np.abs(mouse - human)[experiment().truth.mask].mean() < 0.2


@pytest.mark.parametrize("shape", [(37, 53, 1), (41, 47, 3)])
def test_odd_shapes_and_single_slices(shape):
    lab = replace(experiment(), grid=Grid.centred(shape, (4, 4, 4)))
    assert np.abs(field_error(lab, of_spin_echoes([lab.scan, lab.reversed().scan]))).mean() < 0.06


def test_members_on_different_grids():
    lab = experiment()
    other = replace(lab.reversed(), grid=Grid.centred((44, 56, 24), (4.4, 3.9, 4.2), centre=(1, 2, -4)))
    assert np.abs(field_error(lab, of_spin_echoes([lab.scan, other.scan]))).mean() < 0.1


def test_one_reversed_scan_pairs_with_the_run_itself(simulate, out):
    bids = simulate(**PAIR)
    remove(bids, FORWARD)
    plan = correct_in_process(bids, out)
    assert {source.suffix for source in plan.references[0].sources} == {"epi", "bold"}
    assert times_classic(bids, out / CORRECTED) < 1.4


@pytest.mark.parametrize("tesla", [7, "high", None])
def test_a_gradient_echo_against_a_spin_echo_is_modelled_whatever_field_strength_is_stated(simulate, out, tesla):
    bids = simulate(phantom="realistic", shape=(40, 52, 24), volumes=1, references=("pepolar",), pair_directions=("j",))
    edit(bids / BOLD, MagneticFieldStrength=tesla)
    edit(bids / REVERSE, MagneticFieldStrength=None)
    correct_in_process(bids, out)
    assert record(out)["Estimation"]["Prior"] == "a human head" and distortion_left(bids, out) < 0.3


def test_a_4d_member_with_trailing_noise_volumes(simulate, tmp_path):
    bids = simulate(**PAIR)
    correct_in_process(bids, tmp_path / "clean")
    rewrite(bids / REVERSE, lambda v: np.stack([v, v, *np.random.default_rng(0).rayleigh(40, (2, *v.shape))], -1))
    correct_in_process(bids, tmp_path / "noisy")
    assert difference(data(tmp_path / "noisy" / CORRECTED), data(tmp_path / "clean" / CORRECTED)) < 1e-3


def test_a_dwi_member_gives_only_its_low_b_volumes(simulate, out):
    bids = simulate(**PAIR)
    rewrite(bids / REVERSE, lambda v: np.stack([v[::-1, ::-1], v], -1))
    member = as_dwi(bids, REVERSE, "dwi", [1000, 5], [[1, 0, 0], [0, 0, 0]])
    remove(bids, REVERSE)
    for stem in (member, FORWARD):
        edit(bids / stem, IntendedFor=None, B0FieldIdentifier="pair")
    edit(bids / BOLD, B0FieldSource="pair")
    correct_in_process(bids, out)
    assert times_classic(bids, out / CORRECTED) < 1.4


def test_a_pair_with_no_readout_time_corrects_its_own_runs_and_calls_nothing_hz(simulate, out):
    bids = simulate(**PAIR)
    remove(bids, FORWARD)
    for stem in (BOLD, REVERSE):
        edit(bids / stem, TotalReadoutTime=None, EffectiveEchoSpacing=None)
    assert "no readout time" in app(bids, out)
    assert times_classic(bids, out / CORRECTED) < 1.4
    assert not list(out.glob("**/*fieldmap*")) and data(one(out / "sub-01/fmap", "*_shiftmap.nii.gz")).any()
    assert "Hz</figcaption>" not in (out / "sub-01.html").read_text()


def test_an_untimed_pair_does_not_correct_a_run_with_another_readout(simulate):
    bids = simulate(**PAIR)
    for stem in (FORWARD, REVERSE):
        edit(bids / stem, TotalReadoutTime=None, EffectiveEchoSpacing=None)
    (omission,) = psfprep.plan_dataset(bids).omissions
    assert omission.status == 65 and "_epi.json: no readout time" in omission.message


@pytest.mark.parametrize(("direction", "words"), [("j-", "the same"), ("i", "both readout times")])
def test_scans_that_make_no_pair_are_refused(simulate, direction, words):
    bids = simulate(**PAIR)
    edit(bids / REVERSE, PhaseEncodingDirection=direction, TotalReadoutTime=None, EffectiveEchoSpacing=None)
    remove(bids, FORWARD)
    (omission,) = psfprep.plan_dataset(bids).omissions
    assert (
        omission.status == 65
        and "not distorted in opposite directions" in omission.message
        and words in omission.message
    )


def test_two_images_of_one_polarity_are_refused_whatever_the_sidecars_say(simulate, out):
    bids = simulate(**PAIR)
    duplicate(bids, FORWARD, REVERSE)
    rewrite(bids / REVERSE, lambda v: np.abs(v + np.random.default_rng(0).normal(0, 25, v.shape)))
    edit(bids / REVERSE, PhaseEncodingDirection="j")
    assert "not distorted in opposite directions" in app(bids, out, status=65)
    assert not list(out.glob("**/*.nii.gz"))


def test_the_pair_agreement_is_recorded(simulate, out):
    correct_and_check(simulate(**PAIR), out)
    assert quality(out)["PairAgreementBefore"] < 0.9 < 0.97 < quality(out)["PairAgreementAfter"]


@pytest.mark.parametrize("spoilt", [0, 1])
def test_a_repeat_with_dark_slices_is_left_out_of_the_average(simulations, spoilt):
    image = nib.load(one(simulations(references=("pepolar",)), "*reverse_epi.nii.gz"))
    scan = Scan(image.get_fdata(dtype="f4"), image.affine, Readout.from_direction("j", image.shape[1], 1e-3))
    volumes = {0: scan.data.copy(), 1: 0.7 * scan.data}
    volumes[spoilt][:, :, [4, 5, 8]] *= 0.6
    found = average(scan, volumes, [])
    assert (found.dark, found.used) == ((spoilt,), (1 - spoilt,))
    assert np.corrcoef(found.scan.data.ravel(), scan.data.ravel())[0, 1] > 0.9999
