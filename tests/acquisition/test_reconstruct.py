"""From our own sequences through independent spins to a corrected run."""

import ismrmrd
import nibabel as nib
import numpy as np
import pytest

from psfprep.errors import BadData, CannotWrite
from tests import spins
from tests.helpers import (
    correct_and_check,
    data,
    difference,
    one,
    quality,
    read,
    tools,
    validator_errors,
)
from tests.spins import OBLIQUE, bring_in, described

STRAIGHT = spins.Place()
RUN = "sub-01/func/sub-01_task-rest_bold"


@pytest.mark.parametrize(
    ("choices", "spoiling", "most"),
    [
        ({}, {"breathing": 4.0}, 0.10),
        ({"psf_pattern": "full", "matrix": 40}, {"shot_phase": 1.0}, 0.06),
        ({"direction": "j-", "spin_echo": True, "format": "1.4"}, {"shot_phase": 1.0, "breathing": 4.0}, 0.10),
        ({"navigators": 0, "partial_fourier": 0.75, "ramp_sampling": False}, {}, 0.10),
        ({"acceleration": 2, "echo_spacing": 1e-3}, {"breathing": 4.0}, 0.10),
        ({"acceleration": 3, "echo_spacing": 1.5e-3, "direction": "j-", "coils": 8}, {"shot_phase": 1.0}, 0.10),
        ({"slices": 3, "gap": 3.0, "tesla": 3.0, "oblique": True}, {"breathing": 4.0}, 0.10),
    ],
    ids=str,
)
def test_the_field_is_found_and_nothing_is_mirrored(played, tmp_path, out, choices, spoiling, most):
    bids = tmp_path / "bids"
    for name in ("psf", "epi"):
        sequence, signal, readouts = played(name, **choices)
        spoilt = spins.spoil(signal, readouts, ghost=0.3, snr=60, **spoiling)
        bring_in(
            spins.write_mrd(tmp_path / "raw.h5", spoilt, OBLIQUE if "oblique" in choices else STRAIGHT),
            bids,
            seq=sequence,
        )
    correct_and_check(bids, out)
    corrected = one(out, "*preproc_bold.nii.gz")
    assert spins.field_error(bids, out) < most and quality(out)["Verdict"] != "flagged"
    assert 1 - spins.likeness(corrected) < min(0.007, 0.7 * (1 - spins.likeness(bids / f"{RUN}.nii.gz")))
    assert quality(out)["Estimation"]["ShotPhaseRMS"] < 0.05


def test_the_command_writes_valid_bids_links_either_way_and_keeps_the_person_out(raw, tmp_path):
    bids = tmp_path / "bids"
    bring_in(raw("epi"), bids, task="first")
    assert "[12/12] volumes" in tools("reconstruct", raw("psf"), bids, "--subject", "01")
    bring_in(raw("epi"), bids, task="second", complex=True)
    bring_in(raw("epi", place=spins.Place((0, 0, 60))), bids, task="elsewhere")
    links = [link.split("task-")[1] for link in read(one(bids, "*phase_psf.json"))["IntendedFor"]]
    assert links == ["first_bold.nii.gz", "second_part-mag_bold.nii.gz", "second_part-phase_bold.nii.gz"]
    assert validator_errors(bids) == [] and not any("Private" in path.read_text() for path in bids.rglob("*.json"))
    with pytest.raises(CannotWrite, match="--overwrite"):
        bring_in(raw("epi"), bids, task="second")
    bring_in(raw("epi"), bids, task="second", overwrite=True)
    assert len(list(bids.rglob("*second*"))) == 2 and len(read(one(bids, "*mag_psf.json"))["IntendedFor"]) == 2


