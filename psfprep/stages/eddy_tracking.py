"""--dynamic eddy: from a diffusion run's files to each volume's pose and eddy field."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from psfprep.errors import BadData
from psfprep.files.keys.gradients import read_gradients
from psfprep.files.volumes import LOW_B, Opened
from psfprep.model.content import Role, is_blank, is_noise
from psfprep.model.diffusion import LEAST_DIRECTIONS, vector_axes
from psfprep.model.dynamics import Dynamics, Tracked, percent
from psfprep.model.scan import Scan
from psfprep.numerics.arrays import Array
from psfprep.numerics.grids import resize, resized_affine
from psfprep.track.eddy.fit import track_eddy
from psfprep.track.eddy.volumes import Volume

LARGEST_SLICE = 80  # voxels along each side: all volumes are held, and sixteen numbers a volume need no more
STRAY = 0.25  # voxels
MOST_LISTED = 8  # volumes, in a warning


def _reduced(run: Opened, volume: Array) -> Scan:
    scan = run.example
    shape = tuple(n if axis == run.slice_axis else min(n, LARGEST_SLICE) for axis, n in enumerate(volume.shape))
    readout = replace(scan.readout, lines=shape[scan.readout.axis])
    return Scan(resize(volume, shape), resized_affine(scan.affine, volume.shape, shape), readout)


def _volumes(run: Opened, number: int) -> Iterator[Volume]:
    """Without those that are blank or noise, and trace images, which have a b-value and no direction."""
    image = run.reader.image
    values, vectors = read_gradients(run.series.source, image.count)
    vectors = vectors @ vector_axes(image.affine).T
    last_gradients = np.vstack([np.zeros(3), np.sqrt(values)[:, None] * vectors])
    slice_axis = int(run.example.to_standard[run.slice_axis, 0])
    for index, raw in enumerate(run.reader.raw_volumes()):
        is_weighted = run.volumes.roles[index] is Role.WEIGHTED and vectors[index].any()
        magnitude = run.reader.magnitude(raw) if is_weighted else run.head_in(index, raw)
        if magnitude is not None and not is_blank(magnitude):
            scan = _reduced(run, magnitude).standard()
            yield Volume(scan, slice_axis, number, index, values[index], vectors[index], last_gradients[index])


def _as_stored(run: Opened, slices: tuple[int, ...]) -> tuple[int, ...]:
    is_flipped = run.example.to_standard[run.slice_axis, 1] < 0
    last = run.reader.image.shape[run.slice_axis] - 1
    return tuple(sorted(last - number if is_flipped else number for number in slices))


def _dropout_warnings(run: Opened, dropped: dict[int, tuple[int, ...]]) -> tuple[str, ...]:
    if not dropped:
        return ()
    volumes = ", ".join(map(str, sorted(dropped)[:MOST_LISTED])) + ", ..." * (len(dropped) > MOST_LISTED)
    return (
        f"{run.series.source.path}: slices with signal dropout: {sum(map(len, dropped.values()))}, in volumes "
        f"{volumes} (from 0). They were left out of the fit, and are not replaced: see DropoutSlices in the quality "
        "file.",
    )


def with_eddy_currents(runs: Sequence[Opened], field: Array, threads: int) -> Tracked:
    """For the first of `runs`, whose static `field` (Hz) this is. A second has the other polarity."""
    run = runs[0]
    volumes = [volume for number, each in enumerate(runs) for volume in _volumes(each, number)]
    weighted = [volume for volume in volumes if volume.value >= LOW_B]
    unweighted = [volume for volume in volumes if volume.value < LOW_B]
    own = [volume.scan.data for volume in weighted if volume.run == 0]
    if len(own) < LEAST_DIRECTIONS or is_noise(np.asarray(sum(own))):
        cause = f"fewer than {LEAST_DIRECTIONS} of its weighted volumes show the head, too few for eddy currents"
        raise BadData(cause, "Check the scan, or leave out --dynamic.", run.series.source.path)
    reference = _reduced(run, run.example.data)
    found = track_eddy(reference, _reduced(run, field).data, run.reader.image.count, unweighted, weighted, threads)
    dynamics = Dynamics(
        kind="eddy",
        residual_before=percent(found.unexplained_before),
        residual_after=percent(found.unexplained_after),
        dropout_slices={str(index): _as_stored(run, slices) for index, slices in sorted(found.dropped.items())},
        other_polarity=runs[1].series.source.uri if runs[1:] else None,
    )
    warnings = _dropout_warnings(run, found.dropped)
    if found.stray > STRAY:
        warnings += (
            f"{run.series.source.path}: its volumes are warped in a way that its b-vectors do not explain. Check that "
            "the bvec file is this run's, in the volumes' order; or the head moved within volumes.",
        )
    return Tracked(found.track, dynamics, warnings)
