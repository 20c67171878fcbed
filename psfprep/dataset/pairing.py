"""Runs that are combined or concatenated, and which volumes of two polarities belong together."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from itertools import combinations, permutations

import numpy as np

from psfprep.dataset.plan import Concatenation, Omission, Pairing, Plan, Run
from psfprep.errors import BadData, PsfprepError, message
from psfprep.files.headers import Headers
from psfprep.files.keys.gradients import LOW_B, read_gradients
from psfprep.files.series import EpiSeries
from psfprep.files.source import Source, folder_of, join_name
from psfprep.files.volumes import declared_roles
from psfprep.methods import check_method, method_named
from psfprep.methods.base import Situation
from psfprep.methods.combinations import COMBINERS
from psfprep.model.readout import PARALLEL
from psfprep.numerics.geometry import same_grid

B_TOLERANCE = 0.05
ANGLE_TOLERANCE = np.radians(5)


def match_volumes(first: Source, second: Source, count: int) -> tuple[int, ...]:
    """For each volume of the first DWI, one of the second with the same b-value and direction (of either sign)."""
    (values, vectors) = read_gradients(first, count)
    (other_values, other_vectors) = read_gradients(second, count)
    free = np.ones(count, bool)
    order = []
    for index, (value, vector) in enumerate(zip(values, vectors, strict=True)):
        closeness = np.abs(other_vectors @ vector)
        alike = (np.abs(other_values - value) <= B_TOLERANCE * value) & (closeness >= np.cos(ANGLE_TOLERANCE))
        fitting = free & (other_values < LOW_B if value < LOW_B else alike)
        if not fitting.any():
            volume = f"volume {index + 1} of {first.path.name} (b = {value:g})"
            cause = f"no volume matches {volume} in b-value and direction"
            raise BadData(cause, "Check both bval and bvec files, or leave out --combine.", second.path)
        order.append(int(np.argmax(fitting if value < LOW_B else fitting * np.round(closeness, 4))))
        free[order[-1]] = False
    return tuple(order)


def paired_volumes(first: Sequence[EpiSeries], second: Sequence[EpiSeries], headers: Headers) -> tuple[int, ...]:
    """For each volume of the first run, the one of the second that goes with it. Refuses runs that do not match."""
    a, b = (headers.image(run[0].source) for run in (first, second))
    if not a or not b:
        return ()
    layouts = [[(echo.is_complex, echo.readout.axis) for echo in run] for run in (first, second)]
    differences = {
        f"volumes ({a.count} and {b.count}) differ": a.count != b.count,
        "echoes, parts or axes differ": layouts[0] != layouts[1],
        "grids differ": not same_grid(a.shape, a.affine, b.shape, b.affine),
        "types of volume differ": not first[0].source.companions.bval
        and declared_roles(first[0].source, a.count) != declared_roles(second[0].source, b.count),
        "polarities are not opposite": not are_opposed(first[0], second[0], headers),
    }
    if what := next((name for name, differs in differences.items() if differs), None):
        cause = f"it cannot be combined with {a.path.name}: their {what}"
        raise BadData(cause, "Combine runs of one protocol, or leave out --combine.", b.path)
    if first[0].source.suffix == "dwi" and a.count > 1:
        return match_volumes(first[0].source, second[0].source, a.count)
    return tuple(range(a.count))


def are_opposed(first: EpiSeries, second: EpiSeries, headers: Headers) -> bool:
    return bool(headers.direction(first) @ headers.direction(second) < -PARALLEL)


def _apart_from_polarity(source: Source) -> str:
    """Return what two runs share that differ only in `dir`."""
    return f"{join_name(source.entities, 'dir', 'echo', 'part')}_desc-combined_{source.suffix}"


def combination_name(first: Source) -> str:
    return f"{first.stem}_desc-combined_{first.suffix}" if first.loose else _apart_from_polarity(first)


def add_other_polarities(plan: Plan, headers: Headers) -> None:
    """Two DWIs that differ only in their polarity share their eddy currents, and show them with opposite signs."""
    by_name: dict[tuple[str, str], list[int]] = {}
    for number, run in enumerate(plan.runs):
        if run.dynamic == "eddy":
            by_name.setdefault((_apart_from_polarity(run.source), run.reference.name), []).append(number)
    for numbers in by_name.values():
        for a, b in permutations(numbers, 2):
            other = plan.runs[b].echoes[0]
            is_new = all(each.source.path != other.source.path for each in plan.runs[a].other_runs)
            if is_new and are_opposed(plan.runs[a].echoes[0], other, headers):
                plan.runs[a] = replace(plan.runs[a], other_polarity=other)


def add_pairings(plan: Plan, headers: Headers) -> None:
    """Runs of opposite polarity whose names differ only in `dir` are combined. The others are not touched."""
    by_name: dict[str, list[Run]] = {}
    for run in plan.runs:
        if run.source.suffix != "noRF":
            by_name.setdefault(_apart_from_polarity(run.source), []).append(run)
    found = False
    for alike in by_name.values():
        opposed = [(a, b) for a, b in combinations(alike, 2) if are_opposed(a.echoes[0], b.echoes[0], headers)]
        found |= bool(opposed)
        name = combination_name((opposed[0] if opposed else alike)[0].source)
        try:
            if len(opposed) > 1:
                cause = "several pairs of runs would be combined under one name"
                raise BadData(cause, "Tell them apart by acq or run.", alike[0].source.path)
            for first, second in opposed:
                plan.pairings.append(_pairing(name, first, second, plan, headers))
        except PsfprepError as error:
            plan.omissions.append(Omission.failure(name, error))
    if plan.runs and not found:
        needed = "runs of opposite polarity that differ only in dir"
        plan.warnings.append(f"--combine has nothing to combine: it takes {needed}.")


def _pairing(name: str, first: Run, second: Run, plan: Plan, headers: Headers) -> Pairing:
    paired_volumes(first.echoes, second.echoes, headers)
    method = COMBINERS[plan.options.combine].method(method_named(first.method))
    if method.name != first.method:
        for run in (first, second):
            plan.warnings += check_method(method, Situation(run.echoes, first.reference.origin, plan.options.as_named))
    return Pairing(name, (first, second), method.name)


def concatenation_name(sources: Sequence[Source]) -> str:
    """With the entities that all the runs share."""
    if sources[0].loose:
        return f"{sources[0].whole_file.stem}_desc-concatenated_dwi"
    first, *later = (source.entities for source in sources)
    shared = {key: value for key, value in first.items() if all(each.get(key) == value for each in later)}
    return "_".join(filter(None, [join_name(shared, "part", "desc"), "desc-concatenated_dwi"]))


def add_concatenations(plan: Plan) -> None:
    """Add one for each session."""
    add_joined(plan, lambda source: folder_of(source.entities) if source.suffix == "dwi" else None)
    if plan.runs and all(run.source.suffix != "dwi" for run in plan.runs):
        plan.warnings.append("--concatenate is for diffusion runs, and there is none.")


def add_joined(plan: Plan, series_of: Callable[[Source], Hashable | None], is_rejoining: bool = False) -> None:
    """Add a concatenation for the runs that have the same `series_of`, unless that is None.

    A series that silently lacked a run would be taken for the whole scheme.
    """
    by_series: dict[Hashable, list[Run]] = {}
    for run in plan.runs:
        if (series := series_of(run.source)) is not None:
            by_series.setdefault(series, []).append(run)
    for series, runs in by_series.items():
        name = runs[0].source.whole_file.stem if is_rejoining else concatenation_name([run.source for run in runs])
        lacking = [each for each in plan.omissions if each.source and series_of(each.source) == series]
        if failed := next((each for each in lacking if each.status or is_rejoining), None):
            cause = (
                f"{name} is not written, since its run {failed.name} was {'refused' if failed.status else 'skipped'}"
            )
            plan.omissions.append(Omission(name, message(cause, "Mend that run, or filter it out."), failed.status))
        elif several := next((run for run in runs if run.echoes[1:]), None):
            error = BadData("it has several echoes", "Leave out --concatenate, or filter one.", several.source.path)
            plan.omissions.append(Omission.failure(name, error))
        else:
            plan.concatenations.append(Concatenation(name, tuple(runs), is_rejoining))
            plan.warnings += [f"{name} lacks {each.name}, which is skipped." for each in lacking]
