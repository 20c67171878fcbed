"""The raw signal of one slice along any Cartesian trajectory: sums over exp(-2 pi i (k x + f t)), for each coil."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psfprep.simulate.objects import HZ_PER_PPM_PER_TESLA, Subject, Tissue, Values, ellipsoid
from psfprep.simulate.scanner import FAT_PPM, TURN

SPINS = (2, 4)  # a voxel, along the readout and along phase encoding
REACH = 130.0  # mm from the slice's centre, within which a head of size 1 has spins
T2, T2_STAR = 0.07, 0.04  # seconds
FAT_LEFT = 0.1  # of its signal, after saturation
GHOST = (0.1, 0.2)  # radians between forward and reversed readouts: in the middle, and more at the reach
HELMET_RADIUS, LOOP_RADIUS = 135.0, 50.0  # mm
HELMET_SPAN = 1.5  # of the 2 from a sphere's top to its bottom: the rest is open for the neck
MARKER_CENTRE, MARKER_RADII = (-94.0, 20.0, 0.0), (6.0, 6.0, 60.0)  # RAS mm: a tube of water by the left temple
FAINT = 0.01  # a density


@dataclass(frozen=True)
class Marked:
    """A head with a marker on its left, so that no mirror leaves it the same."""

    head: Subject
    size: float = 1.0

    def tissue(self, points: Values) -> Tissue:
        own = self.head.tissue(points)
        marker = ellipsoid(points / np.float32(self.size), MARKER_CENTRE, MARKER_RADII)
        return own._replace(density=own.density + marker, t2_weight=own.t2_weight * (1 - marker) + marker)

    def ppm(self, points: Values) -> Values:
        return self.head.ppm(points)


class Slab(NamedTuple):
    """Where a slice lies, in RAS millimetres."""

    centre: Values  # (3,)
    axes: Values  # (3, 3): rows are the unit vectors of the sequence's x, y and z
    voxel: Values  # (3,)

    def points(self, x: Values, y: Values, z: float = 0.0) -> Values:
        """(3, X, Y) for offsets (X,) and (Y,) from the centre."""
        offsets = np.stack(np.broadcast_arrays(x[:, None], y, z), -1)
        return np.moveaxis(offsets @ self.axes + self.centre, -1, 0).astype(np.float32)


class Lines(NamedTuple):
    """Readouts along x."""

    sweeps: Values  # (W, samples): k_x in 1/mm, of each way to run along a line
    sweep: Values  # (R,): which of those
    ky: Values  # (R,) in 1/mm
    dephased: Values  # (R,) seconds since the excitation or the spin echo
    elapsed: Values  # (R,) seconds since the excitation


@dataclass(frozen=True)
class Receiver:
    """A subject in a magnet, inside a helmet of coils."""

    subject: Subject
    tesla: float
    coils: int
    size: float = 1.0

    def hertz(self, points: Values) -> Values:
        return np.asarray(self.subject.ppm(points) * HZ_PER_PPM_PER_TESLA * self.tesla, np.float32)

    def water(self, points: Values) -> Values:
        tissue = self.subject.tissue(points)
        return np.asarray(tissue.density * tissue.t2_weight, np.float32)

    def _sensitivities(self, points: Values) -> Values:
        """(X, coils, Y), of loops on a golden spiral. Their root sum of squares is 1 in the middle of the helmet."""
        numbers = np.arange(self.coils) + 0.5
        height = 1 - HELMET_SPAN * numbers / self.coils
        around = HELMET_RADIUS * np.sqrt(1 - height**2) * np.exp(1j * np.pi * (1 + 5**0.5) * numbers)

        def at(x: Values, y: Values, z: Values) -> Values:
            across = (x + 1j * y)[..., None] - around
            return across / (np.abs(across) ** 2 + (z[..., None] - HELMET_RADIUS * height) ** 2 + LOOP_RADIUS**2) ** 1.5

        relative = at(*points / self.size) / np.linalg.norm(at(*np.zeros((3, 1))))
        return np.ascontiguousarray(relative.swapaxes(1, 2), np.complex64)

    def _spin_positions(self, slab: Slab) -> tuple[Values, Values]:
        """Along x and y. They span the subject, which wraps round if the field of view does not."""
        steps = slab.voxel[:2] / SPINS
        x, y = (step * (np.arange(-(count := round(REACH * self.size / step)), count) + 0.5) for step in steps)
        present = self.subject.tissue(slab.points(x, y)).density > FAINT
        return x[present.any(1)], y[present.any(0)]

    def signal(self, slab: Slab, lines: Lines) -> Values:
        """Complex (R, coils, samples). A voxel of water adds 1 to the centre of k-space."""
        result = np.zeros((len(lines.ky), self.coils, lines.sweeps.shape[1]), np.complex64)
        x, y = self._spin_positions(slab)
        if not x.size:
            return result
        points = slab.points(x, y)
        water, fat, hertz = self.water(points), self.subject.tissue(points).fat, self.hertz(points)
        above, below = (self.hertz(slab.points(x, y, side * slab.voxel[2] / 2)) for side in (1, -1))
        sensitivities = self._sensitivities(points) / np.float32(np.prod(SPINS))
        ghost = (GHOST[0] + GHOST[1] * x / (REACH * self.size)) / 2
        along_x = [
            np.exp(1j * (np.sign(kx[-1] - kx[0]) * ghost[:, None] - TURN * np.outer(x, kx))).astype(np.complex64)
            for kx in lines.sweeps
        ]
        # The steps of a PSF scan share their times, and so the spins' precession.
        moments, which = np.unique([lines.sweep, lines.dephased, lines.elapsed], axis=1, return_inverse=True)
        for number, (sweep, dephased, elapsed) in enumerate(moments.T.tolist()):
            own = np.flatnonzero(which == number)
            fat_turn = complex(np.exp(-1j * TURN * FAT_PPM * HZ_PER_PPM_PER_TESLA * self.tesla * dephased))
            spins = water if fat is None else water + FAT_LEFT * fat_turn * fat
            decay = float(np.exp(-elapsed / T2 - abs(dephased) * (1 / T2_STAR - 1 / T2)))
            angle = hertz * (-TURN * dephased)
            spins = spins * (np.cos(angle) + 1j * np.sin(angle)) * (decay * np.sinc(dephased * (above - below)))
            along_y = np.exp(-1j * TURN * np.outer(y, lines.ky[own])).astype(np.complex64)
            profiles = sensitivities @ (spins.astype(np.complex64)[..., None] * along_y)
            result[own] = np.tensordot(profiles, along_x[int(sweep)], (0, 0)).swapaxes(0, 1)
        return result
