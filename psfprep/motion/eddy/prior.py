"""What is expected of the poses and eddy fields, whatever the images show.

An eddy field is nearly linear in its diffusion gradient. That is what tells it from contrast, which is the same for
opposite gradients, and what fixes the part that all volumes share: it vanishes with the gradient.

The prior starts wide, and narrows to what the run has shown of its scanner and its head. A still head with no eddy
currents is thus left in place, even where few or noisy volumes say little.
"""

import numpy as np

from psfprep.model.diffusion import ORDERS
from psfprep.motion.eddy.tilting import LEAST_SPREAD
from psfprep.numerics.arrays import Array

# Deviations in Hz at the object's radius, for the terms of order 0, 1 and 2.
FOR_GRADIENT = np.array([40.0, 40.0, 10.0])  # at the run's largest
FOR_LAST_GRADIENT = np.array([3.0, 3.0, 1.0])  # currents linger into the next volume
FOR_DEGREE = np.array([0.0, 2.0, 2.0])  # a turn of the head changes its own field
LEAST_OWN = 0.3  # what none of these explains
OWN_SHARE = 0.1  # of FOR_GRADIENT: what is taken to be unexplained until the volumes show how much is
SHRINKAGE = 1.5  # the fit shrinks what it leaves unexplained, so the true spread is so many times wider
SHARED = 3.0  # an error of the static field, which only two polarities show
FREE = 1e4  # Hz
USUAL_STRENGTH = 0.5  # of FOR_GRADIENT, which is generous: what is assumed where the volumes cannot show a scanner's
LEAST_DIFFERENCE = 0.1  # of the largest gradient: volumes whose gradients differ by less show little of that strength
# Of the object's radius, or radians: the head's move from one volume to the next.
STEP = 0.01  # 0.6 mm and 0.6 degrees, until the volumes show more or less
LEAST_STEP = 0.001  # even a still head moves by 0.06 mm and 0.06 degrees
ROOM = 3  # times the motion and the eddy currents that a coarser level has found, which the next one may find


class EddyPrior:
    def __init__(self, gradients: Array, last_gradients: Array, polarities: Array, times: Array) -> None:
        """Gradients are (T, 3), the largest of length 1. `times` (T,) count volumes, and are far apart between runs.

        `polarities` (T,) is the field that moves each volume as 1 Hz moves the first.
        """
        self.gradients = gradients
        self.last_gradients = last_gradients
        self.polarities = polarities
        self.strength = 1.0  # of the eddy currents, as a share of FOR_GRADIENT
        self.own = OWN_SHARE * FOR_GRADIENT
        # (T - 1, T): from poses to the steps between them, each scaled to the time of one volume.
        self.to_steps = np.diff(np.eye(len(times)), axis=0) / np.sqrt(np.diff(times))[:, None]
        self.pose_precision = self.to_steps.T @ self.to_steps / STEP**2

    def _strength_of(self, terms: Array) -> float:
        """Return the share of FOR_GRADIENT by which the linear ones of the `terms` (T, 10) differ between volumes."""

        def squares(values: Array) -> float:
            shared = self.polarities @ values / (self.polarities @ self.polarities)
            return float(np.sum((values - np.outer(self.polarities, shared)) ** 2))

        linear = terms[:, ORDERS == 1] / FOR_GRADIENT[1]
        found = squares(linear) / linear.shape[1] + (USUAL_STRENGTH * LEAST_DIFFERENCE) ** 2
        return float(np.sqrt(found / (squares(self.gradients) + LEAST_DIFFERENCE**2)))

    def learn(self, parameters: Array, terms: Array) -> None:
        """Adapt to the poses' `parameters` (T, 6) and the `terms` (T, 10) that have been found so far.

        A head is mostly still and sometimes jerks, so each step's variance is half the run's and half its own.
        """
        self.strength = min(ROOM * self._strength_of(terms), 1)
        if len(self.to_steps):
            squares = np.mean((self.to_steps @ parameters) ** 2, 1)
            variances = ROOM**2 * (squares + squares.mean()) / 2 + LEAST_STEP**2
            self.pose_precision = self.to_steps.T @ (self.to_steps / variances[:, None])

    def _precision(self, order: int, degrees: Array, strength: float, shared: float, own: float) -> Array:
        """(T, T) of one term. It deviates by `shared` Hz in all volumes alike, and by `own` Hz in each alone."""
        causes = [
            strength * FOR_GRADIENT[order] * self.gradients,
            strength * FOR_LAST_GRADIENT[order] * self.last_gradients,
            FOR_DEGREE[order] * degrees,
            shared * self.polarities[:, None],
            np.full((len(degrees), 1), SHARED * (np.ptp(self.polarities) > 0)),
        ]
        explained = np.hstack(causes)
        return np.linalg.inv(explained @ explained.T + own**2 * np.eye(len(degrees)))

    def precisions(self, degrees: Array) -> list[Array]:
        """(T, T) for each order, from the head's rotations (T, 3). A warp that all volumes share is left free."""
        return [self._precision(order, degrees, self.strength, FREE, own) for order, own in enumerate(self.own)]

    def anchored(self, terms: Array, degrees: Array) -> list[Array]:
        """Like `precisions`, with no shared warp, and for eddy currents as strong as the `terms` (T, 10) show them.

        Volumes that do not differ by eddy currents are thus not given any in common either.
        """
        strength = self._strength_of(terms)
        # What is unexplained of the uniform term cannot be learnt: the fit has put it into the translations.
        owns = max(self.own[0], OWN_SHARE * strength * FOR_GRADIENT[0]), *self.own[1:]
        return [self._precision(order, degrees, strength, 0, own) for order, own in enumerate(owns)]

    def stray(self, terms: Array, tilts: Array) -> float:
        """The RMS in Hz of the linear terms that no gradient or tilt (T, 2) explains, if that is most; else 0."""
        linear = terms[:, ORDERS == 1] - terms[:, ORDERS == 1].mean(0)
        causes = self.gradients - self.gradients.mean(0)
        if np.linalg.norm(tilts.std(0)) > LEAST_SPREAD:
            causes = np.hstack([causes, tilts - tilts.mean(0)])
        rest = linear - causes @ np.linalg.lstsq(causes, linear)[0]
        return float(rest.std()) if rest.var() > linear.var() / 2 else 0.0

    def centred(self, terms: Array, degrees: Array) -> Array:
        """`terms` (T, 10) without the shared warp. Also learns how much of them is each volume's own."""
        precisions = self.precisions(degrees)
        weighted = np.column_stack([precisions[order] @ column for order, column in zip(ORDERS, terms.T, strict=True)])
        unexplained = weighted * self.own[ORDERS] ** 2
        found = [np.sqrt(np.mean(unexplained[:, order == ORDERS] ** 2)) for order in range(3)]
        self.own = np.maximum(SHRINKAGE * np.array(found), LEAST_OWN)
        return np.asarray(terms - np.outer(self.polarities, FREE**2 * self.polarities @ weighted))
