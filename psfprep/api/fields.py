"""The public functions that estimate a field from arrays, with no BIDS tree and no Nipype."""

from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np

from psfprep.anatomy.preparing import prepared
from psfprep.api.arguments import check_readout, checked_affine, numbers, signal
from psfprep.errors import BadData
from psfprep.estimate.fieldmap.maps import Fit, from_phase_difference
from psfprep.estimate.psf.maps import from_psf_scan
from psfprep.estimate.psf.measure import PsfScan
from psfprep.files.keys.readouts import TESLA_RANGE, read_slice_axis
from psfprep.model.distortion import Distortion
from psfprep.model.echo import Echo, EchoKind
from psfprep.model.readout import Readout
from psfprep.model.scan import Scan
from psfprep.model.steps import StepPattern
from psfprep.numerics import geometry
from psfprep.numerics.arrays import TURN, Array, bright_level, columns, wrap
from psfprep.quality.flags import reference_flags
from psfprep.references.anatomy_arrays import Structural, estimate_from_anatomy
from psfprep.references.fitted import ECHO_TIME_RANGE, SAME_TIME
from psfprep.references.pair_arrays import estimate_pair
from psfprep.references.pair_offers import APART, MOST_SCANS
from psfprep.references.psf import slices_last
from psfprep.runtime.threads import default_threads

BRIGHTEST = 1e4  # times tissue's intensity. Beyond it a value is a fault, whose powers would overflow


class FieldEstimate(NamedTuple):
    """What the `field_from_` functions return. The arrays are (i, j, k), in undistorted coordinates.

    Nothing independent has checked it: only the app gives a verdict.

    Examples
    --------
    >>> FieldEstimate._fields
    ('field', 'magnitude', 'mask', 'flags', 'warnings')
    """

    field: Array  # Hz, float32; as `unwarp` takes it
    magnitude: Array  # the object, with tissue at about 1
    mask: Array  # True where the field was measured; elsewhere it is extrapolated
    flags: dict[str, str]  # the reference's own, each with its explanation: do not use a flagged field
    warnings: tuple[str, ...]


def _in_units_of_tissue(values: Array) -> Array:
    level = bright_level(values if values.ndim == 3 else np.abs(values).mean(-1))
    if not level > np.finfo(np.float32).tiny:
        raise BadData("an image has no signal", "Give the scan as it was reconstructed.")
    values[np.abs(values) > BRIGHTEST * level] = 0
    return values / np.float32(level)


def _check_tesla(tesla: float | None) -> None:
    if tesla is not None and not TESLA_RANGE[0] <= numbers([tesla], "tesla", (1,))[0] <= TESLA_RANGE[1]:
        raise BadData(f"the field strength is {tesla}", "Give it in tesla, such as 3.")


def _result(distortion: Distortion, affine: Array) -> FieldEstimate:
    found = distortion.stored_like(affine)
    field = found.field.astype(np.float32)
    return FieldEstimate(field, found.image, found.mask, reference_flags(found.estimation), found.warnings)


