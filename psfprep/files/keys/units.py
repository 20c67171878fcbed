"""The units and sign of field maps."""

import numpy as np

from psfprep.errors import BadData
from psfprep.files.keys.readouts import SUPPLY
from psfprep.files.nifti import Image, open_image
from psfprep.files.source import Source
from psfprep.numerics.arrays import Array

GYROMAGNETIC_RATIO = 42.577478e6  # Hz/T
HZ_PER_UNIT = {"hz": 1.0, "rad/s": 1 / (2 * np.pi), "t": GYROMAGNETIC_RATIO, "tesla": GYROMAGNETIC_RATIO}
LARGEST_FIELD = 20_000  # Hz: 20 ppm at 23 T
LARGEST_SPIKE = 1e8  # Hz, of any one voxel: a map may be wild outside the head, but not above the Larmor frequency
LEAST_FIELD = 0.01  # Hz
NOT_FIELDS = ("phasediff", "phase1", "phase2", "magnitude", "magnitude1", "magnitude2", "epi", "psf", "shiftmap")


def check_field_size(source: Source, field: Array) -> None:
    """Refuse a `field` (Hz) that no magnet has, which comes from a wrong unit."""
    typical = np.percentile(np.abs(field.ravel()[::7]), 90)
    largest = np.abs(field).max()
    if typical > LARGEST_FIELD or not largest < LARGEST_SPIKE or 0 < largest < LEAST_FIELD:
        cause = f"in {source.text('Units') or 'Hz'}, the field would reach {largest:.3g} Hz"
        raise source.fault("Units", cause, "Check Units.")


def hz_per_unit(source: Source) -> float:
    units = source.text("Units")
    if (units or "").lower() not in HZ_PER_UNIT:
        cause = f"Units is {units!r}, which is unknown" if units else "Units is missing"
        raise source.fault("Units", cause, f'Give "Hz", "rad/s" or "T" {SUPPLY}.')
    return HZ_PER_UNIT[(units or "").lower()]


def phase_sign(source: Source) -> int:
    """-1 where the user says that the stored phase falls as the field rises."""
    sign = source.number("PhaseSign")
    if sign not in (None, 1, -1):
        raise source.fault("PhaseSign", f"PhaseSign is {sign:g}", "Give 1 or -1.")
    return int(sign or 1)


def read_hertz(source: Source) -> tuple[Array, Image]:
    """A finished field map in Hz, with its header. It is in Hz already unless its sidecar gives other Units."""
    image = open_image(source.path)
    image.check_whole()
    if source.suffix in NOT_FIELDS or source.metadata.get("Units") in ("arbitrary", "rad", "voxels"):
        remedy = "Give a *_fieldmap, such as psfprep writes from a phase or PSF scan."
        raise BadData("this is not a field in Hz", remedy, image.path)
    if image.count > 1:
        raise BadData(f"the field map has {image.count} volumes", "Give one.", image.path)
    field = image.first_volume() * (hz_per_unit(source) if "Units" in source.metadata else 1)
    check_field_size(source, field)
    return field, image
