"""Reading a volume between its voxels. Points are indices (3, ...); beyond its faces a volume is level.

All interpolation of volumes comes here, but for the hot loop along phase encoding in `operators/block_sums.py`.
"""

from collections.abc import Callable

import numpy as np
import scipy

from psfprep.numerics.arrays import Array, modulo
from psfprep.numerics.kernels import KEYS
from psfprep.numerics.splines import MARGIN, Spline, padded
from psfprep.runtime.compiled import SCRATCH, compiled
from psfprep.runtime.lanes import load_four, summed

TAPS = 4
WITH_GRADIENT = 4  # rows of the result


@compiled(
    volume="float32[i + 1, j + 1, k + 1]",
    points="positions float32[3, m]",
    cubic="float32[4, 4]",
    out="out float32[r + 1, m]",
    wrapped="scratch float32[2, 2, 4]",
)
def _read_scan(volume: Array, points: Array, cubic: Array, out: Array, wraps: bool, wrapped: Array = SCRATCH) -> None:
    """The values, and their gradient if `out` has the rows for it."""
    rows, cols, lines = volume.shape
    f = np.float32  # single precision throughout
    constant, linear, square, cube = load_four(cubic, 0), load_four(cubic, 4), load_four(cubic, 8), load_four(cubic, 12)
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
                line = (k - 1 + tap) % lines if wraps else min(max(k - 1 + tap, 0), lines - 1)
                for di in range(2):
                    for dj in range(2):
                        wrapped[di, dj, tap] = volume[i + di * down, j + dj * right, line]
            a, b, c, d = load_four(wrapped, 0), load_four(wrapped, 4), load_four(wrapped, 8), load_four(wrapped, 12)
        near, far = a + (b - a) * v, c + (d - c) * v
        taps = near + (far - near) * u
        weights = constant + (linear + (square + cube * t) * t) * t
        out[0, m] = summed(taps * weights)
        if len(out) < WITH_GRADIENT:
            continue
        out[1, m] = summed((far - near) * weights) if points[0, m] >= 0 else f(0)
        out[2, m] = summed(((b - a) * (f(1) - u) + (d - c) * u) * weights) if points[1, m] >= 0 else f(0)
        out[3, m] = summed(taps * (linear + (square * f(2) + cube * (f(3) * t)) * t))


def _scan_rows(volume: Array, points: Array, rows: int, wraps: bool) -> Array:
    out = np.empty((rows, *points.shape[1:]), np.float32)
    flat = np.ascontiguousarray(points.reshape(3, -1), np.float32)
    _read_scan(np.ascontiguousarray(volume, np.float32), flat, KEYS, out.reshape(rows, -1), wraps)
    return out


def sample_scan(volume: Array, points: Array, wraps: bool = True) -> Array:
    """Values (...) at index points (3, ...).

    Cubic along the last axis, which is taken to be phase encoding and is periodic if it `wraps`; linear across it.
    """
    return _scan_rows(volume, points, 1, wraps)[0]


def sample_with_gradient(volume: Array, points: Array, wraps: bool = True) -> tuple[Array, Array]:
    """Those of `sample_scan`, and their gradients per voxel (3, ...)."""
    rows = _scan_rows(volume, points, WITH_GRADIENT, wraps)
    return rows[0], rows[1:]


def _trilinear(volume: Array, xs: Array, ys: Array, zs: Array, out: Array) -> None:
    rows, cols, planes = volume.shape
    zero = np.float32(0)
    for m in range(out.size):
        x = min(max(xs[m], zero), np.float32(rows - 1))
        y = min(max(ys[m], zero), np.float32(cols - 1))
        z = min(max(zs[m], zero), np.float32(planes - 1))
        i, j, k = int(x), int(y), int(z)
        u, v, w = x - np.float32(i), y - np.float32(j), z - np.float32(k)
        p, q, r = min(i + 1, rows - 1), min(j + 1, cols - 1), min(k + 1, planes - 1)
        a = volume[i, j, k] + w * (volume[i, j, r] - volume[i, j, k])
        b = volume[i, q, k] + w * (volume[i, q, r] - volume[i, q, k])
        c = volume[p, j, k] + w * (volume[p, j, r] - volume[p, j, k])
        d = volume[p, q, k] + w * (volume[p, q, r] - volume[p, q, k])
        near, far = a + v * (b - a), c + v * (d - c)
        out[m] = near + u * (far - near)


_POSITIONS = dict.fromkeys(("xs", "ys", "zs"), "positions float32[m]")
_TRILINEAR = {
    dtype: compiled(volume=f"{dtype}[i + 1, j + 1, k + 1]", **_POSITIONS, out=f"out {dtype}[m]")(_trilinear)
    for dtype in ("float32", "complex64")
}


def _linear(volume: Array, periodic: int | None) -> Callable[[Array], Array]:
    shape = volume.shape
    if periodic is not None:
        volume = np.concatenate([volume, volume.take([0], periodic)], periodic)
    order = -1 if volume.flags.f_contiguous else 1  # read as it lies in memory
    dtype = "complex64" if np.iscomplexobj(volume) else "float32"
    values = np.ascontiguousarray(volume.T if order < 0 else volume, dtype)

    def at(points: Array) -> Array:
        positions = list(np.ascontiguousarray(points, np.float32).reshape(3, -1))
        if periodic is not None:
            positions[periodic] = modulo(positions[periodic], shape[periodic])
        out = np.empty(points.shape[1:], dtype)
        xs, ys, zs = positions[::order]
        _TRILINEAR[dtype](values, xs, ys, zs, out.reshape(-1))
        return out

    return at


def _quintic(volume: Array, periodic: int | None) -> Callable[[Array], Array]:
    spline = scipy.ndimage.spline_filter(padded(volume, periodic), 5, mode="nearest")

    def at(points: Array) -> Array:
        points = points + MARGIN
        if periodic is not None:
            points[periodic] = modulo(points[periodic] - MARGIN, volume.shape[periodic]) + MARGIN
        return np.asarray(scipy.ndimage.map_coordinates(spline, points, np.float32, 5, "nearest", prefilter=False))

    return at


def sampler(volume: Array, interpolation: str, periodic: int | None = None) -> Callable[[Array], Array]:
    """`sample` as a function of the points, for a volume that is read more than once."""
    if interpolation == "cubic":
        return Spline(volume, periodic).at
    return {"linear": _linear, "quintic": _quintic}[interpolation](volume, periodic)


def sample(volume: Array, points: Array, interpolation: str = "linear", periodic: int | None = None) -> Array:
    """Values (...) by linear interpolation, or of a real volume by a cubic or quintic spline.

    Along the axis `periodic` the volume wraps round.
    """
    return sampler(volume, interpolation, periodic)(points)
