"""The references that could correct a run, in order of preference."""

from typing import NamedTuple

from psfprep.catalogue import REFERENCE_KINDS
from psfprep.dataset.links import Link, Links
from psfprep.files.group import Group
from psfprep.files.headers import Headers
from psfprep.references import all_references
from psfprep.references.base import Linked, Offer, Reference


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
    unasked = (Link("its M0 scans", m0_scans), Link("its own echoes", (run,)))
    for link in (*links.of(run), *unasked):
        linked = Linked(lead, link.groups, stand_ins, m0_scans)
        offers = [offer for reference_type in all_references() for offer in reference_type.offers(linked, headers)]
        for offer in sorted(offers, key=lambda offer: offer.rank):
            if offer.error and link in unasked:
                continue
            found.setdefault((offer.reference_type.label, offer.label), Candidate(offer, link))
    return sorted(found.values(), key=_precedence)
