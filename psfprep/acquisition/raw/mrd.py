"""Reading ISMRMRD files in HDF5."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import h5py
import ismrmrd
import numpy as np

from psfprep.acquisition.raw.table import READOUT, Description, RawData, Trapezoid, volume_number
from psfprep.acquisition.vendors import is_spin_echo, vendor_named
from psfprep.errors import BadData
from psfprep.files import limits
from psfprep.files.source import as_number
from psfprep.numerics.arrays import Array

AT_ONCE = 256  # readouts whose headers are read together
SAMPLE_BYTES = 8
LEAST_READOUT_BYTES = 64  # samples are never compressed, and even an empty readout's entry takes more
DAMAGE = (OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError, ElementTree.ParseError)
NAMES = (
    "sequenceParameters/sequence_type",
    "measurementInformation/sequenceName",
    "measurementInformation/protocolName",
)
NO_IMAGE = (
    ismrmrd.ACQ_IS_DUMMYSCAN_DATA,
    ismrmrd.ACQ_IS_HPFEEDBACK_DATA,
    ismrmrd.ACQ_IS_NAVIGATION_DATA,
    ismrmrd.ACQ_IS_RTFEEDBACK_DATA,
    ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA,
)


class _Header:
    """The XML, read leniently: with a .seq file, little of it need be there."""

    def __init__(self, xml: bytes | None) -> None:
        self.root = ElementTree.fromstring(xml) if xml and xml.strip() else ElementTree.Element("none")

    def text(self, path: str) -> str:
        return (self.root.findtext("/".join("{*}" + name for name in path.split("/"))) or "").strip()

    def number(self, path: str, unit: float = 1) -> float | None:
        value = as_number(self.text(path))
        return value * unit if value and value > 0 else None

    def pair(self, path: str) -> tuple[float, float] | None:
        x, y = (self.number(f"encoding/{path}/{axis}") for axis in "xy")
        return (x, y) if x and y else None

    @property
    def parameters(self) -> dict[str, str]:
        named = ((each.findtext("{*}name"), each.findtext("{*}value")) for each in self.root.iter())
        return {name.strip(): value.strip() for name, value in named if name and value}


def _description(header: _Header, first: Array) -> Description:
    given = {name: as_number(value) or 0.0 for name, value in header.parameters.items()}
    lobe = None
    if given.get("rampUpTime"):
        duration = first["samples"] * (given.get("dwellTime") or first["dwell"] * 1e6)
        rise, flat, delay = (given.get(name, 0.0) for name in ("rampUpTime", "flatTopTime", "acqDelayTime"))
        lobe = Trapezoid(rise, flat, given.get("rampDownTime") or rise, delay, float(duration))
    matrix = header.pair("reconSpace/matrixSize")
    centre = header.number("encoding/encodingLimits/kspace_encoding_step_1/center")
    lobe_seconds = lobe.duration * 1e-6 if lobe else None
    multiband = header.number("encoding/parallelImaging/multiband/multiband_factor") or given.get("MultiBandFactor")
    last_slice = header.number("encoding/encodingLimits/slice/maximum")
    return Description(
        is_epi=header.text("encoding/trajectory").lower() == "epi",
        fov=header.pair("reconSpace/fieldOfView_mm"),
        matrix=matrix and (int(matrix[0]), int(matrix[1])),
        encoded_fov=header.pair("encodedSpace/fieldOfView_mm"),
        centre_line=int(centre) if centre else None,
        thickness=header.number("encoding/reconSpace/fieldOfView_mm/z"),
        lobe=lobe,
        echo_spacing=header.number("sequenceParameters/echo_spacing", 1e-3) or lobe_seconds,
        echo_time=header.number("sequenceParameters/TE", 1e-3),
        repetition_time=header.number("sequenceParameters/TR", 1e-3),
        spin_echo=is_spin_echo(" ".join(map(header.text, NAMES))),
        multiband=int(multiband or 1),
        slices=int(last_slice) + 1 if last_slice else None,
    )


def _readouts(heads: Array) -> Array:
    def flagged(*flags: int) -> Array:
        return np.asarray(heads["flags"] & np.uint64(sum(1 << flag - 1 for flag in flags)) > 0)

    table = np.zeros(len(heads), READOUT)
    counters = heads["idx"]
    both = flagged(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)
    table["samples"], table["coils"] = heads["number_of_samples"], heads["active_channels"]
    table["dwell"] = heads["sample_time_us"] * 1e-6
    table["is_noise"] = flagged(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    table["is_navigator"] = flagged(ismrmrd.ACQ_IS_PHASECORR_DATA)
    table["is_reversed"] = flagged(ismrmrd.ACQ_IS_REVERSE)
    table["is_calibration"] = flagged(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION) & ~both
    table["is_image"] = ~(table["is_noise"] | table["is_navigator"] | table["is_calibration"] | flagged(*NO_IMAGE))
    table["line"], table["partition"] = counters["kspace_encode_step_1"], counters["kspace_encode_step_2"]
    table["slice"], table["echo"] = counters["slice"], counters["contrast"]
    table["volume"] = volume_number(counters["repetition"], counters["average"], counters["set"])
    table["stamp"] = heads["acquisition_time_stamp"]
    table["position"] = heads["position"]
    table["directions"] = np.stack([heads[f"{axis}_dir"] for axis in ("read", "phase", "slice")], 1)
    return table


def _own(group: Any, name: str) -> Any:
    """Only what the file itself holds: a link or an external store could name any other file."""
    item = group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None
    return None if isinstance(item, h5py.Dataset) and (item.external or item.is_virtual) else item


def _check_layout(dataset: Any, path: Path) -> None:
    """HDF5 allocates a whole entry, and a whole chunk of them, to read one."""
    if dataset.ndim != 1:
        raise ValueError("its entries are not a list")
    limits.check(dataset.dtype.itemsize * math.prod(dataset.chunks or ()), limits.CHUNK_BYTES, "bytes in a chunk", path)


def _table(data: Any, path: Path) -> Array:
    """A list can declare entries that were never written, so what it declares must fit into the file."""
    size = path.stat().st_size
    remedy = "It is damaged, or its writing was cut short. Convert it again."
    limits.check(len(data), limits.READOUTS, "readouts", path)
    _check_layout(data, path)
    if len(data) * LEAST_READOUT_BYTES > size:
        raise BadData(f"it declares {len(data):,} readouts, which its {size:,} bytes cannot hold", remedy, path)
    tables, declared = [], 0
    for start in range(0, len(data), AT_ONCE):
        tables.append(table := _readouts(data[start : start + AT_ONCE]["head"]))
        declared += SAMPLE_BYTES * int(table["samples"].astype(np.int64) @ table["coils"])
        if declared > size or not table["samples"].any():
            raise BadData(f"it does not hold the samples of the {len(data):,} readouts that it declares", remedy, path)
    return np.concatenate(tables)


def _header(group: Any, path: Path) -> _Header:
    if (xml := _own(group, "xml")) is None:
        return _Header(None)
    _check_layout(xml, path)
    limits.check(len(text := xml[0]), limits.HEADER_BYTES, "bytes of header", path)
    return _Header(text)


def _raw_data(file: Any, path: Path) -> RawData:
    groups = (_own(file, name) for name in sorted(file, key=lambda name: name != "dataset"))
    group = next((each for each in groups if isinstance(each, h5py.Group) and _own(each, "data") is not None), None)
    if group is None or not len(group["data"]):
        raise BadData("it holds no ISMRMRD acquisitions", "Give the raw data, not images.", path)
    data = group["data"]
    readouts = _table(data, path)
    header = _header(group, path)

    def read(indices: Array) -> Array:
        first = readouts[indices[0]]
        with _refusing(path):
            rows = data.fields("data")[indices[0] : indices[-1] + 1][indices - indices[0]]
            samples = np.stack(list(rows)).astype("<f4", copy=False).view(np.complex64)
            return samples.reshape(len(rows), first["coils"], first["samples"])

    tesla = header.number("acquisitionSystemInformation/systemFieldStrength_T")
    hashes = (value for name, value in header.parameters.items() if re.search("signature|md5|variant", name, re.I))
    manufacturer = header.text("acquisitionSystemInformation/systemVendor")
    table = (as_number(header.text(f"measurementInformation/relativeTablePosition/{axis}")) for axis in "xyz")
    return RawData(
        readouts=readouts,
        read=read,
        description=_description(header, readouts[np.argmax(readouts["is_image"])]),
        vendor=vendor_named(manufacturer),
        table_position=tuple(mm or 0.0 for mm in table),
        sequence_hash=next((value.lower() for value in hashes if re.fullmatch(r"[0-9a-fA-F]{32}", value)), None),
        keys={
            "Manufacturer": manufacturer[:64] or None,
            "MagneticFieldStrength": tesla,
            "ImagingFrequency": header.number("experimentalConditions/H1resonanceFrequency_Hz", 1e-6),
        },
    )


@contextmanager
def _refusing(path: Path) -> Iterator[None]:
    try:
        yield
    except DAMAGE as error:
        cause = f"it is cut off, damaged or not ISMRMRD in HDF5 ({str(error)[:200]})"
        raise BadData(cause, "Copy or convert it again; an MRD stream has to be saved as HDF5.", path) from error


@contextmanager
def open_mrd(path: Path) -> Iterator[RawData]:
    with _refusing(path):
        file = h5py.File(path, "r", locking=False)
    with file:
        with _refusing(path):
            raw = _raw_data(file, path)
        yield raw
