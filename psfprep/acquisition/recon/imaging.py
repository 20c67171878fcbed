"""From the shots of one slice to its images."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft

from psfprep.acquisition.raw.schedule import Schedule, Shot, Slice
from psfprep.acquisition.raw.table import MOST_NOISE_READOUTS, RawData
from psfprep.acquisition.recon import ghosts
from psfprep.acquisition.recon.coils import coil_weights
from psfprep.acquisition.recon.grappa import CALIBRATION_LINES, Kernel
from psfprep.acquisition.recon.regridding import regridding, whitening
from psfprep.errors import BadData
from psfprep.numerics.arrays import Array, phasor

LEAST_NAVIGATORS = 3


def _noise(raw: RawData, schedule: Schedule) -> Array | None:
    """(coils, samples)."""
    indices = np.flatnonzero(raw.readouts["is_noise"]) if schedule.noise is None else schedule.noise
    if not indices.size:
        return raw.noise
    return np.concatenate([raw.read(index[None])[0] for index in indices[:MOST_NOISE_READOUTS]], -1)


class Profiles:
    """Reads readouts as profiles (readouts, coils, columns): whitened, and transformed along the readout."""

    def __init__(self, raw: RawData, schedule: Schedule, conjugate: bool) -> None:
        self.raw = raw
        self.conjugate = conjugate
        self.matrices = [regridding(kx, schedule.matrix[0]) for kx in schedule.kx]
        some_slices = schedule.slices[:: len(schedule.slices) // 3 + 1]
        plainest = [raw.read(each.shots[schedule.plainest].readouts) for each in some_slices]
        self.coils = plainest[0].shape[1]
        peak = max(float(np.abs(np.nan_to_num(each, posinf=0, neginf=0)).max()) for each in plainest)
        if not peak:
            raise BadData("its samples are all zero", "Export it again.")
        self.unit = np.float32(peak)  # raw data can be so small that its squares underflow
        noise = _noise(raw, schedule)
        usable = noise is not None and len(noise) == self.coils > 1
        self.whitening = whitening(self._scaled(noise)) if noise is not None and usable else None

    def _scaled(self, samples: Array) -> Array:
        if not np.isfinite(samples.sum()):
            raise BadData("some of its samples are not numbers", "Export or convert it again.")
        return np.asarray(samples.conj() if self.conjugate else samples) / self.unit

    def __call__(self, shot: Shot, count: int | None = None) -> Array:
        """Of a shot's first `count` readouts, or all."""
        samples = self._scaled(self.raw.read(shot.readouts[:count]))
        profiles = np.empty((*samples.shape[:2], self.matrices[0].shape[1]), np.complex64)
        for way, matrix in enumerate(self.matrices):
            own = shot.is_reversed[:count] == way
            profiles[own] = (samples[own].reshape(-1, len(matrix)) @ matrix).reshape(-1, *profiles.shape[1:])
        return profiles if self.whitening is None else np.asarray(self.whitening @ profiles)


def _centred(transform: Any, values: Array, axis: int) -> Array:
    return np.asarray(fft.fftshift(transform(fft.ifftshift(values, axis), axis=axis), axis))