def test_the_phase_of_a_run_rises_with_the_field(played, tmp_path):
    sequence, signal, readouts = played("epi")
    phases = []
    for hertz in (0, 3):
        shifted = signal * np.exp(-2j * np.pi * hertz * readouts.dephased)[:, None]
        bring_in(spins.write_mrd(tmp_path / "a.h5", shifted), tmp_path / f"{hertz}", seq=sequence, complex=True)
        phases.append(data(one(tmp_path / f"{hertz}", "*phase_bold.nii.gz"))[24, 24].item())
    echo_time = read(one(tmp_path / "0", "*mag_bold.json"))["EchoTime"]
    assert np.angle(np.exp(1j * (phases[1] - phases[0]))) == pytest.approx(2 * np.pi * 3 * echo_time, abs=0.05)


@pytest.mark.parametrize(
    ("change", "mirrored", "remedy"),
    [
        (np.conj, (1, 1, 1), {"conjugate": True}),
        (np.array, (-1, 1, 1), {"flip": "x"}),
        (np.array, (1, -1, 1), {"flip": "y"}),
    ],
)
def test_a_psf_scan_serves_another_epi_through_hz_and_its_mirror_image_is_refused(
    played, raw, tmp_path, out, change, mirrored, remedy
):
    bids = tmp_path / "bids"
    sequence, signal, _ = played("epi", direction="j-", matrix=40, echo_spacing=9e-4)
    bring_in(spins.write_mrd(tmp_path / "other.h5", signal), bids, seq=sequence)
    scan = raw("psf", change, place=spins.Place(directions=np.diag(mirrored)))
    bring_in(scan, bids)
    with pytest.raises(BadData, match=f"mirror image.*--{next(iter(remedy))}( {remedy.get('flip')}|,)"):
        correct_and_check(bids, out)
    bring_in(scan, bids, overwrite=True, **remedy)
    correct_and_check(bids, out)
    assert quality(out)["Verdict"] == "confirmed" and spins.likeness(one(out, "*preproc_bold.nii.gz")) > 0.99


def test_whitening_keeps_a_noisy_channel_from_spoiling_the_image(played, tmp_path):
    sequence, signal, _ = played("epi")
    random = np.random.default_rng(0)
    noise = random.normal(size=(len(signal) + 20, *signal.shape[1:], 2)) @ [1, 1j] * np.abs(signal).max() * 1e-4
    noise[:, 0] *= 30
    samples = noise + np.concatenate([np.zeros_like(signal[:20]), signal])

    def flag_noise(heads):
        heads["flags"][:20] = 1 << ismrmrd.ACQ_IS_NOISE_MEASUREMENT - 1

    bring_in(spins.write_mrd(tmp_path / "a.h5", samples, describe=flag_noise), tmp_path / "with", seq=sequence)
    bring_in(spins.write_mrd(tmp_path / "a.h5", samples[20:]), tmp_path / "without", seq=sequence)
    images = (data(tmp_path / name / f"{RUN}.nii.gz") for name in ("with", "without"))
    whitened, plain = (image[:4].mean() / image[16:32, 16:32].mean() for image in images)
    assert whitened < plain / 3


@pytest.mark.parametrize("direction", ["j", "j-"])
def test_epi_that_describes_itself_gives_the_same_image_and_keys(played, tmp_path, direction):
    sequence, signal, readouts = played("epi", direction=direction)
    raw = spins.write_mrd(tmp_path / "a.mrd", spins.spoil(signal, readouts, ghost=0.3), **described(readouts))
    bring_in(raw, tmp_path / "own")
    bring_in(raw, tmp_path / "told", seq=sequence)
    own, told = (nib.load(tmp_path / name / f"{RUN}.nii.gz") for name in ("own", "told"))
    assert difference(own.get_fdata(), told.get_fdata()) < 0.01 and np.allclose(own.affine, told.affine)
    own, told = (read(tmp_path / name / f"{RUN}.json") for name in ("own", "told"))
    assert own["PhaseEncodingDirection"] == direction
    assert own["TotalReadoutTime"] == pytest.approx(told["TotalReadoutTime"], rel=1e-4)
