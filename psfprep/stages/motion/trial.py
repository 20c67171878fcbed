"""Whether a step that was chosen automatically helps, on data that it was not fitted to.

Poses are fitted to the blurred brightness of the first echo at a subset of its voxels, and a volume's field to that or
to the phase. The trial takes the directions of the edges in the sharp magnitudes, and the second echo if there is one.
"""

from dataclasses import replace

import numpy as np

from psfprep.derivatives.aligned import AlignedRun
from psfprep.methods.shift import Resampling
from psfprep.model.dynamics import Tracked
from psfprep.motion.apart import Apart, how_far_apart
from psfprep.motion.sample import Sample, sampled_echo
from psfprep.numerics.arrays import Array
from psfprep.numerics.geometry import points_in, typical_voxel
from psfprep.numerics.masks import object_mask
from psfprep.runtime.threads import thread_map

NEGLIGIBLE = 0.02  # voxels: such a move changes the brain's signal by about 0.3%, which is less than its noise
SURE = 2  # standard deviations
POINTS = 200  # of the object, which are enough to tell how far a smooth warp moves it


def _recipe(aligned: AlignedRun, found: Tracked) -> Resampling:
    readout, distortion = sampled_echo(aligned.echoes).readout, aligned.distortion
    shift, track = readout.shift(distortion.field), replace(found.track, realign=True)
    return Resampling(
        readout=readout, affine=distortion.affine, shift=shift, track=track, interpolation="cubic", jacobian=True
    )


def _largest_moves(aligned: AlignedRun, sample: Sample) -> Array:
    """Return (2,) the mm RMS over the object by which any volume's pose, and any volume's field, moves it."""
    scan = aligned.first.example
    points = points_in(object_mask(scan.data), scan.affine, POINTS)
    moves = np.array([sample.applied(index, points) for index in range(len(sample.track.poses))])
    return np.sqrt(np.sum((moves - np.median(moves, 0)) ** 2, 2).mean(2).max(0))


def _apart(aligned: AlignedRun, sample: Sample, threads: int) -> Apart | None:
    """Correct the volumes of the `sample`, and return how far they then lie from each other."""
    run, operator = sampled_echo(aligned.opened_echoes()), sample.recipe.operator()

    def add(item: tuple[int, Array]) -> None:
        index, magnitude = item
        sample.add(index, operator.apply(magnitude[..., None], [index])[..., 0])

    list(thread_map(add, run.reader.magnitudes(list(sample.weights)), threads))
    return how_far_apart(sample, run.slice_axis, run.volumes.unweighted, threads)


def objection_to(found: Tracked, aligned: AlignedRun, threads: int) -> str | None:
    """Return why it is not worth undoing the fields that were `found`, or without any the poses; None if it is."""
    sample, dynamics = Sample(_recipe(aligned, found)), found.dynamics
    if np.sum(found.track.measured) < 2:
        return "fewer than two of its volumes could be registered"
    of_poses, of_fields = _largest_moves(aligned, sample)
    least = NEGLIGIBLE * typical_voxel(aligned.distortion.affine)
    if (of_fields if dynamics else of_poses) < least:
        return f"there is nothing to undo, since no volume would move by over {least:.2g} mm"
    # A field and a pose can undo each other, so that each seems to help. This figure compares with poses alone.
    if dynamics and dynamics.residual_after >= dynamics.residual_before:
        return f"it did not lower the {dynamics.measure}"
    if not (apart := _apart(aligned, sample, threads)):
        return "too little of the head can be compared to show that it helps"
    benefit = apart.of_field if dynamics else apart.of_poses
    return None if benefit.gain > SURE * benefit.uncertainty else "it did not bring the volumes closer to each other"
