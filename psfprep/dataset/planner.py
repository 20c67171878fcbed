"""From a dataset to its plan. Everything that sidecars and headers can show is checked here, before any computing."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path

from psfprep.dataset import leftovers, witnesses
from psfprep.dataset.anatomy import Anatomy, anatomy_for, is_anatomy, is_named
from psfprep.dataset.by_volume import plan_by_volume
from psfprep.dataset.candidates import Candidate, anatomy_candidate, candidates, no_reference
from psfprep.dataset.exempt import exemption
from psfprep.dataset.faults import further_faults
from psfprep.dataset.groups import gather
from psfprep.dataset.index import Index
from psfprep.dataset.links import Links
from psfprep.dataset.pairing import add_concatenations, add_other_polarities, add_pairings
from psfprep.dataset.plan import Omission, Plan, Run
from psfprep.dataset.runs import check_gradients, timed_like, with_readouts
from psfprep.dataset.schemes import helpers
from psfprep.dataset.selection import Selection, list_subjects
from psfprep.dataset.sidecars import Sidecars, read_patterns
from psfprep.dataset.supplied import keys_used, supply_warnings
from psfprep.errors import BadData, NothingSelected, PsfprepError, message
from psfprep.files.group import Group
from psfprep.files.headers import Headers, scanner_warnings
from psfprep.files.series import Series, sources_of
from psfprep.files.source import Source, subject_of
from psfprep.gradients.coil import read_coil
from psfprep.methods import check_method, check_motion, choose_method, idle_options
from psfprep.methods.base import Situation
from psfprep.options import Options
from psfprep.references.psf import PsfReference

WITHOUT_FIELD = "--reference none corrects only its motion and eddy currents."


def plan_dataset(
    bids_dir: str | PathLike[str],
    options: Options | None = None,
    selection: Selection | None = None,
    *,
    metadata_file: str | PathLike[str] | None = None,
    dry_run: bool = False,
    exports_of: Callable[[str], Collection[str]] = lambda _: (),
) -> Plan:
    """Decide what to do with each run of a dataset, from its sidecars and headers.

    Parameters
    ----------
    bids_dir : path
        The top folder of a raw BIDS dataset.
    options : Options, optional
        How to correct it. By default, as the command does.
    selection : Selection, optional
        Which part of it. By default, all.
    metadata_file : path, optional
        JSON of file patterns to sidecar keys, as for `--metadata`.
    dry_run : bool
        Write no database, and take empty images as placeholders.
    exports_of : callable, optional
        Gives the values of `--export` for a subject such as "sub-01". The next pipeline's steps are then left to it.

    Returns
    -------
    Plan
        With `runs` to correct, their `references`, `warnings`, and `omissions`: the runs that are skipped or refused.

    Raises
    ------
    PsfprepError
        If the dataset cannot be read or nothing is selected. A fault in one run is an omission instead.

    Examples
    --------
    >>> [(run.name, run.reference.kind, run.method) for run in plan_dataset("bids").runs]
    [('sub-01_task-rest_bold', 'fieldmap', 'shift')]
    """
    root = Path(bids_dir).resolve()
    selection = selection or Selection()
    plan = Plan(root, options or Options(), list_subjects(root, selection))
    check_options(plan.options)
    index = Index(root, plan.subjects, selection, dry_run)
    headers = Headers(dry_run)
    metadata = Path(metadata_file).resolve() if metadata_file else None
    sidecars = Sidecars(root, read_patterns(metadata), metadata)
    used: dict[str, set[str]] = {}
    runs_found = sum(
        _plan_subject(plan, subject, index, sidecars, headers, used, exports_of(f"sub-{subject}"))
        for subject in plan.subjects
    )
    if not plan.runs and not plan.omissions:
        if runs_found and selection.narrows:
            remedy = "Check --session-label, --task-id and --bids-filter-file."
            raise NothingSelected("the filters select no run", remedy, root)
        cause = "there is no bold, cbv, sbref, dwi, asl or m0scan run to correct"
        raise BadData(cause, " ".join(["Check the files' names and folders.", *index.warnings()]), root)
    complete(plan, headers)
    plan.warnings += index.warnings() + supply_warnings(sidecars, used, plan.subjects)
    if headers.empty:
        remedy = "The plan rests on the sidecars; a real run refuses empty images."
        plan.warnings.append(message(f"this image is empty ({len(headers.empty)} are)", remedy, headers.empty[0]))
    return plan


def check_options(options: Options) -> None:
    """Refuse options that no run could be corrected with."""
    check_motion(options.as_named)
    if options.gradient_file:
        read_coil(Path(options.gradient_file))


def complete(plan: Plan, headers: Headers) -> None:
    """Add what concerns several of the plan's runs, and warn of options that none of them uses."""
    add_other_polarities(plan, headers)
    if plan.runs and plan.options.as_named.dynamic != "none" and all(run.dynamic == "none" for run in plan.runs):
        plan.warnings.append(f"--dynamic {plan.options.dynamic} has no effect: no run allows it. The plan says why.")
    if plan.runs and plan.options.for_prediction and all(run.dynamic != "eddy" for run in plan.runs):
        plan.warnings.append(f"{plan.options.for_prediction} is for diffusion-weighted runs, and there is none.")
    if plan.options.concatenate:
        add_concatenations(plan)
    if plan.options.combine != "none":
        add_pairings(plan, headers)
    if plan.runs:
        methods = {run.method for run in plan.runs} | {pairing.method for pairing in plan.pairings}
        plan.warnings += idle_options(methods, plan.options)
    plan.warnings += headers.warnings


