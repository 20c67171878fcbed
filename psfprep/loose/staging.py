"""Laying loose files out as a BIDS dataset: links to the images, and sidecars with all that is known of them."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from psfprep.dataset.sidecars import DESCRIPTION, Patterns, read_patterns
from psfprep.errors import UsageError
from psfprep.files.atomic import json_text
from psfprep.files.keys.echo import SEQUENCE_KEYS
from psfprep.files.source import BIDS_VERSION, Entities, join_name
from psfprep.files.text import number_rows
from psfprep.loose.gathering import Files, by_acquisition, gather_pepolar, gather_runs
from psfprep.loose.request import LooseFiles
from psfprep.loose.scans import LooseScan
from psfprep.options import Options

SUBJECT = "sub-loose"
PAIR = "pepolar"
DATATYPES = {"dwi": "dwi", "asl": "perf", "m0scan": "perf"}
NO_REFERENCE = (
    "Give --pepolar, --phasediff, --fieldmap or --psf; or runs of both polarities; or --anatomy with "
    "--reference anatomy."
)


class Staged(NamedTuple):
    scan: LooseScan
    entities: Entities
    suffix: str
    path: Path

    def prefix(self, *without: str) -> str:
        return join_name(self.entities, *without)


@dataclass
class Dataset:
    root: Path
    runs: list[list[Staged]] = field(default_factory=list)  # in the order given, each with its echoes and parts
    others: list[Staged] = field(default_factory=list)

    def put(self, scan: LooseScan, datatype: str, entities: Entities, suffix: str, keys: dict[str, Any]) -> Staged:
        entities = {"sub": SUBJECT.removeprefix("sub-")} | entities
        stem = self.root / SUBJECT / datatype / f"{join_name(entities)}_{suffix}"
        stem.parent.mkdir(parents=True, exist_ok=True)
        path = stem.with_suffix(".nii.gz" if scan.is_whole and scan.given.suffix == ".gz" else ".nii")
        (_link if scan.is_whole else _copy_volumes)(scan, path)
        stem.with_suffix(".json").write_text(json_text(scan.keys | keys), errors="backslashreplace")
        for ending, table in ((".bval", scan.values), (".bvec", scan.vectors)):
            if table is not None:
                stem.with_suffix(ending).write_text(number_rows(table.T))
        if suffix == "asl" and (context := scan.source.companions.aslcontext):
            shutil.copyfile(context, stem.with_name(f"{join_name(entities)}_aslcontext.tsv"))
        return Staged(scan, entities, suffix, path)


def _link(scan: LooseScan, path: Path) -> None:
    try:
        path.symlink_to(scan.source.path)
    except OSError:  # some shared drives have no links
        shutil.copyfile(scan.source.path, path)


def _copy_volumes(scan: LooseScan, path: Path) -> None:
    """As they are stored, with the file's scale."""
    header = scan.image.header.copy()
    header.set_data_shape((*scan.image.shape, len(scan.volumes)))
    header.extensions.clear()
    header["vox_offset"] = 0
    with path.open("wb") as stream:
        header.write_to(stream)
        stream.seek(int(header.get_data_offset()))
        stream.writelines(raw for index, raw in enumerate(scan.image.raw_volumes()) if index in scan.volumes)


def _of_file(scan: LooseScan, files: Files) -> Entities:
    is_complex = any("part" in each.entities for each in files)
    return {key: value for key, value in scan.entities.items() if key == "echo"} | (
        {"part": scan.entities.get("part", "mag")} if is_complex else {}
    )


def _direction(run: Files) -> str:
    return str(run[0].keys["PhaseEncodingDirection"])


def _labels(runs: Sequence[Files]) -> list[Entities]:
    """The n-th runs of two polarities differ only in `dir`, so that the app takes them for each other's opposite."""
    labels = []
    for number, run in enumerate(runs):
        alike = sum((_direction(each), each[0].suffix) == (_direction(run), run[0].suffix) for each in runs[:number])
        task = {} if run[0].suffix in DATATYPES else {"task": "loose"}
        way = list(dict.fromkeys(map(_direction, runs))).index(_direction(run))
        labels.append(task | {"acq": f"{alike + 1:03}", "dir": str(way + 1)})
    return labels


