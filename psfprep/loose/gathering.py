"""From the command line's files to runs and scans of opposite polarity, each with its readout and gradients."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from psfprep.dataset.sidecars import Patterns
from psfprep.errors import BadData, UsageError
from psfprep.files.keys.readouts import read_slice_axis
from psfprep.files.keys.slices import ORDER_KEY
from psfprep.files.source import as_number
from psfprep.files.text import read_bvals, read_bvecs
from psfprep.loose.fsl import Row, read_acqparams, read_index, read_slspec
from psfprep.loose.request import LooseFiles
from psfprep.loose.scans import LooseScan
from psfprep.numerics.arrays import Array

Files = list[LooseScan]  # one run's echoes and parts


def _listed(scans: Sequence[LooseScan]) -> str:
    return " and ".join(str(scan.given) for scan in scans)


def by_acquisition(paths: Sequence[Path], patterns: Patterns) -> list[Files]:
    """Files whose names differ only in their echo and part belong together."""
    found: dict[object, Files] = {}
    for scan in (LooseScan.of(path, patterns) for path in paths):
        own = found.setdefault(scan.acquisition, [])
        if any(each.entities == scan.entities for each in own):
            raise UsageError("it is given twice", "Give each file once.", scan.given)
        own.append(scan)
    return [sorted(own, key=lambda scan: scan.entities.get("part") in ("phase", "imag")) for own in found.values()]


def _tables(
    paths: Sequence[Path], read: Callable[[Path, int], Array], leads: Sequence[LooseScan]
) -> list[Array | None]:
    """For each run. One file may hold all the runs' volumes in turn, or serve each run."""
    counts = [lead.image.count for lead in leads]
    if not paths:
        return [None] * len(leads)
    if len(paths) not in (1, len(leads)):
        raise UsageError(f"{len(paths)} such files are given for {len(leads)} runs", "Give one for each.", paths[0])
    try:
        try:
            each_run = zip(list(paths) * (len(leads) // len(paths)), counts, strict=True)
            return [read(path, count) for path, count in each_run]
        except BadData:
            if paths[1:]:
                raise
            return list(np.split(read(paths[0], sum(counts)), np.cumsum(counts)[:-1]))
    except BadData as error:
        error.cause += f" (for {_listed(leads)})"
        raise


def _slice_keys(request: LooseFiles, scan: LooseScan) -> LooseScan:
    keys: dict[str, object] = {"MultibandAccelerationFactor": request.multiband} if request.multiband else {}
    encoding = "ijk".find(str(scan.keys.get("PhaseEncodingDirection"))[0])
    image = scan.image
    slices = image.shape[read_slice_axis(scan.keys, image.shape, image.affine, encoding)]
    if request.multiband and slices % request.multiband:
        cause = f"its {slices} slices are no multiple of --multiband {request.multiband}"
        raise BadData(cause, "Give --slspec instead.", scan.given)
    if request.slspec:
        excitations = np.array(read_slspec(request.slspec, image.shape[2], scan.given))
        stated = np.array(scan.keys.get("SliceTiming", excitations), float)
        stated = stated[::-1] if str(scan.keys.get("SliceEncodingDirection")).endswith("-") else stated
        if stated.shape != excitations.shape or np.any(np.diff(stated[np.lexsort((stated, excitations))]) < 0):
            cause = f"its order contradicts SliceTiming in {scan.source.origins.get('SliceTiming')}"
            raise BadData(cause, "Leave out the wrong one.", request.slspec)
        if "SliceTiming" not in scan.keys:
            keys |= {ORDER_KEY: excitations.tolist(), "SliceEncodingDirection": "k"}
    return scan.overridden(keys)


def _with_direction(scan: LooseScan, flags: str, otherwise: str = "") -> LooseScan:
    if str(scan.keys.get("PhaseEncodingDirection"))[0] not in "ijk":
        cause = "its PhaseEncodingDirection is not known"
        raise BadData(cause, f"Give {flags}, or its JSON; psfprep does not guess a polarity.{otherwise}", scan.given)
    return scan


def _rows_of_runs(request: LooseFiles, leads: Sequence[LooseScan]) -> list[list[Row]]:
    if not request.index:
        return [[] for _ in leads]
    if not request.acqparams:
        raise UsageError("--index names rows of --acqparams", "Give that too.")
    counts = [lead.image.count for lead in leads]
    rows = read_index(request.index, read_acqparams(request.acqparams), request.acqparams, sum(counts), _listed(leads))
    return [rows[end - count : end] for count, end in zip(counts, np.cumsum(counts), strict=True)]


def _with_shared_gradients(files: Files, values: Array | None, vectors: Array | None) -> LooseScan:
    """The first of a run's files. Only their names have said that they are one run."""
    lead = files[0].with_gradients(values, vectors)
    for other in (each.with_gradients(values, vectors) for each in files[1:]):
        tables = (lead.values, other.values), (lead.vectors, other.vectors)
        if any(own is not None and (first is None or not np.array_equal(first, own)) for first, own in tables):
            cause = f"by its name it is an echo or a part of {lead.given}, but its b-values or b-vectors differ"
            raise BadData(cause, "If it is a run of its own, rename it, or correct it by itself.", other.given)
    return lead


def gather_runs(request: LooseFiles, patterns: Patterns, needs_direction: bool) -> list[Files]:
    """A file whose volumes have several readouts, as eddy takes it, gives a run for each."""
    if request.readout_time is not None and request.echo_spacing is not None:
        raise UsageError("--readout-time and --echo-spacing say the same", "Give one.")
    flags = {
        "PhaseEncodingDirection": request.pe_dir,
        "TotalReadoutTime": request.readout_time,
        "EffectiveEchoSpacing": request.echo_spacing,
    }
    keys = {key: value for key, value in flags.items() if value is not None}
    acquisitions = by_acquisition(request.runs, patterns)
    leads = [files[0] for files in acquisitions]
    tables = zip(_tables(request.bval, read_bvals, leads), _tables(request.bvec, read_bvecs, leads), strict=True)
    runs: list[Files] = []
    for files, table, rows in zip(acquisitions, tables, _rows_of_runs(request, leads), strict=True):
        lead = _with_shared_gradients(files, *table)
        scans = [replace(scan, values=lead.values, vectors=lead.vectors).overridden(keys) for scan in files]
        parts = [scan.split_by(rows, request.acqparams) if rows and request.acqparams else [scan] for scan in scans]
        if parts[0][1:] and (lead.suffix != "dwi" or files[1:]):
            cause = f"it gives several readouts to {lead.given}, which is no diffusion series in one file"
            raise BadData(cause, "Give its b-values with --bval, or a file for each readout.", request.index)
        if parts[0][1:] and lead.vectors is None:
            cause = "it holds several readouts, and has no b-vectors to turn as they are joined"
            raise BadData(cause, "Give --bvec.", lead.given)
        for first, *later in zip(*parts, strict=True):
            if needs_direction:
                first = _with_direction(first, "--pe-dir, or --acqparams with --index", " --reference none needs none.")
            runs.append([_slice_keys(request, first), *later])
    return runs


def gather_pepolar(request: LooseFiles, patterns: Patterns, runs: Sequence[Files]) -> tuple[Files, list[Files]]:
    """The scans that are files of their own; and the runs from which the others were taken, which serve instead."""
    scans = [LooseScan.of(path, patterns).with_gradients() for path in request.pepolar]
    if scans and (path := request.acqparams):
        rows, counts = read_acqparams(path), [scan.image.count for scan in scans]
        if len(rows) == len(scans) > 1:  # a row for each file
            rows = [row for row, count in zip(rows, counts, strict=True) for _ in range(count)]
        if request.index and (stated := as_number(runs[0][0].keys.get("TotalReadoutTime"))):
            # Rows that share a made-up time still say that the scans share the run's, which its JSON gives.
            rows = [row._replace(seconds=stated) if row.seconds is None else row for row in rows]
        if len(rows) != sum(counts):
            cause = f"it has {len(rows)} rows for the {sum(counts)} volumes of {_listed(scans)}"
            raise BadData(cause, "Give a row for each volume of --pepolar.", path)
        ends = zip(scans, counts, np.cumsum(counts), strict=True)
        scans = [part for scan, count, end in ends for part in scan.split_by(rows[end - count : end], path)]
    own, members = [], []
    for scan in scans:
        if run := next((run for run in runs if scan.was_taken_from(run[0])), None):
            ours, theirs = (each.keys.get("PhaseEncodingDirection") for each in (scan, run[0]))
            if ours not in (None, theirs):
                cause = (
                    f"volume {scan.volumes[0] + 1} is given as {ours}, but is from {run[0].given}, which is {theirs}"
                )
                raise BadData(cause, "Mend --acqparams, --index or the JSON.", scan.given)
            members.append(run)
        else:
            own.append(_with_direction(scan, "--acqparams"))
    return own, members
