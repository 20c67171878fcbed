"""What each file on the command line is: as much as a dataset would say of it by its name and its sidecars."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from psfprep.dataset.sidecars import Patterns, lone_source, loose_source, read_patterns
from psfprep.errors import UsageError
from psfprep.files.keys.echo import SEQUENCE_KEYS
from psfprep.files.source import Companions, Entities, Loose, Source, stem_of
from psfprep.files.text import number_rows
from psfprep.loose.gathering import Files, by_acquisition, gather_pepolar, gather_runs
from psfprep.loose.request import LooseFiles
from psfprep.loose.scans import LooseScan
from psfprep.numerics.arrays import Array
from psfprep.options import Options

DATATYPES = {"dwi": "dwi", "asl": "perf", "m0scan": "perf"}
NO_REFERENCE = (
    "Give --pepolar, --phasediff, --fieldmap or --psf; or runs of both polarities; or --anatomy with "
    "--reference anatomy. --reference none corrects only motion and eddy currents."
)


class Described(NamedTuple):
    runs: list[list[Source]]  # in the order given, each with its echoes and parts
    others: list[Source]
    in_pair: list[Source]  # those of either that are scans of opposite polarity

    @property
    def first_stem(self) -> str:
        return self.runs[0][0].whole_file.stem


class _Role(NamedTuple):
    """What a scan is."""

    scan: LooseScan
    datatype: str
    suffix: str
    entities: Entities
    keys: dict[str, Any]  # that its place on the command line gives it


def _short_names(paths: Iterable[Path]) -> dict[Path, str]:
    """Return for each path its name, with as many of its folders as it takes to tell it from the others."""
    unique = set(paths)

    def shortest(path: Path) -> str:
        tails = (path.parts[-count:] for count in range(1, len(path.parts)))
        own = (tail for tail in tails if sum(each.parts[-len(tail) :] == tail for each in unique) == 1)
        return "/".join(next(own, path.parts[1:]))

    return {path: shortest(path) for path in unique}


def _run_stems(runs: Sequence[Files]) -> dict[Path, str]:
    """Return the stem of each file's results. Namesakes such as AP/data and PA/data get their folder's name too."""
    paths = list(dict.fromkeys(scan.source.path for run in runs for scan in run))
    counts = Counter(stem_of(path.name) for path in paths)
    stems = {path: f"{path.parent.name}_" * (counts[stem_of(path.name)] > 1) + stem_of(path.name) for path in paths}
    if len(set(stems.values())) < len(stems):
        raise UsageError("two runs would get the same name", "Rename one, or correct them apart.", paths[-1])
    return stems


class _Describer:
    """Makes a `Source` of each of the `roles`. `scratch` takes their tables, and the readouts cut from a file."""

    def __init__(self, request: LooseFiles, roles: Sequence[_Role], stems: dict[Path, str], scratch: Path) -> None:
        self.scans = [role.scan for role in roles]
        self.names = _short_names(scan.source.path for scan in self.scans)
        self.stems, self.scratch = stems, scratch
        self.tables = [path.absolute() for path in request.paths if path not in request.images]

    def source(self, role: _Role) -> Source:
        scan, file = role.scan, role.scan.source.path
        readouts = [each for each in self.scans if each.source.path == file and not each.is_whole]
        beside, keys = lone_source(file).metadata, scan.keys | role.keys
        loose = Loose(
            file=file,
            name=self.names[file],
            stem=self._stem(role),
            datatype=role.datatype,
            suffix=role.suffix,
            entities=role.entities,
            keys={key: keys.get(key) for key in keys | beside if keys.get(key) != beside.get(key)},
            supplied=scan.source.supplied,
            companions=Companions(),
            tables=(*self.tables, *scan.tables_beside()),
            readout=0 if scan.is_whole else readouts.index(scan) + 1,
            volumes=() if scan.is_whole else scan.volumes,
        )
        own = self.scratch / loose.uri
        own.parent.mkdir(parents=True, exist_ok=True)
        companions = Companions(
            bval=_written(scan.values, own.with_name(f"{own.name} (b-values)")),
            bvec=_written(scan.vectors, own.with_name(f"{own.name} (b-vectors)")),
            aslcontext=scan.source.companions.aslcontext if role.suffix == "asl" else None,
        )
        if not scan.is_whole:
            _copy_volumes(scan, own)
        return loose_source(file if scan.is_whole else own, replace(loose, companions=companions))

    def _stem(self, role: _Role) -> str:
        """An anatomy that psfprep straightens is written under the first run's stem, with its number."""
        first = next(iter(self.stems.values()))
        return (
            f"{first}_run-{role.entities['run']}"
            if "run" in role.entities
            else self.stems.get(role.scan.source.path, first)
        )


