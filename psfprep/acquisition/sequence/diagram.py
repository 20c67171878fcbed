"""The picture of one shot."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from psfprep.acquisition.sequence.lobe import HZ_PER_TESLA

GRADIENTS = ("readout\n(mT/m)", "phase\n(mT/m)", "slice\n(mT/m)")


def draw_shot(sequence: Any, path: Path) -> None:
    *gradients, rf = sequence.waveforms(append_RF=True)
    figure = Figure((11, 6), layout="constrained")
    top, *others = figure.subplots(1 + len(GRADIENTS), sharex=True)
    top.plot(1e3 * rf[0].real, np.abs(rf[1]) / HZ_PER_TESLA * 1e6, linewidth=1)
    samples = sequence.adc_times()[0]
    top.plot(1e3 * samples, np.zeros_like(samples), "r|", markersize=4, label="ADC")
    top.set(ylabel="RF (µT)", title="One shot of the PSF scan, at its largest step. The EPI differs only in that step")
    top.legend(loc="upper right")
    for axes, (times, values), label in zip(others, gradients, GRADIENTS, strict=True):
        axes.plot(1e3 * times, values / HZ_PER_TESLA * 1e3, linewidth=1)
        axes.set_ylabel(label)
    others[-1].set_xlabel("ms")
    figure.savefig(path, format="png", dpi=110)