def field_from_pair(
    images: Sequence[Array], readouts: Sequence[Readout], affine: Array, *, tesla: float | None = None
) -> FieldEstimate:
    """The field from two to six EPI volumes of differing phase encoding, solved with the motion between them.

    Parameters
    ----------
    images : arrays (i, j, k)
        Magnitudes of one contrast on one grid. The field is that of the head's pose in the first.
    readouts : sequence of Readout
        One for each image. Unless `spin_echo` is set, the images decide which kind of echo they are.
    affine : array (4, 4)
        From indices to millimetres.
    tesla : float, optional
        The field strength, for the prior that fills in where gradient echoes have no signal. By default 3.

    Examples
    --------
    >>> ball = np.sum((np.indices((24, 24, 12)).T - (12, 12, 6)).T ** 2, 0) < 40
    >>> readouts = [Readout.from_direction(way, 24, 0.001) for way in ("j", "j-")]
    >>> found = field_from_pair([np.roll(ball, 1, 1), np.roll(ball, -1, 1)], readouts, np.eye(4))
    >>> round(float(found.field[12, 12, 6]))  # one voxel in 24 ms
    42
    """
    affine = checked_affine(affine)
    _check_tesla(tesla)
    volumes = [_in_units_of_tissue(np.abs(signal(image, "an image", (3,)))) for image in images]
    if not 2 <= len(volumes) == len(readouts) <= MOST_SCANS or len({volume.shape for volume in volumes}) > 1:
        cause = f"images {[volume.shape for volume in volumes]} and {len(readouts)} readouts do not fit together"
        raise BadData(cause, f"Give from 2 to {MOST_SCANS} images on one grid, each with its readout.")
    for readout in readouts:
        check_readout(readout, volumes[0].shape)
    scans = [Scan(volume, affine, readout) for volume, readout in zip(volumes, readouts, strict=True)]
    if min(scans[0].cosine_to(scan) for scan in scans) >= APART:
        raise BadData("all readouts have one direction", "Give an image of the opposite polarity.")
    names = [f"image {number}" for number in range(len(scans))]
    echoes = [Echo(EchoKind.SPIN, "its readout says so") if each.spin_echo else None for each in readouts]
    return _result(estimate_pair(scans, echoes, scans, names, tesla, default_threads()), affine)


def field_from_phasediff(
    phasediff: Array, magnitude: Array, echo_times: tuple[float, float], affine: Array
) -> FieldEstimate:
    """The field from a field map of two gradient echoes: unwrapped, smoothed and extended beyond the object.

    Parameters
    ----------
    phasediff, magnitude : arrays (i, j, k)
        The later echo's phase minus the earlier's, in radians; and the image of either. The phase is taken to rise
        with the field, as on Siemens scanners. Where either is masked or not finite, the field is extrapolated.
    echo_times : two floats
        In seconds, the earlier first.
    affine : array (4, 4)
        From indices to millimetres.

    Examples
    --------
    >>> quarter_turn = np.full((8, 8, 4), np.pi / 2)
    >>> found = field_from_phasediff(quarter_turn, np.ones((8, 8, 4)), (0.005, 0.0075), np.eye(4))
    >>> round(float(found.field.mean()))
    100
    """
    affine = checked_affine(affine)
    phase, magnitude = numbers(phasediff, "the phase", (3,)), np.abs(signal(magnitude, "the magnitude", (3,)))
    if phase.shape != magnitude.shape:
        raise BadData(f"phase {phase.shape} and magnitude {magnitude.shape} differ in shape", "Give them on one grid.")
    if np.any(np.abs(phase) > np.float32(TURN)):
        raise BadData("the phase goes beyond one turn", "Give it in radians, wrapped.")
    times = numbers(echo_times, "echo_times", (1,))
    if times.size != 2 or not ECHO_TIME_RANGE[0] <= times[0] < times[1] - SAME_TIME <= ECHO_TIME_RANGE[1]:
        raise BadData(f"the echo times are {echo_times}", "Give two in seconds, the earlier first.")
    magnitude = _in_units_of_tissue(magnitude * ~np.isnan(phase))
    found = from_phase_difference(wrap(np.nan_to_num(phase)), magnitude, float(times[1] - times[0]), affine, Fit())
    return _result(found, affine)


