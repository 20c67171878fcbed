"""GRAPPA along phase encoding (Griswold et al. 2002). k-space is complex (lines, coils, columns).

A kernel holds anywhere in k-space, and so for every step of a PSF scan.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from psfprep.errors import BadData
from psfprep.numerics.arrays import Array

COLUMNS = 5
MANY_COILS = 16  # from which two source lines suffice; fewer coils get four
CALIBRATION_LINES = 48  # at most, about the centre
RIDGE = 1e-4  # of the sources' mean power


def _sources(kspace: Array, count: int, gap: int) -> Array:
    """(positions, columns, sources): for each run of `count` lines that are `gap` apart, round each column."""
    padded = np.pad(kspace, ((0, 0), (0, 0), (COLUMNS // 2,) * 2))
    windows = sliding_window_view(padded, ((count - 1) * gap + 1, COLUMNS), (0, 2))[..., ::gap, :]
    return np.asarray(windows.transpose(0, 2, 1, 3, 4).reshape(len(windows), kspace.shape[2], -1))


@dataclass(frozen=True)
class Kernel:
    weights: Array  # (sources, skipped lines x coils)
    source_lines: int
    acceleration: int

    @classmethod
    def fitted(cls, calibration: Array, acceleration: int) -> "Kernel":
        """`calibration` has every line, in rising order."""
        coils = calibration.shape[1]
        count = 2 if coils >= MANY_COILS else 4
        if coils < acceleration or len(calibration) <= count * acceleration:
            cause = (
                f"{coils} coils and {len(calibration)} calibration lines cannot undo an acceleration of {acceleration}"
            )
            raise BadData(cause, "Acquire it with more coils, or without acceleration.")
        sources = _sources(calibration, count, acceleration)
        before = (count // 2 - 1) * acceleration
        targets = np.stack([calibration[before + skip :][: len(sources)] for skip in range(1, acceleration)], 1)
        sources = sources.reshape(-1, sources.shape[-1])
        targets = targets.transpose(0, 3, 1, 2).reshape(len(sources), -1)
        # The centre of k-space would outweigh all else, and a PSF step moves the echo away from it.
        weights = 1 / np.sqrt(np.linalg.norm(sources, axis=1, keepdims=True) + np.float32(1e-30))
        sources, targets = (each * (weights / weights.mean()) for each in (sources, targets))
        normal = (sources.conj().T @ sources).astype(np.complex128)
        normal += np.eye(len(normal)) * (RIDGE * np.trace(normal).real / len(normal) or 1)
        return cls(np.linalg.solve(normal, sources.conj().T @ targets).astype(np.complex64), count, acceleration)

    def filled(self, acquired: Array) -> Array:
        """From every R-th line, rising, to all lines from R - 1 before the first to R - 1 after the last."""
        lines, coils, columns = acquired.shape
        reach = self.source_lines // 2
        sources = _sources(np.pad(acquired, ((reach, reach), (0, 0), (0, 0))), self.source_lines, 1)
        result = np.zeros((lines + 1, self.acceleration, coils, columns), np.complex64)
        between = sources.reshape(-1, sources.shape[-1]) @ self.weights
        result[:, :-1] = between.reshape(lines + 1, columns, -1, coils).transpose(0, 2, 3, 1)
        result[:-1, -1] = acquired
        return result.reshape(-1, coils, columns)[:-1]
