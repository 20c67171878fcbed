"""Reading volumes between their voxels."""

import numpy as np

from psfprep.numerics.arrays import TINY, Array, Shape
from psfprep.numerics.filters import gaussian
from psfprep.numerics.geometry import grid_points, same_grid, transform, voxel_sizes
from psfprep.numerics.splines import Spline
from psfprep.runtime.compiled import compiled
from psfprep.runtime.lanes import load_four, summed

BLUR_REACH = 4  # deviations
TAPS = 4
# The weights of the taps by Keys (1981), a row for each power of the fraction.
CUBIC = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]], np.float32) / 2


@compiled
def _sample(volume: Array, points: Array, cubic: Array, out: Array) -> None:
    rows, cols, lines = volume.shape
    f = np.float32  # single precision throughout
    constant, linear, square, cube = load_four(cubic, 0), load_four(cubic, 4), load_four(cubic, 8), load_four(cubic, 12)
    wrapped = np.empty((2, 2, TAPS), np.float32)
    for m in range(points.shape[1]):
        p, q = min(max(points[0, m], f(0)), f(rows - 1)), min(max(points[1, m], f(0)), f(cols - 1))
        i, j, k = int(p), int(q), int(np.floor(points[2, m]))
        u, v, t = p - f(i), q - f(j), points[2, m] - f(k)
        down, right = int(i + 1 < rows), int(j + 1 < cols)
        if 1 <= k <= lines - 3:
            at = (i * cols + j) * lines + k - 1
            below = at + down * cols * lines
            a, b = load_four(volume, at), load_four(volume, at + right * lines)
            c, d = load_four(volume, below), load_four(volume, below + right * lines)
        else:
            for tap in range(TAPS):
                line = (k - 1 + tap) % lines
                for di in range(2):
                    for dj in range(2):
                        wrapped[di, dj, tap] = volume[i + di * down, j + dj * right, line]
            a, b, c, d = load_four(wrapped, 0), load_four(wrapped, 4), load_four(wrapped, 8), load_four(wrapped, 12)
        near, far = a + (b - a) * v, c + (d - c) * v
        taps = near + (far - near) * u
        weights = constant + (linear + (square + cube * t) * t) * t
        out[0, m] = summed(taps * weights)
        out[1, m] = summed((far - near) * weights) if points[0, m] >= 0 else f(0)
        out[2, m] = summed(((b - a) * (f(1) - u) + (d - c) * u) * weights) if points[1, m] >= 0 else f(0)
        out[3, m] = summed(taps * (linear + (square * f(2) + cube * (f(3) * t)) * t))


def sample_with_gradient(volume: Array, points: Array) -> tuple[Array, Array]:
    """Values (...) and gradients per voxel (3, ...) at index points (3, ...).

    Cubic and periodic along the last axis, which is taken to be phase encoding; linear and clamped across it.
    """
    out = np.empty((4, points[0].size), np.float32)
    flat = np.ascontiguousarray(points.reshape(3, -1), np.float32)
    _sample(np.ascontiguousarray(volume, np.float32), flat, CUBIC, out)
    return out[0].reshape(points.shape[1:]), out[1:].reshape(points.shape)


@compiled
def _read_linear(volume: Array, points: Array, out: Array) -> None:
    rows, cols, planes = volume.shape
    zero = np.float32(0)
    for m in range(out.size):
        x = min(max(points[0, m], zero), np.float32(rows - 1))
        y = min(max(points[1, m], zero), np.float32(cols - 1))
        z = min(max(points[2, m], zero), np.float32(planes - 1))
        i, j, k = int(x), int(y), int(z)
        u, v, w = x - np.float32(i), y - np.float32(j), z - np.float32(k)
        p, q, r = min(i + 1, rows - 1), min(j + 1, cols - 1), min(k + 1, planes - 1)
        a = volume[i, j, k] + u * (volume[p, j, k] - volume[i, j, k])
        b = volume[i, q, k] + u * (volume[p, q, k] - volume[i, q, k])
        c = volume[i, j, r] + u * (volume[p, j, r] - volume[i, j, r])
        d = volume[i, q, r] + u * (volume[p, q, r] - volume[i, q, r])
        near, far = a + v * (b - a), c + v * (d - c)
        out[m] = near + w * (far - near)


