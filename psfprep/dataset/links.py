"""Which references a subject's sidecars link to which runs."""

import difflib
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from urllib.parse import unquote

from psfprep.dataset.groups import reference_type_of
from psfprep.files.group import Group
from psfprep.files.source import Source, join_name, stem_of

MOST_SUGGESTIONS = 50
LONGEST_NAME = 255
CLOSE_LINK, CLOSE_IDENTIFIER = 0.75, 0.5  # difflib's ratio, from which a misspelling is suggested


def link_target(link: str, subject: str) -> str:
    """What an IntendedFor entry names, as a path from the dataset's top without the ending. `subject` is `sub-01`."""
    path = re.sub(r"^bids:[^:/]*:", "", link.strip()).replace("\\", "/")
    parts = [part for part in unquote(path).split("/") if part not in ("", ".")]
    folders = [index for index, part in enumerate(parts[:-1]) if part.startswith("sub-")]
    parts = parts[folders[-1] :] if folders else [subject, *parts]
    return stem_of("/".join(parts))


@dataclass(frozen=True)
class Link:
    """Acquisitions that one mechanism offers to a run."""

    how: str
    groups: tuple[Group, ...]
    by_source: bool = False  # the run names them in its B0FieldSource


def _is_m0(group: Group) -> bool:
    return group.is_run and group.lead.suffix == "m0scan"


def _unique(groups: Iterable[Group]) -> tuple[Group, ...]:
    return tuple({id(group): group for group in groups}.values())


