"""A field for each volume, beside warpkit, niimath and DIPY. The heads are not those that psfprep was tuned on."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks.measure import BIN, Cost, Setting, measure, row, simulated
from benchmarks.wobble import Truth, Wobble

HEAD = ("--phantom", "realistic", "--shape", 60, 72, 32)
ECHO_READOUT = 0.03  # seconds
TWO_ECHOES = (
    *HEAD, "--references", "epi-echoes", "--echoes", 2, "--partial-fourier", 0.75, "--readout-time", ECHO_READOUT,
    "--volumes", 100, "--motion", 2, "--breathing", 1.5, "--seed", 40,
)  # fmt: skip
DIFFUSION = (
    *HEAD, "--references", "pepolar", "--directions", 95, "--shells", 1000, 2000, "--eddy", 35, "--motion", 1.5,
    "--snr", 35, "--dropouts", 10, "--seed", 41,
)  # fmt: skip
OPTIONS = ("participant", "--motion", "realign", "--dynamic", "auto", "--skip-bids-validation")


def _ours(dataset: Path, truth: Truth, job: str, setting: Setting) -> tuple[Cost, Wobble]:
    out = setting.scratch / "ours"
    cost = measure(BIN / "psfprep", dataset, out, *OPTIONS, output=out)
    found = truth.score_output(out)
    size = min(out.glob("**/*series_operator.npz")).stat().st_size / 2**20
    row(f"The whole app, {job}", f"{cost}; {found}; a series operator of {size:.1f} MB")
    return cost, found


def _beside(name: str, cost: Cost, found: Wobble, ours: tuple[Cost, Wobble], factor: float | None) -> None:
    ratio = cost.seconds / ours[0].seconds
    target = "more wobble than ours" + (f", and ≥ {factor}×" if factor else "")
    row(
        name,
        f"{cost}: {ratio:.1f}× the time; {found}",
        target,
        found.wobble > ours[1].wobble and ratio >= (factor or 0),
    )


def _by_fields(truth: Truth, path: Path) -> Wobble:
    """For a field in Hz for each volume in its own pose, with the true motion given."""
    fields = nib.Nifti1Image.from_filename(path).get_fdata(dtype="f4")
    moved = truth.moved_by(truth.moves)
    hertz = [ndimage.map_coordinates(fields[..., t], moved[:, t].T, order=1) for t in range(fields.shape[-1])]
    return truth.score(moved + np.transpose(hertz)[..., None] * truth.per_hz)


def phase(setting: Setting) -> None:
    dataset = simulated(setting.data / "two-echoes", *TWO_ECHOES)
    truth = Truth(dataset, readout_time=ECHO_READOUT)
    ours = _ours(dataset, truth, "100 two-echo volumes of 60×72×32", setting)
    magnitudes, phases = (sorted(dataset.glob(f"sub-01/func/*part-{part}*.nii.gz")) for part in ("mag", "phase"))
    times = [1000 * json.loads(path.read_text())["EchoTime"] for path in sorted(dataset.glob("sub-01/func/*mag*.json"))]
    prefix = setting.scratch / "peer"
    shared = (
        "--magnitude", *magnitudes, "--phase", *phases, "--total-readout-time", ECHO_READOUT,
        "--phase-encoding-direction", "j-", "--out-prefix", prefix, "-n", 2,
    )  # fmt: skip
    for name, factor, command in (
        ("warpkit", 3, (setting.peers / "wk-medic", *shared, "--TEs", *times)),
        (
            "niimath --medic",
            None,
            (setting.peers / "niimath", "--medic", *shared, "--te-ms", ",".join(map(str, times))),
        ),
    ):
        cost = measure(*command)
        (fields,) = setting.scratch.glob("peer_fieldmaps.nii*")
        _beside(f"{name}: its fields alone, scored with the true motion", cost, _by_fields(truth, fields), ours, factor)
        fields.unlink()


def eddy(setting: Setting) -> None:
    dataset = simulated(setting.data / "diffusion", *DIFFUSION)
    truth = Truth(dataset)
    ours = _ours(dataset, truth, "100 diffusion volumes of 60×72×32", setting)
    files = (dataset / f"sub-01/dwi/sub-01_dwi.{ending}" for ending in ("nii.gz", "bval", "bvec"))
    matrices = setting.scratch / "matrices.npy"
    script = Path(__file__).with_name("dipy_motion.py")
    cost = measure(setting.peers / "python", script, *files, setting.scratch / "dipy.nii.gz", matrices, repeats=1)
    # It aligns distorted images to the distorted b = 0, so it is given the true static field.
    affine = truth.fields.affine
    moves = np.linalg.inv(affine) @ np.load(matrices) @ affine
    positions = np.einsum("tab,vb->vta", moves[:, :3, :3], truth.positions[:, 0]) + moves[:, :3, 3]
    _beside("DIPY's affine motion correction, scored with the true static field", cost, truth.score(positions), ours, 5)
