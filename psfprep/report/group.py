"""The group table: one row a run."""

from typing import Any, NamedTuple

import numpy as np

from psfprep.derivatives.records import Omitted, RunRecord
from psfprep.errors import printable
from psfprep.model.evidence import Step
from psfprep.quality.limits import HIGHEST_SCALE, LEAST_COVERAGE, LOWEST_SCALE, MOST_PILED_UP
from psfprep.quality.verdict import surest
from psfprep.report import plots

Row = dict[str, Any]
COLUMNS = {
    "participant_id": "The subject",
    "run": "The run, with all its echoes and parts",
    "status": "corrected, flagged, skipped, failed, outdated (an input has changed) or missing (a subject's results)",
    "flags": "What the quality figures object to",
    "outliers": "The figures in which this run lies far from the others",
    "reference": "The form of the reference",
    "method": "The method of correction",
    "agreement_before": "Agreement with the reference before correction",
    "agreement_after": "Agreement with the reference after correction",
    "agreement_gain": "Gain in agreement",
    "best_scale": "The best scale of the field, from -1.5 to 2; without evidence, against the run's own reference",
    "shift_median_mm": "Median shift (mm)",
    "shift_p99_mm": "99th percentile of the shift (mm)",
    "piled_up_fraction": "Share of the object that is piled up",
    "coverage": "Share of the object that the reference covers",
    "translation_mm": "Translation of the reference (mm)",
    "rotation_deg": "Rotation of the reference (degrees)",
    "verdict": "confirmed, unconfirmed or flagged",
    "reason": "Why the run has its verdict, or why it was not corrected",
    "evidence": "The surest comparison with something that the fit has not seen; the next four figures are its",
    "evidence_scale": "Scale of the field that fits best (1 is right)",
    "evidence_scale_sd": "Its standard deviation",
    "misalignment_before_mm": "Misalignment before correction (mm), against that run's evidence",
    "misalignment_after_mm": "Misalignment after correction (mm), against that run's evidence",
    "local_misalignment_mm": "The largest misalignment that is left in any place (mm)",
    "mean_fd_mm": "Mean framewise displacement (mm)",
    "volumes_apart_mm": "How far the corrected volumes lie apart (mm)",
    "dropout_slices": "Slices of a DWI that lost their signal",
    "eddy_shift_mm": "Distortion by eddy currents, before correction (mm)",
    "eddy_residual_percent": "What the diffusion model leaves unexplained after it (%)",
}
# The figures that are compared between runs, each with the least spread that is taken as real.
COMPARED = {
    "agreement_gain": 0.01,
    "best_scale": 0.08,
    "shift_p99_mm": 0.7,
    "piled_up_fraction": 0.005,
    "coverage": 0.02,
    "translation_mm": 0.7,
    "evidence_scale": 0.08,
    "misalignment_after_mm": 0.3,
    "mean_fd_mm": 0.05,
    "volumes_apart_mm": 0.1,
    "dropout_slices": 1,
    "eddy_shift_mm": 0.2,
    "eddy_residual_percent": 0.5,
}


class Strip(NamedTuple):
    """How a figure is plotted on the group page."""

    least_range: tuple[float, float]
    lines: tuple[float, ...] = ()  # the ideal, and where a flag is raised


STRIPS = {
    "evidence_scale": Strip((0, 2), (LOWEST_SCALE, 1, HIGHEST_SCALE)),
    "misalignment_after_mm": Strip((0, 3)),
    "shift_p99_mm": Strip((0, 10)),
    "piled_up_fraction": Strip((0, 0.3), (MOST_PILED_UP,)),
    "coverage": Strip((0.5, 1), (LEAST_COVERAGE,)),
    "translation_mm": Strip((0, 5)),
    "mean_fd_mm": Strip((0, 0.5)),
    "dropout_slices": Strip((0, 10)),
    "eddy_shift_mm": Strip((0, 3)),
    "eddy_residual_percent": Strip((0, 10)),
}
NO_RESULTS = "This subject has no results. Run the participant level for it."
OUTLIER = 3.5  # robust standard deviations
DEVIATIONS_PER_MAD = 1.4826


