"""Whether two scans are distorted along another axis than their sidecars say."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from psfprep.estimate.pepolar.averaging import column_share
from psfprep.estimate.pepolar.brightness import Brightness
from psfprep.estimate.pepolar.descent import descend, levels_of
from psfprep.estimate.pepolar.members import OBLIQUE, Member, members_of
from psfprep.model.readout import PARALLEL
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.filters import gaussian
from psfprep.numerics.grids import regrid
from psfprep.runtime.threads import thread_map

SUSPECT_AXIS = 1.2  # of `column_share`: real pairs gave under 0.5, and over 9 with the wrong axis


def _along(scan: Scan, direction: Array) -> Scan:
    """The scan, had it been phase-encoded in the same time along the axis nearest to `direction` (3,) in RAS."""
    along = np.linalg.solve(scan.affine[:3, :3], direction) * geometry.voxel_sizes(scan.affine)
    axis = int(np.argmax(np.abs(along)))
    lines = scan.data.shape[axis]
    spacing = scan.readout.echo_spacing * scan.readout.lines / lines
    readout = replace(scan.readout, axis=axis, polarity=int(np.sign(along[axis])), lines=lines, echo_spacing=spacing)
    return replace(scan, readout=readout, known_slice_axis=None if axis == scan.slice_axis else scan.slice_axis)


def _opposed_along(members: Sequence[Member], direction: Array) -> Sequence[Member]:
    """Two scans, had they been encoded in opposite directions along this one."""
    return members_of([_along(each.scan, way) for each, way in zip(members, (direction, -direction), strict=True)])[0]


def _rival_axes(first: Member, second: Member) -> list[Array]:
    """The directions (3,) along which two scans could be an opposite pair in spite of their sidecars."""
    one, other = first.scan, second.scan
    cosine = one.cosine_to(other)
    if abs(cosine) < OBLIQUE:
        return [one.readout.world_direction(one.affine), -other.readout.world_direction(other.affine)]
    difference = one.data - regrid(other.data, other.affine, one.data.shape, one.affine, "linear")
    if cosine > -PARALLEL or column_share(gaussian(difference, 1), one) < SUSPECT_AXIS:
        return []
    return [one.affine[:3, one.frequency_axis]]


def other_axis_misfit(members: Sequence[Member], brightness: Brightness, threads: int) -> float | None:
    """The misfit of two scans as an opposite pair along another axis, over theirs as stated. None without a rival."""

    def trial(pair: Sequence[Member]) -> float:
        return descend(pair, levels_of(pair)[0], replace(brightness, is_exact=False), 1).misfit

    rivals = [_opposed_along(members, direction) for direction in _rival_axes(*members)]
    if not rivals:
        return None
    stated, *others = thread_map(trial, [members, *rivals], threads)
    return round(min(others) / stated, 3) if stated else None
