"""A PSF scan whose frequency drifts while its steps come in order: `python -m benchmarks.drift [SEED ...]`."""

import sys
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from benchmarks.lab import Experiment
from psfprep.simulate.anatomy import RealisticHead
from psfprep.simulate.scanner import Flaws, Grid, Protocol, Scanner, psf_encoding
from psfprep.simulate.study import psf_steps

HELD_OUT = (111, 112, 113, 114, 115)
# Field strength, partial Fourier, the matrix, the slices' spacing and the reduction of the PSF field of view.
SCANS = {
    "3 T": (3.0, 1.0, (56, 64, 30), 4.2, 8),
    "7 T": (7.0, 0.75, (80, 112, 24), 5.3, 14),
    "7 T, 8 thin slices": (7.0, 0.75, (88, 112, 8), 3.0, 14),
}
DISTURBANCES = ((0, 0.0), (10, 0.0), (10, 0.8))  # Hz of drift, and radians of each slice's own phase


class Drifted(NamedTuple):
    offset: float  # voxels: the median error of the shift in the brain
    error: float  # the mean misplacement, over what the true field leaves
    uncertainty: float  # of the offset, as stated
    hertz: float  # the drift that was found


def experiment(scan: str, seed: int) -> Experiment:
    tesla, partial_fourier, shape, spacing, _ = SCANS[scan]
    grid = Grid.centred(shape, (176 / shape[0], 208 / shape[1], spacing), centre=(0, 0, 5 * (seed % 5) - 10))
    protocol = Protocol("j" + "-" * (seed % 2), 0.0335 / shape[1], 0.025, partial_fourier=partial_fourier)
    flaws = Flaws(fat=0.1, shading=0.5, nyquist_phase=0.15, slice_loss=True)
    return Experiment(grid, protocol, Scanner(RealisticHead(seed), tesla, handedness=(-1) ** (seed // 2), flaws=flaws))


def drifted(lab: Experiment, reduction: int, hertz: float, radians: float = 0.0, **told: float) -> Drifted:
    """The run has the scan's mean frequency. The slices' own phases average to none in each step."""
    steps = psf_steps("reduced", lab.lines, reduction)
    frequencies = np.append(0, np.linspace(-hertz, hertz, len(steps)) / 2)
    images = lab.noisy(lab.scanner.acquire(lab.grid, lab.protocol, psf_encoding([0, *steps], lab.lines), frequencies))
    phases = np.random.default_rng(int(np.abs(images).sum())).normal(0, radians, (lab.grid.shape[2], len(steps)))
    images = (images[..., 1:] * np.exp(1j * (phases - phases.mean(0)))).astype(np.complex64)
    found = replace(lab, protocol=replace(lab.protocol, **told)).from_psf(steps, images)
    return Drifted(
        float(np.median(lab.readout.shift(found.field - lab.truth.field)[lab.truth.mask])),
        lab.score(lab.correct("shift-fused", found)).error / lab.classic.error,
        found.estimation.uniform_shift_uncertainty,
        found.estimation.frequency_drift,
    )


if __name__ == "__main__":
    for scan, (*_, reduction) in SCANS.items():
        labs = [experiment(scan, seed) for seed in map(int, sys.argv[1:] or HELD_OUT)]
        for hertz, radians in DISTURBANCES:
            figures = np.array([drifted(lab, reduction, hertz, radians) for lab in labs], float).round(3)
            print(f"{scan}, {hertz} Hz, {radians} rad:", dict(zip(Drifted._fields, figures.T.tolist(), strict=True)))
