"""A realistic head: the ICBM152 2009a brain (Fonov et al. 2011) inside a skull and a scalp, with its dipole field."""

import importlib.util
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
import scipy

from psfprep.runtime.compiled import compiled
from psfprep.simulate.objects import Tissue, Values, cavity_field, ellipsoid, moved

STEP = 2.0  # mm, of the grid on which the head is built
SHAPE = (112, 128, 128)  # with room for the field to die away before it wraps
CORNER = np.array([-112.0, -144.0, -142.0])  # of that grid, in the template's coordinates
ISOCENTRE = np.array([0.0, -17.0, 12.0])  # the same
AIR_PPM = 9.4  # the susceptibility of air above tissue's
GREY_PPM = 0.02  # and of grey matter above white
SKULL, SCALP = 8.0, 14.0  # mm from the brain to where each ends
FAT_LAYER = (10.0, 13.0)
# Centres and radii in mm: the frontal sinus, the ethmoid and sphenoid sinuses, and the ear canals with their mastoids.
CAVITIES = (
    ((0, 72, -22), (19, 7, 12)),
    ((0, 42, -46), (15, 26, 15)),
    ((0, 8, -46), (14, 13, 10)),
    ((-56, -24, -46), (22, 12, 9)),
    ((56, -24, -46), (22, 12, 9)),
)
EYES = ((-33, 60, -42), (33, 60, -42))
EYE_RADIUS = 11.0
CAVITY_WALL = 2.5  # mm of bone between air and the brain
# For white matter, grey matter, fluid and scalp.
DENSITY = (0.68, 0.84, 1.0, 0.5)
T2_WEIGHT = (0.85, 1.1, 1.75, 0.45)
T1_WEIGHT = (1.4, 0.7, 0.15, 0.9)
SHIM_ERROR = 0.08  # ppm at 100 mm, of each term
LESION, LESION_RADII = (35, 25, 10), (20, 26, 20)  # from the isocentre: a cavity full of fluid
METAL, METAL_RADIUS, METAL_STRENGTH = (68, 35, 20), 7.0, 20  # a plate in the skull, as so many spheres of air
WARP_MM = 2.0  # by which each head's folds differ from the template's


class _Head(NamedTuple):
    """Volumes on the grid."""

    shares: Values  # (4, ...): of white matter, grey matter, fluid and scalp
    fat: Values
    brain: Values
    susceptibility: Values  # ppm above air


@cache
def _grid_points() -> Values:
    return np.asarray(np.indices(SHAPE) * STEP + CORNER[:, None, None, None], np.float32)


@cache
def _template(name: str) -> Values:
    """One of the maps that nilearn ships, from 0 to 1, on the grid. nilearn itself is slow to import."""
    package = importlib.util.find_spec("nilearn")
    assert package and package.origin
    path = Path(package.origin).parent / f"datasets/data/mni_icbm152_{name}_tal_nlin_sym_09a_converted.nii.gz"
    image = nib.Nifti1Image.from_filename(path)
    values = image.get_fdata(dtype=np.float32)
    values = scipy.ndimage.uniform_filter(values / values.max(), 2)
    offset = CORNER - image.affine[:3, 3]
    return np.asarray(scipy.ndimage.affine_transform(values, np.full(3, STEP), offset, SHAPE, order=0))


def _layer(distance: Values, start: float, end: float) -> Values:
    """1 between two distances (mm), with edges a grid step wide."""
    return np.asarray(np.clip((distance - start) / STEP + 0.5, 0, 1) * np.clip((end - distance) / STEP + 0.5, 0, 1))


@cache
def _brain() -> tuple[Values, Values]:
    """Its share of each voxel, and the millimetres to it."""
    solid = scipy.ndimage.binary_fill_holes(scipy.ndimage.gaussian_filter(1.0 * (_template("t1") > 0), 1.5) > 0.5)
    distance = scipy.ndimage.distance_transform_edt(~solid, STEP).astype(np.float32)
    return scipy.ndimage.gaussian_filter(solid.astype(np.float32), 0.5), distance


