"""Sums sub-voxel spins into k-space lines, each at its own time, and reconstructs them as a scanner would."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.transform import Rotation

from psfprep.simulate.objects import HZ_PER_PPM_PER_TESLA, Magnetised, Subject, Tissue, Values, moved

SPINS = 5  # a voxel, along phase encoding
FULL_SCALE = 1000.0
FAT_PPM = -3.4
NEAR_ZERO = 1e-12
TURN = np.float32(2 * np.pi)
# From the spins' true index (S,), position in the head (3, X, S) and tissue to factors (X, S, V).
Modulation = Callable[[Values, Values, Tissue], Values]
ScannerField = Callable[[Values], Values]  # from positions in the scanner (3, ...) to Hz


@dataclass(frozen=True)
class Grid:
    shape: tuple[int, ...]
    affine: Values

    @classmethod
    def centred(
        cls, shape: Sequence[int], voxel: Sequence[float], tilt: float = 0.0, centre: Sequence[float] = (0, 0, 0)
    ) -> "Grid":
        """Stored as LAS, turned by `tilt` degrees about the left-right axis."""
        affine = np.eye(4)
        affine[:3, :3] = Rotation.from_euler("x", tilt, degrees=True).as_matrix() * np.multiply(voxel, (-1, 1, 1))
        affine[:3, 3] = np.array(centre) - affine[:3, :3] @ (np.array(shape) - 1) / 2
        return cls(tuple(shape), affine)


@dataclass(frozen=True)
class Protocol:
    """An echo spacing of zero gives an undistorted image, as a conventional gradient echo does."""

    direction: str = "j"
    echo_spacing: float = 0.0005
    echo_time: float = 0.025
    spin_echo: bool = False
    partial_fourier: float = 1.0
    filling: str = "zero"
    centre_out: bool = False
    t2star: float = 0.04
    fluid_t2star: float | None = None  # if given, a gradient echo's contrast is that of density and decay alone
    t2: float = 0.07
    proton_density: bool = False
    t1_weighted: bool = False

    @property
    def axis(self) -> int:
        return "ijk".index(self.direction[0])

    def reversed(self) -> "Protocol":
        return replace(self, direction=self.direction[0] + "-" * (len(self.direction) == 1))


def head_pose(translation: Sequence[float] = (0, 0, 0), degrees: Sequence[float] = (0, 0, 0)) -> Values:
    """(4, 4): turned about the origin by x, then y, then z, and moved by millimetres."""
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    pose[:3, 3] = translation
    return pose


def _sinc(seconds: Values, hertz: Values) -> Values:
    """(X, times, S), of `seconds` (times, 1) times `hertz` (X, S). NumPy's own takes several times as long."""
    own, others = (np.maximum(np.abs(each), NEAR_ZERO).astype(np.float32) for each in (np.pi * seconds, hertz))
    angles = own * others[:, None]
    return np.divide(np.sin(angles), angles, out=angles)


def _occupied(tissue: Tissue) -> tuple[slice, slice]:
    """The box that holds a slice's spins (X, S), or else its first. Half of a field of view is air."""
    present = tissue.density + (0 if tissue.fat is None else tissue.fat) > 0
    columns, along = (np.flatnonzero(present.any(axis)).tolist() or [0] for axis in (1, 0))
    return slice(columns[0], columns[-1] + 1), slice(along[0], along[-1] + 1)


@dataclass(frozen=True)
class Flaws:
    """What a real scanner adds to an image."""

    fat: float = 0.0  # the share of fat's signal that EPI's suppression leaves
    shading: float = 0.0  # by which the coil is more sensitive at the scalp than at the centre
    nyquist_phase: float = 0.0  # radians between odd and even lines, at the edge of the field of view
    slice_loss: bool = False  # a gradient echo dephases across the slice


