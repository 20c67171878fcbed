"""The field from EPI scans of two or more phase-encoding directions, solved with the head motion between them.

All are corrected with the current field and Gauss-Newton reduces their differences, coarse to fine.
A constant in the field, a change of centre frequency and a translation along phase encoding all move the images
against each other in the same way. They cannot be told apart, so the field's constant takes all three.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from psfprep.errors import BadData
from psfprep.estimate.pepolar import loss
from psfprep.estimate.pepolar.averaging import column_share
from psfprep.estimate.pepolar.descent import Solution, descend, levels_of
from psfprep.estimate.pepolar.level import OBLIQUE, Member
from psfprep.estimate.pepolar.measure import Measure
from psfprep.estimate.pepolar.members import members_of
from psfprep.estimate.pepolar.result import pair_distortion
from psfprep.estimate.prior.head import HeadTerms
from psfprep.model.distortion import WRONG_AXIS, Distortion
from psfprep.model.readout import PARALLEL
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.filters import gaussian
from psfprep.numerics.grids import regrid, resize
from psfprep.runtime.threads import thread_map

# How many times the Jacobian improves a trial: 2 to 13 for real and simulated spin echoes, 1 for gradient echoes.
SPIN_ECHO_GAIN, SOME_GAIN = 1.8, 1.4
SAME_CONTRAST = 0.75  # the shortest echo time over the longest
SHADING_GAIN = 0.95  # of the misfit without
LEAST_SHADED_SLICES = 4  # fewer show too little to tell shading from stretch
SUSPECT_AXIS = 1.2  # of `column_share`: real pairs gave under 0.5, and over 9 with the wrong axis
Prior = Callable[[Array, Array], HeadTerms | None]  # for an image and its affine, if they show a human head


def _trial(members: Sequence[Member]) -> float:
    """The misfit of a coarse fit, by the measure that suits any contrast."""
    return descend(members, levels_of(members)[0], Measure.STRUCTURE, 1).misfit


def _coarse_fit(members: Sequence[Member], threads: int) -> Solution:
    """A smooth gain can mimic stretch, so it is allowed only if it explains the scans clearly better."""
    levels = levels_of(members)[0]
    if any(each.jacobian_share < 1 for each in members):
        return descend(members, levels, Measure.STRUCTURE, threads)
    if min(members[0].scan.data.shape) < LEAST_SHADED_SLICES:
        return descend(members, levels, Measure.SIGNAL, threads)
    even, shaded = thread_map(lambda m: descend(members, levels, m, 1), (Measure.SIGNAL, Measure.SHADED), threads)
    return shaded if shaded.misfit < SHADING_GAIN * even.misfit else even


def _with_jacobian_shares(members: Sequence[Member], threads: int) -> Sequence[Member]:
    """Sidecars often do not say that a scan is a spin echo, so coarse fits with and without the Jacobian decide."""
    unstated = [not each.scan.readout.spin_echo for each in members]
    if not any(unstated):
        return members

    def given(share: float) -> list[Member]:
        return [each if each.scan.readout.spin_echo else replace(each, jacobian_share=share) for each in members]

    times = [each.scan.readout.echo_time for each in members]
    same_contrast = not all(times) or min(times) > SAME_CONTRAST * max(times)
    of_unstated = [time for time, is_unstated in zip(times, unstated, strict=True) if is_unstated]
    if all(times) and not all(unstated) and max(of_unstated) < SAME_CONTRAST * max(times):  # a BOLD run and a spin echo
        return given(0)
    without, whole = thread_map(_trial, (given(0), given(1)), threads)
    gain = (without / (whole or 1)) ** (len(members) / sum(unstated))
    if same_contrast and gain > SPIN_ECHO_GAIN:
        return given(1)
    return given(0.5 if gain > SOME_GAIN else 0)


def _along(scan: Scan, direction: Array) -> Scan:
    """The scan, had it been phase-encoded in the same time along the axis nearest to `direction` (3,) in RAS."""
    along = np.linalg.solve(scan.affine[:3, :3], direction) * geometry.voxel_sizes(scan.affine)
    axis = int(np.argmax(np.abs(along)))
    lines = scan.data.shape[axis]
    spacing = scan.readout.echo_spacing * scan.readout.lines / lines
    readout = replace(scan.readout, axis=axis, polarity=int(np.sign(along[axis])), lines=lines, echo_spacing=spacing)
    return replace(scan, readout=readout)


def _opposed_along(members: Sequence[Member], direction: Array) -> list[Member]:
    """Two scans, had they been encoded in opposite directions along this one."""
    turned = members_of([_along(each.scan, way) for each, way in zip(members, (direction, -direction), strict=True)])[0]
    return [replace(new, jacobian_share=old.jacobian_share) for new, old in zip(turned, members, strict=True)]


def _rival_axes(first: Member, second: Member) -> list[Array]:
    """The directions (3,) along which two scans could be an opposite pair in spite of their sidecars."""
    one, other = first.scan, second.scan
    cosine = one.cosine_to(other)
    if abs(cosine) < OBLIQUE:
        return [first.velocity, -second.velocity]
    difference = one.data - regrid(other.data, other.affine, one.data.shape, one.affine, "linear")
    if cosine > -PARALLEL or column_share(gaussian(difference, 1), one.readout.axis) < SUSPECT_AXIS:
        return []
    return [one.affine[:3, int(np.argmax(one.data.shape[:2]))]]


def _other_axis_misfit(members: Sequence[Member], threads: int) -> float | None:
    """Of two scans as an opposite pair along another axis, over that as they are stated. None if there is no rival."""
    rivals = [_opposed_along(members, direction) for direction in _rival_axes(*members)]
    if not rivals:
        return None
    stated, *others = thread_map(_trial, [members, *rivals], threads)
    return round(min(others) / stated, 3) if stated else None


def _with_losses(member: Member) -> Member:
    return replace(member, loses_signal=member.jacobian_share == 0 and loss.is_modelled(member.scan.readout))


def _fine_fit(members: Sequence[Member], coarse: Solution, prior: Prior | None, threads: int) -> Solution:
    """Spin echoes show the field everywhere, and gain too little from the head's prior to be worth its time."""
    trial_levels, levels = levels_of(members)
    if prior and coarse.measure is Measure.STRUCTURE:
        first = members[0].scan
        so_far = pair_distortion(members, resize(coarse.field, first.data.shape), coarse.poses, coarse.measure, 1)
        if terms := prior(so_far.image, first.affine):
            coarse, levels = replace(coarse, terms=terms), [trial_levels[-1], *levels]
    return descend(members, levels, coarse, threads)


def from_scans(scans: Sequence[Scan], threads: int = 1, prior: Prior | None = None) -> Distortion:
    """The field on the grid of the first scan, with the poses that carry its head onto each one's."""
    members, brightness = members_of(scans)
    members = _with_jacobian_shares(members, threads)
    cosines = [scans[0].cosine_to(each) for each in scans]
    other = int(np.argmin(cosines))
    on_one_axis = min(np.abs(cosines)) > PARALLEL
    other_axis = _other_axis_misfit([members[0], members[other]], threads) if on_one_axis or len(scans) == 2 else None
    if not on_one_axis and (other_axis or 1) < WRONG_AXIS:
        cause = "the scans' sidecars give perpendicular phase encoding, but the images are distorted along one axis"
        raise BadData(cause, "Check PhaseEncodingDirection of both against the protocol.")
    members = [_with_losses(each) for each in members]
    solution = _fine_fit(members, _coarse_fit(members, threads), prior, threads)
    distortion = pair_distortion(members, solution.field, solution.poses, solution.measure, brightness)
    prior_used = solution.terms.name if solution.terms else None
    return distortion.noting(pair_other_axis_misfit=other_axis, prior=prior_used).stored_like(scans[0].affine)
