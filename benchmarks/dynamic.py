"""A field for each volume, beside warpkit, niimath and DIPY. The heads are not those that psfprep was tuned on."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks.jerks import course_of
from benchmarks.measure import BIN, Cost, Ratio, Setting, alternate, row, simulated
from benchmarks.wobble import Truth, Wobble
from psfprep.simulate.dataset import write_dataset
from psfprep.simulate.study import Study

HEAD = ("--phantom", "realistic", "--shape", 60, 72, 32)
ECHO_READOUT = 0.03  # seconds
TWO_ECHOES = (
    *HEAD, "--references", "epi-echoes", "--echoes", 2, "--partial-fourier", 0.75, "--readout-time", ECHO_READOUT,
    "--volumes", 100, "--motion", 2, "--breathing", 1.5, "--seed", 40,
)  # fmt: skip
DIFFUSION = Study(
    phantom="realistic", shape=(60, 72, 32), references=("pepolar",), directions=95, shells=(1000.0, 2000.0), eddy=35.0,
    motion=1.5, snr=35.0, multiband=2, dropouts=10, jerks=5, seed=41,
)  # fmt: skip
OPTIONS = ("participant", "--motion", "realign", "--dynamic", "auto", "--skip-bids-validation")


def _ours(cost: Cost, truth: Truth, out: Path, job: str) -> Wobble:
    found = truth.score_output(out)
    size = min(out.glob("**/*series_operator.npz")).stat().st_size / 2**20
    row(f"The whole app, {job}", f"{cost}; {found}; a series operator of {size:.1f} MB")
    return found


def _beside(name: str, cost: Cost, ratio: Ratio, found: Wobble, ours: Wobble, factor: float) -> None:
    target = "more wobble than ours" + f", and ≥ {factor}×" * bool(factor)
    row(name, f"{cost}: {ratio}; {found}", target, found.wobble > ours.wobble and ratio.median >= factor)


def _by_fields(truth: Truth, path: Path) -> Wobble:
    """For a field in Hz for each volume in its own pose, with the true motion given."""
    fields = nib.Nifti1Image.from_filename(path).get_fdata(dtype="f4")
    moved = truth.moved_by(truth.moves)
    hertz = [ndimage.map_coordinates(fields[..., t], moved[:, t].T, order=1) for t in range(fields.shape[-1])]
    return truth.score(moved + np.transpose(hertz)[..., None] * truth.per_hz)


def phase(setting: Setting) -> None:
    dataset = simulated(setting.data / "two-echoes", *TWO_ECHOES)
    truth = Truth(dataset, readout_time=ECHO_READOUT)
    magnitudes, phases = (sorted(dataset.glob(f"sub-01/func/*part-{part}*.nii.gz")) for part in ("mag", "phase"))
    times = [1000 * json.loads(path.read_text())["EchoTime"] for path in sorted(dataset.glob("sub-01/func/*mag*.json"))]
    out = setting.scratch / "ours"
    shared = (
        "--magnitude", *magnitudes, "--phase", *phases, "--total-readout-time", ECHO_READOUT,
        "--phase-encoding-direction", "j-", "-n", 2,
    )  # fmt: skip
    warpkit, niimath = setting.scratch / "warpkit", setting.scratch / "niimath"
    *costs, cost = alternate(
        (setting.peers / "wk-medic", *shared, "--out-prefix", warpkit, "--TEs", *times),
        (setting.peers / "niimath", "--medic", *shared, "--out-prefix", niimath, "--te-ms", ",".join(map(str, times))),
        (BIN / "psfprep", dataset, out, *OPTIONS),
        outputs=[out],
    )
    ours = _ours(cost, truth, out, "100 two-echo volumes of 60×72×32")
    for prefix, theirs, factor in zip((warpkit, niimath), costs, (4, 0), strict=True):
        found = _by_fields(truth, next(setting.scratch.glob(f"{prefix.name}_fieldmaps.nii*")))
        _beside(
            f"{prefix.name}: the fields alone, scored with the true motion",
            theirs,
            Ratio.of(theirs, cost),
            found,
            ours,
            factor,
        )


def eddy(setting: Setting) -> None:
    dataset = setting.data / "diffusion"
    if not dataset.exists():
        write_dataset(dataset, DIFFUSION)
    truth, course = Truth(dataset), course_of(DIFFUSION)
    # The truth has one pose for each volume, and a replaced slice is read from nowhere.
    truth.scored = np.delete(np.arange(course.volumes), [*course.jerks, *(each[0] for each in course.dropouts)])
    out = setting.scratch / "ours"
    files = (dataset / f"sub-01/dwi/sub-01_dwi.{ending}" for ending in ("nii.gz", "bval", "bvec"))
    matrices = setting.scratch / "matrices.npy"
    script = Path(__file__).parent / "peers/dipy_motion.py"
    theirs, cost = alternate(
        (setting.peers / "python", script, *files, setting.scratch / "dipy.nii.gz", matrices),
        (BIN / "psfprep", dataset, out, *OPTIONS, "--motion", "slices", "--replace-dropouts", "--concatenate"),
        repeats=1,  # DIPY takes minutes
        outputs=[out],
    )
    ours = _ours(cost, truth, out, "100 diffusion volumes of 60×72×32")
    # It aligns distorted images to the distorted b = 0, so it is given the true static field.
    affine = truth.fields.affine
    moves = np.linalg.inv(affine) @ np.load(matrices) @ affine
    positions = np.einsum("tab,vb->vta", moves[:, :3, :3], truth.positions[:, 0]) + moves[:, :3, 3]
    _beside(
        "DIPY's affine motion correction, scored with the true static field",
        theirs,
        Ratio.of(theirs, cost),
        truth.score(positions),
        ours,
        8,
    )