@dataclass(frozen=True)
class Scanner:
    subject: Subject
    tesla: float = 3.0
    pose: Values = field(default_factory=lambda: np.eye(4))  # the head's
    offset: float = 0.0  # Hz off the centre frequency
    handedness: int = 1  # +1: image phase rises with the field, as on Siemens scanners
    flaws: Flaws = Flaws()
    passing: ScannerField | None = None  # what breathing or eddy currents add to the field in this shot

    def _in_head(self, grid: Grid, index: Values) -> Values:
        return moved(np.linalg.inv(self.pose) @ grid.affine, index)

    def _hertz(self, points: Values) -> Values:
        subject = self.subject
        ppm = subject.ppm_in_pose(points, self.pose) if isinstance(subject, Magnetised) else subject.ppm(points)
        hertz = ppm * HZ_PER_PPM_PER_TESLA * self.tesla + self.offset
        return hertz + self.passing(moved(self.pose, points)) if self.passing else hertz

    def _sensitivity(self, grid: Grid, index: Values) -> Values:
        """A helmet of coils, which stays with the scanner: brightest behind and near its elements."""
        x, y, z = moved(grid.affine, index) / float(np.abs(grid.affine[:3, 3]).max())
        return np.asarray(np.exp(self.flaws.shading * (np.minimum(x * x + y * y + z * z, 1) - 0.5 * y + 0.2 * x - 0.4)))

    def _species(self, tissue: Tissue, protocol: Protocol) -> list[tuple[Values, complex]]:
        """The signal of each kind of spin, with its offset in Hz. An imaginary offset is a slower decay."""
        weight = tissue.t1_weight if protocol.t1_weighted else None if protocol.proton_density else tissue.t2_weight
        species: list[tuple[Values, complex]] = [(FULL_SCALE * tissue.density * (1 if weight is None else weight), 0)]
        if protocol.fluid_t2star and not protocol.spin_echo:
            slower = 1j * (1 / protocol.t2star - 1 / protocol.fluid_t2star) / (2 * np.pi)
            fluid = np.minimum(tissue.fluid, tissue.density)
            species = [(FULL_SCALE * (tissue.density - fluid), 0), (FULL_SCALE * fluid, slower)]
        share = self.flaws.fat if protocol.echo_spacing else 1.0  # only EPI suppresses it
        if tissue.fat is not None and share:
            species.append((FULL_SCALE * share * tissue.fat, FAT_PPM * HZ_PER_PPM_PER_TESLA * self.tesla))
        return species

    def true_field(self, grid: Grid) -> Values:
        return self._hertz(self._in_head(grid, np.indices(grid.shape)))

    def field_at_rest(self, grid: Grid) -> Values:
        """The field that the tissue of each voxel of the head at rest lies in now."""
        return self._hertz(replace(self, pose=np.eye(4))._in_head(grid, np.indices(grid.shape)))

    def true_mask(self, grid: Grid) -> Values:
        return self.subject.tissue(self._in_head(grid, np.indices(grid.shape))).inside > 0.9

    def acquire(
        self,
        grid: Grid,
        protocol: Protocol,
        modulation: Modulation | None = None,
        drift: Values | None = None,
        slices: Sequence[int] | None = None,
    ) -> Values:
        """Complex images (i, j, k, V), without noise: one, or one for each factor of the `modulation`.

        `drift` (V,) is each one's frequency in Hz. With `slices`, only those are acquired.
        """
        axis = protocol.axis
        lines = grid.shape[protocol.axis]
        across, through = (a for a in range(3) if a != axis)
        position = (np.arange(lines * SPINS) + 0.5) / SPINS - 0.5
        # The train always starts at the edge of k-space; reversed blips run through the lines the other way.
        train = np.arange(lines) - lines // 2
        numbers = -train if protocol.direction.endswith("-") else train
        times = (np.abs(train) if protocol.centre_out else train) * protocol.echo_spacing
        skipped = train < -(protocol.partial_fourier - 0.5) * lines - 1e-6
        if protocol.spin_echo:
            dephasing = 1 / protocol.t2star - 1 / protocol.t2
            decay = np.exp(-(protocol.echo_time + times) / protocol.t2 - np.abs(times) * dephasing)
        else:
            times = times + protocol.echo_time
            decay = np.exp(-times / protocol.t2star)
        encoding = (np.outer(numbers, position) / lines % 1).astype(np.float32)
        waves = np.exp(2j * np.pi * np.outer(np.arange(lines), numbers) / lines)
        transform = waves.astype(np.complex64) / (lines * SPINS)
        # Without an echo train all lines share one time, and so all columns one encoding.
        seconds = times.astype(np.float32)[: lines if protocol.echo_spacing else 1, None]
        plain_encoding = np.exp(-1j * TURN * encoding).astype(np.complex64)
        slabs = []
        for slab in range(grid.shape[through]) if slices is None else slices:
            index = np.empty((3, grid.shape[across], position.size))
            index[axis] = position
            index[across] = np.arange(grid.shape[across])[:, None]
            index[through] = slab
            points = self._in_head(grid, index)
            tissue = self.subject.tissue(points)
            columns, along = _occupied(tissue)
            index, points = index[:, columns, along], points[:, columns, along]
            tissue = Tissue._make(None if each is None else each[columns, along] for each in tissue)
            factors = modulation(position[along], points, tissue) if modulation else np.ones(1)
            if self.flaws.shading:
                factors = factors * self._sensitivity(grid, index)[..., None]
            hertz = self._hertz(points)[:, None, :].astype(np.float32)
            angles = seconds * hertz
            angles += encoding[:, along] if protocol.echo_spacing else 0
            angles *= TURN
            cosine, sine = np.cos(angles), np.sin(angles, out=angles)  # (X, times, S)
            if self.flaws.slice_loss and seconds.any():
                half = np.eye(3)[through, :, None, None] / 2
                spread = self._hertz(self._in_head(grid, index + half)) - self._hertz(self._in_head(grid, index - half))
                kept = _sinc(seconds, spread)
                cosine *= kept
                sine *= kept
            kspace = np.zeros((grid.shape[across], lines, factors.shape[-1]), np.complex64)
            for signal, offset in self._species(tissue, protocol):
                spins = (signal[..., None] * factors).astype(np.complex64)
                if protocol.echo_spacing:
                    parts = spins.view(np.float32)
                    own = (cosine @ parts).view(np.complex64) - 1j * (sine @ parts).view(np.complex64)
                else:
                    own = plain_encoding[:, along] @ (spins * (cosine - 1j * sine).swapaxes(1, 2))
                kspace[columns] += own * np.exp(-2j * np.pi * offset * seconds).astype(np.complex64)
            if self.flaws.nyquist_phase and protocol.echo_spacing:
                error = self.flaws.nyquist_phase / 2 * np.linspace(-0.5, 1, grid.shape[across])
                kspace *= np.exp(1j * np.outer(error, (-1.0) ** train)).astype(np.complex64)[..., None]
            if drift is not None:
                kspace *= np.exp(-2j * np.pi * seconds * drift).astype(np.complex64)
            kspace *= (decay * ~skipped).astype(np.float32)[:, None]
            if protocol.filling == "conjugate":
                missing = np.flatnonzero(skipped & np.isin(-train, train))
                kspace[:, missing] = kspace[:, 2 * (lines // 2) - missing].conj()
            slabs.append(transform @ kspace)
        images = np.moveaxis(np.stack(slabs), (0, 1, 2), (through, across, axis))
        return images.conj() if self.handedness > 0 else images


def psf_encoding(steps: Sequence[int], lines: int, ghosts: float = 0.0) -> Modulation:
    """The extra phase encoding of a PSF scan. `ghosts` is how deeply pulsing fluid changes from shot to shot."""
    numbers = np.array(steps)

    def modulation(position: Values, points: Values, tissue: Tissue) -> Values:
        pulse = 1 + ghosts * tissue.fluid[..., None] * np.cos(2 * np.pi * 0.37 * numbers)
        return pulse * np.exp(-2j * np.pi * np.outer(position - lines // 2, numbers) / lines)

    return modulation


def coil_sensitivities(grid: Grid, coils: int) -> Values:
    """(i, j, k, coils): a ring of loops, each with its own smooth phase."""
    x, y, _ = np.meshgrid(*(np.linspace(-1, 1, n) for n in grid.shape), indexing="ij")
    offset = (x + 1j * y)[..., None] - 1.3 * np.exp(2j * np.pi * np.arange(coils) / coils)
    return (offset / np.abs(offset) ** 2).astype(np.complex64)


def with_noise(images: Values, snr: float, random: np.random.Generator) -> Values:
    """Complex Gaussian noise; `snr` is the mean of the first volume's tissue over the deviation of each channel."""
    first = np.abs(images[..., 0])
    sigma = first[first > 0.3 * np.percentile(first, 95)].mean() / snr
    noise = random.standard_normal((*images.shape, 2), np.float32).view(np.complex64)[..., 0]
    return (images + sigma * noise).astype(np.complex64)
