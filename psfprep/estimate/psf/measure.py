"""From a PSF scan's steps to the shifts that they measure, before any fit. Volumes here are (slices, X, N)."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import scipy

from psfprep.estimate.psf import columns
from psfprep.estimate.psf.drift import Drift, find_drift
from psfprep.estimate.psf.encoding import find_sign, nominal_phase_remover, with_echo_range
from psfprep.estimate.psf.rim import find_fat
from psfprep.estimate.psf.shots import LEAST_STEPS, Shots, find_shots, in_line, sampled_columns
from psfprep.model.distortion import Ridge
from psfprep.model.readout import Readout
from psfprep.model.steps import StepPattern
from psfprep.numerics.arrays import Array, bright_level, phasor
from psfprep.numerics.filters import median_in_plane
from psfprep.numerics.masks import drop_specks
from psfprep.runtime.threads import thread_map

Result = TypeVar("Result")
BLOCK_VALUES = 200_000
ALONG = 2  # the phase-encoding axis of the volumes in this module
SIGN_SLABS = 9  # that are read to find the encoding's sign
DRIFT_SLABS, DRIFT_COLUMNS = 9, 200  # in all
NEIGHBOURS = 3  # slabs to each side, for the Laplacian of the next slab in an eroded mask
GHOST_REACH = 1 / 8  # of the lines: signal further than this from the ridge is a ghost
LEAST_GHOST_REACH = 4  # voxels
NOISE_PERCENTILE = 5
LEAST_BRIGHTNESS = 0.15  # of tissue's
LARGEST_JUMP = 1.5  # voxels between a shift and its neighbours' median
LEAST_COHERENCE_Y, LEAST_COHERENCE_S = 0.5, 0.8


class Slab(Protocol):
    """Complex (X, N, volumes), as by `columns`: an array, or something that decodes the columns that are asked for."""

    def __len__(self) -> int: ...

    def __getitem__(self, wanted: slice, /) -> Array: ...


@dataclass(frozen=True)
class PsfScan:
    """A scan that is read a slab at a time, because a whole one can outgrow memory."""

    slab: Callable[[int, Sequence[int]], Slab]  # from its index and some volumes
    slabs: int
    affine: Array
    readout: Readout
    pattern: StepPattern
    centre: float


def _signal(scan: PsfScan, index: int) -> Slab:
    """One slab (X, N, L) in the order of the distinct steps, repeats averaged."""
    steps = np.array(scan.pattern.steps)
    if steps.size == scan.pattern.distinct.size:
        return scan.slab(index, np.argsort(steps).tolist())
    repeats = (scan.slab(index, np.flatnonzero(steps == step).tolist())[:] for step in scan.pattern.distinct)
    return np.stack(list(map(_mean_in_phase, repeats)), -1)


def _mean_in_phase(repeats: Array) -> Array:
    turns = np.angle(np.einsum("xyr,xy->r", repeats, repeats[..., 0].conj()))
    return np.asarray(np.mean(repeats * phasor(-turns), -1))


def _steadied(scan: PsfScan, sign: int, index: int, factors: Array) -> Iterator[Array]:
    """One slab as `psf_columns` takes it, a few columns at a time so that they stay in the processor's cache.

    `factors` (slabs, L) take out the shots' own phase and brightness.
    """
    signal = _signal(scan, index)
    size = max(BLOCK_VALUES // scan.pattern.lines**2, 1)
    steadied = nominal_phase_remover(scan.pattern, sign, scan.centre, factors[index])
    for start in range(0, len(signal), size):
        yield steadied(signal[start : start + size])


class ShiftMap(NamedTuple):
    """A shift y - s in voxels, with the coherence (0 to 1) and the image that it was measured from."""

    shift: Array
    coherence: Array
    image: Array

    def reliable(self, least_coherence: float) -> Array:
        """Ringing outside the head is bright enough to pass a threshold, but it is incoherent or breaks continuity."""
        bright = self.image > LEAST_BRIGHTNESS * bright_level(self.image)
        continuous = np.abs(self.shift - median_in_plane(self.shift)) < LARGEST_JUMP
        return drop_specks(bright & (self.coherence > least_coherence) & continuous)

    def fat(self, readout: Readout) -> Array:
        return find_fat(self.shift, self.image, self.reliable(LEAST_COHERENCE_Y), readout.voxels_per_hz)

    def without(self, voxels: Array) -> "ShiftMap":
        return self._replace(coherence=self.coherence * ~voxels)

    def without_noise_floor(self) -> "ShiftMap":
        """For an image that is a root sum of squares, in which noise does not cancel."""
        floor = np.percentile(self.image, NOISE_PERCENTILE)
        return self._replace(image=np.sqrt(np.maximum(self.image**2 - floor**2, 0)))


class Profile(NamedTuple):
    """What evenly spaced steps give beyond the PSF's position."""

    whole: ShiftMap  # shift(s) from the whole PSF, as published
    ridge: ShiftMap  # the same without ghosts
    kernel: Array  # (..., KERNEL_WIDTH)


