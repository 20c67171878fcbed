"""What is scanned. Objects are functions of position, so they can be sampled on any grid and in any pose."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import NDArray

Values: TypeAlias = NDArray[Any]
HZ_PER_PPM_PER_TESLA = 42.577


class Tissue(NamedTuple):
    """Properties at some points."""

    density: Values
    t2_weight: Values  # the extra contrast of a long echo
    fluid: Values  # 0 to 1
    inside: Values  # 0 to 1: the brain, or the phantom's liquid
    fat: Values | None = None  # its density
    t1_weight: Values | None = None


class Subject(Protocol):
    def tissue(self, points: Values) -> Tissue:
        """At `points` (3, ...) in RAS millimetres."""

    def ppm(self, points: Values) -> Values:
        """The field's deviation there."""


@runtime_checkable
class Magnetised(Protocol):
    """A subject whose field does not just move with it."""

    def ppm_in_pose(self, points: Values, pose: Values) -> Values:
        """At `points` of its own frame, while it lies in the `pose` (4, 4)."""


def moved(matrix: Values, points: Values) -> Values:
    """Points (3, ...) carried through a (4, 4) matrix, in single precision."""
    rows = matrix[:3, :3] @ points.reshape(3, -1) + matrix[:3, 3:]
    return np.asarray(rows.reshape(points.shape), np.float32)


def ellipsoid(points: Values, centre: Sequence[float], radii: Sequence[float], edge: float = 1.0) -> Values:
    """1 inside and 0 outside, over about `edge` millimetres."""
    distance = np.sqrt(sum(((p - c) / r) ** 2 for p, c, r in zip(points, centre, radii, strict=True)))
    return 0.5 - 0.5 * np.tanh((distance - 1) * min(radii) / edge)


def cavity_field(points: Values, centre: tuple[float, ...], radius: float) -> Values:
    """The dipole field of a sphere of air in tissue, softened inside. 9 ppm is their difference in susceptibility."""
    x, y, z = (p - c for p, c in zip(points, centre, strict=True))
    squared = x * x + y * y + z * z
    soft = squared + (0.6 * radius) ** 2
    return 9 / 3 * radius**3 * (3 * z * z - squared) / (soft * soft * np.sqrt(soft))


@dataclass(frozen=True)
class Head:
    """A brain with folds and ventricles, above a sinus and between two ear canals. `size` 0.1 is about a mouse."""

    seed: int = 0
    size: float = 1.0

    def tissue(self, points: Values) -> Tissue:
        points = points / np.float32(self.size)
        random = np.random.default_rng(self.seed)
        waves = random.normal(size=(14, 3))
        waves *= 2 * np.pi / random.uniform(14, 45, (14, 1)) / np.linalg.norm(waves, axis=1, keepdims=True)
        phases = np.tensordot(waves.astype(np.float32), points, 1).T + random.uniform(0, 7, 14).astype(np.float32)
        folds = np.sin(phases).sum(-1).T / 2.6
        inside = ellipsoid(points, (0, 0, 5), (66, 82, 56))
        for centre, radius in self._cavities():
            inside *= 1 - ellipsoid(points, centre, (radius + 5,) * 3)  # the air and the bone round it
        ventricles = np.sum([ellipsoid(points, (side * 11, 2, 8), (7, 26, 11)) for side in (-1, 1)], 0)
        fluid = np.minimum(ventricles + 0.5 + 0.5 * np.tanh(4 * (folds - 1.5)), 1)
        grey = 0.5 + 0.5 * np.tanh(2.5 * folds)
        return Tissue(inside * (0.72 + 0.14 * grey + 0.1 * fluid), 0.8 + 0.25 * grey + 0.7 * fluid, ventricles, inside)

    def ppm(self, points: Values) -> Values:
        points = points / np.float32(self.size)
        x, y, z = points / 100
        air = sum(cavity_field(points, centre, radius) for centre, radius in self._cavities())
        return air + 0.25 * (y * y - x * x) + 0.1 * x * y + 0.15 * z - 0.06

    def _cavities(self) -> list[tuple[tuple[float, ...], float]]:
        x, y = np.random.default_rng(self.seed).uniform(-4, 4, 2).tolist()
        return [((x, 52, -46), 19), ((-56, y - 6, -44), 14), ((56, y - 6, -44), 14)]


@dataclass(frozen=True)
class RodPhantom:
    """A cylinder of liquid with rows of solid rods, and an air bubble under it, after Patzig et al. (2020)."""

    size: float = 1.0

    def tissue(self, points: Values) -> Tissue:
        points = points / np.float32(self.size)
        liquid = ellipsoid(points, (0, 0, 0), (72, 72, 1e4), 0.5) * (np.abs(points[2]) < 34)
        rods = sum(
            ellipsoid(points, (x, y, 0), (r, r, 1e4), 0.4)
            for y in (-36, -12, 12, 36)
            for x, r in zip(range(-45, 46, 18), (2, 2.5, 3, 4, 5, 6), strict=True)
        )
        return Tissue(liquid * (1 - rods), np.ones_like(liquid), np.zeros_like(liquid), liquid * (1 - rods))

    def ppm(self, points: Values) -> Values:
        points = points / np.float32(self.size)
        return cavity_field(points, (10, 25, -52), 18) + 0.2 * (points[1] / 100) ** 2 + 0.15 * points[0] / 100 - 0.05
