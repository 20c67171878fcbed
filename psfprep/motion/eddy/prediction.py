"""Whole volumes as the other volumes predict them, on the grid of the head at rest."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from psfprep.model.changes import FieldChanges, onto_lattice
from psfprep.model.diffusion import Quadratics
from psfprep.model.operator import Store
from psfprep.model.scan import Scan
from psfprep.model.space import Space
from psfprep.model.track import Track
from psfprep.motion.eddy.gaussian_process import GaussianProcess, completed, levelled, predicted
from psfprep.motion.eddy.tilting import tilts_of
from psfprep.motion.eddy.volumes import Estimates
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array, Shape
from psfprep.numerics.grids import regrid, resized_affine
from psfprep.operators.moving import Realigning
from psfprep.runtime.progress import counted
from psfprep.runtime.threads import thread_map

CHUNK = 2**14  # voxels of all volumes at a time
SAMPLES = 6000  # voxels, from which the covariance is learnt
TOUCHED = 0.1  # the share of a voxel's value that may be lost
ONE_INTERVAL = (4, 4, 4)  # knots, which hold any quadratic


def field_changes(
    poses: Array, terms: Array, quadratics: Quadratics, shape: Shape, affine: Array, tilting: Array | None = None
) -> FieldChanges:
    """For poses (T, 4, 4) and eddy terms (T, 10). A quadratic in the scanner is another one in the head.

    `tilting` are the coefficients of a `Tilting`, along this grid's axes.
    """
    knots = ONE_INTERVAL if tilting is None else tilting.shape[1:]

    def points(counts: Shape) -> Array:
        return geometry.grid_points(counts, resized_affine(affine, shape, counts)).reshape(3, -1)

    few, ample = points(ONE_INTERVAL), tuple(2 * count for count in knots)
    moved = [own @ quadratics.at(geometry.transform(pose, few)) for pose, own in zip(poses, terms, strict=True)]
    weights = np.linalg.lstsq(quadratics.at(few).T.astype(float), np.transpose(moved))[0].T.astype(np.float32)
    modes = np.array([onto_lattice(each.reshape(ample), knots) for each in quadratics.at(points(ample))])
    if tilting is None:
        return FieldChanges(modes, weights)
    return FieldChanges(np.concatenate([modes, tilting]), np.hstack([weights, tilts_of(poses)]))


@dataclass(frozen=True)
class Grid:
    """A standard one, with the static `field` (Hz) and the object's `mask`."""

    field: Array
    affine: Array
    mask: Array


def _in_place(estimates: Estimates, number: int, scan: Scan, grid: Grid) -> Array:
    """The corrected volume, flat; NaN where it rests on a lost slice or lies in a gap."""
    shape, own = scan.data.shape, np.s_[number : number + 1]
    changes = field_changes(estimates.poses[own], estimates.terms[own], estimates.quadratics, shape, scan.affine)
    track = Track(estimates.poses[own], np.ones(1, bool), True, changes, estimates.slice_moves(number))
    shift = scan.readout.shift(regrid(estimates.field_of(number, grid.field), grid.affine, shape, scan.affine))
    is_same = geometry.same_grid(shape, scan.affine, grid.field.shape, grid.affine)
    space = None if is_same else Space(grid.field.shape, grid.affine, np.eye(4))
    operator = Realigning(shift, scan.readout, scan.affine, track, "cubic", True, space=space)
    values = operator.apply(estimates.bridged(number, scan).data[..., None])[..., 0]
    lost = operator.gaps(0) if operator.in_view is None else operator.gaps(0) + ~operator.in_view.T
    volume = estimates.volumes[number]
    if (dropped := estimates.dropped[number, : volume.slices]).any():
        marked = np.zeros(shape, np.float32)
        np.moveaxis(marked, volume.slice_axis, 0)[dropped] = 1
        marking = Realigning(shift, scan.readout, scan.affine, track, "linear", False, space=space)
        lost = lost + marking.apply(marked[..., None])[..., 0]
    return np.where(lost > TOUCHED, np.nan, values / estimates.brightness[number]).ravel("F")


class Prediction:
    """Of the volumes at `wanted`. `scans` are all the `estimates`' volumes in turn, standard and of any size.

    The series is turned from volumes into blocks of voxels in the `store`, and so is never held whole.
    """

    def __init__(
        self,
        estimates: Estimates,
        contrast: GaussianProcess,
        scans: Iterable[Scan],
        grid: Grid,
        wanted: Sequence[int],
        store: Store,
    ) -> None:
        self.shape, self.store = grid.field.shape, store
        self.starts = range(0, grid.field.size, CHUNK)
        count = len(estimates.volumes)
        inside = np.flatnonzero(grid.mask.ravel("F"))
        sampled = inside[:: inside.size // SAMPLES + 1]

        def put(numbered: tuple[int, Scan]) -> Array:
            values = _in_place(estimates, *numbered, grid)
            for start in self.starts:
                store["measured", numbered[0], start] = values[start : start + CHUNK].copy()
            return values[sampled]

        placed = thread_map(put, enumerate(scans), estimates.threads, ahead=1)
        samples = np.array(list(counted(placed, count, "placing volume")))
        known = ~np.isnan(samples)
        typical, gains = levelled(np.nan_to_num(samples), known)
        precision = contrast.precision(np.where(known, samples / gains, typical))
        scales = gains * estimates.brightness[:, None]

        def predict(start: int) -> None:
            block = np.array([store["measured", number, start] for number in range(count)]) / gains
            missing = np.isnan(block)
            block = completed(np.nan_to_num(block), missing & ~missing.all(0), precision)
            for number, row in zip(wanted, predicted(block, precision, wanted), strict=True):
                store["predicted", number, start] = np.maximum(row * scales[number], 0)

        for _ in counted(thread_map(predict, self.starts, estimates.threads, 1), len(self.starts), "predicting block"):
            pass

    def of(self, number: int) -> Array:
        parts = [self.store["predicted", number, start] for start in self.starts]
        return np.concatenate(parts, dtype=np.float32).reshape(self.shape, order="F")
