"""Images that psfprep neither corrects nor uses. None that bears on the correction is passed over in silence."""

from psfprep.dataset.groups import RUN_DATATYPES
from psfprep.dataset.links import Links
from psfprep.dataset.plan import Omission
from psfprep.errors import message
from psfprep.files.group import Group
from psfprep.files.source import B1_MAPS, Source

BY_OPERATOR = "Compute it again from the corrected run, or use psfprep-tools apply --operator --no-jacobian."


def ungrouped(sources: list[Source], groups: list[Group]) -> list[Source]:
    grouped = {source.relative for group in groups for source in group.sources}
    return [source for source in sources if source.relative not in grouped]


def lies_beside_runs(source: Source) -> bool:
    """Such as a scanner's ADC map, which is as distorted as its run."""
    return source.datatype in RUN_DATATYPES


def not_corrected(source: Source) -> Omission:
    message = f"{source.path}: psfprep does not correct _{source.suffix}. {BY_OPERATOR}"
    return Omission(source.acquisition, message)


def link_warnings(others: list[Source], links: Links, sources: list[Source]) -> list[str]:
    """Of links to images that are no runs, and links on images that are no references."""
    warnings = []
    for source in sources:
        linked = source.relative in links.other_targets or (source in others and source.strings("B0FieldSource"))
        if linked and not lies_beside_runs(source):
            warnings.append(f"{source.path}: it is linked to a reference, but is no EPI run and is not corrected.")
    for source in others:
        is_fmap = source.datatype == "fmap"
        offers_field = source.strings("B0FieldIdentifier") or (is_fmap and source.strings("IntendedFor"))
        if offers_field and not source.suffix.startswith(B1_MAPS):
            cause = "it has a link, but is no part of a reference that psfprep knows"
            remedy = "Check its suffix, and that the files that go with it have the same entities."
            warnings.append(message(cause, remedy, source.path))
    return warnings