class SliceImager:
    """Holds what all of a slice's shots share: the ghost's phase, the GRAPPA kernel and the coils' weights."""

    def __init__(self, profiles: Profiles, schedule: Schedule, own: Slice, ghost_phase: Array | None = None) -> None:
        """A `ghost_phase` (columns,) from a scan without blips is used in place of any navigators."""
        self.profiles = profiles
        self.lines = schedule.matrix[1]
        self.acceleration = abs(schedule.blip)
        self.shots = own.shots
        plainest = own.shots[schedule.plainest]
        self.ghost_phase = ghost_phase
        if ghost_phase is None and plainest.navigators < LEAST_NAVIGATORS:
            train = slice(plainest.navigators, None)
            self.ghost_phase = ghosts.phase_from_image(profiles(plainest)[train], plainest.is_reversed[train])
        self.ghost_rest = self._ghost_rest(plainest) if self.ghost_phase is None and self.acceleration == 1 else 0.0
        self.turns = self._turns([*own.shots, *own.calibration], plainest)
        self.kernel = self._kernel(own.calibration) if self.acceleration > 1 else None
        self.weights = None
        if profiles.coils > 1:
            self.weights = coil_weights(self._channels(plainest).transpose(0, 2, 1)[:, :, None, None])[:, :, 0]

    def _ghost_rest(self, shot: Shot) -> Array:
        """(columns,): what the navigators leave, since eddy currents are not yet steady when they are read."""
        profiles, count = self.profiles(shot), shot.navigators
        phase = ghosts.odd_even_phase(profiles[:count], shot.is_reversed[:count])
        return np.asarray(ghosts.phase_from_image(profiles[count:], shot.is_reversed[count:], phase) - phase)

    def _turns(self, shots: Sequence[Shot], first: Shot) -> dict[int, Array]:
        """For each shot, by its first readout: the phase (lines,) that its own phase and frequency add to its train."""
        count = first.navigators
        if count < 2 or first.times is None or len(shots) < 2:
            return {}
        reference = self.profiles(first, count)
        found = [ghosts.shot_phase(self.profiles(shot, count), reference, first.times[:count]) for shot in shots]
        phases, frequencies, variances = np.transpose(found)
        trusted = ghosts.trusted_frequencies(frequencies, variances)
        return {
            int(shot.readouts[0]): phase + frequency * (shot.times[count:] - shot.times[:count].mean())
            for shot, phase, frequency in zip(shots, phases, trusted, strict=True)
            if shot.times is not None
        }

    def _train(self, shot: Shot) -> Array:
        """The profiles of its echo train, without its ghost and its own phase."""
        profiles, count = self.profiles(shot), shot.navigators
        phase = self.ghost_phase
        if phase is None:
            navigated = shot if count >= LEAST_NAVIGATORS else self.shots[0]  # a calibration shot may have none
            navigators = profiles[:count] if navigated is shot else self.profiles(navigated, navigated.navigators)
            phase = ghosts.odd_even_phase(navigators, navigated.is_reversed[: len(navigators)]) + self.ghost_rest
        train = ghosts.without_ghost(profiles[count:], shot.is_reversed[count:], phase)
        if (turns := self.turns.get(int(shot.readouts[0]))) is not None:
            train *= phasor(-turns)[:, None, None]
        return train

    def _kernel(self, calibration: Sequence[Shot]) -> Kernel:
        trains = (zip(shot.lines, self._train(shot), strict=True) for shot in calibration)
        by_line = {int(line): profile for train in trains for line, profile in train}
        low = high = 0
        while high in by_line and high < CALIBRATION_LINES // 2:
            high += 1
        while low - 1 in by_line and low > -CALIBRATION_LINES // 2:
            low -= 1
        if not high:
            raise BadData("it is accelerated, and has no calibration lines", "Acquire them in the same scan.")
        block = np.stack([by_line[line] for line in range(low, high)])
        return Kernel.fitted(_centred(fft.fft, block, 2), self.acceleration)

    def _channels(self, shot: Shot) -> Array:
        """Each coil's image: (lines, coils, columns)."""
        order = np.argsort(shot.lines)
        train, lines = self._train(shot)[order], shot.lines[order]
        if self.kernel:
            train = _centred(fft.ifft, self.kernel.filled(_centred(fft.fft, train, 2)), 2)
            lines = np.arange(len(train)) + lines[0] - self.acceleration + 1
        kept = (lines >= -self.lines // 2) & (lines <= self.lines // 2)
        kept &= lines < lines[kept][0] + self.lines
        kspace = np.zeros((self.lines, *train.shape[1:]), np.complex64)
        kspace[lines[kept] % self.lines] = train[kept]
        return np.asarray(fft.fftshift(fft.ifft(kspace, axis=0, overwrite_x=True), 0))

    def image(self, volume: int) -> Array:
        """Complex (columns, lines), with a phase that rises with the field."""
        channels = self._channels(self.shots[volume])
        if self.weights is None:
            return channels[:, 0].T.conj()
        return np.asarray(np.vecdot(channels.transpose(0, 2, 1), self.weights).T)