def _field_maps(request: LooseFiles) -> list[tuple[Path, Entities, str, dict[str, Any]]]:
    """Each file with its entities, suffix, and the keys that the command line gives it."""
    given = [each for each in (request.phasediff, request.phases, request.fieldmap) if each]
    if len(given) > 1 or (not given and (request.magnitude or request.echo_times)) or request.magnitude[2:]:
        cause = "--magnitude and --echo-times belong to one of --phasediff, --phases and --fieldmap"
        raise UsageError(cause, "Give one field map, with at most two magnitudes.")
    times = dict(zip("12", request.echo_times, strict=False))
    files: list[tuple[Path, str, dict[str, Any]]] = []
    if request.phasediff:
        files.append((request.phasediff, "phasediff", {f"EchoTime{n}": time for n, time in times.items()}))
    for n, path in zip("12", request.phases, strict=False):
        files.append((path, f"phase{n}", {"EchoTime": times[n]} if times else {}))
    if request.fieldmap:
        files.append((request.fieldmap, "fieldmap", {}))
    names = ["magnitude"] if request.fieldmap else ["magnitude1", "magnitude2"]
    files += [(path, name, {}) for path, name in zip(request.magnitude, names, strict=False)]
    psf = zip(request.psf, ("mag", "phase"), strict=False)
    return [
        *((path, {}, suffix, keys) for path, suffix, keys in files),
        *((path, {"part": part}, "psf", {}) for path, part in psf),
    ]


def _put_references(dataset: Dataset, request: LooseFiles, patterns: Patterns) -> None:
    link = {"IntendedFor": [f"bids::{run[0].path.relative_to(dataset.root).as_posix()}" for run in dataset.runs]}
    for path, entities, suffix, keys in _field_maps(request):
        scan = LooseScan.of(path, patterns)
        units = {"Units": scan.keys.get("Units", "Hz")} if suffix == "fieldmap" else {}
        dataset.others.append(dataset.put(scan, "fmap", entities, suffix, keys | units | link))
    for files in by_acquisition(request.megre, patterns)[:1]:
        dataset.others += [dataset.put(scan, "anat", _of_file(scan, files), "MEGRE", link) for scan in files]
    for number, path in enumerate(request.anatomy, 1):
        suffix = "T2w" if "t2w" in path.name.lower() else "T1w"
        dataset.others.append(dataset.put(LooseScan.of(path, patterns), "anat", {"run": str(number)}, suffix, {}))


def _check_can_serve(request: LooseFiles, options: Options, runs: Sequence[Files], has_reference: bool) -> None:
    from_anatomy = request.anatomy and (options.reference == "anatomy" or options.anatomy_fallback)
    if not (has_reference or from_anatomy or any(len(run) > 2 for run in runs)):
        raise UsageError("nothing is given that measures the distortion", NO_REFERENCE)
    if request.acqparams and not (request.pepolar or request.index):
        raise UsageError("--acqparams has rows for --pepolar and --index, and neither is given", "Give --index.")
    flag = (
        options.for_prediction
        or "--concatenate" * options.concatenate
        or "--dynamic eddy" * (options.dynamic == "eddy")
    )
    if flag and all(run[0].suffix != "dwi" for run in runs):
        raise UsageError(
            f"{flag} is for diffusion runs, and it has no b-values", "Give --bval and --bvec.", runs[0][0].given
        )


def lay_out(request: LooseFiles, options: Options, root: Path) -> Dataset:
    """Into the new folder `root`."""
    patterns = read_patterns(request.metadata)
    runs = gather_runs(request, patterns)
    pepolar, members = gather_pepolar(request, patterns, runs)
    has_reference = any(
        [request.pepolar, request.phasediff, request.phases, request.fieldmap, request.megre, request.psf]
    )
    if not has_reference and len(set(map(_direction, runs))) > 1:
        members, has_reference = runs, True
    _check_can_serve(request, options, runs, has_reference)
    dataset = Dataset(root)
    for run, labels in zip(runs, _labels(runs), strict=True):
        keys = {"B0FieldSource": PAIR} if pepolar or members else {}
        keys |= {"B0FieldIdentifier": PAIR} if any(run is each for each in members) else {}
        suffix = run[0].suffix
        datatype = DATATYPES.get(suffix, "func")
        dataset.runs.append([dataset.put(scan, datatype, labels | _of_file(scan, run), suffix, keys) for scan in run])
    for number, scan in enumerate(pepolar, 1):
        is_stated = any(key in scan.keys for key in ("ScanningSequence", *SEQUENCE_KEYS))
        is_b0 = not is_stated and any(run[0].suffix == "dwi" for run in runs)
        keys = {"B0FieldIdentifier": PAIR} | ({"ScanningSequence": "SE\\EP"} if is_b0 else {})
        dataset.others.append(dataset.put(scan, "fmap", {"acq": "000", "dir": str(number)}, "epi", keys))
    _put_references(dataset, request, patterns)
    (root / DESCRIPTION).write_text(json_text({"Name": "Loose files", "BIDSVersion": BIDS_VERSION}))
    return dataset
