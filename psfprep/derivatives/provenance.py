"""The dataset's description, and provenance records after the BIDS provenance draft (BEP028)."""

import hashlib
import os
import platform
import re
import shlex
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import psfprep
from psfprep.dataset.sidecars import Sidecars
from psfprep.derivatives.names import DATASET_OWNER, OWN_URI
from psfprep.derivatives.writer import Output, Publication
from psfprep.errors import CannotWrite, PsfprepError
from psfprep.files.atomic import transaction
from psfprep.files.source import BIDS_VERSION, EXTENSIONS, RAW_URI, Citation, split_name, stamp_of, subject_of
from psfprep.files.text import checksum_of, read_json

LAYOUT_VERSION = 1
LOCATION = "AtLocation"  # of an input that lies in no dataset
SOURCE_NAME = "PsfprepSourceName"
# Set by whatever starts the container: where each of its folders is on the host.
HOST_FOLDERS = {"PSFPREP_HOST_BIDS_DIR": "/data", "PSFPREP_HOST_OUTPUT_DIR": "/out"}
STAMP = "PsfprepStamp"  # an input's size and times: while they stand, it need not be read again to know it
LIBRARIES = ("numpy", "scipy", "numba", "nibabel", "nipype", "pybids", "isal")
NOT_YET_BIDS = (
    "/prov", "/export", "/*.html", "/group.tsv", "/group.json", "figures",
    "*_xfm.*", "*_operator.npz", "*_quality.json", "*_shiftmap.*", "*_noisegain.*", "*_misalignment.*",
    "*_timeseries.*", "*_map.*", "*_aslcontext.tsv", "*_reference.*", "*_fmapid-*",
    "*_boldref.*", "*_dwiref.*", "*_aslref.*", "*_graddev.*", "**/perf/*_mask.*",
    "*.bval", "*.bvec", "*_noRF.*", "*Norf_mask.*",  # the validator refuses their names when they have desc-
)  # fmt: skip

_version = cache(metadata.version)


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def on_host(path: Path) -> Path:
    for variable, inside in HOST_FOLDERS.items():
        if os.path.isabs(outside := os.environ.get(variable, "")) and path.is_relative_to(inside):
            return outside / path.relative_to(inside)
    return path


def command_line() -> str:
    return shlex.join(str(on_host(Path(word))) if word in HOST_FOLDERS.values() else word for word in sys.argv)


def dataset_name(raw: Path) -> str | None:
    try:
        name = read_json(raw / "dataset_description.json").get("Name")
    except PsfprepError:
        return None
    return name if isinstance(name, str) else None


def start_dataset(output: Output, raw: Path) -> None:
    """Make the output folder a derivative of the dataset at `raw`."""
    with output.transaction(DATASET_OWNER) as files:
        write_description(files, output.names.root, raw)


def write_description(files: Publication, output: Path, raw: Path) -> None:
    """A description that the user has added to is left alone, as long as it says all that psfprep relies on."""
    path = output / "dataset_description.json"
    earlier = read_json(path) if path.exists() else {}
    if earlier and "PsfprepLayoutVersion" not in earlier:
        raise CannotWrite("this folder holds another dataset", "Give a new folder, or one that psfprep made.", output)
    link = Path(os.path.relpath(on_host(raw), on_host(output))).as_posix()
    description = {
        "DatasetType": "derivative",
        "GeneratedBy": [
            {"Name": "psfprep", "Version": psfprep.__version__, "Description": "Correction of EPI for B0 distortion"}
        ],
        "SourceDatasets": [{"URL": on_host(raw).as_uri()}],
        SOURCE_NAME: dataset_name(raw),
        "DatasetLinks": {"raw": link},
        "PsfprepLayoutVersion": LAYOUT_VERSION,
    }
    if description.items() <= earlier.items():
        files.keep(path)
    else:
        files.json(path, {"Name": "psfprep: distortion-corrected EPI", "BIDSVersion": BIDS_VERSION} | description)
    _add_ignored(output / ".bidsignore")


def _add_ignored(path: Path) -> None:
    """The list is the user's too, so it is only ever added to."""
    earlier = path.read_bytes() if path.exists() else b""
    if lacking := [line for line in map(str.encode, NOT_YET_BIDS) if line not in earlier.splitlines()]:
        with transaction(path) as files:
            files.stage(path).write_bytes(b"\n".join([*earlier.splitlines(), *lacking, b""]))


def checksum(path: Path) -> list[dict[str, str]]:
    value = checksum_of(path).partition(":")[2]
    return [{"ChecksumAlgorithm": "spdx:checksumAlgorithm_sha256", "ChecksumValue": value}]


def _label(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9]", "", subject_of(name)) + "x" + hashlib.sha256(os.fsencode(name)).hexdigest()[:10]