def _shift_map(*arrays: Array) -> ShiftMap:
    return ShiftMap(*(values.astype(np.float32) for values in arrays))


def _joined(blocks: Iterable[ShiftMap], slabs: int) -> ShiftMap:
    """From blocks of columns (X, N), slab after slab."""
    columns = (np.concatenate(values) for values in zip(*blocks, strict=True))
    return ShiftMap(*(each.reshape(slabs, -1, each.shape[-1]) for each in columns))


def _each_block(
    function: Callable[[Array], Result], scan: PsfScan, sign: int, factors: Array, slabs: Iterable[int], threads: int
) -> list[Result]:
    def of_slab(index: int) -> list[Result]:
        return list(map(function, _steadied(scan, sign, index, factors)))

    return [result for slab in thread_map(of_slab, slabs, threads) for result in slab]


def _locate(signal: Array, scan: PsfScan) -> ShiftMap:
    """shift(y) of some columns."""
    return _shift_map(*columns.locate_peak(signal, scan.pattern.distinct, scan.pattern))


def _measure_block(signal: Array, scan: PsfScan) -> tuple[ShiftMap, Profile | None]:
    steps = scan.pattern.distinct
    lattice = scan.pattern.lattice
    lines = scan.pattern.lines
    distorted = _locate(signal, scan)
    shift = distorted.shift
    if not lattice.size:
        return distorted, None
    on_lattice = signal if lattice.size == steps.size else signal[..., np.isin(steps, lattice)]
    psf = columns.spectra(on_lattice, lattice, lines)
    whole = columns.replica_reach(lattice, lines)
    without_ghosts = min(whole, max(GHOST_REACH * lines, LEAST_GHOST_REACH))
    maps = [_shift_map(*columns.shift_in_true_coordinates(psf, shift, window)) for window in (whole, without_ghosts)]
    return distorted, Profile(maps[0], maps[1], columns.kernel_samples(psf, shift))


def measure(scan: PsfScan, sign: int, factors: Array, threads: int) -> tuple[ShiftMap, Profile | None]:
    """shift(y), and the profile if the steps give it."""
    blocks = _each_block(partial(_measure_block, scan=scan), scan, sign, factors, range(scan.slabs), threads)
    distorted = _joined((block for block, _ in blocks), scan.slabs)
    distorted = distorted.without(distorted.fat(scan.readout))
    profiles = [profile for _, profile in blocks if profile]
    if not profiles:
        return distorted, None
    whole = _joined((profile.whole for profile in profiles), scan.slabs).without_noise_floor()
    ridge = _joined((profile.ridge for profile in profiles), scan.slabs).without_noise_floor()
    fat = ridge.fat(scan.readout)
    kernel = np.concatenate([each.kernel for each in profiles]).reshape(*fat.shape, -1)
    return distorted, Profile(whole.without(fat), ridge.without(fat), kernel)


def _some_slabs(scan: PsfScan, count: int) -> list[int]:
    return [int(index) for index in np.unique(np.linspace(0, scan.slabs - 1, count).round())]


def with_partial_fourier(scan: PsfScan, sign: int) -> PsfScan:
    if scan.readout.partial_fourier == 1:
        return scan
    volume = int(np.argmin(np.abs(scan.pattern.steps)))
    image = np.concatenate([scan.slab(index, [volume])[:][..., 0] for index in _some_slabs(scan, SIGN_SLABS)])
    pattern = with_echo_range(scan.pattern, image if sign > 0 else image.conj(), scan.readout.partial_fourier)
    return replace(scan, pattern=pattern)


