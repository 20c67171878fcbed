"""How a head's air may differ from the typical head's: as small spheres outside the brain, each with a dipole field."""

from functools import cache
from typing import NamedTuple

import numpy as np

from psfprep.estimate.prior import air
from psfprep.model.template import Template
from psfprep.numerics.arrays import Array
from psfprep.numerics.filters import gaussian
from psfprep.runtime.compiled import compiled


class Layer(NamedTuple):
    """Lengths are millimetres of the template."""

    spacing: float
    distances: tuple[float, float]  # from the brain
    near_air: float  # the deviation of the share of air in a source's cube, beside a cavity
    elsewhere: float


LAYERS = (Layer(11, (3, 11), 0.45, 0.0), Layer(26, (12, 28), 0.22, 0.09))
NEAR, MUCH_AIR = 2.0, 0.12  # the blur of the cavities in steps, and the value of that from which a source is beside one
LEAST_DEVIATION = 0.06
SOFTNESS = 0.45  # of the spacing: keeps a source's field smooth in a brain that comes nearer than the template's


class Sources(NamedTuple):
    centres: Array  # (3, K)
    moments: Array  # (K,) ppm mm^3: one deviation
    softness: Array  # (K,) mm


def _spread_out(places: Array, spacing: float) -> list[int]:
    """The first of the `places` (3, M) that keep this distance from each other."""
    chosen, is_free = [], np.ones(places.shape[1], bool)
    while is_free.any():
        chosen.append(int(np.argmax(is_free)))
        is_free &= np.sum((places - places[:, chosen[-1:]]) ** 2, 0) >= spacing**2
    return chosen


@cache
def sources_round(template: Template) -> Sources:
    head = air.typical_head(template)
    nearness = gaussian(head.cavities, NEAR)
    found = []
    for layer in LAYERS:
        deviations = np.maximum(layer.near_air * np.minimum(nearness / MUCH_AIR, 1), layer.elsewhere)
        low, high = layer.distances
        allowed = (head.distance > low) & (head.distance < high) & (deviations >= LEAST_DEVIATION)
        order = np.argsort(-nearness[allowed], kind="stable")
        places = air.grid_places()[:, allowed][:, order]
        chosen = _spread_out(places, layer.spacing)
        moments = air.AIR_PPM / (4 * np.pi) * layer.spacing**3 * deviations[allowed][order][chosen]
        found.append((places[:, chosen], moments, np.full(len(chosen), SOFTNESS * layer.spacing)))
    return Sources(*(np.concatenate(each, -1) for each in zip(*found, strict=True)))


@compiled(points="float32[3, m]", sources="float32[5, k]", out="out float32[k, m]")
def _dipoles(points: Array, sources: Array, out: Array) -> None:
    for k in range(len(out)):
        cx, cy, cz, moment, softness = sources[0, k], sources[1, k], sources[2, k], sources[3, k], sources[4, k]
        for m in range(points.shape[1]):
            x, y, z = points[0, m] - cx, points[1, m] - cy, points[2, m] - cz
            across = x * x + y * y
            soft = across + z * z + softness * softness
            out[k, m] = moment * (z * z + z * z - across) / (soft * soft * np.sqrt(soft))


def dipole_fields(sources: Sources, points: Array, out: Array) -> None:
    """Into `out` (K, M), at `points` (3, M), for B0 along z."""
    _dipoles(np.ascontiguousarray(points, np.float32), np.vstack(sources, dtype=np.float32), out)
