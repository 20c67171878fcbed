"""Whether scans of which nothing says so are spin echoes, by what their columns have lost.

Distortion moves a spin echo's signal along its column and keeps all of it. A gradient echo loses signal where it is
compressed, in proportion to its echo time, so the two polarities lose it in different columns. No field can mimic
that, whereas a field can mimic the brightness of single voxels.
"""

import numpy as np

from psfprep.estimate.pepolar.brightness import Compared, Corrected
from psfprep.estimate.pepolar.losses import AllKept
from psfprep.model.echo import Echo, EchoKind
from psfprep.numerics.arrays import TINY, Array
from psfprep.numerics.gain import polynomial_terms
from psfprep.numerics.grids import resize
from psfprep.numerics.masks import MEDIAN_DEVIATION

# Shares of a usual gradient echo's losses. An echo time of 15 ms at 1.5 T shows about 0.6, and spin echoes under 0.2.
MOST_OF_SPIN_ECHO = 0.45  # a scan that surely shows less is a spin echo
LEAST_SHARE = 0.2  # any other that surely shows more is a gradient echo; and so much is modelled in a doubt
TO_BE_SURE = 2  # deviations
SHARE_DEVIATION = 1.0  # beforehand
GAIN_DEGREE, GAIN_DEVIATION = 4, 0.03  # of a smooth gain between the two scans, and of each of its terms
MOST_SAMPLES = (48, 48, 8)  # along each axis, of the grid on which columns are summed
LEAST_COLUMN_ERROR = 0.002  # of a full column's sum
ALIKE_COLUMNS = 4  # so many neighbours share the model's error
OUTLIER, ROUNDS = 4.0, 6  # deviations, and the rounds of the robust fit


class _Columns:
    """Sums along the last axis of volumes, over the cells that two members both show."""

    def __init__(self, first: Corrected, second: Corrected, common: Array) -> None:
        self._seen = first.seen * second.seen
        self._shape = tuple(map(min, common.shape, MOST_SAMPLES))
        self._common = resize(common * self._seen, self._shape)
        self._signal = self._common.sum(-1).ravel()

    def of(self, volume: Array) -> Array:
        """The sums (columns,) of a volume."""
        sums = (volume * self._seen).sum(-1, keepdims=True) * np.float32(self._shape[2] / volume.shape[2])
        return resize(sums, (*self._shape[:2], 1)).ravel()

    def by_gain(self) -> Array:
        """(terms, columns): the change of a difference's sums with each term of a gain between the members."""
        terms = polynomial_terms(self._shape, GAIN_DEGREE)
        return np.asarray(np.einsum("tijk,ijk->tij", terms, self._common).reshape(len(terms), -1))

    def precision(self, residual: Array) -> Array:
        """The weights (columns,) of a `residual` (columns,), from its own scatter. Outliers and air count less."""
        full = float(np.percentile(self._signal, 90)) + TINY
        is_full = self._signal >= full / 2
        scatter = float(np.median(np.abs(residual[is_full]))) / MEDIAN_DEVIATION if is_full.any() else 0.0
        variance = scatter**2 + (LEAST_COLUMN_ERROR * full) ** 2
        return np.asarray(np.clip(self._signal / full, 0, 1) / (variance + (residual / OUTLIER) ** 2) / ALIKE_COLUMNS)


def _shares_of_losses(own: Corrected, other: Corrected) -> tuple[Array, Array]:
    """How much (2,) of its modelled losses each of two members shows, and the covariance (2, 2) of that."""
    both = own, other
    lossless = Compared.of(*(each._replace(kept=AllKept()) for each in both))
    columns = _Columns(own, other, lossless.common)
    found = columns.of(lossless.residual)
    tissue = (own.values + other.values) / (own.kept.share + other.kept.share)
    lost = [columns.of(tissue * (sign * (each.kept.share - 1))) for each, sign in zip(both, (1, -1), strict=True)]
    rows = np.vstack([lost, columns.by_gain()])
    prior = np.diag(np.repeat([SHARE_DEVIATION**-2, GAIN_DEVIATION**-2], [2, len(rows) - 2]))
    left = found
    for _ in range(ROUNDS):
        weighted = rows * columns.precision(left)
        covariance = np.linalg.inv(weighted @ rows.T + prior)
        fitted = covariance @ (weighted @ found)
        left = found - fitted @ rows
    return fitted[:2], covariance[:2, :2]


def _share_of_losses(own: Corrected, other: Corrected) -> tuple[float, float]:
    """The first member's share and its deviation. Most pairs are of one sequence, and then both measure one share."""
    shares, covariance = _shares_of_losses(own, other)
    apart = np.array([1, -1])
    if abs(apart @ shares) - TO_BE_SURE * np.sqrt(apart @ covariance @ apart) > 1:  # by a whole gradient echo
        return float(shares[0]), float(np.sqrt(covariance[0, 0]))
    weights = np.linalg.inv(covariance).sum(0)
    return float(weights @ shares / weights.sum()), float(weights.sum() ** -0.5)


def echo_from_images(own: Corrected, other: Corrected) -> Echo:
    """The kind of a member that was corrected as a gradient echo, by a comparison with one of another direction.

    A doubt goes to the gradient echo, whose model relies on structure more than on brightness. It then has only such
    losses as the images allow.
    """
    share, deviation = _share_of_losses(own, other)
    shown = f"the images show {share:.2f} ± {deviation:.2f} of the signal loss of a usual gradient echo"
    if share + TO_BE_SURE * deviation < MOST_OF_SPIN_ECHO:
        return Echo(EchoKind.SPIN, shown)
    if share - TO_BE_SURE * deviation > LEAST_SHARE:
        return Echo(EchoKind.GRADIENT, shown)
    modelled = round(float(np.clip(share, LEAST_SHARE, 1)), 2)
    return Echo(EchoKind.GRADIENT, f"{shown}, which leaves a doubt, and this is the safer model", modelled)
