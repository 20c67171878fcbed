"""What is expected of the poses and eddy fields before any image is looked at.

An eddy field is nearly linear in its diffusion gradient. That is what tells it from contrast, which is the same for
opposite gradients, and what fixes the part that all volumes share: it vanishes with the gradient.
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
OWN_GAIN = 1.5  # the fit shrinks what it leaves unexplained, so the true spread is wider
SHARED = 3.0  # an error of the static field, which only two polarities show
STEP = 0.01  # of the object's radius: the head's move from one volume to the next, or 0.6 mm and 0.6 degrees
FREE = 1e4  # Hz
USUAL_STRENGTH = 0.5  # of FOR_GRADIENT, which is generous: what is assumed until the volumes show a scanner's own
LEAST_CONTRAST = 0.1  # of the largest gradient: volumes whose gradients differ by less show little of that strength


class EddyPrior:
    def __init__(self, gradients: Array, last_gradients: Array, polarities: Array, times: Array) -> None:
        """Gradients are (T, 3), the largest of length 1. `times` (T,) count volumes, and are far apart between runs.

        `polarities` (T,) is the field that moves each volume as 1 Hz moves the first.
        """
        self.gradients = gradients
        self.last_gradients = last_gradients
        self.polarities = polarities
        self.own = FOR_GRADIENT / 10
        self.strength = 1.0
        self.times = times
        steps = np.diff(np.eye(len(times)), axis=0) / np.sqrt(np.diff(times))[:, None]
        self.pose_precision = steps.T @ steps / STEP**2

    def _precisions(self, degrees: Array, strength: float, shared: float) -> list[Array]:
        """(T, T) for each order. `strength` scales the eddy currents, and all volumes may share a warp of `shared` Hz."""
        result = []
        for order, own in enumerate(self.own):
            causes = np.hstack(
                [
                    strength * FOR_GRADIENT[order] * self.gradients,
                    strength * FOR_LAST_GRADIENT[order] * self.last_gradients,
                    FOR_DEGREE[order] * degrees,
                    shared * self.polarities[:, None],
                    np.full((len(degrees), 1), SHARED * (np.ptp(self.polarities) > 0)),
                ]
            )
            result.append(np.linalg.inv(causes @ causes.T + own**2 * np.eye(len(causes))))
        return result

    def precisions(self, degrees: Array) -> list[Array]:
        """(T, T) for each order, from the head's rotations (T, 3). A warp that all volumes share is left free."""
        return self._precisions(degrees, self.strength, FREE)

    def anchored(self, terms: Array, degrees: Array) -> list[Array]:
        """Like `precisions`, with no shared warp, and for eddy currents as strong as the `terms` (T, 10) show them.

        Volumes that do not differ by eddy currents are thus not given any in common either.
        """
        return self._precisions(degrees, self.shown(terms), 0)

    def shown(self, terms):
        def spread(values: Array) -> float:
            shared = self.polarities @ values / (self.polarities @ self.polarities)
            return float(np.sum((values - np.outer(self.polarities, shared)) ** 2))

        linear = terms[:, ORDERS == 1] / FOR_GRADIENT[1]
        shown = spread(linear) / linear.shape[1] + (USUAL_STRENGTH * LEAST_CONTRAST) ** 2
        return float(np.sqrt(shown / (spread(self.gradients) + LEAST_CONTRAST**2)))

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
        self.own = np.maximum(OWN_GAIN * np.array(found), LEAST_OWN)
        return np.asarray(terms - np.outer(self.polarities, FREE**2 * self.polarities @ weighted))
