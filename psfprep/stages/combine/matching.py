"""Bringing the second of two runs to the first one's pose, brightness and order of volumes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from psfprep.model.operator import Operator
from psfprep.model.positive import Positive
from psfprep.model.predictions import Predictions
from psfprep.model.recipe import Recipe
from psfprep.model.scan import Scan
from psfprep.model.track import Track
from psfprep.numerics.arrays import Array
from psfprep.operators.complex import MagnitudeApart
from psfprep.operators.moving import ChangesUndone, Realigning
from psfprep.operators.replacing import Replacing
from psfprep.registration.differences import LEAST_MOVE, relative_gain, relative_pose


@dataclass(frozen=True)
class Matching:
    order: tuple[int, ...]  # the second run's volume for each of the first's
    gain: float
    move: Operator | None = None  # brings a volume of the second run to the first's pose, unless `tracks` do
    tracks: tuple[Track, ...] = ()  # of both, from the first run's reference pose and in its order
    has_moved: bool = False
    predictions: tuple[Predictions | None, ...] = (None, None)  # in the first run's order

    def replacing(self, first: Predictions | None, second: Predictions | None) -> "Matching":
        return replace(self, predictions=(first, second and second.in_order(self.order)))

    def moved(self, volume: Array) -> Array:
        return self.move.apply(volume[..., None])[..., 0] if self.move else volume

    def tracking(self, recipes: Sequence[Recipe]) -> Sequence[Recipe]:
        runs = zip(recipes, self.tracks, self.predictions, strict=False)
        return [replace(recipe, track=track, predictions=own) for recipe, track, own in runs] or recipes

    def undoing_changes(self, recipes: Sequence[Recipe], interpolation: str) -> list[Operator]:
        """For each run with a track, what leaves only its static distortion."""
        runs = zip(recipes, self.tracks, strict=False)
        operators = (
            ChangesUndone(run.shift, run.readout, run.affine, track, interpolation, True) for run, track in runs
        )
        both = zip(map(MagnitudeApart, operators), self.predictions, strict=False)
        return [Replacing(operator, own) if own else operator for operator, own in both]

    @property
    def mean_track(self) -> Track | None:
        """Halfway between the two, for the combination's b-vectors."""
        if not self.tracks:
            return None
        origin = np.zeros(3)
        mean = np.mean([track.parameters(origin) for track in self.tracks], 0)
        return replace(Track.from_parameters(mean, self.tracks[0].measured, origin), realign=True)


def match_runs(
    scans: list[Scan], fields: list[Array], tracks: Sequence[Track | None], order: tuple[int, ...], align: bool
) -> Matching:
    """Runs with tracks are realigned whatever --motion says: volumes in two poses cannot be averaged."""
    grid = scans[0]
    gain = relative_gain(scans, fields)
    pose = relative_pose(grid, scans[1], fields[0], 0 if any(tracks) else LEAST_MOVE) if align else None
    if any(tracks):
        first, second = (replace(track or Track.still(len(order)), realign=True) for track in tracks)
        if pose is not None:
            move = np.linalg.solve(grid.affine, pose @ grid.affine)
            changes = second.changes and second.changes.seen_from(move, grid.data.shape)
            second = replace(second, poses=second.poses @ pose, changes=changes)
        return Matching(order, gain, None, (first, second.in_order(order)), pose is not None)
    if pose is None:
        return Matching(order, gain)
    track = Track(pose[None], np.ones(1, bool), realign=True)
    realigning = Realigning(np.zeros_like(fields[0]), grid.readout, grid.affine, track, "cubic", False)
    return Matching(order, gain, Positive(MagnitudeApart(realigning)), has_moved=True)
