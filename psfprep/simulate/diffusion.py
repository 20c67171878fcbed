"""Diffusion weighting: a gradient table, the contrast that it gives, and the eddy currents that it leaves."""

from collections.abc import Sequence

import numpy as np

from psfprep.simulate.objects import Tissue, Values
from psfprep.simulate.scanner import Modulation, ScannerField

B0_EVERY = 20  # volumes
GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
# mm2/s: of fluid, of grey matter, and along and across white matter's fibres.
FLUID, GREY, ALONG, ACROSS = 3e-3, 0.8e-3, 1.6e-3, 0.4e-3
WHITE_T2, GREY_T2, FLUID_T2 = 0.85, 1.1, 1.75  # the T2 weights by which these tissues are told apart
FIBRE_WAVELENGTHS = (25, 70)  # mm
REACH = 100.0  # mm from the isocentre, at which the eddy terms below are given
OFFSET, CROSS, CURVED = 0.4, 0.2, 0.15  # as shares of the gradient's own linear term
LINGERING = 0.1  # the share of a volume's eddy field that is left in the next


def gradient_table(directions: int, shells: Sequence[float], half: bool, seed: int) -> tuple[Values, Values]:
    """b-values (T,) and directions (T, 3) in RAS. The shells take turns on one spiral, in a shuffled order."""
    random = np.random.default_rng([seed, 3])
    number = np.arange(directions)
    z = (number + 0.5) / directions
    radius = np.sqrt(1 - z * z)
    vectors = np.stack([radius * np.cos(GOLDEN_ANGLE * number), radius * np.sin(GOLDEN_ANGLE * number), z], 1)
    if not half:
        vectors *= random.permutation((-1) ** number)[:, None]
    order = random.permutation(directions)
    values = np.array(shells, float)[number % len(shells)]
    places = np.arange(0, directions, B0_EVERY - 1)
    return np.insert(values[order], places, 0), np.insert(vectors[order], places, 0, axis=0)


def weighting(value: float, in_head: Values, size: float, seed: int) -> Modulation:
    """For a b-value, and the gradient's direction (3,) as the head sees it. Fibres wind smoothly."""
    random = np.random.default_rng([seed, 4])
    waves = random.normal(size=(3, 4, 3))
    waves *= 2 * np.pi / random.uniform(*FIBRE_WAVELENGTHS, (3, 4, 1)) / np.linalg.norm(waves, axis=-1, keepdims=True)
    phases = random.uniform(0, 7, (3, 4, 1, 1))

    def modulation(position: Values, points: Values, tissue: Tissue) -> Values:
        fibres = np.sin(np.tensordot(waves / size, points, 1) + phases, dtype=np.float32).sum(1)
        squared_cosine = np.tensordot(in_head, fibres, 1) ** 2 / np.sum(fibres**2, 0)
        fluid = np.clip((tissue.t2_weight - GREY_T2) / (FLUID_T2 - GREY_T2), 0, 1)
        white = np.clip((GREY_T2 - tissue.t2_weight) / (GREY_T2 - WHITE_T2), 0, 1) * tissue.inside
        kept = white * np.exp(-value * (ACROSS + (ALONG - ACROSS) * squared_cosine))
        kept += fluid * np.exp(-value * FLUID) + (1 - white - fluid) * np.exp(-value * GREY)
        return np.asarray(kept[..., None])

    return modulation


def eddy_fields(values: Values, vectors: Values, hertz: float, size: float, seed: int) -> list[ScannerField]:
    """One for each volume. `hertz` is the linear term at REACH from the isocentre, for the largest b-value."""
    random = np.random.default_rng([seed, 5])
    linear = np.diag(random.uniform(0.6, 1.2, 3)) + CROSS * random.normal(size=(3, 3))
    response = np.vstack([OFFSET * random.normal(size=(1, 3)), linear, CURVED * random.normal(size=(5, 3))])
    gradients = np.sqrt(values / values.max())[:, None] * vectors
    gradients[1:] += LINGERING * gradients[:-1]

    def field_of(terms: Values) -> ScannerField:
        def field(points: Values) -> Values:
            x, y, z = points / (REACH * size)
            harmonics = [np.ones_like(x), x, y, z, x * y, x * z, y * z, x * x - y * y, z * z - (x * x + y * y) / 2]
            return np.tensordot(terms, np.array(harmonics), 1)

        return field

    return [field_of(terms) for terms in hertz * gradients @ response.T]
