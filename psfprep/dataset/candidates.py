"""The references that could correct a run, in order of preference."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from psfprep.dataset.links import Link, Links
from psfprep.dataset.schemes import with_b0
from psfprep.errors import PsfprepError
from psfprep.files.group import Group
from psfprep.files.headers import Headers
from psfprep.files.source import Source
from psfprep.options.catalogue import REFERENCE_KINDS
from psfprep.references import all_references
from psfprep.references.anatomy import FromAnatomy
from psfprep.references.base import Linked, Offer, Reference
from psfprep.references.none import NoField


class Candidate(NamedTuple):
    offer: Offer
    link: Link

    @property
    def kind(self) -> str:
        return self.offer.reference_type.kind_of_type()

    def reference(self, headers: Headers) -> Reference:
        """Checked. Raises if it cannot serve."""
        if self.offer.error:
            raise self.offer.error
        reference_type = self.offer.reference_type
        groups = self.offer.groups
        return reference_type.from_groups(reference_type.name_for(groups), groups).checked(headers)


def _precedence(candidate: Candidate) -> tuple[bool, bool, int, bool]:
    offer = candidate.offer
    return offer.incomplete, offer.weak, REFERENCE_KINDS.index(candidate.kind), offer.reference_type.last_resort


def candidates(run: Group, links: Links, headers: Headers) -> list[Candidate]:
    found: dict[tuple[str, str], Candidate] = {}
    lead = links.lead_of(run)
    m0_scans = links.m0_scans(run)
    stand_ins = (*filter(None, [links.sibling(lead, ("sbref",))]), *links.asl_series(lead))
    stand_ins += with_b0(run, links.groups, headers)
    unasked = (Link("its M0 scans", m0_scans), Link("its own echoes", (run,)))
    for link in (*links.of(run), *unasked):
        linked = Linked(lead, link.groups, stand_ins, m0_scans)
        offers = [offer for reference_type in all_references() for offer in reference_type.offers(linked, headers)]
        for offer in sorted(offers, key=lambda offer: offer.rank):
            if offer.error and link in unasked:
                continue
            found.setdefault((offer.reference_type.label, offer.label), Candidate(offer, link))
    return sorted(found.values(), key=_precedence)


def no_reference(run: Group) -> Candidate:
    return Candidate(Offer(NoField, (run,)), Link("--reference none", (run,)))


def _is_distorted_alike(scan: Group, run: Group, headers: Headers) -> bool:
    with suppress(PsfprepError):
        own, other = (headers.with_readout(each.member(), []).readout for each in (run, scan))
        headers.check_overlap(run.lead, scan.lead)
        return own.shifts_like(other) and own.timed == other.timed and headers.has_signal(scan.lead)
    return False


def anatomy_candidate(run: Group, anatomy: Sequence[Source], links: Links, headers: Headers) -> Candidate:
    """Fitted to the run's sbref or M0 scan, which show more than the run does; else to the run, or to its series."""
    scans = filter(None, (links.sibling(run, ("sbref",)), *links.m0_scans(run), run, links.series_of(run)))
    scan = next((each for each in scans if _is_distorted_alike(each, run, headers)), run)
    groups = scan, *(Group(source.acquisition, (source,)) for source in anatomy)
    return Candidate(Offer(FromAnatomy, groups), Link("its subject", groups))
