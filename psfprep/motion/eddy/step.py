"""One Gauss-Newton step for the poses and eddy fields of all volumes at once.

The cost is y' P y, summed over points of the head: y are the volumes' corrected values there, and P is the precision
of their contrast. Fitting one volume at a time to the others hardly converges, since its neighbours in direction are
warped much as it is.

This cannot use `register.search`, which needs one cost throughout: P and the prior are estimated again between the
steps. It shares the poses' parameters and their Jacobian, which are those of `Moves`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from psfprep.model.diffusion import ORDERS
from psfprep.motion.eddy.gaussian_process import GaussianProcess, completed, levelled, predicted
from psfprep.motion.eddy.prior import EddyPrior
from psfprep.motion.eddy.scans import Kept
from psfprep.motion.eddy.tilting import tilts_of
from psfprep.motion.eddy.volumes import POSE_TERMS, UNKNOWNS, Estimates
from psfprep.numerics.arrays import TINY, Array
from psfprep.registration.probe import Probe
from psfprep.runtime.threads import thread_map

MOST_MISSING = 0.5  # of the volumes, at a point that is used
CHUNK = 2000  # points
BAND = 256  # equations that a thread sums at once: fixed, so that the rounding does not depend on the threads
DAMPING = 2e-5  # keeps the equations positive, whatever single precision has rounded
PINNED = 100  # times the usual curvature, on a step that would warp all volumes alike


class Compared(NamedTuple):
    """T volumes at M points, each at the same mean brightness."""

    probe: Probe
    values: Array  # (T, M), the missing ones predicted
    gradient: Array  # (T, 3, M)
    known: Array  # (T, M)
    typical: Array  # (M,)
    precision: Array  # (T, T)

    @property
    def unexplained(self) -> float:
        """The RMS by which the volumes miss what the others predict, as a share of their mean."""
        residual = (self.values - predicted(self.values, self.precision))[self.known]
        return float(np.sqrt(np.mean(residual**2)) / max(self.typical.mean(), TINY))


def compare(estimates: Estimates, scans: Sequence[Kept], probe: Probe, contrast: GaussianProcess) -> Compared:
    reading = estimates.read(scans, probe)
    missing = estimates.missing(reading)
    used = missing.mean(0) <= max(MOST_MISSING, np.median(missing.mean(0)))
    known = ~missing[:, used]
    typical, gains = levelled(reading.values[:, used], known)
    values = reading.values[:, used] * known / gains
    precision = contrast.precision(np.where(known, values, typical))
    gradient = reading.gradient[:, :, used] / gains[..., None]
    return Compared(probe.subset(used), completed(values, ~known, precision), gradient, known, typical, precision)


def _derivatives(estimates: Estimates, world: Array, values: Array, gradient: Array) -> Array:
    """The Jacobian (T, UNKNOWNS, M) of the corrected values. Translations are in radii of the object."""
    quadratics = estimates.quadratics
    along = np.einsum("ta,tam->tm", estimates.steps.astype(np.float32), gradient)
    stretching = values / estimates.polarities.astype(np.float32)[:, None]
    result = np.empty((len(values), UNKNOWNS, world.shape[1]), np.float32)
    result[:, :POSE_TERMS] = estimates.rigid.jacobian(world, gradient)
    result[:, POSE_TERMS:] = along[:, None] * quadratics.at(world)
    result[:, POSE_TERMS:] += stretching[:, None] * quadratics.slope(world, estimates.steps[0])
    return result


def _linearised(compared: Compared) -> tuple[Array, Array, Array, Array]:
    """The residual (T, M); the root of each point's weight (M,); and values and gradients for the derivatives."""
    residual = (compared.precision @ compared.values).astype(np.float32)
    # White matter varies with direction far more than the rest, and so says less about position.
    root_weight = np.sqrt(2 / (1 + np.maximum(np.mean(residual * compared.values, 0), 0)))
    # The other volumes' gradients: a volume's own would share its noise, and pull it to where that is smoothed most.
    values, gradient = (predicted(each, compared.precision) for each in (compared.values, compared.gradient))
    return residual, root_weight, values, gradient


