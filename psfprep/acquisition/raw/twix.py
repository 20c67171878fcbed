"""Siemens raw data (.dat), of the VB and the later lines. Their conventions are confined to this module."""

import ctypes
import os
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation
from twixtools import hdr_def, helpers, mdh_def, twixprot

from psfprep.acquisition.raw.table import MOST_NOISE_READOUTS, READOUT, Description, RawData, Trapezoid, volume_number
from psfprep.errors import BadData
from psfprep.files import limits
from psfprep.files.source import as_number
from psfprep.numerics.arrays import Array

DAMAGE = (OSError, KeyError, ValueError, TypeError, IndexError, AttributeError, MemoryError, struct.error)
SAMPLE_BYTES = 8
TRAPEZOIDAL = 2  # of alRegridMode


class _Layout(NamedTuple):
    """The bytes that stand before a readout, and before each of its channels."""

    header: Any
    before_readout: int
    before_channel: int


VB = _Layout(mdh_def.VB17_header, 0, ctypes.sizeof(mdh_def.VB17_header))
VD = _Layout(mdh_def.Scan_header, ctypes.sizeof(mdh_def.Scan_header), ctypes.sizeof(mdh_def.Channel_header))


def _cut_off(path: Path) -> BadData:
    return BadData("the file is cut off before the end of its measurement", "Export or copy it again.", path)


def _row(mdh: Any) -> tuple[Any, ...]:
    def flag(name: str) -> bool:
        return bool(mdh_def.is_flag_set(mdh, name))

    counter, place = mdh.Counter, mdh.SliceData.SlicePos
    return (
        mdh.SamplesInScan,
        mdh.UsedChannels,
        0,
        flag("NOISEADJSCAN"),
        flag("PHASCOR"),
        flag("REFLECT"),
        flag("PATREFSCAN") and not flag("PATREFANDIMASCAN"),
        mdh_def.is_image_scan(mdh),
        counter.Lin,
        counter.Par,
        counter.Sli,
        counter.Eco,
        volume_number(counter.Rep, counter.Ave, counter.Set),
        (place.Sag, place.Cor, place.Tra),
        0,
    )


class _Measurement:
    """One of a file's scans. The last is the one that was asked for, and those before it are adjustments."""

    def __init__(self, stream: BinaryIO, layout: _Layout, start: int, path: Path) -> None:
        self.descriptor = stream.fileno()
        self.layout = layout
        rows, quaternions, self.offsets = [], [], []
        place = start + struct.unpack("<I", os.pread(self.descriptor, 4, start))[0]
        while True:
            raw = os.pread(self.descriptor, ctypes.sizeof(layout.header), place)
            if len(raw) < ctypes.sizeof(layout.header):
                raise _cut_off(path)
            mdh = layout.header.from_buffer_copy(raw)
            if mdh_def.is_flag_set(mdh, "ACQEND"):
                break
            if mdh_def.is_flag_set(mdh, "SYNCDATA"):
                length = int(mdh_def.get_dma_len(mdh))
            else:
                length = mdh.UsedChannels * (layout.before_channel + SAMPLE_BYTES * mdh.SamplesInScan)
                rows.append(_row(mdh))
                quaternions.append(tuple(mdh.SliceData.Quaternion))
                self.offsets.append(place + layout.before_readout)
                length += layout.before_readout * (length > 0)
            if length < len(raw):
                raise _cut_off(path)
            limits.check(len(rows), limits.READOUTS, "readouts", path)
            place += length
        self.readouts = np.array(rows, READOUT)
        turns = np.reshape(quaternions, (-1, 4))
        if (stated := turns.any(1)).any():
            # The quaternion turns phase, read and slice, in that order, into the patient's frame.
            columns = Rotation.from_quat(turns[stated], scalar_first=True).as_matrix()
            self.readouts["directions"][stated] = columns.swapaxes(1, 2)[:, (1, 0, 2)]

    def read(self, indices: Array) -> Array:
        first = self.readouts[indices[0]]
        channel = np.dtype([("header", f"V{self.layout.before_channel}"), ("samples", "<c8", (int(first["samples"]),))])
        size = channel.itemsize * int(first["coils"])
        raw = b"".join(os.pread(self.descriptor, size, self.offsets[index]) for index in indices)
        return np.frombuffer(raw, channel)["samples"].reshape(len(indices), first["coils"], -1).copy()


def _first(value: Any, unit: float = 1) -> float | None:
    number = as_number(value[0] if isinstance(value, list) and value else value)
    return number * unit if number else None


