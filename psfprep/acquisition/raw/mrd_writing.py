"""Writing a played sequence as ISMRMRD, with the header, flags and counters that a scanner's converter would give."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import h5py
import ismrmrd
import numpy as np
from ismrmrd import xsd

from psfprep.acquisition.raw.schedule import Schedule, Shot
from psfprep.acquisition.sequence.lobe import HZ_PER_TESLA
from psfprep.acquisition.vendors import STANDARD, Vendor
from psfprep.numerics.arrays import Array

SIGNATURE_KEY = "PulseqSignature"
VERSION = 1  # of a readout's header


class Setting(NamedTuple):
    """What the console adds to a sequence."""

    vendor: Vendor
    tesla: float
    coils: int
    position: Array  # (3,) LPS in mm, from the isocentre
    directions: Array  # (3, 3): rows are read, phase and slice, in LPS
    table: float  # mm


def header_xml(schedule: Schedule, setting: Setting, signature: str) -> str:
    space = xsd.encodingSpaceType(
        matrixSize=xsd.matrixSizeType(x=schedule.matrix[0], y=schedule.matrix[1], z=1),
        fieldOfView_mm=xsd.fieldOfViewMm(x=schedule.fov[0], y=schedule.fov[1], z=schedule.thickness),
    )
    slices = xsd.limitType(minimum=0, maximum=len(schedule.slices) - 1, center=0)
    header = xsd.ismrmrdHeader(
        measurementInformation=xsd.measurementInformationType(
            patientPosition=xsd.patientPositionType.HFS,
            relativeTablePosition=xsd.threeDimensionalFloat(x=0, y=0, z=setting.table),
        ),
        acquisitionSystemInformation=xsd.acquisitionSystemInformationType(
            systemVendor="psfprep" if setting.vendor is STANDARD else setting.vendor.name,
            systemModel="psfprep-tools play",
            systemFieldStrength_T=setting.tesla,
            receiverChannels=setting.coils,
        ),
        experimentalConditions=xsd.experimentalConditionsType(
            H1resonanceFrequency_Hz=round(HZ_PER_TESLA * setting.tesla)
        ),
        encoding=[
            xsd.encodingType(
                encodedSpace=space,
                reconSpace=space,
                encodingLimits=xsd.encodingLimitsType(slice=slices),
                trajectory=xsd.trajectoryType.EPI,
            )
        ],
        userParameters=xsd.userParametersType(
            userParameterString=[xsd.userParameterStringType(name=SIGNATURE_KEY, value=signature)]
        ),
    )
    return str(xsd.ToXML(header))


def _flag(flag: int, where: Array) -> Array:
    return np.asarray(where, np.uint64) << np.uint64(flag - 1)


def heads_of(schedule: Schedule, setting: Setting, dwells: Array, times: Array) -> Array:
    """Of all readouts, from their `dwells` and `times` (R,) in seconds. Those that belong to no shot are noise."""
    heads = np.zeros(len(dwells), ismrmrd.hdf5.acquisition_header_dtype)
    heads["version"], heads["scan_counter"] = VERSION, np.arange(len(heads))
    heads["flags"] = _flag(ismrmrd.ACQ_IS_NOISE_MEASUREMENT, np.ones(len(heads)))
    heads["number_of_samples"], heads["center_sample"] = schedule.kx[0].size, schedule.kx[0].size // 2
    heads["active_channels"] = heads["available_channels"] = setting.coils
    heads["sample_time_us"] = 1e6 * dwells
    heads["acquisition_time_stamp"] = times / (setting.vendor.tick or 1e-3)
    heads["position"] = setting.position
    heads["read_dir"], heads["phase_dir"], heads["slice_dir"] = setting.directions
    x_mirrored, y_mirrored = (axis in setting.vendor.mirrored for axis in "xy")

    def describe(shot: Shot, slice_number: int, volume: int | None) -> None:
        is_navigator = np.arange(len(shot.readouts)) < shot.navigators
        heads["flags"][shot.readouts] = (
            _flag(ismrmrd.ACQ_IS_REVERSE, shot.is_reversed != x_mirrored)
            | _flag(ismrmrd.ACQ_IS_PHASECORR_DATA, is_navigator)
            | _flag(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION, ~is_navigator & (volume is None))
        )
        lines = np.append(np.zeros(shot.navigators), -shot.lines if y_mirrored else shot.lines)
        counters = heads["idx"]
        counters["kspace_encode_step_1"][shot.readouts] = np.maximum(lines + schedule.matrix[1] // 2, 0)
        counters["slice"][shot.readouts], counters["repetition"][shot.readouts] = slice_number, volume or 0

    for number, each in enumerate(schedule.slices):
        for volume, shot in (*enumerate(each.shots), *((None, shot) for shot in each.calibration)):
            describe(shot, number, volume)
    return heads


def write_mrd(path: Path, xml: str, heads: Array, pieces: Iterable[tuple[int, Array]]) -> None:
    """Each piece is the index of its first readout, and complex samples (readouts, coils, samples)."""
    with h5py.File(path, "w", locking=False) as file:
        file.create_dataset("dataset/xml", data=[xml.encode()], dtype=h5py.string_dtype("ascii"))
        data = file.create_dataset("dataset/data", (len(heads),), ismrmrd.hdf5.acquisition_dtype, maxshape=(None,))
        for first, samples in pieces:
            rows = np.zeros(len(samples), data.dtype)
            rows["head"] = heads[first : first + len(rows)]
            for row, values in zip(rows, np.ascontiguousarray(samples, np.complex64), strict=True):
                row["data"], row["traj"] = values.view(np.float32).ravel(), np.zeros(0, np.float32)
            data[first : first + len(rows)] = rows
