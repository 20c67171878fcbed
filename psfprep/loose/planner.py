"""From the command line of `correct` to a plan. Each run is planned as in a dataset; only the links are given."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from psfprep.dataset.anatomy import is_anatomy
from psfprep.dataset.groups import gather
from psfprep.dataset.links import Link, Links
from psfprep.dataset.pairing import add_joined
from psfprep.dataset.plan import Plan
from psfprep.dataset.planner import check_options, complete, plan_run
from psfprep.dataset.selection import Selection
from psfprep.errors import UsageError
from psfprep.files.group import Group
from psfprep.files.headers import Headers
from psfprep.files.source import LOOSE_REFERENCE, Source
from psfprep.loose.describing import Described, describe
from psfprep.loose.request import LooseFiles
from psfprep.options import Options

HOW = "the command line"


class _GivenLinks(Links):
    """Every reference on the command line is for every run."""

    def __init__(self, groups: list[Group], in_pair: Sequence[Source]) -> None:
        super().__init__("", groups, [])
        pair = tuple(group for group in groups if any(source in in_pair for source in group.sources))
        maps = tuple(group for group in groups if not group.is_run and group not in pair)
        self._given = [Link(HOW, each) for each in (pair, maps) if each]

    def own(self, run: Group) -> list[Link]:
        return list(self._given)


def _groups(files: Described) -> list[Group]:
    """Return the acquisitions under the user's names: a run by the stem of its results, and any other by its file."""
    groups = gather([*(source for run in files.runs for source in run), *files.others])
    names = Counter(group.lead.stem for group in groups if group.is_run)
    if twin := next((group for group in groups if group.is_run and names[group.lead.stem] > 1), None):
        cause = f"two runs would get the name {twin.lead.stem}"
        raise UsageError(cause, "Rename one, or correct them apart.", twin.lead.citation.file)
    return [replace(group, name=group.lead.stem if group.is_run else group.lead.uri) for group in groups]


def _name_references(plan: Plan, first: str) -> None:
    """Their maps are written under the first run's stem."""
    are_several = len(plan.references) > 1
    for number, run in enumerate(plan.runs):
        name = (f"{first}_{run.reference.name}" if are_several else first) + LOOSE_REFERENCE
        plan.runs[number] = replace(run, reference=replace(run.reference, name=name))


def plan_loose(request: LooseFiles, options: Options, scratch: Path, correct_again: bool = False) -> Plan:
    """Decide what to do with each run. `scratch` takes the parts of a file that holds several readouts."""
    files = describe(request, options, scratch)
    check_options(options)
    groups, headers = _groups(files), Headers()
    links, anatomy = _GivenLinks(groups, files.in_pair), list(filter(is_anatomy, files.others))
    folders = tuple({source.root for source in (*files.others, *(each for run in files.runs for each in run))})
    plan = Plan(scratch, options, title=files.first_stem, loose_folders=folders)
    for sources in files.runs:
        group = next(each for each in groups if sources[0] in each.sources)
        plan.add(plan_run(group, links, anatomy, headers, options, Selection(correct_again=correct_again)))
    _name_references(plan, files.first_stem)
    complete(plan, headers)
    add_joined(plan, _whole_file, is_rejoining=True)
    return plan


def _whole_file(source: Source) -> str | None:
    """Return the stem of the file that a run is one readout of, if it is."""
    return source.loose.stem if source.loose and source.loose.readout else None