def _record_path(root: Path, name: str, kind: str) -> Path:
    return root / "prov" / f"prov-{_label(name)}_{kind}.json"


def activity_id(name: str) -> str:
    return f"bids::prov#psfprep-{_label(name)}"


def _input_entries(inputs: Mapping[str, Path], root: Path, earlier: Sequence[str]) -> Iterator[dict[str, Any]]:
    known: dict[tuple[Any, ...], Any] = {}
    for name in earlier:
        with suppress(PsfprepError, KeyError, TypeError):  # a damaged record only costs the time
            known |= {
                (each["Id"], *each[STAMP]): each["Checksum"] for each in recorded_entries(root, name) if STAMP in each
            }
    for uri, path in inputs.items():
        stamp = stamp_of(path)
        entry = {"Id": uri, "Label": path.name, STAMP: stamp, "Checksum": known.get((uri, *stamp)) or checksum(path)}
        yield entry if uri.startswith(RAW_URI) else entry | {LOCATION: str(path)}


def write_records(
    files: Publication,
    sources: Sequence[Citation],
    started: str,
    after: Sequence[str] = (),
) -> None:
    """Record who made the files so far, and from what. One label a run, so that parallel jobs never share a file.

    Checksums are taken over from the records of the names that this one comes `after`, if the files are untouched.
    """
    root, name = files.output.names.root, files.owner
    label = _label(name)
    activity = activity_id(name)
    inputs = {uri: path for source in sources for uri, path in source.files.items()}
    software, environment = f"bids::prov#software-{label}", f"bids::prov#environment-{label}"
    made = [
        {"Id": OWN_URI + path.relative_to(root).as_posix(), "Label": path.name, "GeneratedBy": [activity]}
        for path in files.paths
    ]
    records: dict[str, dict[str, Any]] = {
        "act": {
            "Activities": [
                {
                    "Id": activity,
                    "Label": f"psfprep: {name}",
                    "Command": files.output.command,
                    "AssociatedWith": [software],
                    "Used": [environment, *inputs],
                    "StartedAtTime": started,
                    "EndedAtTime": now(),
                    "SuppliedMetadata": {source.uri: source.supplied for source in sources if source.supplied},
                }
            ]
        },
        "soft": {"Software": [{"Id": software, "Label": "psfprep", "Version": psfprep.__version__}]},
        "env": {
            "Environments": [
                {
                    "Id": environment,
                    "Label": f"Python {platform.python_version()}",
                    "OperatingSystem": f"{platform.system()} {platform.release()} {platform.machine()}",
                    "Dependencies": {library: _version(library) for library in LIBRARIES},
                }
            ]
        },
        "io": {"Files": [*_input_entries(inputs, root, after), *made]},
    }
    for kind, content in records.items():
        files.json(_record_path(root, name, kind), content)


class Call(NamedTuple):
    command: str = ""
    supplied: Mapping[str, Any] = MappingProxyType({})  # by BIDS URI: the keys that came from --metadata


def recorded_call(root: Path, name: str) -> Call:
    """How `name` was asked for."""
    record = _record_path(root, name, "act")
    activity = read_json(record)["Activities"][0] if record.exists() else {}
    return Call(activity.get("Command", ""), activity.get("SuppliedMetadata", {}))


def recorded_entries(root: Path, name: str) -> list[dict[str, Any]]:
    """The entries of all the files that `name` was made from or gave."""
    record = _record_path(root, name, "io")
    return read_json(record)["Files"] if record.exists() else []


def recorded_inputs(root: Path, name: str) -> dict[str, dict[str, Any]]:
    """The entries of the files that `name` was made from, by their paths in the dataset."""
    entries = recorded_entries(root, name)
    return {entry["Id"].removeprefix(RAW_URI): entry for entry in entries if entry["Id"].startswith(RAW_URI)}


def unchanged(path: Path, entry: dict[str, Any]) -> bool:
    if not path.exists():
        return path.is_symlink()  # a dangling link is a file that DataLad has dropped for now, not one that is gone
    return list(stamp_of(path)) == entry.get(STAMP) or checksum(path) == entry["Checksum"]


def changed_input(root: Path, name: str, raw: Path) -> Path | None:
    """A file of the dataset at `raw` that is no longer what `name` was made from, or a sidecar that is new to it."""
    inputs = recorded_inputs(root, name)
    for relative, entry in inputs.items():
        if not unchanged(raw / relative, entry):
            return raw / relative
    sidecars = Sidecars(raw)
    for image in (raw / relative for relative in inputs if relative.endswith(EXTENSIONS)):
        for sidecar in sidecars.applicable(image, split_name(image.name)[1], ".json"):
            if sidecar.relative_to(raw).as_posix() not in inputs:
                return sidecar
    return None