def _of_series(record: RunRecord) -> Row:
    steps = {check.step: check for check in record.steps or ()}
    eddy = record.dynamic if record.dynamic and record.dynamic.kind == Step.EDDY else None
    return {
        "mean_fd_mm": record.mean_framewise_displacement,
        "volumes_apart_mm": steps[Step.MOTION].misalignment_after if Step.MOTION in steps else None,
        "dropout_slices": eddy and sum(map(len, (eddy.dropout_slices or {}).values())),
        "eddy_shift_mm": steps[Step.EDDY].misalignment_before if Step.EDDY in steps else None,
        "eddy_residual_percent": eddy and eddy.residual_after,
    }


def row(subject: str, record: RunRecord) -> Row:
    before = record.agreement_before
    after = record.agreement_after
    evidence = surest(record.evidence)
    return dict.fromkeys(COLUMNS) | {
        "verdict": str(record.verdict),
        "reason": record.verdict_reason,
        "evidence": evidence and str(evidence.against),
        "evidence_scale": evidence and evidence.best_scale,
        "evidence_scale_sd": evidence and evidence.scale_uncertainty,
        "misalignment_before_mm": evidence and evidence.misalignment_before,
        "misalignment_after_mm": evidence and evidence.misalignment_after,
        "participant_id": subject,
        "run": record.run,
        "status": "flagged" if record.flags else "corrected",
        "flags": ",".join(record.flags) or None,
        "reference": record.reference.label,
        "method": record.method,
        "agreement_before": before,
        "agreement_after": after,
        "agreement_gain": None if before is None or after is None else round(after - before, 4),
        "best_scale": record.best_scale,
        "shift_median_mm": record.shift_percentiles["50"],
        "shift_p99_mm": record.shift_percentiles["99"],
        "piled_up_fraction": record.piled_up_fraction,
        "coverage": record.reference_coverage,
        "translation_mm": record.alignment.translation,
        "rotation_deg": record.alignment.rotation,
        "local_misalignment_mm": record.local and record.local.largest,
        **_of_series(record),
    }


def omitted_row(subject: str, name: str, outcome: Omitted) -> Row:
    status = "failed" if outcome.status else "outdated" if outcome.outdated else "skipped"
    known = {"participant_id": subject, "run": name, "status": status, "reason": outcome.message}
    return dict.fromkeys(COLUMNS) | known


def missing_row(subject: str) -> Row:
    known = {"participant_id": subject, "run": subject, "status": "missing", "reason": NO_RESULTS}
    return dict.fromkeys(COLUMNS) | known


def mark_outliers(rows: list[Row]) -> None:
    """Runs are compared with those of their own suffix, and in their misalignment with those of their own evidence."""
    for column, least in COMPARED.items():
        peers: dict[tuple[str, object], list[Row]] = {}
        for entry in (entry for entry in rows if entry[column] is not None):
            yardstick = column == "misalignment_after_mm" and entry["evidence"]
            peers.setdefault((entry["run"].rpartition("_")[2], yardstick), []).append(entry)
        for known in peers.values():
            if len(known) >= 3:
                distance = np.abs((values := np.array([entry[column] for entry in known])) - np.median(values))
                spread = max(DEVIATIONS_PER_MAD * float(np.median(distance)), least)
                for index in np.flatnonzero(distance > OUTLIER * spread):
                    known[index]["outliers"] = ",".join(filter(None, [known[index]["outliers"], column]))


def strips(rows: list[Row]) -> list[dict[str, Any]]:
    """For each plotted figure, its axis and each run's place on it."""
    result = []
    for column, strip in STRIPS.items():
        if known := [entry for entry in rows if entry[column] is not None]:
            values = [*strip.least_range, *(entry[column] for entry in known)]
            axis = plots.Axis(min(values), max(values), plots.WIDTH)
            dots = [{"row": entry, "x": axis(entry[column])} for entry in known]
            lines = [axis(value) for value in strip.lines]
            result.append(
                {"column": column, "title": COLUMNS[column], "ticks": axis.ticks, "lines": lines, "dots": dots}
            )
    return result


def table(rows: list[Row]) -> str:
    cells = [
        list(COLUMNS),
        *(["n/a" if entry[column] is None else printable(str(entry[column])) for column in COLUMNS] for entry in rows),
    ]
    return "".join("\t".join(line) + "\n" for line in cells)
