"""A diffusion scheme that is split over files: which of a session's runs help each other."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from psfprep.dataset.exempt import exemption
from psfprep.errors import PsfprepError
from psfprep.files.group import Group
from psfprep.files.headers import Headers, shimmed_alike
from psfprep.files.keys.gradients import LOW_B, read_gradients
from psfprep.files.series import EpiSeries
from psfprep.model.diffusion import count_directions
from psfprep.model.readout import PARALLEL
from psfprep.numerics.geometry import same_grid
from psfprep.references.base import remoteness

AMPLE_DIRECTIONS = 30  # with so many, a run's own volumes predict each other as well as any would
MOST_VOLUMES = 600  # that are fitted together: the equations grow with their square
SAME_ECHO_TIME = 0.1  # relative. Other timing leaves other eddy currents


def directions_in(runs: Sequence[EpiSeries], headers: Headers) -> int:
    vectors = [np.zeros((0, 3))]
    for run in runs:
        if image := headers.image(run.source):
            values, own = read_gradients(run.source, image.count)
            vectors.append(own[(values >= LOW_B) & own.any(1)])
    return count_directions(np.vstack(vectors))


def same_scheme(run: Group, groups: Sequence[Group], headers: Headers) -> Iterator[tuple[Group, EpiSeries]]:
    """The session's other DWIs on the run's grid, with its shim, echo time and phase-encoding axis; nearest first."""
    alike = [each for each in groups if each.is_run and each.lead.suffix == "dwi" and each.session == run.session]
    if run not in alike:
        return
    # Without clock times, the order of the names tells: the run before is nearer than the one after.
    place = alike.index(run) - 0.25
    for group in sorted(alike, key=lambda each: (remoteness(run, [each]), abs(alike.index(each) - place))):
        if group is run or exemption(group.lead) or not shimmed_alike(run.lead, group.lead):
            continue
        with suppress(PsfprepError):
            own, other = (headers.with_readout(each.member(), []) for each in (run, group))
            a, b = headers.image(own.source), headers.image(other.source)
            times = own.readout.echo_time, other.readout.echo_time
            if (
                a
                and b
                and same_grid(a.shape, a.affine, b.shape, b.affine)
                and abs(headers.direction(own) @ headers.direction(other)) > PARALLEL
                and abs(times[0] - times[1]) <= SAME_ECHO_TIME * max(times)
                and own.readout.timed == other.readout.timed
                and group.lead.companions.bvec
            ):
                yield group, other


def with_b0(run: Group, groups: Sequence[Group], headers: Headers) -> tuple[Group, ...]:
    """For a DWI with no b = 0: those of its scheme that have one."""
    with suppress(PsfprepError):
        if not headers.has_signal(run.lead):
            return tuple(group for group, _ in same_scheme(run, groups, headers) if headers.has_signal(group.lead))
    return ()


def helpers(run: Group, groups: Sequence[Group], headers: Headers) -> tuple[EpiSeries, ...]:
    """The runs whose volumes join a DWI's prediction. If it has no b = 0, the first has one."""
    leading = with_b0(run, groups, headers)[:1]
    chosen: list[EpiSeries] = []
    with suppress(PsfprepError):
        own = headers.with_readout(run.member(), [])
        for group, series in sorted(same_scheme(run, groups, headers), key=lambda pair: pair[0] not in leading):
            volumes = sum(image.count for each in (own, *chosen, series) if (image := headers.image(each.source)))
            known = directions_in([own, *chosen], headers)
            adds = known < AMPLE_DIRECTIONS and directions_in([own, *chosen, series], headers) > known
            if group in leading or (adds and volumes <= MOST_VOLUMES):
                chosen.append(series)
    return tuple(chosen)