class Links:
    def __init__(self, subject: str, groups: list[Group], images: list[str]) -> None:
        """`images` are the paths of all the subject's images from the dataset's top: a link may rightly name any."""
        self.groups = groups
        self._suggestions = 0
        self.warnings: list[str] = []
        self.hints: dict[str, str] = {}  # a run's name -> the link that nearly names it
        self._intended: dict[str, list[Group]] = {}
        self._identified: dict[str, list[Group]] = {}
        self._calibrated: list[tuple[Group, Group]] = []  # each M0 scan with an ASL series that it belongs to
        self.other_targets: dict[str, Group] = {}  # images that a link names and that are no runs, with its holder
        of_runs = [group for group in groups if group.is_run]
        runs = {stem_of(source.relative): (group, source) for group in of_runs for source in group.sources}
        known = {stem_of(image): image for image in images}
        for group in groups:
            for identifier in group.strings("B0FieldIdentifier"):
                self._identified.setdefault(identifier, []).append(group)
            for link in group.strings("IntendedFor"):
                target = link_target(link, subject)
                if target not in known:
                    self._note_broken(group, link, target, runs)
                elif target not in runs:
                    self.other_targets.setdefault(known[target], group)
                elif _is_m0(group):  # its IntendedFor names the series that it calibrates, and no field
                    self._calibrated.append((group, runs[target][0]))
                else:
                    self._intended.setdefault(runs[target][0].name, []).append(group)
            if _is_m0(group) and not self.asl_series(group) and (series := self.sibling(group, ("asl",))):
                self._calibrated.append((group, series))

    def asl_series(self, run: Group) -> tuple[Group, ...]:
        """Those that an M0 scan belongs to."""
        return _unique(series for m0, series in self._calibrated if m0 is run)

    def m0_scans(self, run: Group) -> tuple[Group, ...]:
        """Of an ASL series; or for an M0 scan, all those of its series."""
        series = self.asl_series(run) or (run,)
        return _unique(m0 for m0, each in self._calibrated if any(each is other for other in series))

    def lead_of(self, run: Group) -> Group:
        """The run whose choice of reference this one shares, so that a series and its M0 scans get one field."""
        return next(iter(self.m0_scans(run)), run)

    def series_of(self, run: Group) -> Group | None:
        """The series that an sbref or a noise scan was acquired with."""
        if run.lead.suffix not in ("sbref", "noRF"):
            return None
        return self.sibling(run, (run.lead.entities.get("mod", "bold"), "cbv", "dwi", "asl", "m0scan"))

    def _closest(self, word: str, known: Iterable[str], cutoff: float) -> list[str]:
        """At most one of the lower-case words `known`. Searching is slow, so only the first faults get a suggestion."""
        self._suggestions += 1
        if self._suggestions > MOST_SUGGESTIONS:
            return []
        short = (each for each in known if len(each) <= LONGEST_NAME)
        return difflib.get_close_matches(word.lower()[:LONGEST_NAME], short, 1, cutoff)

    def _note_broken(self, group: Group, link: str, target: str, runs: dict[str, tuple[Group, Source]]) -> None:
        holder = next(source for source in group.sources if "IntendedFor" in source.metadata)
        by_name = {stem.rpartition("/")[2].lower(): stem for stem in runs}
        close = self._closest(target.rpartition("/")[2], by_name, CLOSE_LINK)
        meant = runs[by_name[close[0]]][1] if close else None
        remedy = f'Did you mean "bids::{meant.relative}"?' if meant else "Mend or remove the entry."
        cause = f'IntendedFor names "{link}", which is not one of this subject\'s images'
        self.warnings.append(str(holder.fault("IntendedFor", cause, remedy)))
        if close:
            self.hints[runs[by_name[close[0]]][0].name] = self.warnings[-1]

    def _holders(self, identifier: str, run: Group) -> tuple[Group, ...]:
        """An identifier that is reused in each session means that session's scans."""
        holders = self._identified.get(identifier, [])
        near = [group for group in holders if group.session == run.session]
        return tuple(near if any(group is not run for group in near) else holders)

    def own(self, run: Group) -> list[Link]:
        """The links that name this very run."""
        sources = run.strings("B0FieldSource")
        links = [Link(f"B0FieldSource {name!r}", self._holders(name, run), by_source=True) for name in sources]
        links.append(Link("IntendedFor", _unique(self._intended.get(run.name, []))))
        for name in (name for name in run.strings("B0FieldIdentifier") if name not in sources):
            links.append(Link(f"its own B0FieldIdentifier {name!r}", self._holders(name, run)))
        return [link for link in links if link.groups]

    def of(self, run: Group) -> list[Link]:
        """In order of precedence. ASL series and M0 scans share theirs; an sbref with none takes its series'."""
        links = self.own(run)
        for other in (*self.m0_scans(run), *self.asl_series(run)):
            if other is not run:
                links += [replace(link, how=f"{link.how} of {other.name}") for link in self.own(other)]
        if not links and (series := self.series_of(run)):
            return [replace(link, how=f"{link.how} of its series") for link in self.of(series)]
        return links

    def sibling(self, run: Group, suffixes: tuple[str, ...]) -> Group | None:
        """The run with the same entities and the first of `suffixes` that there is one with."""

        def place(group: Group) -> tuple[str, str]:
            return group.lead.datatype, join_name(group.lead.entities, "echo", "part", "mod")

        alike = {group.lead.suffix: group for group in self.groups if group.is_run and place(group) == place(run)}
        return next((alike[suffix] for suffix in suffixes if suffix in alike), None)

    def unknown_sources(self, run: Group) -> list[Exception]:
        errors: list[Exception] = []
        for source in run.sources:
            for name in source.strings("B0FieldSource"):
                if name not in self._identified:
                    by_lower = {identifier.lower(): identifier for identifier in self._identified}
                    close = self._closest(name, by_lower, CLOSE_IDENTIFIER)
                    guess = f'Did you mean "{by_lower[close[0]]}"?' if close else None
                    remedy = guess or "Give the reference that B0FieldIdentifier."
                    cause = f'B0FieldSource names "{name}", which is no B0FieldIdentifier of this subject'
                    errors.append(source.fault("B0FieldSource", cause, remedy))
        return errors

    def unlinked(self) -> list[Group]:
        """References that no run is linked to. A MEGRE scan has other uses, and is left alone."""
        used = {group.name for run in self.groups if run.is_run for link in self.of(run) for group in link.groups}
        unused = [group for group in self.groups if group.name not in used]
        return [group for group in unused if (kind := reference_type_of(group.lead)) and not kind.has_other_uses]
