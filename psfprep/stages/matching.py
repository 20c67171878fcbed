"""Bringing the second of two runs to the first one's pose, brightness and order of volumes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from psfprep.correct.complex import MagnitudeApart
from psfprep.correct.moving import Steadying
from psfprep.model.operator import Operator
from psfprep.model.recipe import Recipe
from psfprep.model.scan import Scan
from psfprep.model.track import Track
from psfprep.numerics.arrays import Array
from psfprep.register.differences import LEAST_MOVE, relative_gain, relative_move


@dataclass(frozen=True)
class Matching:
    order: tuple[int, ...]  # the second run's volume for each of the first's
    gain: float
    move: Array | None  # (4, 4), from the first run's indices to the second's
    tracks: tuple[Track, ...] = ()  # of both, from the first run's reference pose and in its order

    def moved(self, volume: Array) -> Array:
        """A volume of the second run. A track holds the move already."""
        if self.move is None or self.tracks:
            return volume
        return np.asarray(ndimage.affine_transform(volume, self.move, mode="nearest"))

    def tracking(self, recipes: Sequence[Recipe]) -> Sequence[Recipe]:
        return [replace(recipe, track=track) for recipe, track in zip(recipes, self.tracks, strict=False)] or recipes

    def steadying(self, recipes: Sequence[Recipe], interpolation: str) -> list[Operator]:
        """For each run with a track, what leaves only its static distortion."""
        return [
            MagnitudeApart(Steadying(recipe.shift, recipe.readout, recipe.affine, track, interpolation, True))
            for recipe, track in zip(recipes, self.tracks, strict=False)
        ]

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
    gain = relative_gain(scans, fields)
    move = relative_move(scans[0], scans[1], fields[0], 0 if any(tracks) else LEAST_MOVE) if align else None
    if not any(tracks):
        return Matching(order, gain, move)
    still = Track(np.tile(np.eye(4), (len(order), 1, 1)), np.ones(len(order), bool))
    first, second = (replace(track or still, realign=True) for track in tracks)
    if move is not None:
        affine = scans[0].affine
        changes = second.changes and second.changes.seen_from(move, fields[0].shape)
        second = replace(second, poses=second.poses @ affine @ move @ np.linalg.inv(affine), changes=changes)
    return Matching(order, gain, move, (first, second.in_order(order)))