def drift_of(scan: PsfScan, sign: int) -> Drift:
    if scan.pattern.distinct.size < LEAST_STEPS:
        return Drift()
    plain = nominal_phase_remover(scan.pattern, sign, scan.centre, np.ones(1))
    signals = (_signal(scan, index) for index in _some_slabs(scan, DRIFT_SLABS))
    wanted = DRIFT_COLUMNS // min(scan.slabs, DRIFT_SLABS)
    samples = [plain(signal[sampled_columns(len(signal), wanted)]) for signal in signals]
    return find_drift(samples, scan.pattern, scan.readout)


@dataclass(frozen=True)
class _Filtered:
    slab: Slab
    factors: Array  # (N, volumes) of its spectra along y

    def __len__(self) -> int:
        return len(self.slab)

    def __getitem__(self, wanted: slice, /) -> Array:
        return np.asarray(scipy.fft.ifft(scipy.fft.fft(self.slab[wanted], axis=1) * self.factors, axis=1))


def without_drift(scan: PsfScan, sign: int, drift: Drift) -> PsfScan:
    if drift.undoing is None:
        return scan
    factors = drift.undoing[:, np.searchsorted(scan.pattern.distinct, scan.pattern.steps)]
    if sign < 0:  # they were found on the conjugate
        factors = factors[-np.arange(len(factors))].conj()
    return replace(scan, slab=lambda index, volumes: _Filtered(scan.slab(index, volumes), factors[:, volumes]))


def shots_of(scan: PsfScan, sign: int, spacing: Array, threads: int) -> list[Shots]:
    """Of each slab."""
    plain = nominal_phase_remover(scan.pattern, sign, scan.centre, np.ones(1))

    def of_slab(index: int) -> Shots:
        signal = _signal(scan, index)
        return find_shots(plain(signal[sampled_columns(len(signal))]), scan.pattern)

    shots = list(thread_map(of_slab, range(scan.slabs), threads))
    unsteady = np.array([each.shift_error > 0 for each in shots])
    if not unsteady.any():
        return shots
    # Only their neighbours say where the unsteady slabs belong.
    near = np.flatnonzero(scipy.ndimage.maximum_filter1d(unsteady, 2 * NEIGHBOURS + 1)).tolist()
    factors = np.array([each.factors for each in shots])
    found = _joined(_each_block(partial(_locate, scan=scan), scan, sign, factors, near, threads), len(near))
    seen = ShiftMap(*np.zeros((len(found), scan.slabs, *found.shift.shape[1:]), np.float32))
    for whole, part in zip(seen, found, strict=True):
        whole[near] = part
    return in_line(shots, seen.shift, seen.reliable(LEAST_COHERENCE_S), spacing, scan.pattern)


def ridge_view(scan: PsfScan, sign: int, factors: Array, shift: Array, weight: Array) -> Ridge:
    """The y-s plane of a strongly distorted column, with the fitted ridge y(s)."""
    index, column = np.unravel_index(np.argmax(np.sum(np.abs(shift) * weight, ALONG)), shift.shape[:2])
    steps = scan.pattern.distinct
    lines = scan.pattern.lines
    steadied = nominal_phase_remover(scan.pattern, sign, scan.centre, factors[index])
    signal = steadied(_signal(scan, int(index))[column : column + 1])
    peak = columns.locate_peak(signal, steps, scan.pattern)[0][0]
    lattice = scan.pattern.lattice
    used = lattice if lattice.size else steps
    reach = columns.replica_reach(lattice, lines) if lattice.size else lines
    plane = columns.as_plane(columns.spectra(signal[..., np.isin(steps, used)], used, lines)[0], peak, reach)
    return Ridge(plane, (np.arange(lines) + shift[index, column]) % lines)


def encoding_sign(scan: PsfScan) -> int:
    return find_sign((_signal(scan, index)[:] for index in _some_slabs(scan, SIGN_SLABS)), scan.pattern)
