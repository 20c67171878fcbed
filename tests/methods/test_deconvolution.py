"""Deconvolution, multifrequency reconstruction and the combination of polarities."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

import psfprep
from benchmarks.lab import Experiment
from psfprep.files import streaming
from psfprep.methods.deconvolve import default_alpha
from psfprep.model.distortion import Maps
from psfprep.model.psf import point_spread
from psfprep.operators import combine
from psfprep.simulate.objects import Head
from psfprep.simulate.scanner import Grid, Protocol, Scanner, head_pose
from tests.helpers import (
    CORRECTED,
    app,
    as_dwi,
    correct_in_process,
    data,
    difference,
    edit,
    one,
    quality,
    read,
    record,
    rewrite,
    score,
    truth,
    validator_errors,
)

BOTH = {"references": ("fieldmap",), "both_ways": True, "spin_echo": True, "tesla": 7.0}


def experiment(handedness=1, **protocol):
    return Experiment(
        Grid.centred((44, 80, 4), (3.4, 2.6, 8), centre=(0, 0, -8)),
        Protocol(**{"echo_spacing": 0.0004} | protocol),
        Scanner(Head(5), 7, handedness=handedness),
    )


@pytest.mark.parametrize("phase", [False, True])
def test_the_sub_voxel_model_beats_the_published_one_and_resampling(phase):
    lab = experiment(spin_echo=True)
    subvoxel, published = (
        lab.score(lab.correct("deconvolve", phase=phase, deconvolution_model=model))
        for model in ("subvoxel", "published")
    )
    assert (
        subvoxel.nrmse < published.nrmse
        and subvoxel.nrmse < 0.5 * lab.classic.nrmse
        and subvoxel.detail > 1.05 * lab.classic.detail
    )


def test_the_published_model_is_equation_11_with_its_gain_undone():
    lab = experiment(handedness=-1)
    column = np.s_[22, :, 1]
    u, s, vh = np.linalg.svd(point_spread(lab.readout, lab.truth.field[column]).T)
    expected = 1.01 * vh.conj().T @ (s / (s**2 + 0.01) * (u.conj().T @ lab.run[..., 0][column]))
    recipe = lab.recipe("deconvolve", phase=True, deconvolution_model="published", alpha=0.01)
    assert difference(recipe.operator().apply(lab.run)[..., 0][column], expected) < 1e-3


@pytest.mark.parametrize("handedness", [1, -1])
@pytest.mark.parametrize(
    "kind",
    [
        {},
        {"direction": "j-"},
        {"partial_fourier": 0.75},
        {"centre_out": True, "echo_time": 0.005},
        {"spin_echo": True, "partial_fourier": 0.75},
    ],
    ids=str,
)
def test_the_sign_of_the_phase_is_settled_from_the_data(handedness, kind):
    lab = experiment(handedness, **kind)
    assert lab.recipe("deconvolve", phase=True).phase_sign == -handedness
    assert lab.score(lab.correct("deconvolve", phase=True)).nrmse < lab.classic.nrmse


@pytest.mark.parametrize("method", ["shift", "deconvolve", "mfr"])
def test_the_corrected_phase_is_the_fields_at_the_echo_time(method):
    lab = experiment()
    corrected = lab.recipe(method, phase=True).operator().apply(lab.run)[..., 1]
    assert np.median(np.abs(np.angle(corrected * np.exp(-2j * np.pi * lab.truth.field * 0.025)))[lab.truth.mask]) < 0.05


def test_mfr_restores_position_but_not_intensity():
    lab = experiment(spin_echo=True)
    mfr, deconvolved = (lab.score(lab.correct(method, phase=True)) for method in ("mfr", "deconvolve"))
    assert mfr.error < 1.5 * lab.classic.error and mfr.nrmse > 2 * deconvolved.nrmse


def test_t2star_deblurs_with_a_constant_or_a_map():
    lab = experiment(centre_out=True, echo_time=0.005, t2star=0.02)
    mapped = replace(lab.truth, maps=Maps(t2star=np.full(lab.grid.shape, 0.02)))
    plain, constant, measured = (
        lab.score(lab.correct("deconvolve", mapped, phase=True, t2star=how)).detail for how in ("none", 0.02, "map")
    )
    assert constant == pytest.approx(measured, abs=1e-3) and constant > 1.2 * plain


@pytest.mark.parametrize("method", ["shift", "shift-distorted", "deconvolve"])
def test_the_noise_gain_is_what_noise_really_gains(method):
    lab = experiment(spin_echo=True)
    operator = lab.recipe(method).operator()
    noise = np.random.default_rng(0).standard_normal((*lab.grid.shape, 300), np.float32)
    assert difference(operator.apply(noise).std(-1), operator.noise_gain()) < 0.06


def test_alpha_follows_the_noise(simulations, tmp_path):
    for snr in (100.0, 8.0):
        correct_in_process(simulations(spin_echo=True, snr=snr), tmp_path / str(snr), method="deconvolve")
    quiet, noisy = (record(tmp_path / name)["Parameters"]["alpha"] for name in ("100.0", "8.0"))
    assert default_alpha(0, "subvoxel") < quiet < noisy / 2


@pytest.mark.parametrize("lines", [48, 64], ids=["full", "band"])
def test_matrices_spilled_to_disk_and_small_batches_change_nothing(simulations, tmp_path, monkeypatch, lines):
    bids = simulations(spin_echo=True, shape=(36, lines, 12))
    correct_in_process(bids, tmp_path / "whole", method="deconvolve")
    monkeypatch.setattr(streaming, "BATCH_BYTES", 1)
    monkeypatch.setattr(streaming, "STORE_BUDGET", 0)
    correct_in_process(bids, tmp_path / "pieces", method="deconvolve")
    assert difference(data(tmp_path / "pieces" / CORRECTED), data(tmp_path / "whole" / CORRECTED)) < 1e-5


def test_auto_deconvolves_centre_out_runs_and_writes_both_parts(simulations, out):
    bids = simulations(references=("megre",), centre_out=True, complex=True, markers=True, shape=(36, 64, 12))
    app(bids, out, "--t2star", "map")
    assert quality(out)["Method"] == "deconvolve" and data(one(out, "*_noisegain.nii.gz")).all()
    assert (
        score(bids, one(out, "*mag_desc-preproc_bold.nii.gz")).nrmse
        < 0.5 * score(bids, one(bids / "sub-01", "*mag_bold.nii.gz")).nrmse
    )
    assert np.abs(data(one(out, "*phase_desc-preproc_bold.nii.gz"))).max() <= np.pi + 1e-6
    assert read(one(out, "*phase_desc-preproc_bold.json"))["Units"] == "rad"


def test_gradient_echo_magnitudes_are_deconvolved_only_on_request_and_with_a_warning(bids):
    assert psfprep.plan_dataset(bids).runs[0].method == "shift"
    assert (
        "gradient-echo magnitudes"
        in psfprep.plan_dataset(bids, psfprep.Options(method="deconvolve")).runs[0].warnings[0]
    )
    assert (
        "three or more echoes"
        in psfprep.plan_dataset(bids, psfprep.Options(method="deconvolve", t2star="map")).omissions[0].message
    )


@pytest.mark.parametrize("phase", [False, True])
def test_combinations_beat_one_run_even_when_the_runs_phases_differ(phase):
    labs = experiment(spin_echo=True), experiment(spin_echo=True).reversed()
    recipes = tuple(lab.recipe("deconvolve", phase=phase) for lab in labs)
    runs = [lab.run * np.complex64(np.exp(2j * n)) if phase else np.abs(lab.run) for n, lab in enumerate(labs)]
    single = labs[0].score(labs[0].correct("deconvolve", phase=phase)).nrmse
    for combination in (combine.joint(recipes, 1, lambda: None), combine.weighted(recipes, -4, 1, lambda: None)):
        assert labs[0].score(np.abs(combination.apply(*runs))).nrmse < 0.8 * single


def test_the_weights_favour_the_run_that_was_stretched_at_each_true_position():
    labs = experiment(spin_echo=True), experiment(spin_echo=True).reversed()
    share = combine.weighted(tuple(lab.recipe("shift") for lab in labs), -4, 1, lambda: None).weights[0]
    slope = np.gradient(labs[0].readout.shift(labs[0].truth.field), axis=1) * labs[0].truth.mask
    assert share[slope > 0.3].mean() > 0.8 and share[slope < -0.3].mean() < 0.2


@pytest.mark.parametrize(("how", "reference"), [("joint", "pepolar"), ("weighted", "psf")])
def test_combining_works_with_any_reference(simulations, out, how, reference):
    bids = simulations(**BOTH | {"references": (reference,), "markers": True, "shape": (36, 64, 12)})
    assert "still disagree" not in app(bids, out, "--combine", how)
    combined = score(bids, out / "sub-01/func/sub-01_task-rest_desc-combined_bold.nii.gz")
    assert all(combined.nrmse < score(bids, path).nrmse for path in out.glob("**/*_desc-preproc_bold.nii.gz"))


@pytest.fixture
def diffusion(simulate):
    """Complex DWIs whose weighted volumes have unrelated phases, and come in different orders."""
    bids, random, links = simulate(**BOTH, complex=True), np.random.default_rng(0), []
    vectors, signal = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0]]), np.array([1, 0.5, 0.25])
    for label, order in (("forward", [0, 1, 2]), ("reverse", [2, 0, 1])):
        values = np.array([0, 1000, 1000])[order]
        for part in ("mag", "phase"):
            links.append(
                as_dwi(
                    bids,
                    f"sub-01/func/sub-01_task-rest_dir-{label}_part-{part}_bold",
                    f"dir-{label}_part-{part}_dwi",
                    values,
                    vectors[order],
                )
            )
        rewrite(bids / links[-2], lambda v, order=order: v * signal[order])
        ramp = np.linspace(0, 1, 36)[:, None, None, None] * random.uniform(9000, 20000, 3) * (values > 0)
        rewrite(bids / links[-1], lambda v, ramp=ramp: (v + ramp + 4096) % 8192 - 4096)
    edit(bids / "sub-01/fmap/sub-01_fieldmap", IntendedFor=[f"bids::{link}.nii.gz" for link in links])
    for path in bids.glob("sub-01/func/*"):
        path.unlink()
    return bids


@pytest.mark.parametrize("how", ["joint", "weighted"])
def test_dwi_volumes_are_paired_by_gradient_and_their_magnitudes_combined(diffusion, out, how):
    app(diffusion, out, "--combine", how, "--method", "deconvolve")
    combined, brain = data(out / "sub-01/dwi/sub-01_part-mag_desc-combined_dwi.nii.gz"), truth(diffusion, "mask") > 0
    for volume, signal in enumerate((1, 0.5, 0.25)):
        assert difference(combined[brain, volume], signal * truth(diffusion, "bold")[brain]) < 0.1  # mispaired: 0.25
    assert not read(one(out, "*part-mag_desc-combined_dwi.json"))["DistortionCorrection"]["SecondRunMoved"]
    assert validator_errors(out) == []


def test_a_dwi_mismatch_is_refused_and_the_single_runs_still_written(diffusion, out):
    (diffusion / "sub-01/dwi/sub-01_dir-reverse_dwi.bval").write_text("2000 0 1000")
    assert "b-value and direction" in app(diffusion, out, "--combine", "joint", status=65)
    assert len(list(out.glob("**/*_desc-preproc_dwi.nii.gz"))) == 4 and not list(out.glob("**/*combined*"))


def test_real_and_imaginary_runs_are_written_as_such(simulate, tmp_path):
    bids = simulate(complex=True)
    correct_in_process(bids, tmp_path / "polar", method="deconvolve")
    stem = "sub-01/func/sub-01_task-rest_part-{}_bold"
    values = data(bids / f"{stem.format('mag')}.nii.gz") * np.exp(
        1j * np.pi / 4096 * data(bids / f"{stem.format('phase')}.nii.gz")
    )
    for old, new, part in (("mag", "real", values.real), ("phase", "imag", values.imag)):
        for ending in (".json", ".nii.gz"):
            (bids / (stem.format(old) + ending)).rename(bids / (stem.format(new) + ending))
        rewrite(bids / stem.format(new), lambda _, part=part: part)
    edit(bids / "sub-01/fmap/sub-01_phasediff", IntendedFor=f"bids::{stem.format('real')}.nii.gz")
    correct_in_process(bids, tmp_path / "cartesian", method="deconvolve")
    real, imaginary = (
        data(one(tmp_path / "cartesian", f"*{part}_desc-preproc_bold.nii.gz")) for part in ("real", "imag")
    )
    assert difference(np.hypot(real, imaginary), data(one(tmp_path / "polar", "*mag_desc-preproc_bold.nii.gz"))) < 1e-3


def test_a_head_that_moved_between_the_polarities_is_brought_back(simulate, out):
    bids = simulate(**BOTH | {"tesla": 3.0, "shape": (44, 56, 28), "volumes": 1})
    stem = bids / "sub-01/func/sub-01_task-rest_dir-reverse_bold"
    grid, moved = (
        Grid((44, 56, 28), nib.load(f"{stem}.nii.gz").affine),
        Scanner(Head(1), pose=head_pose((3, 2, 0), (0, 0, 2))),
    )
    rewrite(stem, lambda _: 4 * np.abs(moved.acquire(grid, Protocol("j", 0.04 / 55, 0.06, True))))
    app(bids, out, "--combine", "joint")
    combined, brain = data(one(out, "*_desc-combined_bold.nii.gz"))[..., 0], truth(bids, "mask") > 0
    assert read(one(out, "*_desc-combined_bold.json"))["DistortionCorrection"]["SecondRunMoved"]
    assert difference(combined[brain], truth(bids, "bold")[brain]) < 0.04