@lru_cache(4)
def _build(seed: int, variety: float) -> _Head:
    random = np.random.default_rng(seed)
    points = _grid_points()
    white, grey = _template("wm"), _template("gm")
    brain, distance = _brain()
    air = np.zeros(SHAPE, np.float32)
    for centre, radii in CAVITIES:
        sizes = np.multiply(radii, 1 + variety * random.uniform(-0.15, 0.15, 3))
        place = centre + variety * random.uniform(-2, 2, 3)
        air = np.maximum(air, ellipsoid(points, place.tolist(), sizes.tolist()))
    air *= _layer(distance, CAVITY_WALL, np.inf)
    face = np.maximum(ellipsoid(points, (0, 18, -62), (66, 66, 58)), ellipsoid(points, (0, -28, -120), (56, 60, 90)))
    eyes = sum(ellipsoid(points, centre, (EYE_RADIUS,) * 3) for centre in EYES) * _layer(distance, CAVITY_WALL, np.inf)
    body = np.maximum(_layer(distance, -np.inf, SCALP), face) * (1 - air)
    soft = body * _layer(distance, SKULL, np.inf) * (1 - eyes)
    fat = soft * _layer(distance, *FAT_LAYER)
    fluid = brain * np.clip(1 - white - grey, 0, 1) + eyes
    shares = np.stack([white * brain, grey * brain, fluid, soft - 0.7 * fat])
    volumes = shares, fat, brain, GREY_PPM * grey - AIR_PPM * body
    return _Head(*(np.ascontiguousarray(each, np.float32) for each in volumes))


@lru_cache(4)
def _dipole_field(seed: int, variety: float, b0: tuple[float, ...]) -> Values:
    """ppm on the grid, for B0 along the unit vector `b0` of the head's frame (Marques and Bowtell 2005)."""
    frequencies = [np.fft.fftfreq(SHAPE[0]), np.fft.fftfreq(SHAPE[1]), np.fft.rfftfreq(SHAPE[2])]
    k = np.ix_(*(values.astype(np.float32) for values in frequencies))
    squared = k[0] ** 2 + k[1] ** 2 + k[2] ** 2
    squared[0, 0, 0] = np.inf
    kernel = 1 / 3 - (b0[0] * k[0] + b0[1] * k[1] + b0[2] * k[2]) ** 2 / squared
    blur = np.exp(-2 * (0.7 * np.pi) ** 2 * squared)  # of 0.7 grid steps: a staircase edge would ring
    return np.asarray(
        scipy.fft.irfftn(scipy.fft.rfftn(_build(seed, variety).susceptibility) * kernel * blur, SHAPE), np.float32
    )


def _shim_terms(points: Values) -> list[Values]:
    x, y, z = points / 100
    return [np.ones_like(x), x, y, z, x * y, x * z, y * z, x * x - y * y, 2 * z * z - x * x - y * y]


@lru_cache(2)
def _shim(seed: int, variety: float) -> Values:
    """The second-order shim that flattens the field in the brain at rest, the less well the more `variety`."""
    inside = _build(seed, variety).brain[::2, ::2, ::2] > 0.9
    points = _grid_points()[:, ::2, ::2, ::2][:, inside] - ISOCENTRE[:, None]
    field = _dipole_field(seed, variety, (0.0, 0.0, 1.0))[::2, ::2, ::2][inside]
    error = SHIM_ERROR * max(variety - 1, 0) * np.append(0, np.random.default_rng([seed, 3]).normal(size=8))
    return np.asarray(np.linalg.lstsq(np.transpose(_shim_terms(points)), field)[0] + error, np.float32)


