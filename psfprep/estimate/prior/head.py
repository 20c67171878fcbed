"""The field of a head: a typical one, plus the shim's terms, plus the fields of sources outside the brain.

Each term is in Hz, and one deviation among heads strong. B0 lies along z of the image's world, as scanners write it.
"""

from collections.abc import Callable

import numpy as np
import scipy

from psfprep.estimate.prior import air
from psfprep.estimate.prior.sources import Sources, dipole_fields, sources_round
from psfprep.model.diffusion import Quadratics
from psfprep.model.template import Template
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array, correlation
from psfprep.numerics.filters import gaussian
from psfprep.numerics.sampling import sample

HZ_PER_PPM_PER_TESLA = 42.577
USUAL_TESLA = 3.0
# The deviations of a shim's eight terms, in ppm at the object's radius. Columns: 1, x, y, z, xx, xy, xz, yy, yz, zz.
LINEAR, QUADRATIC = 0.06, 0.03
SHIM_PPM = np.array(
    [
        *LINEAR * np.eye(10)[[1, 2, 3]],
        *2 * QUADRATIC * np.eye(10)[[5, 6, 8]],
        QUADRATIC * np.array([0, 0, 0, 0, 1, 0, 0, -1, 0, 0]),
        QUADRATIC * np.array([0, 0, 0, 0, -0.5, 0, 0, -0.5, 0, 1]),
    ]
)
SHIM_POINTS = 4000
AIR_BLUR, BESIDE_AIR = 3.0, 0.03  # steps of the typical head's grid, and the share of air so blurred
LIKE_EXPECTED = 0.3  # correlation, from which a change is laid to the head's move
PEAK_PPM, SHIM_ROUNDS = 0.1, 3  # a scanner's shim gives little heed to peaks beyond this


class ShimTerms:
    """All that can be said of a field whose object, with the points `world` (3, M), is unknown."""

    name = "a shim's terms"
    count = len(SHIM_PPM)

    def __init__(self, world: Array, tesla: float) -> None:
        self.quadratics = Quadratics(world.mean(1), float(np.sqrt(world.var(1).sum())))
        self.hertz = (SHIM_PPM * tesla * HZ_PER_PPM_PER_TESLA).astype(np.float32)
        self.means = self.quadratics.at(world).mean(1, keepdims=True)

    def at(self, world: Array) -> Array:
        """(K, M) at points (3, M). None has a mean, which could not be told from a move of the head."""
        return np.asarray(self.hertz @ (self.quadratics.at(world) - self.means))

    def with_constant(self, world: Array) -> Array:
        """(K + 1, M): all that a scanner can set, its frequency too."""
        return np.vstack([self.at(world), np.ones_like(world[:1], np.float32)])

    @property
    def usual(self) -> Array:
        """(K,) coefficients."""
        return np.zeros(self.count)


class HeadTerms:
    """The shim's terms, the typical field, and each source's. The last two are as a scanner would shim them."""

    name = "a human head"

    def __init__(self, template: Template, matrix: Array, tesla: float) -> None:
        """`matrix` (4, 4) places the template on the head."""
        self.template, self.matrix = template, matrix
        self._hertz = hertz = tesla * HZ_PER_PPM_PER_TESLA
        head = air.typical_head(template)
        sizes = geometry.voxel_sizes(matrix)
        self._typical = hertz * air.typical_field(head, matrix[2, :3] / sizes)
        own = sources_round(template)
        volume = float(sizes.prod())
        centres = geometry.transform(matrix, own.centres)
        self._sources = Sources(centres, own.moments * volume * hertz, own.softness * np.cbrt(volume))

        brain = geometry.transform(matrix, air.grid_places()[:, head.brain > 0.5])
        brain = brain[:, :: brain.shape[1] // SHIM_POINTS]
        self.shim = ShimTerms(brain, tesla)
        self.count = self.shim.count + 1 + own.moments.size
        self._shimmed = self._shims(self._unshimmed(brain), brain, hertz * PEAK_PPM)

    def _unshimmed(self, world: Array) -> Array:
        terms = np.empty((self.count, world.shape[1]), np.float32)
        first = self.shim.count
        terms[:first] = self.shim.at(world)
        terms[first] = sample(self._typical, geometry.transform(np.linalg.inv(self.matrix @ air.AFFINE), world))
        dipole_fields(self._sources, world, terms[first + 1 :])
        return terms

    def _shims(self, terms: Array, brain: Array, peak: float) -> Array:
        """(K, 9): the settings that flatten each of the `terms` (K, M) in the `brain`."""
        coils = self.shim.with_constant(brain)
        first = self.shim.count
        weighted = coils
        for _ in range(SHIM_ROUNDS):
            shims = np.linalg.solve(weighted @ coils.T, weighted @ terms.T).T
            weighted = coils / (1 + ((terms[first] - shims[first] @ coils) / peak) ** 2)
        shims[:first] = 0
        return np.asarray(shims, np.float32)

    def at(self, world: Array) -> Array:
        """(K, M) at points (3, M) in or near the brain."""
        terms = self._unshimmed(world)
        # In place: there are tens of millions.
        return np.asarray(
            scipy.linalg.blas.sgemm(
                -1, self.shim.with_constant(world).T, self._shimmed.T, 1, terms.T, overwrite_c=True
            ).T
        )

    @property
    def usual(self) -> Array:
        """(K,) the coefficients of the typical head."""
        return np.eye(self.count)[self.shim.count]

    def mean_after(self, pose: Array, change: Callable[[Array], Array]) -> float:
        """Hz by which the mean field changed when the head moved by `pose` (4, 4) to where it is, under a fixed shim.

        No image shows that, but it goes with the `change` of the field's shape, which gives Hz (M,) at points (3, M).
        """
        head = air.typical_head(self.template)
        inside = head.brain > 0.5
        matrices = np.linalg.solve(pose, self.matrix), self.matrix
        fields = [
            self._hertz * air.typical_field(head, each[2, :3] / geometry.voxel_sizes(each))[inside] for each in matrices
        ]
        places = [geometry.transform(each, air.grid_places()[:, inside]) for each in matrices]
        before, after = (self.shim.with_constant(each).T for each in places)
        shim = np.linalg.lstsq(before, fields[0], rcond=None)[0]
        expected = fields[1] - fields[0] - (after - before) @ shim
        return float(expected.mean()) * (correlation(expected, change(places[1])) > LIKE_EXPECTED)

    def brain(self, world: Array) -> Array:
        """(...) from 0 to 1, at points (3, ...)."""
        to_template = np.linalg.inv(self.matrix @ self.template.affine)
        return sample(self.template.brain, geometry.transform(to_template, world))

    def nearness_to_air(self, world: Array) -> Array:
        """(...) at points (3, ...): 1 beside the sinuses and the ear canals, and 0 a few centimetres from them."""
        share_of_air = gaussian(air.typical_head(self.template).cavities, AIR_BLUR)
        to_grid = np.linalg.inv(self.matrix @ air.AFFINE)
        return np.minimum(sample(share_of_air, geometry.transform(to_grid, world)) / BESIDE_AIR, 1)


Terms = ShimTerms | HeadTerms
