"""Which of the linked EPI scans make a reference for a run."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

from psfprep.errors import BadData, PsfprepError
from psfprep.files.group import Group
from psfprep.files.headers import Headers, shimmed_alike
from psfprep.files.source import Source, join_name
from psfprep.model.readout import PARALLEL, Readout
from psfprep.references.base import UNKNOWN_INTERVAL, Linked, remoteness

ALONG_RUN = 0.7  # cosine: nearer to the run's axis than to another
APART = 0.5  # cosine: directions that differ less than this say too little about the field
MOST_OFFERS = 4
MOST_SCANS = 6  # in one fit, whose time grows with their square
SAME_SITTING = 600  # seconds: over longer, the head settles and the field drifts
SAME_CONTRAST = 0.25  # by which echo times may differ


class Choice(NamedTuple):
    """The fields of an `Offer`."""

    groups: tuple[Group, ...]
    error: PsfprepError | None = None
    incomplete: bool = False
    weak: bool = False


def no_pair(source: Source, other: str, cosine: float) -> BadData:
    how = "the same" if cosine > APART else "perpendicular, which can be solved only with both readout times"
    cause = f"it and {other} are not distorted in opposite directions: their phase encoding is {how}"
    remedy = "Link a scan of the opposite polarity along the same axis, or mend PhaseEncodingDirection and the timing."
    return BadData(cause, remedy, source.path)


class _Scans:
    """The readouts of the scans on offer to one run."""

    def __init__(self, run: Group, groups: Sequence[Group], headers: Headers) -> None:
        self.run = run
        self.headers = headers
        series = {group.name: headers.with_readout(group.member(), []) for group in (*groups, run)}
        self.readouts: dict[str, Readout] = {name: each.readout for name, each in series.items()}
        self.directions = {name: headers.direction(each) for name, each in series.items()}

    def cosine(self, first: Group, second: Group) -> float:
        return float(self.directions[first.name] @ self.directions[second.name])

    def opposite(self, first: Group, second: Group) -> bool:
        return self.cosine(first, second) < -PARALLEL

    def crossing(self, first: Group, second: Group) -> bool:
        return self.cosine(first, second) < APART and all(self.readouts[each.name].timed for each in (first, second))

    def rank(self, pair: tuple[Group, Group]) -> tuple[float, ...]:
        first, second = (group.lead for group in pair)
        return (
            abs(self.cosine(pair[0], self.run)) < ALONG_RUN,
            first.suffix != second.suffix,
            join_name(first.entities, "dir") != join_name(second.entities, "dir"),
            first.suffix not in ("epi", "sbref"),
            self.run not in pair,
            *remoteness(self.run, pair),
        )

    def _belongs_with(self, group: Group, member: Group) -> bool:
        """Whether `group` shows the same field in the same contrast."""
        own, other = self.readouts[group.name], self.readouts[member.name]
        elsewhere, interval = remoteness(member, [group])
        with suppress(BadData):
            self.headers.check_overlap(member.lead, group.lead)
            return (
                (group.lead.suffix, own.spin_echo, own.centre_out) == (member.lead.suffix, other.spin_echo, False)
                and abs(own.echo_time - other.echo_time) <= SAME_CONTRAST * max(own.echo_time, other.echo_time)
                and shimmed_alike(group.lead, member.lead)
                and not elsewhere
                and not SAME_SITTING < interval < UNKNOWN_INTERVAL
                and self.headers.has_signal(group.lead)
            )
        return False

    def _repeats(self, group: Group, member: Group) -> bool:
        is_timed_alike = self.readouts[group.name].is_timed_like(self.readouts[member.name])
        return self.cosine(group, member) > PARALLEL and is_timed_alike

    def joined(self, pair: tuple[Group, Group], pool: Sequence[Group]) -> tuple[Group, ...]:
        """The pair with the other scans that belong with it. A run joins only if it is distorted in a new way."""
        members = list(pair)
        fitting = [group for group in pool if group not in pair and any(self._belongs_with(group, m) for m in pair)]
        if all(self.readouts[group.name].timed for group in pair):
            fitting = [group for group in fitting if self.readouts[group.name].timed]
            for group in fitting:
                if not any(self._repeats(group, member) for member in members):
                    members.append(group)
            members += [group for group in fitting if group not in members and not group.is_run]
        return tuple(sorted(members[:MOST_SCANS], key=lambda group: group.lead.acquisition))


def choices(linked: Linked, suits: Callable[[Group], bool], headers: Headers) -> list[Choice]:
    """Best first: linked scans of opposite polarity, or one of them with the run itself; else perpendicular ones."""
    run = linked.run
    groups = [group for group in linked.groups if suits(group)]
    if all(group is run for group in groups):
        return []
    try:
        # A run with no signal of its own, such as a perfusion image, may share the identifier of a pair.
        groups = [group for group in groups if not group.is_run or headers.has_signal(group.lead)] or groups
        own = [group for group in (*linked.stand_ins, run) if headers.has_signal(group.lead)] or [run]
        scans = _Scans(run, (*groups, *own, *linked.m0_scans), headers)
    except PsfprepError as error:
        return [Choice(tuple(groups), error)]

    preferred = [each for each in (*linked.m0_scans, *groups) if not (linked.m0_scans and each.lead.suffix == "asl")]
    by_preference = (preferred, groups, *([each, *groups] for each in own))
    pools = [list({each.name: each for each in pool}.values()) for pool in by_preference]
    for suited in (scans.opposite, scans.crossing):
        for pool in pools:
            found: list[tuple[Group, ...]] = []
            for pair in sorted((pair for pair in combinations(pool, 2) if suited(*pair)), key=scans.rank):
                if len(found) < MOST_OFFERS and not any(pair[0] in each and pair[1] in each for each in found):
                    found.append(scans.joined(pair, pool))
            if found:
                return [Choice(each, weak=suited == scans.crossing) for each in found]
    other = next((group for group in groups if group is not run), run)
    return [Choice(tuple(groups), no_pair(other.lead, run.name, scans.cosine(other, run)), incomplete=True)]