def _plan_subject(
    plan: Plan,
    subject: str,
    index: Index,
    sidecars: Sidecars,
    headers: Headers,
    used: dict[str, set[str]],
    exports: Collection[str],
) -> int:
    """Add a subject's selected runs to the plan, and its files' keys to `used`. Returns the number of all its runs."""
    images = index.images(subject)
    names = [path.relative_to(plan.root).as_posix() for path in images]
    sources = [sidecars.source(path) for path in images]
    groups = gather(sources)
    others = leftovers.ungrouped(sources, groups)
    used |= keys_used(groups, list(filter(is_anatomy, sources)))
    groups = [group for group in groups if group.is_run or index.allows_reference(subject, group)]
    links = Links(f"sub-{subject}", groups, names)
    runs = [group for group in groups if group.is_run]
    anatomy = [each for each in sources if is_anatomy(each) and index.allows_anatomy(subject, each)]
    named = index.selection.anatomy
    if named and not any(is_named(each, named) for each in anatomy):
        cause = "--anatomy names none of its T1w, T2w and UNIT1 images, so they are chosen as usual"
        plan.warnings.append(message(cause, "Give a part of the file's name.", plan.root / f"sub-{subject}"))
    is_allowed = partial(index.allows_reference, subject)
    for run in (run for run in runs if index.selects(subject, run)):
        plan.add(plan_run(run, links, anatomy, headers, plan.options, index.selection, is_allowed, exports))
    if plan.options.output_spaces:
        plan.warnings += _space_warnings([run for run in plan.runs if subject_of(run.name) == f"sub-{subject}"])
    beside_runs = [source for source in others if leftovers.lies_beside_runs(source)]
    if any(subject_of(name) == f"sub-{subject}" for name in plan.names):
        plan.omissions += [leftovers.not_corrected(source) for source in beside_runs if index.has_labels(source)]
    plan.warnings += leftovers.link_warnings(others, links, sources)
    plan.warnings += links.warnings + [_unlinked(group) for group in links.unlinked()]
    return len(runs)


def plan_run(
    run: Group,
    links: Links,
    anatomy: Sequence[Source],
    headers: Headers,
    options: Options,
    selection: Selection,
    is_allowed: Callable[[Group], bool] = lambda _: True,
    exports: Collection[str] = (),
) -> Run | Omission:
    """Decide what to do with one run, or why nothing. `is_allowed` says whether an acquisition may be a reference."""
    offered: list[Candidate] = []
    try:
        run.check_readable()
        if reason := exemption(run.lead, selection.correct_again):
            return Omission(run.name, reason, is_exempt=True, source=run.lead)
        if options.reference == "none":
            offered = [no_reference(run)]
        else:
            offered = [each for each in candidates(run, links, headers) if any(map(is_allowed, each.offer.groups))]
        own = anatomy_for(run, anatomy, selection.anatomy, headers)
        if own.sources and _wants_anatomy(run, offered, links, options):
            offered.append(anatomy_candidate(run, own.sources, links, headers))
        outcome = _with_reference(run, offered, links, own, headers, options, exports)
    except PsfprepError as error:
        further = further_faults(error, run, _wanted(offered, options), headers, options)
        outcome = replace(Omission.failure(run.name, error), further=further)
    return outcome if isinstance(outcome, Run) else replace(outcome, source=run.lead)


def _space_warnings(runs: Sequence[Run]) -> list[str]:
    """For one subject's."""
    spaces = sorted({each.path for run in runs for each in run.anatomy if each.suffix != "T2w"})
    if len(spaces) < 2:
        return []
    cause = f"some runs go to its space, and others to that of {spaces[1].name}, though all are named space-T1w"
    return [message(cause, "To analyse them together, choose one with --anatomy.", spaces[0])]


def _wants_anatomy(run: Group, offered: list[Candidate], links: Links, options: Options) -> bool:
    if options.anatomy_fallback and not offered:
        _check_links(run, links)
    return options.reference == "anatomy" or (options.anatomy_fallback and not offered)


def _wanted(offered: list[Candidate], options: Options) -> list[Candidate]:
    """The anatomy is on offer only if it was asked for."""
    return [each for each in offered if options.reference in ("auto", each.kind) or each.kind == "anatomy"]


def _unlinked(group: Group) -> str:
    errors = [str(source.error) for source in group.sources if source.error]
    remedy = "Give it IntendedFor, or a B0FieldIdentifier that runs name in B0FieldSource."
    return errors[0] if errors else f"{group.lead.path}: this reference is linked to no run. {remedy}"


