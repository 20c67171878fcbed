"""A lopsided phantom, spins that play a Pulseq file, and ISMRMRD files of what they give.

The trajectory is pypulseq's own, so nothing here shares code with psfprep's reading of a sequence.
"""

from typing import NamedTuple

import ismrmrd
import nibabel as nib
import numpy as np
import pypulseq as pp
from scipy import ndimage
from scipy.spatial.transform import Rotation

from psfprep.acquisition.recon.reconstruct import reconstruct
from psfprep.acquisition.requests import Reconstruction
from tests.helpers import one, read

LPS = np.array([-1, -1, 1])
XML = """<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">
<subjectInformation><patientName>Private Person</patientName></subjectInformation>{}</ismrmrdHeader>"""
SIEMENS_XML = "<acquisitionSystemInformation><systemVendor>SIEMENS</systemVendor></acquisitionSystemInformation>"


class Place(NamedTuple):
    """Of the slices' centre, in LPS."""

    position: tuple = (0, 0, 0)
    directions: np.ndarray = np.eye(3)  # rows: read, phase and slice


OBLIQUE = Place((5, -8, 12), Rotation.from_euler("xyz", (20, -10, 25), degrees=True).as_matrix())


def density(x, y, z):
    """At LPS millimetres. No mirror leaves it the same."""

    def blob(x0, y0, a, b):
        return 0.5 - 0.5 * np.tanh((np.hypot((x - x0) / a, (y - y0) / b) - 1) * min(a, b) / 1.5)

    body = np.maximum(blob(-4, 2, 66, 80), blob(45, -40, 32, 28))
    texture = 0.12 * np.sin(x / 7 + y / 11 + z / 9) * np.cos(y / 8 - z / 13)
    return body * (0.8 + texture + 0.5 * blob(-30, -25, 13, 20) - 0.45 * blob(20, 35, 16, 10))


def field(x, y, z):
    """Hz."""
    return 70 * np.exp(-((x - 12) ** 2 + (y + 55) ** 2) / 45**2) - 0.25 * x + 0.002 * x * y + 0.4 * z - 15


def sensitivities(x, y, coils):
    """(..., coils): a ring of loops."""
    offset = (x + 1j * y)[..., None] / 110 - 1.3 * np.exp(2j * np.pi * (np.arange(coils) + 0.5) / coils)
    return offset / np.abs(offset) ** 2


class Readouts(NamedTuple):
    k: np.ndarray  # (3, readouts, samples) in 1/m
    dephased: np.ndarray  # (readouts, samples) seconds
    shot: np.ndarray  # (readouts,)
    slice_offset: np.ndarray  # (readouts,) mm
    definitions: dict


def readouts_of(path):
    """Without those of a noise scan."""
    sequence = pp.Sequence()
    sequence.read(str(path))
    for number, entry in sequence.rf_library.data.items():  # format 1.4 does not say what a pulse is for
        rf = sequence.rf_from_lib_data(entry)
        degrees = 360 * abs(np.trapezoid(rf.signal, rf.t))
        sequence.rf_library.type[number] = "e" if degrees < 100 else "s" if degrees < 150 else "r"
    sequence.block_cache.clear()
    k, _, excited, refocused, times = sequence.calculate_kspace()
    samples = int(next(iter(sequence.adc_library.data.values()))[0])
    kept = times > excited[0]
    times = times[kept].reshape(-1, samples)
    shot = np.searchsorted(excited, times[:, 0]) - 1
    in_phase = 2 * np.array(refocused) - excited if len(refocused) else np.array(excited)
    hertz = sequence.rf_times()[1][0]
    offsets = 1e3 * hertz / sequence.get_gradients()[2](excited)
    return Readouts(
        k[:, kept].reshape(3, -1, samples), times - in_phase[shot, None], shot, offsets[shot], sequence.definitions
    )


def labels_of(path):
    """Each label's value at each ADC block."""
    sequence = pp.Sequence()
    sequence.read(str(path))
    return sequence.evaluate_labels(evolution="adc")


def play(path, place=Place(), coils=4):  # noqa: B008
    """(readouts, coils, samples): sums over exp(-2 pi i (k x + f t)), with T2* of 60 ms. Returns the readouts too."""
    readouts = readouts_of(path)
    (columns, lines), fov = readouts.definitions["Matrix"], readouts.definitions["FOV"]
    u, v = ((np.arange(int(n) * each) + 0.5) / (n * each) - 0.5 for n, each in ((columns, 2), (lines, 4)))
    u, v = u * fov[0], v * fov[1]
    signal = np.zeros((len(readouts.shot), coils, readouts.k.shape[2]), np.complex64)
    for offset in np.unique(readouts.slice_offset.round(2)):
        in_slice = np.stack(np.broadcast_arrays(1e3 * u[:, None], 1e3 * v, offset), -1)
        x, y, z = np.moveaxis(in_slice @ place.directions + place.position, -1, 0)
        spins = (density(x, y, z)[..., None] * sensitivities(x, y, coils)).astype(np.complex64)
        hertz = field(x, y, z).astype(np.float32)
        for index in np.flatnonzero(readouts.slice_offset.round(2) == offset):
            time = float(readouts.dephased[index].mean())
            turns = np.float32(-2 * np.pi) * (time * hertz + (readouts.k[1, index].mean() * v).astype(np.float32))
            profile = ((np.cos(turns) + 1j * np.sin(turns))[:, None] @ spins)[:, 0] * np.exp(-abs(time) / 0.06)
            signal[index] = profile.T @ np.exp(-2j * np.pi * np.outer(u, readouts.k[0, index]))
    return signal, readouts


