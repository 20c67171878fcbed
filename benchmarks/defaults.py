"""Whether the default steps for single volumes do harm: `python -m benchmarks.defaults [DATA]`.

Each series is corrected with no options, and again with `--motion none --dynamic none`. The simulated heads are still,
so that nothing is to be gained. DATA adds its real series. Exits with 1 if a target is missed.
"""

import json
import multiprocessing
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks.alarms import run_app
from psfprep.runtime.machine import available_cores
from psfprep.simulate.course import BLOCK
from psfprep.simulate.dataset import write_dataset
from psfprep.simulate.study import CONTRASTS, FALSE_PHASES, Study

SEEDS = (700, 701)  # the rules were chosen on seeds under 10
COMMON = Study(phantom="realistic", shape=(44, 54, 28), volumes=16, snr=80.0)
KINDS: dict[str, dict[str, Any]] = {
    **{name: {"contrast": name} for name in CONTRASTS},
    **{f"complex, false phase: {name}": {"complex": True, "false_phase": name} for name in FALSE_PHASES},
    "spin echo": {"spin_echo": True},
    "grainy": {"snr": 12.0, "reference_snr": 50.0},
    "a task": {"activation": 5.0},
    "a task, complex": {"activation": 5.0, "complex": True},
    "a slab": {"shape": (44, 54, 5)},
    "rods": {"phantom": "rods"},
    "6 directions": {"directions": 6},
    "20 directions": {"directions": 20},
}
REAL = (
    "siemens_fmap_pepolar", "philips_phase12_pepolar", "canon_pepolar_dwi", "uih_pepolar_dwi",
    "siemens_phasediff_mebold", "siemens_sagittal_orthogonal", "siemens_gre_epi_4dir_phantom", "bold_t1w_studyforrest",
)  # fmt: skip
STATIC = "--motion", "none", "--dynamic", "none"
MOST_SNR_LOST, MOST_AMPLITUDE_CHANGE = 0.01, 0.02


class Row(NamedTuple):
    series: str
    steps: str  # those that were done
    verdicts: str  # static, and by default
    is_newly_held: bool  # flagged or refused
    snr_change: float  # as a share
    amplitude_change: float

    @property
    def is_met(self) -> bool:
        return not (
            self.is_newly_held or self.snr_change < -MOST_SNR_LOST or self.amplitude_change > MOST_AMPLITUDE_CHANGE
        )

    def __str__(self) -> str:
        shares = ("" if np.isnan(each) else f"{each:+.1%}" for each in self[-2:])
        return f"| {' | '.join([*self[:3], *shares])} |{'' if self.is_met else ' MISSED'}"


def _series(record: Path) -> np.ndarray:
    """Return the first corrected magnitude of the run with this quality file."""
    start, suffix = record.name.removesuffix("_quality.json").split("_desc-")
    images = (path for path in sorted(record.parent.glob(f"{start}*_{suffix}.nii.gz")) if "space-" not in path.name)
    return nib.load(next(images)).get_fdata()


def _amplitude_change(static: np.ndarray, default: np.ndarray, brain: np.ndarray) -> float:
    """Return the share by which the task's effect differs, in the voxels that have at least half of its peak."""
    task = np.arange(static.shape[-1]) // BLOCK % 2 == 1
    before, after = (each[..., task].mean(-1) - each[..., ~task].mean(-1) for each in (static, default))
    smooth = ndimage.gaussian_filter(before + after, 1) * brain
    active = smooth > smooth.max() / 2
    return float(abs(after[active].mean() / before[active].mean() - 1))


def _row(name: str, before: Path, after: Path, has_task: bool) -> Row:
    records = [json.loads(path.read_text()) if path.exists() else {"Verdict": "refused"} for path in (before, after)]
    verdicts = [record["Verdict"] for record in records]
    is_newly_held = verdicts[1] in ("flagged", "refused") and verdicts[0] != verdicts[1]
    if not after.exists():
        return Row(name, "", " → ".join(verdicts), is_newly_held, np.nan, np.nan)
    steps = [records[1]["Parameters"][option] for option in ("motion", "dynamic")]
    static, default = _series(before), _series(after)
    brain = nib.load(next(after.parent.glob(after.name.split("_desc-")[0] + "_desc-brain*mask.nii.gz"))).get_fdata() > 0
    snrs = [np.median(each[brain].mean(1) / (each[brain].std(1) + 1e-9)) for each in (static, default)]
    change = _amplitude_change(static, default, brain) if has_task else np.nan
    done = ", ".join(step for step in steps if step != "none") or "none"
    return Row(name, done, " → ".join(verdicts), is_newly_held, snrs[1] / snrs[0] - 1, change)


def _compared(name: str, bids: Path, *options: str, has_task: bool = False) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        static, default = Path(folder, "static"), Path(folder, "default")
        run_app(bids, static, *options, *STATIC)
        run_app(bids, default, *options)
        records = sorted(static.rglob("*_quality.json"))
        titles = (f"{name}: {path.name.partition('_')[2].removesuffix('_quality.json')}" for path in records)
        return [
            _row(title if records[1:] else name, path, default / path.relative_to(static), has_task)
            for title, path in zip(titles, records, strict=True)
        ]


def _simulated(job: tuple[str, int]) -> list[Row]:
    name, seed = job
    study = replace(COMMON, **KINDS[name], seed=seed)
    with tempfile.TemporaryDirectory() as folder:
        write_dataset(bids := Path(folder, "bids"), study)
        return _compared(name, bids, has_task=bool(study.activation))


def _real(bids: Path) -> list[Row]:
    has_reference = any(bids.glob("*/fmap")) or any(bids.rglob("*_dir-*"))
    return _compared(bids.name, bids, *([] if has_reference else ["--reference", "anatomy"]))


def main(data: Path | None) -> bool:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    print("| Series | Done | Verdict | Temporal SNR | Activation |\n| --- | --- | --- | --- | --- |")
    is_met = True
    with ProcessPoolExecutor(available_cores(), multiprocessing.get_context("spawn")) as pool:
        simulated = pool.map(_simulated, [(name, seed) for name in KINDS for seed in SEEDS])
        real = pool.map(_real, [data / "data/real" / name for name in REAL] if data else [])
        for row in (row for results in (simulated, real) for rows in results for row in rows):
            print(row, flush=True)
            is_met &= row.is_met
    return is_met


if __name__ == "__main__":
    sys.exit(not main(Path(sys.argv[1]) if sys.argv[1:] else None))
