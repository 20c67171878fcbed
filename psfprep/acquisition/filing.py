"""Putting a new scan into a BIDS dataset: its name, the dataset's own files, and the links to and from PSF scans."""

import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from psfprep.dataset.links import link_target
from psfprep.dataset.sidecars import DESCRIPTION
from psfprep.errors import CannotWrite, PsfprepError, UsageError
from psfprep.files.atomic import Transaction, sweeping, transaction
from psfprep.files.nifti import open_image
from psfprep.files.source import BIDS_VERSION, EXTENSIONS, RUN_SUFFIXES, Entities, sidecar_of, split_name, stem_of
from psfprep.files.text import read_json, read_text
from psfprep.files.writer import Writer
from psfprep.numerics.arrays import Array, Shape
from psfprep.numerics.grids import overlap

FORMAT_KEY, FORMAT_VERSION = "PSFFormatVersion", 1
IGNORE = "*_psf.*"
BRIGHTEST = 4000.0  # of a scan as it is written
LEAST_COVERED = 0.5  # of a run's field of view, for a PSF scan to suit it
PARTIALS = (".*", "sub-*/*/.*", "sub-*/ses-*/*/.*")
Keys = dict[str, Any]
README = "EPI and PSF scans, reconstructed from raw data by psfprep-tools reconstruct. Describe the study here.\n"


def entities_of(**labels: str | int | None) -> Entities:
    """In the order given, without those that are None."""
    found = {key: str(value).removeprefix(f"{key}-") for key, value in labels.items() if value is not None}
    for key, value in found.items():
        if not re.fullmatch(r"[A-Za-z0-9+]+", value):
            raise UsageError(f"the {key} label {value!r} cannot be part of a BIDS name", "Use letters and digits only.")
    return found


def _is_own(path: Path) -> bool:
    with suppress(PsfprepError):
        keys = read_json(path if path.suffix == ".json" else sidecar_of(path))
        return FORMAT_KEY in keys or "psfprep" in str(keys.get("Reconstruction"))
    return False


@contextmanager
def adding_to(root: Path) -> Iterator[Transaction]:
    """Files for the dataset at `root`, from which those of killed commands are cleared first."""
    with sweeping(root, PARTIALS), transaction(root) as files:
        yield files


def _is_unfinished(existing: list[Path]) -> bool:
    """Sidecars take their names before their images, so a command that was killed in between left ours without one."""
    images = {sidecar_of(path) for path in existing if path.suffix != ".json"}
    return all(map(_is_own, existing)) and any(path.suffix == ".json" and path not in images for path in existing)


def image_paths(stem: Path, suffix: str, is_complex: bool) -> list[Path]:
    return [Path(f"{stem}_{part}{suffix}.nii.gz") for part in (("part-mag_", "part-phase_") if is_complex else ("",))]


def write_scan(files: Transaction, paths: list[Path], header: Any, volumes: Iterable[Array], keys: Keys) -> None:
    """Complex `volumes` with their sidecars. `paths` are the magnitude's and, if it is wanted, the phase's."""
    for path, more in zip(paths, ({}, {"Units": "rad"}), strict=False):
        files.json(sidecar_of(path), keys | more)
    with ExitStack() as stack:
        writers = [stack.enter_context(Writer(files, path, header)) for path in paths]
        for volume in volumes:
            for writer, part in zip(writers, (np.abs(volume), np.angle(volume)), strict=False):
                writer.add(writer.pack(part))


def files_in_the_way(stem: Path, suffix: str, is_complex: bool, overwrite: bool) -> list[Path]:
    """Those of a scan with this name, in any of its forms. Refuses them unless they are to be overwritten.

    What the new scan's own files do not replace would have to be deleted, and so must be psfprep's.
    """
    patterns = (f"{stem.name}_{part}{suffix}{end}" for part in ("part-*_", "") for end in (*EXTENSIONS, ".json"))
    existing = sorted(path for pattern in patterns for path in stem.parent.glob(pattern))
    if existing and not overwrite and not _is_unfinished(existing):
        cause = f"a {'PSF scan' if suffix == 'psf' else 'run'} of this name exists already"
        raise CannotWrite(cause, "Choose another with --acq or --run, or pass --overwrite.", existing[0])
    images = image_paths(stem, suffix, is_complex)
    replaced = {*images, *map(sidecar_of, images)}
    if foreign := [path for path in existing if path not in replaced and not _is_own(path)]:
        cause = "it would clash with the new scan, and psfprep deletes only what it wrote"
        raise CannotWrite(cause, "Move it away, or choose another name with --acq or --run.", foreign[0])
    return existing


def ignore_psf_scans(files: Transaction, root: Path) -> None:
    path = root / ".bidsignore"
    ignored = read_text(path).splitlines() if path.exists() else []
    if IGNORE not in ignored:
        files.text(path, "\n".join([*ignored, IGNORE]) + "\n")


def start_dataset(files: Transaction, root: Path) -> None:
    if not (root / DESCRIPTION).exists():
        description = {"Name": "Reconstructed by psfprep", "BIDSVersion": BIDS_VERSION, "DatasetType": "raw"}
        files.json(root / DESCRIPTION, description)
        if not any(root.glob("README*")):
            files.text(root / "README", README)


def _images(session: Path, *datatypes: str) -> Iterator[Path]:
    return (path for name in datatypes for end in EXTENSIONS for path in sorted(session.glob(f"{name}/sub-*{end}")))


def _uri(path: Path, root: Path) -> str:
    return f"bids::{path.relative_to(root).as_posix()}"


def runs_covered(root: Path, session: Path, shape: Shape, affine: Array) -> list[str]:
    """The BIDS URIs of the runs in a `session`'s folder that a PSF scan on this grid suits."""
    uris = []
    for path in _images(session, "func", "dwi", "perf"):
        with suppress(PsfprepError):  # a run that cannot be opened is the app's to report
            image = open_image(path)
            is_run = split_name(path.name)[1] in RUN_SUFFIXES
            if is_run and overlap(image.shape, image.affine, shape, affine) >= LEAST_COVERED:
                uris.append(_uri(path, root))
    return uris


def link_run(files: Transaction, root: Path, images: list[Path], gone: list[Path], shape: Shape, affine: Array) -> None:
    """Link a new run's `images` from the PSF scans that psfprep has put beside it, and unlink those `gone`."""
    subject = images[0].relative_to(root).parts[0]
    dropped = {stem_of(path.relative_to(root).as_posix()) for path in (*images, *gone)}
    for path in _images(images[0].parents[1], "fmap"):
        sidecar = sidecar_of(path)
        if split_name(path.name)[1] != "psf" or not sidecar.exists() or FORMAT_KEY not in (keys := read_json(sidecar)):
            continue
        scan = open_image(path)
        links = keys.get("IntendedFor") or []
        listed = [links] if isinstance(links, str) else links
        kept = [each for each in listed if link_target(str(each), subject) not in dropped]
        if overlap(shape, affine, scan.shape, scan.affine) >= LEAST_COVERED:
            kept += [_uri(image, root) for image in images]
        if kept != links:
            files.json(sidecar, keys | {"IntendedFor": kept})