def spoil(signal, readouts, breathing=0.0, shot_phase=0.0, ghost=0.0, snr=None, seed=0):
    """With Hz of breathing, radians of phase on each shot, a ghost of that many radians, and noise."""
    random = np.random.default_rng(seed)
    shots = readouts.shot - readouts.shot.min()
    hertz = breathing * np.sin(2 * np.pi * 2.0 * np.arange(shots.max() + 1) / 4.3)
    phase = (
        shot_phase * random.normal(size=shots.max() + 1)[shots, None]
        - 2 * np.pi * hertz[shots, None] * readouts.dephased
    )
    forward = readouts.k[0, :, -1] > readouts.k[0, :, 0]
    signal = signal * np.exp(1j * (phase + ghost * forward[:, None]))[:, None]
    if ghost:  # the ADC runs late by a fraction of a sample
        signal = np.fft.ifft(np.fft.fft(signal) * np.exp(2j * np.pi * ghost * np.fft.fftfreq(signal.shape[-1])))
    if snr:
        sigma = (
            np.sqrt(
                np.mean(np.abs(signal[np.argmax(np.abs(signal).max((1, 2)))]) ** 2)
                * 2
                / readouts.definitions["Matrix"][1]
            )
            / snr
        )
        signal = signal + sigma * (random.normal(size=signal.shape) + 1j * random.normal(size=signal.shape))
    return signal.astype(np.complex64)


def write_mrd(path, signal, place=Place(), xml="", describe=None):  # noqa: B008
    """`describe(heads)` may fill in flags and counters."""
    rows = np.zeros(len(signal), ismrmrd.hdf5.acquisition_dtype)
    heads = rows["head"]
    heads["active_channels"], heads["number_of_samples"] = signal.shape[1:]
    heads["position"] = place.position
    heads["read_dir"], heads["phase_dir"], heads["slice_dir"] = place.directions
    if describe:
        describe(heads)
    for row, samples in zip(rows, signal.astype(np.complex64), strict=True):
        row["data"], row["traj"] = samples.view(np.float32).ravel(), np.zeros(0, np.float32)
    path.unlink(missing_ok=True)
    with ismrmrd.Dataset(str(path)) as dataset:
        dataset.write_xml_header(XML.format(xml).encode())
        dataset._dataset["data"] = rows
    return path


def described(readouts, more=""):
    """The header and the flags with which a scanner's own EPI would describe our readouts."""
    kx, ky = readouts.k[:2] * 0.224
    dwell = 1e6 * np.diff(readouts.dephased[0])[0]
    spacing = 1e6 * (readouts.dephased[-1, 0] - readouts.dephased[-2, 0])
    delay = (spacing - dwell * kx.shape[1]) / 2
    speed = np.diff(kx[0])
    ramp = (delay + dwell) * speed.max() / speed[0]
    times = {"rampUpTime": ramp, "rampDownTime": ramp, "flatTopTime": spacing - 2 * ramp, "acqDelayTime": delay}
    parameters = "".join(
        f"<userParameterDouble><name>{k}</name><value>{v}</value></userParameterDouble>" for k, v in times.items()
    )
    space = "<matrixSize><x>48</x><y>48</y></matrixSize><fieldOfView_mm><x>224</x><y>224</y><z>3.5</z></fieldOfView_mm>"
    xml = (
        f"<encoding><reconSpace>{space}</reconSpace><trajectory>epi</trajectory>{more}<trajectoryDescription>{parameters}"
        "</trajectoryDescription></encoding><sequenceParameters><TR>2000</TR><TE>20</TE></sequenceParameters>"
    )

    def describe(heads):
        heads["sample_time_us"] = dwell
        heads["idx"]["kspace_encode_step_1"] = np.round(ky[:, 0]) + 24
        heads["flags"] = (kx[:, 0] > 0) * (1 << ismrmrd.ACQ_IS_REVERSE - 1)
        heads["flags"][:3] |= np.uint64(1 << ismrmrd.ACQ_IS_PHASECORR_DATA - 1)

    return {"xml": xml, "describe": describe}


def bring_in(raw, bids, **options):
    return reconstruct(Reconstruction(raw=raw, bids_dir=bids, subject="01", **options), lambda *_: None)


def truth_on(path):
    """The density and the field on an image's grid."""
    image = nib.load(path)
    points = nib.affines.apply_affine(image.affine, np.moveaxis(np.indices(image.shape[:3]), 0, -1)) * LPS
    return density(*np.moveaxis(points, -1, 0)), field(*np.moveaxis(points, -1, 0))


def field_error(bids, out):
    """RMS in voxels, two voxels inside the rim."""
    path = one(out, "*_desc-preproc_fieldmap.nii.gz")
    shown, hertz = truth_on(path)
    inside = ndimage.binary_erosion(shown > 0.2, np.ones((3, 3, 1)), 2)
    per_hz = read(one(bids, "*mag_psf.json"))["EffectiveEchoSpacing"] * shown.shape[1]
    return float(np.sqrt(np.mean((nib.load(path).get_fdata() - hertz)[inside] ** 2)) * per_hz)


def likeness(path):
    """The correlation of an image's first volume with the phantom, once the coils' shading is taken off."""
    shown = truth_on(path)[0]
    values = nib.load(path).get_fdata().reshape(*shown.shape, -1)[..., 0]
    shading = ndimage.gaussian_filter(values, (8, 8, 0)) / (ndimage.gaussian_filter(shown, (8, 8, 0)) + 1e-3)
    return float(np.corrcoef(values.ravel(), (shown * shading).ravel())[0, 1])