def _description(header: Any, centre_line: int) -> Description:
    meas, yaps = header["Meas"], header["MeasYaps"]
    slices = yaps["sSliceArray"]["asSlice"][0]
    fov = float(slices["dReadoutFOV"]), float(slices["dPhaseFOV"])
    columns = int(yaps["sKSpace"]["lBaseResolution"])
    lobe = None
    if _first(meas.get("alRegridMode")) == TRAPEZOIDAL:
        names = ("alRegridRampupTime", "alRegridFlattopTime", "alRegridRampdownTime", "alRegridDelaySamplesTime")
        lobe = Trapezoid(*(_first(meas.get(name)) or 0 for name in (*names, "aflRegridADCDuration")))
    spacing = _first(meas.get("lEchoSpacing")) or _first((yaps.get("sFastImaging") or {}).get("lEchoSpacing"))
    name = str(yaps.get("tSequenceFileName", "")).lower()
    phase_oversampling = 1 + (_first(yaps["sKSpace"].get("dPhaseOversamplingForDialog")) or 0)
    return Description(
        is_epi="EP" in str(meas.get("tScanningSequence")) or "ep2d" in name,
        fov=fov,
        matrix=(columns, 2 * round(columns * fov[1] / fov[0] / 2)),
        encoded_fov=(fov[0] * (_first(meas.get("flReadoutOSFactor")) or 2), fov[1] * phase_oversampling),
        centre_line=centre_line or None,
        thickness=_first(slices.get("dThickness")),
        lobe=lobe,
        echo_spacing=spacing * 1e-6 if spacing else lobe.duration * 1e-6 if lobe else None,
        echo_time=_first(yaps.get("alTE"), 1e-6),
        repetition_time=_first(yaps.get("alTR"), 1e-6),
        spin_echo=bool(re.search(r"_se\b|_se_|diff", name)),
        multiband=int(_first((yaps.get("sSliceAcceleration") or {}).get("lMultiBandFactor")) or 1),
    )


def _noise(adjustment: _Measurement) -> Array | None:
    indices = np.flatnonzero(adjustment.readouts["is_noise"])[:MOST_NOISE_READOUTS]
    return np.concatenate(adjustment.read(indices), -1) if indices.size else None


def _raw_data(stream: BinaryIO, path: Path) -> RawData:
    is_later, count = helpers.idea_version_check(stream)
    starts = [0]
    if is_later:
        entries = np.fromfile(stream, hdr_def.MultiRaidFileHeader, 1)[0]["entry"]
        starts = [int(each["off_"]) for each in entries[:count]]
    layout = VD if is_later else VB
    scan = _Measurement(stream, layout, starts[-1], path)
    if not len(scan.readouts):
        raise BadData("it holds no readouts", "Export the measurement again.", path)
    stream.seek(starts[-1])
    header = twixprot.parse_twix_hdr(stream)
    lead = scan.offsets[int(np.argmax(scan.readouts["is_image"]))] - layout.before_readout
    first_header = os.pread(scan.descriptor, ctypes.sizeof(layout.header), lead)
    centre_line = layout.header.from_buffer_copy(first_header).CenterLin
    # The Pulseq interpreter leaves its file's signature in one of these.
    texts = (
        header["Dicom"].get("tSequenceVariant"),
        header["Meas"].get("tSequenceVariant"),
        (header["MeasYaps"].get("sWipMemBlock") or {}).get("tFree"),
    )
    signature = re.search(r"\b[0-9a-f]{32}\b", " ".join(map(str, texts)))
    tesla = _first(header["Meas"].get("flMagneticFieldStrength"))
    return RawData(
        readouts=scan.readouts,
        read=scan.read,
        description=_description(header, centre_line),
        is_conjugate=True,
        sequence_hash=signature[0] if signature else None,
        noise=_noise(_Measurement(stream, layout, starts[-2], path)) if len(starts) > 1 else None,
        keys={
            "Manufacturer": "Siemens",
            "MagneticFieldStrength": tesla and round(tesla, 2),
            "ImagingFrequency": _first(header["Meas"].get("lFrequency"), 1e-6),
        },
    )


@contextmanager
def open_twix(path: Path) -> Iterator[RawData]:
    with path.open("rb") as stream:
        try:
            raw = _raw_data(stream, path)
        except DAMAGE as error:
            cause = f"it is cut off, damaged or not Siemens raw data ({str(error)[:200]})"
            raise BadData(cause, "Export or copy it again.", path) from error
        yield raw
