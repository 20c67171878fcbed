"""From raw EPI or PSF data to images in a BIDS dataset, a volume at a time."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np

from psfprep.acquisition import filing
from psfprep.acquisition.raw.belonging import check_belongs, matched_readouts
from psfprep.acquisition.raw.described import schedule_from_header
from psfprep.acquisition.raw.mrd import open_mrd
from psfprep.acquisition.raw.pulseq import schedule_from_sequence
from psfprep.acquisition.raw.schedule import Schedule
from psfprep.acquisition.raw.table import RawData
from psfprep.acquisition.raw.timeline import read_timeline
from psfprep.acquisition.raw.twix import open_twix
from psfprep.acquisition.recon.ghosts import odd_even_phase
from psfprep.acquisition.recon.imaging import LEAST_NAVIGATORS, Profiles, SliceImager
from psfprep.acquisition.recon.placing import place_slices
from psfprep.acquisition.recon.sidecar import sidecar_keys
from psfprep.acquisition.requests import Reconstruction
from psfprep.acquisition.vendors import STANDARD, Conventions, conventions_of
from psfprep.errors import BadData, UsageError, blame
from psfprep.files import limits
from psfprep.files.atomic import remove
from psfprep.files.source import folder_of, join_name
from psfprep.files.text import open_regular
from psfprep.files.writer import header_for
from psfprep.numerics.arrays import Array
from psfprep.runtime.threads import thread_map

READERS = {".h5": open_mrd, ".mrd": open_mrd, ".dat": open_twix}
Progress = Callable[[int, int, str], None]


def _open(path: Path) -> AbstractContextManager[RawData]:
    open_regular(path).close()
    if path.suffix.lower() not in READERS:
        cause = "this kind of file cannot be reconstructed"
        raise BadData(cause, "Give ISMRMRD (.h5, .mrd) or Siemens twix (.dat).", path)
    return READERS[path.suffix.lower()](path)


def _sequence_of(path: Path) -> Path | None:
    beside = path.with_suffix(".seq")
    return beside if beside.exists() else None


def _schedule(raw: RawData, sequence: Path | None, warnings: list[str]) -> Schedule:
    limits.check(int(raw.readouts["coils"].max()), limits.COILS, "coils", None)
    limits.check(int(raw.readouts["samples"].max()), limits.READOUT_SAMPLES, "samples in one readout", None)
    timeline = read_timeline(sequence) if sequence else None
    if timeline:
        schedule = schedule_from_sequence(timeline, matched_readouts(raw, timeline), raw.description)
    else:
        schedule = schedule_from_header(raw)
    used = raw.readouts[
        np.concatenate([s.readouts for each in schedule.slices for s in (*each.shots, *each.calibration)])
    ]
    if np.ptp(used["coils"]) or np.ptp(used["samples"]) or not used["coils"][0]:
        raise BadData("its readouts differ in their number of coils or samples, or have none", "Export it again.")
    if timeline:
        check_belongs(raw, schedule, timeline, warnings)
    return schedule


def _conventions(raw: RawData, request: Reconstruction, is_pulseq: bool, warnings: list[str]) -> Conventions:
    used = conventions_of(raw.vendor, is_pulseq, raw.format_is_conjugate, request.flip, request.conjugate)
    usual = conventions_of(raw.vendor, is_pulseq, raw.format_is_conjugate, "", False)
    if raw.vendor is not STANDARD and used.options != usual.options:
        warnings.append(f"{used.options} was applied in place of {raw.vendor.name}' usual {usual.options}.")
    return used


def _ghost_phases(request: Reconstruction, schedule: Schedule, sequence: Path | None) -> Sequence[Array | None]:
    """For each slice, from the scan without blips. It may have been played from the run's own file."""
    if (path := request.ghost_reference) is None:
        if abs(schedule.blip) > 1 and schedule.slices[0].shots[0].navigators < LEAST_NAVIGATORS:
            cause = "it is accelerated, and has no navigators"
            raise BadData(cause, "Give a scan without blips with --ghost-reference.")
        return [None] * len(schedule.slices)
    with blame(path), _open(path) as raw:
        own = _schedule(raw, _sequence_of(path) or sequence, [])
        alike = own.kx[0].shape == schedule.kx[0].shape and np.allclose(own.kx[0], schedule.kx[0], atol=0.5)
        if not alike or len(own.slices) != len(schedule.slices):
            raise BadData(f"its readout or its slices differ from those of {request.raw.name}", "Give that scan's own.")
        conventions = _conventions(raw, request, sequence is not None, [])
        profiles = Profiles(raw, replace(own, matrix=schedule.matrix), conventions.conjugate)
        shots = (each.shots[0] for each in own.slices)
        return [odd_even_phase(profiles(s)[s.navigators :], s.is_reversed[s.navigators :]) for s in shots]


