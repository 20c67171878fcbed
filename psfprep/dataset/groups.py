"""Gathering a subject's images into acquisitions."""

from typing import NamedTuple

from psfprep.files.group import Group
from psfprep.files.source import OLD_PHASE, RUN_SUFFIXES, Source
from psfprep.references import all_references
from psfprep.references.base import Reference

RUN_DATATYPES = ("func", "dwi", "perf")


class _Key(NamedTuple):
    name: str
    datatype: str


def reference_type_of(source: Source) -> type[Reference] | None:
    return next((each for each in all_references() if each.recognises(source)), None)


def _acquisition_with(source: Source, suffix: str) -> str:
    """Return the name of the acquisition that a file belongs to, if that has another `suffix` than the file."""
    return source.acquisition.removesuffix(source.suffix) + suffix


def gather(sources: list[Source]) -> list[Group]:
    """One subject's runs and references, in the order of their names."""
    members: dict[_Key, list[Source]] = {}
    for source in sources:
        if reference := reference_type_of(source):
            name = _acquisition_with(source, reference.group_suffix(source))
        elif source.datatype in RUN_DATATYPES and source.suffix in RUN_SUFFIXES:
            name = source.acquisition
        elif source.datatype == "func" and source.suffix == OLD_PHASE:
            magnitudes = {other.suffix for other in sources if other.entities == source.entities}
            name = _acquisition_with(source, "cbv" if "cbv" in magnitudes and "bold" not in magnitudes else "bold")
        else:
            continue
        members.setdefault(_Key(name, source.datatype), []).append(source)
    groups = []
    for key, own in sorted(members.items()):
        own.sort(key=lambda source: source.suffix == OLD_PHASE)
        reference = reference_type_of(own[0])
        for suffix in reference.magnitudes if reference else ():
            own += [s for s in sources if (s.datatype, s.suffix, s.entities) == (key.datatype, suffix, own[0].entities)]
        # An sbref of a DWI and one of a BOLD run, or an m0scan in fmap and in perf, can have the same file name.
        is_run = key.datatype in RUN_DATATYPES
        namesakes = [other for other in members if other.name == key.name]
        twins = [other for other in namesakes if other.datatype in RUN_DATATYPES or not is_run]
        groups.append(Group(key.name if len(twins) == 1 else f"{key.name}_{key.datatype}", tuple(own), is_run))
    return groups