@compiled(volume="float32[i + 2, j + 2, k + 2]", index="positions float32[3, m]", out="out float32[m]")
def _blend_corners(volume: Values, index: Values, out: Values) -> None:
    for point in range(out.size):
        x = min(max(float(index[0, point]), 0.0), volume.shape[0] - 1.0)
        y = min(max(float(index[1, point]), 0.0), volume.shape[1] - 1.0)
        z = min(max(float(index[2, point]), 0.0), volume.shape[2] - 1.0)
        i, j, k = min(int(x), volume.shape[0] - 2), min(int(y), volume.shape[1] - 2), min(int(z), volume.shape[2] - 2)
        total = 0.0
        for a in range(2):
            for b in range(2):
                row = volume[np.uint32(i + a), np.uint32(j + b)]  # unsigned, so that none is tested for counting back
                along_z = (k + 1 - z) * row[np.uint32(k)] + (z - k) * row[np.uint32(k + 1)]
                total += (1 - abs(x - i - a)) * (1 - abs(y - j - b)) * along_z
        out[point] = total


def _read(volume: Values, index: Values) -> Values:
    """Linear interpolation of the simulator's own. With SciPy's, it takes half of a simulation's time."""
    out = np.empty(index.shape[1:], np.float32)
    flat = np.ascontiguousarray(index, np.float32).reshape(3, -1)
    _blend_corners(np.ascontiguousarray(volume, np.float32), flat, out.reshape(-1))
    return out


@dataclass(frozen=True)
class RealisticHead:
    """Each `seed` has its own proportions, folds and sinuses. `size` 0.1 is about a mouse."""

    seed: int = 0
    size: float = 1.0
    variety: float = 1.0
    lesion: bool = False
    metal: bool = False

    def _scaled(self, points: Values) -> Values:
        """Millimetres (3, ...) from the isocentre, had the head the template's size."""
        proportions = np.random.default_rng([self.seed, 1]).uniform(0.88, 0.96, 3) * self.size
        return np.array([each / share for each, share in zip(points, proportions, strict=True)], np.float32)

    def _index(self, points: Values) -> Values:
        offsets = (ISOCENTRE - CORNER).astype(np.float32).reshape(3, *[1] * (points.ndim - 1))
        return np.asarray((self._scaled(points) + offsets) / np.float32(STEP))

    def _place(self, usual: tuple[float, ...]) -> list[float]:
        """On either side of the head."""
        random = np.random.default_rng([self.seed, 4])
        return list((usual + random.uniform(-5, 5, 3)) * (random.choice([-1, 1]), 1, 1))

    def tissue(self, points: Values) -> Tissue:
        head = _build(self.seed, self.variety)
        index = self._index(points)
        brain = _read(head.brain, index)
        phases = np.random.default_rng([self.seed, 2]).uniform(0, 7, (3, *[1] * brain.ndim)).astype(np.float32)
        # Only inside the brain, whose outline must stay where the field was computed for.
        warped = index + WARP_MM / STEP * brain * np.sin(np.roll(index, 1, 0) / 5 + phases)
        shares = np.stack([_read(share, warped) for share in head.shares], -1)
        if self.lesion:
            cavity = (brain * ellipsoid(self._scaled(points), self._place(LESION), LESION_RADII))[..., None]
            shares += cavity * (np.array([0, 0, 1, 0], np.float32) - shares)
        shares *= np.array(DENSITY, np.float32)
        density = shares.sum(-1)
        t2_weight, t1_weight = (
            shares @ np.array(each, np.float32) / (density + 1e-6) for each in (T2_WEIGHT, T1_WEIGHT)
        )
        return Tissue(density, t2_weight, shares[..., 2] * brain, brain, _read(head.fat, index), t1_weight)

    def ppm(self, points: Values) -> Values:
        return self.ppm_in_pose(points, np.eye(4))

    def ppm_in_pose(self, points: Values, pose: Values) -> Values:
        """The head's own field turns with B0 as the head sees it, and the shim stays with the scanner."""
        own = _read(_dipole_field(self.seed, self.variety, tuple(pose[2, :3].round(6).tolist())), self._index(points))
        if self.metal:
            own = own + METAL_STRENGTH * cavity_field(self._scaled(points), tuple(self._place(METAL)), METAL_RADIUS)
        terms = zip(_shim(self.seed, self.variety), _shim_terms(self._scaled(moved(pose, points))), strict=True)
        return np.asarray(own - sum(weight * term for weight, term in terms))
