"""What a run can be checked against, beside the anatomy: its other references, and scans of the other polarity."""

from collections.abc import Sequence
from contextlib import suppress

from psfprep.dataset.candidates import Candidate
from psfprep.dataset.exempt import exemption
from psfprep.errors import PsfprepError
from psfprep.files.group import Group
from psfprep.files.headers import Headers, shimmed_alike
from psfprep.files.series import EpiSeries, Series
from psfprep.model.readout import PARALLEL
from psfprep.references.base import Reference, remoteness
from psfprep.references.pair import Pair

MOST_SECOND_REFERENCES = 2


def second_references(run: Group, others: Sequence[Candidate], headers: Headers) -> tuple[Reference, ...]:
    """Of the run's session. A second pair checks a run through its opposite scan, and needs no estimate."""
    found = []
    for candidate in others:
        groups = candidate.offer.groups
        if candidate.offer.reference_type is not Pair and run not in groups and not remoteness(run, groups)[0]:
            with suppress(PsfprepError):
                found.append(candidate.reference(headers))
    return tuple(found[:MOST_SECOND_REFERENCES])


def opposite_scan(
    run: Group,
    own: EpiSeries,
    reference: Reference,
    offered: Sequence[Candidate],
    groups: Sequence[Group],
    headers: Headers,
) -> EpiSeries | None:
    """One that is no part of the reference: of a pair that is linked to the run, else of its session and its shim."""
    linked = [group for each in offered if each.offer.reference_type is Pair for group in each.offer.groups]
    unlinked = [each for each in groups if each.session == run.session and shimmed_alike(each.lead, run.lead)]
    unlinked.sort(key=lambda group: (group.lead.suffix != run.lead.suffix, remoteness(run, [group])))
    for group in (*linked, *unlinked) if own.readout.timed and not own.readout.centre_out else ():
        if group is run or not Pair.suits(group) or exemption(group.lead):
            continue
        with suppress(PsfprepError):
            other = headers.with_readout(group.member(), [])
            usable = other.readout.timed and not other.readout.centre_out and headers.has_signal(group.lead)
            is_opposite = headers.direction(own) @ headers.direction(other) < -PARALLEL
            if usable and is_opposite and other.source.path not in reference.origin.scans:
                headers.check_overlap(own.source, other.source)
                return other
    return None


def partner(own: EpiSeries, reference: Reference, headers: Headers) -> Series | None:
    """Of a run that is one of a pair: the member that is most nearly opposite to it."""
    if not isinstance(reference, Pair) or own.source.path not in reference.origin.scans:
        return None
    direction = headers.direction(own)
    return min(reference.members, key=lambda each: float(direction @ headers.direction(headers.with_readout(each, []))))
