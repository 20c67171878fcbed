"""Every fault of a run that its sidecars and headers show, so that one round of mending is enough."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from psfprep.dataset.candidates import Candidate
from psfprep.dataset.dynamic import choose_dynamic
from psfprep.dataset.runs import with_readouts
from psfprep.errors import PsfprepError
from psfprep.files.group import Group
from psfprep.files.headers import Headers
from psfprep.files.keys.readouts import no_readout_time, read_direction, read_readout
from psfprep.files.source import Source, sidecar_of
from psfprep.files.text import read_bvecs
from psfprep.files.volumes import declared_roles
from psfprep.options import Options
from psfprep.references.anatomy import FromAnatomy
from psfprep.references.pair import Pair

Check = Callable[[], object]


def _check_timing(source: Source, needs_time: bool) -> None:
    """Whatever the direction, and so without the image's number of lines."""
    keys = {**source.metadata, "PhaseEncodingDirection": "j", "PhaseEncodingAxis": "j"}
    if not read_readout(replace(source, metadata=keys), None, []).timed and needs_time:
        raise no_readout_time(sidecar_of(source.path))


def _check_companion(read: Callable[[int], object], source: Source, headers: Headers) -> None:
    if image := headers.image(source):
        read(image.count)


def _of_epi(source: Source, headers: Headers, needs_time: bool) -> Iterator[Check]:
    yield partial(read_direction, source)
    yield partial(_check_timing, source, needs_time)
    yield partial(_check_companion, partial(declared_roles, source), source, headers)
    if source.companions.bvec:
        yield partial(_check_companion, partial(read_bvecs, source.companions.bvec), source, headers)


def _checks(run: Group, chosen: Candidate | None, headers: Headers, options: Options) -> Iterator[Check]:
    """Each stands on its own, so that a fault that one finds hides no other's."""
    of_reference = chosen.offer.groups if chosen else ()
    is_pair = bool(chosen and chosen.offer.reference_type is Pair)
    needs_time = not (chosen and chosen.offer.reference_type in (Pair, FromAnatomy))
    for group in (run, *of_reference):
        for source in group.sources:
            yield partial(headers.image, source)
            is_epi = (group is run or is_pair) and source.part not in ("phase", "imag")
            if is_epi and not source.error and options.reference != "none":
                yield from _of_epi(source, headers, needs_time=needs_time)
        yield group.check_readable
    if not any(source.error for source in run.sources) and options.reference != "none":
        yield lambda: choose_dynamic(with_readouts(run.echoes(), headers, []), options.as_named, headers)
    if chosen:
        yield lambda: headers.check_overlap(run.lead, chosen.reference(headers).sources[0])


def further_faults(
    first: PsfprepError, run: Group, offered: Sequence[Candidate], headers: Headers, options: Options
) -> tuple[str, ...]:
    """Beside the `first`, of the run and of the first of the references that are `offered`."""
    found = [str(first)]
    for check in _checks(run, next(iter(offered), None), headers, options):
        try:
            check()
        except PsfprepError as error:
            found.append(str(error))
    return tuple(dict.fromkeys(found))[1:]