def read_linear(volume: Array, points: Array) -> Array:
    """Values (...) of a real or complex volume at index points (3, ...), level beyond its faces."""
    out = np.empty(points.shape[1:], np.complex64 if np.iscomplexobj(volume) else np.float32)
    flat = np.ascontiguousarray(points, np.float32).reshape(3, -1)
    _read_linear(np.asfortranarray(volume, out.dtype), flat, out.reshape(-1))
    return out


def blur_matrix(length: int, width: float, count: int | None = None) -> Array:
    """(count, length): a Gaussian of `width` voxels' deviation, read at `count` places that span the same extent."""
    count = count or length
    centres = (np.arange(count) + 0.5) * length / count - 0.5
    distance = np.abs(centres[:, None] - np.arange(length))
    excess = (distance**2 - distance.min(1, keepdims=True) ** 2) / max(width, TINY) ** 2
    weights = np.exp(-excess / 2) * (excess < BLUR_REACH**2)
    return np.asarray(weights / weights.sum(1, keepdims=True), np.float32)


def regrid(volume: Array, affine: Array, shape: Shape, target: Array, order: int = 3) -> Array:
    """`volume` on the grid (`shape`, `target`) by a spline of `order` 1 or 3, its edge values continued outwards."""
    if same_grid(volume.shape, affine, shape, target):
        return volume
    points = grid_points(shape, np.linalg.solve(affine, target))
    return Spline(volume).at(points) if order == 3 else read_linear(volume, points)


def within(points: Array, shape: Shape, margin: float = 0.5) -> Array:
    """Which index points (3, ...) lie no more than `margin` voxels beyond the outermost voxel centres."""
    inside = np.ones(points.shape[1:], bool)
    for position, length in zip(points, shape, strict=False):
        inside &= position >= -margin
        inside &= position <= length - 1 + margin
    return inside


def overlap(shape: Shape, affine: Array, other_shape: Shape, other_affine: Array) -> float:
    """The share of one grid's field of view that lies in another's."""
    lattice = (np.indices((16, 16, 16)).reshape(3, -1) + 0.5) / 16 * np.array(shape)[:, None] - 0.5
    return float(within(transform(np.linalg.solve(other_affine, affine), lattice), other_shape, 1.0).mean())


def resize(volume: Array, shape: Shape) -> Array:
    """The same field of view with another number of voxels; averaged going down, interpolated going up."""
    for axis, (old, new) in enumerate(zip(volume.shape, shape, strict=True)):
        if old != new:
            centres = (np.arange(new) + 0.5) * old / new - 0.5
            weights = np.maximum(1 - np.abs(centres[:, None] - np.arange(old)) / max(old / new, 1), 0)
            weights = (weights / weights.sum(1, keepdims=True)).astype(np.float32)
            volume = np.moveaxis(np.tensordot(weights, volume, (1, axis)), 0, axis)
    return np.ascontiguousarray(volume, np.float32)


def resized_affine(affine: Array, old: Shape, new: Shape) -> Array:
    ratio = np.divide(old, new)
    step = np.diag([*ratio, 1.0])
    step[:3, 3] = (ratio - 1) / 2
    return affine @ step


def coarser_shape(shape: Shape, spacing: Array, size: float) -> Shape:
    """The shape whose voxels are about `size` wide, never finer than now nor under four along an axis."""
    return tuple(min(n, max(4, round(n * h / size))) for n, h in zip(shape, spacing, strict=True))


def blur(volume: Array, affine: Array, millimetres: float) -> Array:
    """Gaussian smoothing with one standard deviation in all directions."""
    return gaussian(volume, millimetres / voxel_sizes(affine), "nearest", truncate=3)
