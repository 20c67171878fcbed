"""A pair's field with the figures that judge it, from its scans' arrays."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import call

import numpy as np

from psfprep.errors import BadData
from psfprep.estimate.pepolar.solve import from_scans
from psfprep.model.distortion import Distortion
from psfprep.model.echo import Echo
from psfprep.model.scan import Scan, most_opposite
from psfprep.numerics.arrays import Array
from psfprep.numerics.grids import regrid
from psfprep.quality.figures import coverage
from psfprep.quality.pairs import agreement, with_pair_figures
from psfprep.references.head_prior import head_prior
from psfprep.registration.correction import Correction
from psfprep.runtime.threads import Job, thread_map

# A field that varies less than both of these is none: the two images have one shape.
LEAST_SPREAD_HZ, LEAST_SPREAD_VOXELS = 5, 0.2
SPREAD_PERCENTILE = 98
LEAST_UNIFORM_SHIFT = 0.5  # voxels


def _check_opposed(distortion: Distortion, voxels_per_hz: float, other: str) -> tuple[str, ...]:
    """Refuse two images of one shape, unless they lie apart as a whole. Returns warnings."""
    inside = distortion.field[distortion.mask]
    if not inside.size:
        raise BadData(f"it and {other} show no object in common", "Give two scans of one head.")
    middle = float(np.median(inside))
    spread = float(np.percentile(np.abs(inside - middle), SPREAD_PERCENTILE))
    if spread >= LEAST_SPREAD_HZ or spread * voxels_per_hz >= LEAST_SPREAD_VOXELS:
        return ()
    error = BadData(
        f"it and {other} are not distorted in opposite directions: the two images have the same shape",
        "They were probably acquired with one polarity. Check the protocol and PhaseEncodingDirection, or use "
        "another reference.",
    )
    if abs(middle) * voxels_per_hz < LEAST_UNIFORM_SHIFT:
        raise error
    return (f"{error} Their displacement was taken for a uniform field.",)


def _member_coverage(scans: Sequence[Scan], poses: Sequence[Array]) -> list[float]:
    """For each scan, the least share of any other's object that it shows."""
    placed = list(zip(scans, poses, strict=True))
    return [
        round(min(coverage(scan.data, pose @ np.linalg.solve(own, scan.affine), other) for other, pose in placed), 4)
        for scan, own in placed
    ]


def _agreements(distortion: Distortion, examples: Sequence[Scan]) -> tuple[float, float]:
    """Between the first scan and the one most opposite: as they came, and as the default method would write them."""
    numbers = (0, most_opposite(examples))
    corrected = []
    for number in numbers:
        scan = examples[number]
        moved = distortion.member_poses[number] @ distortion.affine
        field = regrid(distortion.field, moved, scan.data.shape, scan.affine)
        corrected.append(replace(scan, data=Correction.by_resampling(scan, field).corrected))
    return agreement(*(examples[number] for number in numbers)), agreement(*corrected)


def estimate_pair(
    scans: Sequence[Scan],
    echoes: Sequence[Echo | None],
    examples: Sequence[Scan],
    names: Sequence[str],
    tesla: float | None,
    threads: int,
) -> Distortion:
    """The field that the `scans` give, whose kinds of echo are `echoes` as far as they are known.

    The `examples` are one volume of each as it came. Messages speak of the first scan as "it".
    """
    distortion = from_scans(scans, echoes, tesla, partial(head_prior, tesla), threads)
    times = [abs(scan.readout.voxels_per_hz) for scan in scans]
    warnings = _check_opposed(distortion, times[0] or max(times), names[-1])
    jobs: list[Job] = [
        partial(with_pair_figures, distortion, scans),
        partial(_agreements, distortion, examples),
        partial(_member_coverage, scans, distortion.member_poses),
    ]
    distortion, (before, after), shares = thread_map(call, jobs, threads)
    return replace(distortion, warnings=warnings).noting(
        pair_agreement_before=before,
        pair_agreement_after=after,
        member_coverage=dict(zip(names, shares, strict=True)),
    )