def _written(table: Array | None, path: Path) -> Path | None:
    if table is None:
        return None
    path.write_text(number_rows(table.T))
    return path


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
    return str(run[0].keys.get("PhaseEncodingDirection"))


def _labels(runs: Sequence[Files]) -> list[Entities]:
    """The n-th runs of two polarities differ only in `dir`, so that they are taken for each other's opposite."""
    labels = []
    for number, run in enumerate(runs):
        alike = sum((_direction(each), each[0].suffix) == (_direction(run), run[0].suffix) for each in runs[:number])
        way = list(dict.fromkeys(map(_direction, runs))).index(_direction(run))
        labels.append({"acq": f"{alike + 1:03}", "dir": str(way + 1)})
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


def _of_runs(runs: Sequence[Files]) -> list[list[_Role]]:
    return [
        [
            _Role(scan, DATATYPES.get(run[0].suffix, "func"), run[0].suffix, labels | _of_file(scan, run), {})
            for scan in run
        ]
        for run, labels in zip(runs, _labels(runs), strict=True)
    ]


def _of_pepolar(scans: Files, runs: Sequence[Files]) -> Iterator[_Role]:
    """Beside a diffusion run, a scan that does not name its sequence is taken for a b = 0, which is a spin echo."""
    for number, scan in enumerate(scans, 1):
        is_stated = any(key in scan.keys for key in ("ScanningSequence", *SEQUENCE_KEYS))
        is_b0 = not is_stated and any(run[0].suffix == "dwi" for run in runs)
        keys = {"ScanningSequence": "SE\\EP"} if is_b0 else {}
        yield _Role(scan, "fmap", "epi", {"acq": "000", "dir": str(number)}, keys)


def _of_others(request: LooseFiles, patterns: Patterns) -> Iterator[_Role]:
    """Yield the field maps, the PSF scan and the anatomy."""
    for path, entities, suffix, keys in _field_maps(request):
        scan = LooseScan.of(path, patterns)
        units = {"Units": scan.keys.get("Units", "Hz")} if suffix == "fieldmap" else {}
        yield _Role(scan, "fmap", suffix, entities, keys | units)
    for files in by_acquisition(request.megre, patterns)[:1]:
        yield from (_Role(scan, "anat", "MEGRE", _of_file(scan, files), {}) for scan in files)
    for number, path in enumerate(request.anatomy, 1):
        suffix = "T2w" if "t2w" in path.name.lower() else "T1w"
        yield _Role(LooseScan.of(path, patterns), "anat", suffix, {"run": str(number)}, {})


def _check_can_serve(request: LooseFiles, options: Options, runs: Sequence[Files], has_reference: bool) -> None:
    from_anatomy = request.anatomy and (options.reference == "anatomy" or options.anatomy_fallback)
    if not (has_reference or from_anatomy or options.reference == "none" or any(len(run) > 2 for run in runs)):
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


def describe(request: LooseFiles, options: Options, scratch: Path) -> Described:
    """Return every image of the `request` as a source. `scratch` takes what has to be cut out of the user's files."""
    patterns = read_patterns(request.metadata)
    runs = gather_runs(request, patterns, needs_direction=options.reference != "none")
    pepolar, members = gather_pepolar(request, patterns, runs)
    has_reference = any(
        [request.pepolar, request.phasediff, request.phases, request.fieldmap, request.megre, request.psf]
    )
    if not has_reference and len(set(map(_direction, runs))) > 1:
        members, has_reference = runs, True
    _check_can_serve(request, options, runs, has_reference)

    of_runs, of_pair, others = _of_runs(runs), list(_of_pepolar(pepolar, runs)), list(_of_others(request, patterns))
    roles = [*(role for run in of_runs for role in run), *of_pair, *others]
    source = _Describer(request, roles, _run_stems(runs), scratch).source
    run_sources, pair_sources = [list(map(source, run)) for run in of_runs], list(map(source, of_pair))
    leads = [own[0] for own, run in zip(run_sources, runs, strict=True) if any(run is each for each in members)]
    return Described(run_sources, [*pair_sources, *map(source, others)], [*pair_sources, *leads])