def _volumes(imagers: list[SliceImager], schedule: Schedule, threads: int, progress: Progress) -> Iterator[Array]:
    """Complex (i, j, k), scaled by the plainest."""
    numbers = chain([schedule.plainest], range(schedule.volumes))
    jobs = ((imager, number) for number in numbers for imager in imagers)
    slices = thread_map(lambda job: job[0].image(job[1]), jobs, threads)
    volumes = (np.stack(list(islice(slices, len(imagers))), -1) for _ in range(1 + schedule.volumes))
    gain = filing.BRIGHTEST / (float(np.abs(next(volumes)).max()) or 1)
    for number, volume in enumerate(volumes, 1):
        yield volume * gain
        progress(number, schedule.volumes, "volumes")


def _stem(request: Reconstruction, is_psf: bool) -> Path:
    task = None if is_psf else request.task or "rest"
    entities = filing.entities_of(
        sub=request.subject, ses=request.session, task=task, acq=request.acq, dir=request.dir, run=request.run
    )
    return request.bids_dir / folder_of(entities) / ("fmap" if is_psf else "func") / join_name(entities)


def _check_names_differ(paths: Sequence[Path]) -> None:
    """A folder's files all get the same labels, so only the kind of scan tells them apart."""
    by_kind: dict[bool, Path] = {}
    for path in paths if paths[1:] else ():
        with blame(path), _open(path) as raw:
            is_psf = _schedule(raw, _sequence_of(path), []).steps is not None
        if (other := by_kind.setdefault(is_psf, path)) != path:
            cause = f"it and {other.name} would get the same name"
            raise UsageError(cause, "Reconstruct the files one by one, each with its --task, --acq or --run.", path)


def raw_files(request: Reconstruction) -> list[Path]:
    """The one that is named, or those in the folder that is."""
    if not request.raw.is_dir():
        return [request.raw]
    found = sorted(path for path in request.raw.glob("[!.]*") if path.suffix.lower() in READERS)
    if not found or request.seq or request.ghost_reference:
        cause = "--seq and --ghost-reference are for one raw file" if found else "this folder has no raw data"
        raise UsageError(cause, "Name the file, which ends in .h5, .mrd or .dat.", request.raw)
    _check_names_differ(found)
    return found


def reconstruct(request: Reconstruction, progress: Progress) -> tuple[list[Path], list[str]]:
    """Returns the files written, and warnings. `progress` is told the steps done, their number, and their name."""
    _stem(request, is_psf=False)  # refuses bad labels before any work
    sequence = request.seq or _sequence_of(request.raw)
    notes: list[str] = []
    with blame(request.raw), _open(request.raw) as raw:
        schedule = _schedule(raw, sequence, notes)
        if request.echo and not sequence:
            schedule = replace(schedule, spin_echo=request.echo == "spin")
        if not schedule.blip:
            raise BadData("it has no phase encoding, so it gives no image", "Give it as --ghost-reference of its run.")
        is_psf = schedule.steps is not None
        stem, suffix = _stem(request, is_psf), "psf" if is_psf else "bold"
        existing = filing.files_in_the_way(stem, suffix, is_psf or request.complex, request.overwrite)
        conventions = _conventions(raw, request, sequence is not None, notes)
        order, affine = place_slices(raw, schedule, conventions.mirrored, notes)
        phases = _ghost_phases(request, schedule, sequence)
        profiles = Profiles(raw, schedule, conventions.conjugate)

        imagers = []
        for imager in thread_map(
            lambda k: SliceImager(profiles, schedule, schedule.slices[k], phases[k]), order, request.threads
        ):
            imagers.append(imager)
            progress(len(imagers), len(order), "slices calibrated")

        shape = (*schedule.matrix, len(order))
        header = header_for((*shape, schedule.volumes), affine)
        header.set_zooms((*header.get_zooms()[:3], schedule.repetition_time or 1))
        paths = filing.image_paths(stem, suffix, is_psf or request.complex)
        how = conventions.keys | {"NoiseWhitening": profiles.whitening is not None}
        keys = raw.keys | sidecar_keys(schedule, order, request.ghost_reference is not None, how, notes)
        if raw.vendor.moves_with_table and any(raw.table_position):
            keys["Reconstruction"]["TableOffset"] = list(raw.table_position)
        keys = {key: value for key, value in keys.items() if value is not None}
        root = request.bids_dir
        with filing.adding_to(root) as files:
            if is_psf:
                keys["IntendedFor"] = filing.runs_covered(root, stem.parents[1], shape, affine)
                filing.ignore_psf_scans(files, root)
            else:
                keys["TaskName"] = request.task or "rest"
                filing.link_run(files, root, paths, existing, shape, affine)
            filing.write_scan(files, paths, header, _volumes(imagers, schedule, request.threads, progress), keys)
            filing.start_dataset(files, root)
    remove(set(existing) - set(files.paths))
    return files.paths, [f"{request.raw}: {text}" for text in notes]