def field_from_psf(scan: Array, steps: Sequence[int], center: float, readout: Readout, affine: Array) -> FieldEstimate:
    """The field from a PSF scan. The sign of its encoding is found from the data.

    Parameters
    ----------
    scan : complex array (i, j, k, steps)
        One EPI volume for each extra phase-encoding step.
    steps, center : integers, and a float
        Each volume's step in units of 1/FOV, and the index whose phase no step changes: see docs/psf.md.
    readout : Readout
    affine : array (4, 4)
        From indices to millimetres.

    Examples
    --------
    >>> steps, source = np.arange(-16, 16), np.indices((8, 32, 4, 1))[1] - 0.5  # all lies half a voxel too high
    >>> scan = (abs(source - 16) < 9) * np.exp(2j * np.pi * steps * (source - 16) / 32)
    >>> found = field_from_psf(scan, steps, 16, Readout.from_direction("j", 32, 0.001), np.eye(4))
    >>> round(float(found.field[4, 16, 2]))  # half a voxel in 32 ms
    16
    """
    affine = checked_affine(affine)
    scan = signal(scan, "the scan", (4,), allow_complex=True)
    check_readout(readout, scan.shape)
    if not np.iscomplexobj(scan) or not isinstance(center, Real) or not 0 <= center < readout.lines:
        cause = f"the scan is {scan.dtype}, centred at {center}"
        raise BadData(cause, "Give complex values, and one of their indices.")
    listed = numbers(steps, "steps", (1,))
    are_whole = np.all((listed % 1 == 0) & (np.abs(listed) <= readout.lines))
    if not are_whole or listed.size != scan.shape[3] or np.ptp(listed) == 0:
        cause = f"the steps are not {scan.shape[3]} integers within ±{readout.lines}, at least two of them different"
        raise BadData(cause, "Give one a volume, in units of 1/FOV.")
    orientation = slices_last(readout.axis, read_slice_axis({}, scan.shape, affine, readout.axis))
    readout = readout.reoriented(orientation)
    slabs = np.moveaxis(columns(geometry.reorient(_in_units_of_tissue(scan), orientation), readout.axis), 0, -1)
    turned = geometry.reorient_affine(affine, scan.shape, orientation)
    pattern = StepPattern(tuple(map(int, listed)), readout.lines)
    given = PsfScan(lambda index, volumes: slabs[index][..., volumes], len(slabs), turned, readout, pattern, center)
    return _result(from_psf_scan(given, default_threads()), affine)


def field_from_anatomy(
    image: Array,
    readout: Readout,
    affine: Array,
    *,
    t1w: tuple[Array, Array] | None = None,
    t2w: tuple[Array, Array] | None = None,
    tesla: float | None = None,
) -> FieldEstimate:
    """The field with which an EPI volume matches the subject's anatomy. It leaves more than a measured one.

    Parameters
    ----------
    image : array (i, j, k)
        A magnitude with signal, such as a b = 0 or an sbref.
    readout : Readout
    affine : array (4, 4)
        From indices to the scanner's RAS millimetres.
    t1w, t2w : pairs of an array (i, j, k) and its affine
        One or both, on any grid and in any pose.
    tesla : float, optional
        The field strength, which says how strong a field to expect. By default 3, with a warning.

    Examples
    --------
    >>> noise = np.random.default_rng(0).random((2, 24, 24, 24))
    >>> readout = Readout.from_direction("j", 24, 0.001)
    >>> list(field_from_anatomy(noise[0], readout, np.eye(4), t1w=(noise[1], np.eye(4)), tesla=3).flags)
    ['unsettled']
    """
    affine = checked_affine(affine)
    volume = _in_units_of_tissue(np.abs(signal(image, "the image", (3,))))
    check_readout(readout, volume.shape)
    _check_tesla(tesla)
    images = []
    for name, given in (("t1w", t1w), ("t2w", t2w)):
        if given is not None:
            if not isinstance(given, tuple | list) or len(given) != 2:
                raise BadData(f"{name} is no pair", "Give the array and its affine.")
            values = _in_units_of_tissue(signal(given[0], name, (3,)))
            images.append(Structural(*prepared(values, checked_affine(given[1])), is_t1w=name == "t1w"))
    if not images:
        raise BadData("there is no anatomy", "Give t1w, t2w or both.")
    return _result(estimate_from_anatomy(Scan(volume, affine, readout), images, tesla, default_threads()), affine)