def _with_reference(
    group: Group,
    offered: list[Candidate],
    links: Links,
    anatomy: Anatomy,
    headers: Headers,
    options: Options,
    exports: Collection[str],
) -> Run | Omission:
    if not (wanted := _wanted(offered, options)):
        return _without_reference(group, links, offered, bool(anatomy.sources), options)
    chosen, *others = wanted
    warnings = [str(error) for error in links.unknown_sources(group)]
    echoes = with_readouts(group.echoes(), headers, warnings, options.reference != "none")
    reference = chosen.reference(headers)
    headers.check_overlap(echoes[0].source, reference.sources[0])
    for scan in reference.scans:
        warnings += scanner_warnings(echoes[0].source, scan, options.refine)
    echoes = timed_like(echoes, reference.origin, warnings)
    if options.gradient_file:
        warnings += check_gradients(read_coil(Path(options.gradient_file)), echoes, reference.origin, headers)

    situation = Situation(echoes, reference.origin, options.as_named)
    method, reason = choose_method(situation)
    warnings += check_method(method, situation)

    other_runs = helpers(group, links.groups, headers)
    by_volume = plan_by_volume(echoes, method, options, exports, headers, other_runs)
    warnings += by_volume.dynamic.warnings
    other_runs = other_runs if by_volume.dynamic.kind == "eddy" else ()

    why = f"linked by {chosen.link.how}; method: {reason}" if reference.origin.has_field else "as asked"
    if others:
        why += f"; preferred to {', '.join(other.offer.label for other in others)}"
    warnings += [str(other.offer.error) for other in others if other.offer.error]
    if unused := {source.path for source in group.sources} - {source.path for source in sources_of(echoes)}:
        warnings.append(f"{min(unused)}: a second form of the same complex data; only one is corrected.")
    if isinstance(reference, PsfReference) and chosen.link.by_source:
        cause = "its B0FieldSource names a PSF scan, which fMRIPrep and QSIPrep cannot use"
        warnings.append(message(cause, "Link PSF scans by IntendedFor.", group.lead.path))
    may_be_faint = group.lead.is_suppressed or not headers.has_signal(group.lead)
    rest = [candidate for candidate in offered if candidate is not chosen]
    opposite = None
    if reference.origin.has_field:
        opposite = witnesses.opposite_scan(group, echoes[0], reference, offered, links.groups, headers)
    return Run(
        group.name,
        tuple(echoes),
        reference,
        method.name,
        why,
        opposite=opposite,
        stand_in=_stand_in(group, links, other_runs, headers) if may_be_faint else None,
        warnings=tuple(dict.fromkeys(warnings)),
        anatomy=anatomy.sources,
        anatomy_note=anatomy.why,
        second_references=witnesses.second_references(group, rest, headers),
        partner=witnesses.partner(echoes[0], reference, headers),
        has_rivals=bool(others),
        by_volume=by_volume,
        other_runs=other_runs,
    )


def _stand_in(run: Group, links: Links, other_runs: Sequence[Series], headers: Headers) -> Series | None:
    """For a run too faint to align by: a DWI that it is fitted with, an M0 scan, an sbref or its series."""
    if other_runs and headers.has_signal(other_runs[0].source):
        return other_runs[0]
    for group in (*links.m0_scans(run), links.series_of(run), links.sibling(run, ("sbref",))):
        if group and headers.has_signal(group.lead):
            return group.member()
    return None


def _check_links(group: Group, links: Links) -> None:
    """A broken link or an unreadable reference is a failure; having none is not."""
    for other in links.groups:
        if not other.is_run and other.session == group.session:
            other.check_readable()
    for error in links.unknown_sources(group):
        raise error


def _without_reference(
    group: Group, links: Links, offered: list[Candidate], has_anatomy: bool, options: Options
) -> Omission:
    if options.reference == "anatomy":
        cause = "its subject has no T1w or T2w image to correct it from, or only one that was read out by EPI"
        return Omission(
            group.name, message(cause, f"Add one, or use --reference auto; {WITHOUT_FIELD}", group.lead.path)
        )
    if offered:
        kinds = ", ".join(sorted({candidate.kind for candidate in offered}))
        return Omission(
            group.name,
            f"{group.lead.path}: it has no {options.reference} reference, only {kinds}. Use --reference auto to "
            "correct it.",
        )
    _check_links(group, links)
    link_one = "Link a PSF scan, pair or field map by IntendedFor or B0FieldSource, in a sidecar or with --metadata."
    remedy = links.hints.get(group.name, link_one)
    by_anatomy = "--anatomy-fallback corrects it from " + (
        "the anatomy" if has_anatomy else "a T1w or T2w, if you add one"
    )
    remedy += f" If none was acquired, {by_anatomy}; {WITHOUT_FIELD}"
    return Omission(group.name, f"{group.lead.path}: no reference is linked to it. {remedy}")
