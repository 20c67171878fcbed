"""What differs from volume to volume of a simulated run: the pose, the field, the contrast and the phase."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from psfprep.simulate import diffusion
from psfprep.simulate.contrasts import CONTRASTS
from psfprep.simulate.objects import Tissue, Values, ellipsoid
from psfprep.simulate.scanner import Grid, Modulation, Protocol, Scanner, ScannerField, head_pose
from psfprep.simulate.study import Study

REPETITION_TIME, BREATH = 2.0, 4.3  # seconds
BREATH_REACH = 150.0  # mm, over which breathing's field falls by 1/e towards the crown
BLOCK = 4  # volumes of rest, then as many of task
ACTIVE_CENTRE, ACTIVE_RADIUS = (28, -30, 12), 12  # mm
PHASE_PER_SIGNAL = 1.0  # radians: 3% more signal comes with 0.03 rad
NOD_PIVOT = 60.0  # mm below the isocentre
UNDONE_DRIFT = 30.0  # Hz
RECEIVER_PHASE, RECEIVER_PERIOD = 1.5, 9  # radians, and volumes
BANDS, BAND_PHASE = 3, 1.0  # the deviation in radians
DROPOUT = (0.2, 0.7)  # the share of its signal that a slice keeps
JERK = np.repeat([3.0, 4.0], 3) / np.sqrt(3)  # mm and degrees along each axis, at most
JERK_START, JERK_LENGTH = (0.1, 0.6), (0.1, 0.4)  # of a volume's time


@dataclass(frozen=True)
class Course:
    study: Study
    scanner: Scanner  # with the head at rest
    grid: Grid
    seed: int

    @cached_property
    def gradients(self) -> tuple[Values, Values]:
        study = self.study
        return diffusion.gradient_table(study.directions, study.shells, study.half_sphere, self.seed)

    @property
    def volumes(self) -> int:
        return len(self.gradients[0]) if self.study.directions else self.study.volumes

    @property
    def is_steady(self) -> bool:
        study = self.study
        changes = study.motion, study.nod, study.breathing, study.directions, study.activation, self.drift.any()
        return not any(changes) and study.contrast == "steady"

    @property
    def drift(self) -> Values:
        """(volumes,) Hz."""
        return np.linspace(0, self.study.drift * self.study.complex, self.volumes)

    @property
    def motion(self) -> Values:
        """(volumes, 6): millimetres and degrees, drifting to the study's largest."""
        time = np.linspace(0, 1, self.volumes)[:, None]
        waves = np.sin(time * np.pi * np.array([0.5, 1.0, 1.5, 0.7, 1.2, 0.9])) * np.array([1, -1, 1, 1, -1, 1])
        nod = np.radians(self.study.nod)
        nodded = np.array([0, -NOD_PIVOT * np.sin(nod), NOD_PIVOT * (np.cos(nod) - 1), self.study.nod, 0, 0])
        return (self.study.motion * waves + (time > 0.5) * nodded) * np.repeat([self.study.size, 1], 3)

    @property
    def task(self) -> Values:
        """(volumes,): 1 while it is on."""
        return np.arange(self.volumes) // BLOCK % 2

    def _breathing(self, volume: int) -> ScannerField:
        """The slices are interleaved, and each is excited at another moment of the breath."""
        slices = self.grid.shape[2]
        moments = (volume + np.argsort(np.r_[0:slices:2, 1:slices:2]) / slices) * REPETITION_TIME
        hertz = self.study.breathing * np.sin(2 * np.pi * moments / BREATH)
        to_slice = np.linalg.inv(self.grid.affine)[2]

        def field(points: Values) -> Values:
            depth = np.interp(np.tensordot(to_slice[:3], points, 1) + to_slice[3], np.arange(slices), hertz)
            return np.asarray(depth * np.exp(-(points[2] + 0.3 * points[1]) / (BREATH_REACH * self.study.size)))

        return field

    @cached_property
    def scanners(self) -> list[Scanner]:
        study = self.study
        passing: list[ScannerField | None] = [None] * self.volumes
        if study.eddy:
            passing = [*diffusion.eddy_fields(*self.gradients, study.eddy, study.size, self.seed)]
        elif study.breathing:
            passing = [self._breathing(volume) for volume in range(self.volumes)]
        poses = (head_pose(row[:3], row[3:]) for row in self.motion)
        states = zip(poses, passing, self.scanner.offset + self.drift, strict=True)
        return [replace(self.scanner, pose=pose, passing=own, offset=float(hertz)) for pose, own, hertz in states]

    def active(self, points: Values) -> Values:
        """0 to 1, at `points` (3, ...) of the head."""
        return ellipsoid(points / self.study.size, ACTIVE_CENTRE, (ACTIVE_RADIUS,) * 3)

    def _activation(self, position: Values, points: Values, tissue: Tissue) -> Values:
        change = self.study.activation / 100 * self.active(points)[..., None]
        return (1 + change) * np.exp(-1j * PHASE_PER_SIGNAL * change)

    def _magnetisation(self, volume: int) -> Modulation:
        """The slices are read in rising order, and stay with the scanner."""
        to_slice = (np.linalg.inv(self.grid.affine) @ self.scanners[volume].pose)[2]

        def modulation(position: Values, points: Values, tissue: Tissue) -> Values:
            height = np.rint(np.tensordot(to_slice[:3], points, 1) + to_slice[3]) / self.grid.shape[2]
            return CONTRASTS[self.study.contrast].factors(volume, self.volumes, height, tissue)

        return modulation

    def _false_phase(self, echo_time: float) -> Values:
        """(slices, volumes) in radians."""
        slices, time = self.grid.shape[2], np.arange(self.volumes)
        own = np.random.default_rng([self.seed, 7]).normal(0, BAND_PHASE, (BANDS, self.volumes))
        phases = {
            "none": 0,
            "undone-drift": 2 * np.pi * echo_time * UNDONE_DRIFT * time / self.volumes,
            "receiver": RECEIVER_PHASE * np.sin(2 * np.pi * time / RECEIVER_PERIOD),
            "bands": own[BANDS * np.arange(slices) // slices],
        }
        return np.broadcast_to(np.asarray(phases[self.study.false_phase]), (slices, self.volumes))

    def _contrast(self, volume: int) -> Modulation | None:
        if self.study.contrast != "steady":
            return self._magnetisation(volume)
        if self.study.directions:
            values, vectors = self.gradients
            in_head = vectors[volume] @ self.scanners[volume].pose[:3, :3]
            return diffusion.weighting(values[volume], in_head, self.study.size, self.seed)
        return self._activation if self.study.activation and self.task[volume] else None

    @property
    def slice_times(self) -> Values:
        """(slices,): as shares of a volume's time. Each band is interleaved."""
        band = self.grid.shape[2] // self.study.multiband
        return np.tile(np.argsort(np.r_[0:band:2, 1:band:2]) / band, self.study.multiband)

    @cached_property
    def jerks(self) -> dict[int, Values]:
        """By volume, each slice's pose (slices, 6) on top of the volume's. The head is back for the next volume."""
        random = np.random.default_rng([self.seed, 8])
        weighted = np.flatnonzero(self.gradients[0]) if self.study.jerks else np.zeros(0, int)
        found = {}
        for volume in random.choice(weighted, self.study.jerks, replace=False):
            share = np.clip((self.slice_times - random.uniform(*JERK_START)) / random.uniform(*JERK_LENGTH), 0, 1)
            size = JERK * random.uniform(0.4, 1, 6) * random.choice([-1, 1], 6) * np.repeat([self.study.size, 1], 3)
            found[int(volume)] = np.outer(np.sin(share * np.pi / 2) ** 2, size)
        return found

    def _volume(self, number: int, protocol: Protocol) -> Values:
        scanner, contrast = self.scanners[number], self._contrast(number)
        if number not in self.jerks:
            return scanner.acquire(self.grid, protocol, contrast)
        moved = (replace(scanner, pose=head_pose(row[:3], row[3:]) @ scanner.pose) for row in self.jerks[number])
        return np.concatenate([own.acquire(self.grid, protocol, contrast, None, [k]) for k, own in enumerate(moved)], 2)

    @cached_property
    def dropouts(self) -> list[tuple[int, int, float]]:
        """Volume, slice and the share of signal kept."""
        random = np.random.default_rng([self.seed, 6])
        slices = self.grid.shape[2]
        middle = np.arange(slices // 4, slices - slices // 4)
        lost = [
            (random.choice(np.flatnonzero(self.gradients[0])), random.choice(middle), random.uniform(*DROPOUT))
            for _ in range(self.study.dropouts)
        ]
        band = slices // self.study.multiband
        return [(volume, each, kept) for volume, number, kept in lost for each in range(number % band, slices, band)]

    def acquire(self, protocol: Protocol) -> Values:
        """Complex images (i, j, k, volumes), without noise."""
        return self._images(protocol) * np.exp(1j * self._false_phase(protocol.echo_time)).astype(np.complex64)

    def _images(self, protocol: Protocol) -> Values:
        if self.is_steady:
            return self.scanner.acquire(self.grid, protocol).repeat(self.volumes, -1)
        images = np.concatenate([self._volume(number, protocol) for number in range(self.volumes)], -1)
        for volume, number, kept in self.dropouts:
            images[:, :, number, volume] *= kept
        return images

    def b_vectors(self) -> Values:
        """(3, volumes) along the axes of the grid, which is stored left-handed as FSL's convention wants."""
        axes = self.grid.affine[:3, :3]
        return np.asarray(self.gradients[1] @ (axes / np.linalg.norm(axes, axis=0))).T
