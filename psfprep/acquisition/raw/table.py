"""Raw data, whatever its format: a table of readouts, and a way to their samples."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from psfprep.acquisition.vendors import Vendor
from psfprep.numerics.arrays import Array

MOST_NOISE_READOUTS = 256
ROUNDED = 1.02  # by which a header's rounded times may exceed their whole
READOUT = np.dtype(
    [
        ("samples", "i4"),
        ("coils", "i4"),
        ("dwell", "f4"),  # seconds; 0 if not stated
        ("is_noise", "?"),
        ("is_navigator", "?"),
        ("is_reversed", "?"),  # its samples are in the order of time, and so run down k-space
        ("is_calibration", "?"),
        ("is_image", "?"),
        ("line", "i4"),
        ("partition", "i4"),
        ("slice", "i4"),
        ("echo", "i4"),
        ("volume", "i8"),  # one number for its repetition, average and set
        ("stamp", "u4"),  # the time, in the vendor's ticks; 0 if not stated
        ("position", "f4", 3),  # LPS in mm
        ("directions", "f4", (3, 3)),  # rows: read, phase and slice, in LPS
    ]
)


@dataclass(frozen=True)
class Trapezoid:
    """A readout lobe, in any one unit of time."""

    rise: float
    flat: float
    fall: float
    adc_delay: float
    adc_duration: float

    @property
    def duration(self) -> float:
        return self.rise + self.flat + self.fall

    @property
    def is_sampled_on_ramps(self) -> bool:
        return bool(self.rise and self.fall and self.adc_duration)

    @property
    def holds_samples(self) -> bool:
        times = (self.rise, self.flat, self.fall, self.adc_delay, self.adc_duration)
        return min(times) >= 0 and self.adc_delay + self.adc_duration <= ROUNDED * self.duration


@dataclass(frozen=True, kw_only=True)
class Description:
    """What the header of a scanner's own sequence says. Lengths are in mm and times in seconds; None is not stated."""

    is_epi: bool = False
    fov: tuple[float, float] | None = None  # of the image, without oversampling
    matrix: tuple[int, int] | None = None
    encoded_fov: tuple[float, float] | None = None  # with it
    centre_line: int | None = None
    thickness: float | None = None
    lobe: Trapezoid | None = None  # None: all samples lie on the flat top
    echo_spacing: float | None = None
    echo_time: float | None = None
    repetition_time: float | None = None
    spin_echo: bool | None = None
    multiband: int = 1
    slices: int | None = None


@dataclass(frozen=True, kw_only=True)
class RawData:
    readouts: Array  # of READOUT, in the order of acquisition
    read: Callable[[Array], Array]  # from rising indices of one size of readout to complex (readouts, coils, samples)
    description: Description
    vendor: Vendor
    format_is_conjugate: bool = False  # whether its format itself defines samples as sums over exp(+2 pi i k x)
    table_position: tuple[float, ...] = (0.0, 0.0, 0.0)  # LPS in mm: what the readouts' positions count from
    sequence_hash: str | None = None  # the MD5 of the Pulseq file that made it
    noise: Array | None = None  # (coils, samples) from an adjustment that came before
    keys: dict[str, Any] = field(default_factory=dict)  # of the scanner, for the sidecar. Nothing of a person


def volume_number(*counters: Array) -> Array:
    """From 16-bit counters, the slowest first."""
    return np.asarray(sum(np.asarray(each, np.int64) << 16 * place for place, each in enumerate(counters[::-1])))
