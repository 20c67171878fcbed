"""Reading Siemens raw data (.dat), of the VB and the later lines."""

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
from twixtools import hdr_def, helpers, mdh_def

from psfprep.acquisition.raw.table import MOST_NOISE_READOUTS, READOUT, Description, RawData, Trapezoid, volume_number
from psfprep.acquisition.raw.twix_header import Protocol, first_number
from psfprep.acquisition.vendors import SIEMENS, is_spin_echo
from psfprep.errors import BadData
from psfprep.files import limits
from psfprep.numerics.arrays import Array

DAMAGE = (OSError, KeyError, ValueError, TypeError, IndexError, AttributeError, OverflowError, struct.error)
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
        mdh.TimeStamp,
        (place.Sag, place.Cor, place.Tra),
        0,
    )


class _Measurement:
    """One of a file's scans. The last is the one that was asked for, and those before it are adjustments."""

    def __init__(self, stream: BinaryIO, layout: _Layout, start: int, path: Path) -> None:
        self.descriptor = stream.fileno()
        self.layout = layout
        rows, quaternions, self.offsets = [], [], []
        self.protocol = Protocol(self.descriptor, start, path)
        place = start + self.protocol.length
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


def _lobe(protocol: Protocol) -> Trapezoid | None:
    """In microseconds."""
    if first_number(protocol.parameter("alRegridMode")) != TRAPEZOIDAL:
        return None
    names = ("alRegridRampupTime", "alRegridFlattopTime", "alRegridRampdownTime", "alRegridDelaySamplesTime")
    return Trapezoid(*(first_number(protocol.parameter(name)) or 0 for name in (*names, "aflRegridADCDuration")))


def _description(protocol: Protocol, centre_line: int) -> Description:
    def stated(key: str, unit: float = 1) -> float | None:
        number = first_number(protocol.text(key), unit)
        return number if number and number > 0 else None

    width, height = (stated(f"sSliceArray.asSlice[0].d{axis}FOV") for axis in ("Readout", "Phase"))
    columns = stated("sKSpace.lBaseResolution")
    if not (width and height and columns):
        raise ValueError("its header has no field of view or matrix")
    lobe = _lobe(protocol)
    spacing = first_number(protocol.parameter("lEchoSpacing")) or stated("sFastImaging.lEchoSpacing")
    name = protocol.text("tSequenceFileName").lower()
    phase_oversampling = 1 + (stated("sKSpace.dPhaseOversamplingForDialog") or 0)
    return Description(
        is_epi="EP" in protocol.parameter("tScanningSequence") or "ep2d" in name,
        fov=(width, height),
        matrix=(int(columns), 2 * round(columns * height / width / 2)),
        encoded_fov=(width * (first_number(protocol.parameter("flReadoutOSFactor")) or 2), height * phase_oversampling),
        centre_line=centre_line or None,
        thickness=stated("sSliceArray.asSlice[0].dThickness"),
        lobe=lobe,
        echo_spacing=spacing * 1e-6 if spacing else lobe.duration * 1e-6 if lobe else None,
        echo_time=stated("alTE[0]", 1e-6),
        repetition_time=stated("alTR[0]", 1e-6),
        spin_echo=is_spin_echo(name),
        multiband=int(stated("sSliceAcceleration.lMultiBandFactor") or 1),
        slices=int(stated("sSliceArray.lSize") or 0) or None,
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
    protocol = scan.protocol
    lead = scan.offsets[int(np.argmax(scan.readouts["is_image"]))] - layout.before_readout
    first_header = os.pread(scan.descriptor, ctypes.sizeof(layout.header), lead)
    centre_line = layout.header.from_buffer_copy(first_header).CenterLin
    # The Pulseq interpreter leaves its file's signature in one of these.
    texts = f"{protocol.parameter('tSequenceVariant')} {protocol.text('sWipMemBlock.tFree')}"
    signature = re.search(r"\b[0-9a-f]{32}\b", texts)
    tesla = first_number(protocol.parameter("flMagneticFieldStrength"))
    table = (first_number(protocol.text(f"lScanRegionPos{axis}")) for axis in ("Sag", "Cor", "Tra"))
    return RawData(
        readouts=scan.readouts,
        read=scan.read,
        description=_description(protocol, centre_line),
        vendor=SIEMENS,
        format_is_conjugate=True,
        table_position=tuple(mm or 0.0 for mm in table),
        sequence_hash=signature[0] if signature else None,
        noise=_noise(_Measurement(stream, layout, starts[-2], path)) if len(starts) > 1 else None,
        keys={
            "Manufacturer": SIEMENS.name,
            "MagneticFieldStrength": tesla and round(tesla, 2),
            "ImagingFrequency": first_number(protocol.parameter("lFrequency"), 1e-6),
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
