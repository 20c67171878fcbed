"""The written files through a Bloch simulator that is not ours, then reconstructed and corrected: `make test-bloch`."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests import spins
from tests.helpers import REPOSITORY, app, one, quality, tools

pytestmark = pytest.mark.slow
MATRIX, FOV, COILS = 64, 224, 4
SPINS_PER_VOXEL = (1, 3)
SPOILINGS = {"still": {}, "breathing": {"breathing": 4.0}, "shot phase": {"shot_phase": 1.0}}


@pytest.fixture(scope="module")
def played(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bloch")
    size = FOV / MATRIX / np.array(SPINS_PER_VOXEL)
    x, y = np.meshgrid(
        *((np.arange(MATRIX * n) - MATRIX * n // 2) * mm for n, mm in zip(SPINS_PER_VOXEL, size, strict=True))
    )
    x, y = (each[spins.density(x, y, 0) > 0.02] for each in (x, y))
    np.savez(
        folder / "spins.npz",
        positions=np.column_stack([x, y, 0 * x]) / 1e3,
        density=spins.density(x, y, 0),
        hertz=spins.field(x, y, 0),
        sensitivities=spins.sensitivities(x, y, COILS),
        size=np.append(size, 3.5) / 1e3,
    )
    found = {}

    def get(pattern, name):
        key = pattern if name == "psf" else "reduced", name
        sequence = folder / key[0] / f"{name}.seq"
        if not sequence.exists():
            tools(
                "sequence",
                sequence.parent,
                "--matrix",
                MATRIX,
                "--fov",
                FOV,
                "--slices",
                1,
                "--volumes",
                1,
                "--psf-pattern",
                key[0],
            )
        if key not in found:
            python, signal = Path(os.environ["BLOCH"]) / "bin/python", folder / "signal.npy"
            subprocess.run(
                [python, REPOSITORY / "benchmarks/peers/bloch_play.py", sequence, folder / "spins.npz", signal],
                check=True,
            )
            readouts = spins.readouts_of(sequence)
            found[key] = np.load(signal).reshape(*readouts.dephased.shape, COILS).transpose(0, 2, 1), readouts
        return sequence, *found[key]

    return get


@pytest.mark.parametrize("spoiling", SPOILINGS)
@pytest.mark.parametrize(("pattern", "most"), [("reduced", 0.10), ("full", 0.06)])
def test_the_field_is_found_and_nothing_is_mirrored(played, tmp_path, out, pattern, most, spoiling):
    for name in ("psf", "epi"):
        sequence, signal, readouts = played(pattern, name)
        raw = spins.write_mrd(
            tmp_path / f"{name}.h5", spins.spoil(signal, readouts, ghost=0.3, snr=60, **SPOILINGS[spoiling])
        )
        tools("reconstruct", raw, tmp_path / "bids", "--subject", "01", "--seq", sequence)
    app(tmp_path / "bids", out)
    error, likeness = spins.field_error(tmp_path / "bids", out), spins.likeness(one(out, "*preproc_bold.nii.gz"))
    print(f"{pattern}, {spoiling}: {error:.3f} voxel RMS; correlation with the phantom {likeness:.3f}")
    assert error < most and likeness > 0.98 and quality(out)["Verdict"] == "confirmed"