def improve_tilting(estimates: Estimates, compared: Compared, weight: float) -> None:
    """What all volumes share is left out of the derivatives, since they cannot show it."""
    residual, root_weight, values, gradient = _linearised(compared)
    root_weight = root_weight * np.float32(np.sqrt(weight))
    along = np.einsum("ta,tam->tm", estimates.steps.astype(np.float32), gradient)
    by_field = np.array([along, values * estimates.lines_per_hz[:, None], values]) * compared.known * root_weight
    tilts = tilts_of(estimates.poses)
    changes = by_field[:, None] * (tilts - tilts.mean(0)).T[..., None]
    estimates.tilting.improve(compared.probe, changes, residual * root_weight, compared.precision)


def _add_products(products: Array, rows: Array, threads: int) -> None:
    """Adds those of `rows` (N, M) with each other to the lower triangle of `products` (N, N)."""

    def add_band(start: int) -> None:
        own = np.s_[start : start + BAND]
        products[own, :start] += rows[own] @ rows[:start].T
        products[own, own] += rows[own] @ rows[own].T

    list(thread_map(add_band, range(0, len(rows), BAND)[::-1], threads))


def _normal_equations(estimates: Estimates, compared: Compared) -> tuple[Array, Array]:
    """The curvature (T, UNKNOWNS, T, UNKNOWNS), of which the lower triangle holds, and the slope (T, UNKNOWNS)."""
    count, points = compared.values.shape
    residual, root_weight, values, gradient = _linearised(compared)
    products = np.zeros((count * (UNKNOWNS + 1),) * 2, np.float32)
    slope = np.zeros((count, UNKNOWNS + 1))
    for start in range(0, points, CHUNK):
        own = np.s_[..., start : start + CHUNK]
        design = _derivatives(estimates, compared.probe.world[own], values[own], gradient[own])
        design = np.concatenate([design, values[own][:, None]], 1)  # and the volume's brightness
        design *= (compared.known[own] * root_weight[own])[:, None]
        slope += np.einsum("tnm,tm->tn", design, residual[own] * root_weight[own])
        _add_products(products, design.reshape(len(products), -1), estimates.threads)
    # In place and in single precision: for 600 volumes it takes 400 MB.
    curvature = products.reshape(count, UNKNOWNS + 1, count, UNKNOWNS + 1)
    curvature *= compared.precision.astype(np.float32)[:, None, :, None]
    return curvature, slope


def improve(estimates: Estimates, compared: Compared, prior: EddyPrior, weight: float) -> float:
    """Takes one step, and returns its RMS in mm. `weight` is the share of the points that are independent."""
    count = len(estimates.volumes)
    curvature, slope = _normal_equations(estimates, compared)
    curvature *= weight
    slope *= weight
    parameters = estimates.parameters
    by_order = prior.precisions(np.degrees(parameters[:, 3:]))
    precisions = [prior.pose_precision] * POSE_TERMS + [by_order[order] for order in ORDERS] + [np.eye(count)]
    present = np.column_stack([parameters, estimates.terms, np.zeros(count)])
    for unknown, precision in enumerate(precisions):
        shared = estimates.polarities if POSE_TERMS <= unknown < UNKNOWNS else np.ones(count)
        block = curvature[:, unknown, :, unknown]
        block += precision
        block += PINNED * np.trace(block) / count**2 * np.outer(shared, shared)
        slope[:, unknown] += precision @ present[:, unknown]
    matrix = curvature.reshape(slope.size, -1).T
    matrix[np.diag_indices(slope.size)] *= 1 + DAMPING
    factor = scipy.linalg.cho_factor(matrix, overwrite_a=True, check_finite=False)
    step = -scipy.linalg.cho_solve(factor, slope.ravel().astype(np.float32), check_finite=False)
    step = step.reshape(slope.shape).astype(float)
    moves, changes = step[:, :POSE_TERMS], step[:, POSE_TERMS:UNKNOWNS]
    estimates.poses = estimates.poses @ [estimates.rigid.pose(move) for move in moves]
    estimates.terms = prior.centred(estimates.terms + changes, np.degrees(estimates.parameters[:, 3:]))
    in_mm = np.hstack([moves * estimates.rigid.radius, changes * np.linalg.norm(estimates.steps[0])])
    return float(np.sqrt(np.sum(in_mm**2) / count))
