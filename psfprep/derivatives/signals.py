"""A corrected run's signal over time within its brain mask: the global signal and DVARS, as Nipype defines them."""

import threading

import numpy as np

from psfprep.numerics.arrays import Array
from psfprep.numerics.geometry import transform
from psfprep.numerics.masks import MEDIAN_DEVIATION
from psfprep.numerics.sampling import sample

# How many values are kept for the quartiles over time: 6 MB, however long the run. That is every voxel of a short run,
# and thousands of a long one.
KEPT_VALUES = 1_500_000
MEDIAN_SIGNAL = 1000  # to which DVARS is scaled
IQR_PER_DEVIATION = 1.349  # of a normal variable
EARLY = 40  # volumes, whose median is the steady state, as in fMRIPrep
UNSETTLED = 3.5  # robust standard deviations from it (Iglewicz and Hoaglin 1993)
ROUNDING = 1e-5  # of the signal: a difference under this is that of single precision


def _scaled_up(estimate: float, proxy_of_sample: float, proxy_of_all: float) -> float:
    """Return a sample's `estimate` for all voxels, by a like quantity that is known for both (a ratio estimator)."""
    return float(estimate * proxy_of_all / proxy_of_sample if proxy_of_sample else estimate)


class Signals:
    """Gathers them from `count` volumes in a `mask` (i, j, k), in memory that does not grow with the run.

    The mean and the change from the volume before take every voxel. Only the two factors that scale DVARS need whole
    time series, and take a sample. `moves` (T, 4, 4) are for volumes that are not realigned: they lead from the mask's
    indices to each volume's, which wraps round along the axis `periodic`.
    """

    def __init__(self, mask: Array, count: int, moves: Array | None = None, periodic: int | None = None) -> None:
        self._places = np.flatnonzero((mask if mask.any() else ~mask).ravel("F"))
        self._moves, self._periodic = moves, periodic
        self._voxels = np.array(np.unravel_index(self._places, mask.shape, "F"), np.float32)
        size = self._places.size
        self._sampled = np.linspace(0, size - 1, np.clip(KEPT_VALUES // count, 1, size)).round().astype(int)
        self._series = np.zeros((self._sampled.size, count), np.float32)
        self._sums, self._squared_changes = np.zeros((2, size))  # of each voxel, over time
        self._changes = np.zeros(count)  # of each volume, squared and summed over voxels
        self._whole_means = np.zeros(min(count, EARLY))
        self.means = np.zeros(count)

        self._lock = threading.Lock()
        self._waiting: dict[int, Array] = {}
        self._next = 0
        self._previous: Array | None = None

    def add(self, index: int, volume: Array) -> None:
        """Take note of a volume (i, j, k), on any thread. One that comes early waits for those before it."""
        volume = np.abs(volume) if np.iscomplexobj(volume) else volume
        if index < EARLY:
            self._whole_means[index] = np.nan_to_num(volume.mean(dtype=float))
        if self._moves is None:
            values = volume.ravel("F").take(self._places)
        else:
            values = sample(volume, transform(self._moves[index], self._voxels), "cubic", self._periodic)
        if not np.isfinite(values).all():
            values = np.nan_to_num(values, posinf=0, neginf=0)
        with self._lock:
            self._waiting[index] = values
            while self._next in self._waiting:
                self._add_next(self._waiting.pop(self._next))

    def _add_next(self, values: Array) -> None:
        index, values = self._next, values.astype(float)
        self.means[index] = values.mean()
        self._series[:, index] = values[self._sampled]
        self._sums += values
        if self._previous is not None:
            squares = (values - self._previous) ** 2
            self._changes[index] = squares.sum()
            self._squared_changes += squares
        self._next, self._previous = index + 1, values

    @property
    def unsettled(self) -> int:
        """How many volumes at the start have not reached the steady state, by the mean of the whole image."""
        early = self._whole_means
        distance = np.abs(early - np.median(early))
        least = max(UNSETTLED * np.median(distance) / MEDIAN_DEVIATION, ROUNDING * abs(np.median(early)))
        return int(np.argmin(distance > least))

    def _expected_changes(self) -> Array:
        """Return the standard deviation that each sampled voxel's change would have with no outliers (Nichols 2017)."""
        ranks = (np.array([0.25, 0.75]) * (len(self.means) - 1)).astype(int)  # rounded down, as FSL does
        lower, upper = np.sort(self._series)[:, ranks].T
        centred = self._series - self._series.mean(1, keepdims=True)
        lagged, power = (
            np.einsum("vt,vt->v", *pair, dtype=float) for pair in ((centred[:, 1:], centred[:, :-1]), (centred,) * 2)
        )
        autocorrelation = lagged / np.where(power > 0, power, 1)
        return np.asarray((upper - lower) / IQR_PER_DEVIATION * np.sqrt(2 * (1 - autocorrelation)))

    def dvars(self) -> tuple[Array, Array]:
        """Return the RMS change from one volume to the next (T - 1,), and that over its expected size.

        Voxels that never change do not count. The second is NaN if the run is too short to have quartiles that differ.
        """
        sampled, sizes = self._sampled, np.sqrt(self._squared_changes)
        changes = np.sqrt(self._changes[1:] / max(int(np.count_nonzero(sizes)), 1))
        median = _scaled_up(*(float(np.median(each)) for each in (self._series, self._sums[sampled], self._sums)))
        scaled = changes * MEDIAN_SIGNAL / (abs(median) or MEDIAN_SIGNAL)
        expected = self._expected_changes()
        if not (varies := expected > 0).any():
            return scaled, np.full(changes.shape, np.nan)
        of_sample, of_all = (float(np.mean(each[each > 0])) for each in (sizes[sampled], sizes))
        return scaled, changes / _scaled_up(expected[varies].mean(), of_sample, of_all)
