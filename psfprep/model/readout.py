"""How an EPI image was read out: the only place where the sign of the distortion lives."""

import math
from dataclasses import dataclass, replace

import numpy as np

from psfprep.errors import UsageError
from psfprep.numerics.arrays import Array
from psfprep.options.catalogue import DIRECTIONS

PLACEHOLDER_DURATION = 0.05  # seconds
PARALLEL = 0.98  # cosine: directions within 11 degrees
TIMING_TOLERANCE = 1e-3  # relative: no more than the rounding in a sidecar


@dataclass(frozen=True)
class Readout:
    """How an EPI image was read out. Make one with `Readout.from_direction`.

    Signal from index y of array axis `axis` appears at y + field[Hz] * `voxels_per_hz`, and wraps round
    unless `wraps` is False.

    Examples
    --------
    >>> Readout.from_direction("i", 100, 0.0005).shift(np.array([20.0]))  # voxels, for a field in Hz
    array([1.], dtype=float32)
    """

    axis: int
    polarity: int
    lines: int
    echo_spacing: float  # seconds; effective, so parallel imaging is already in it
    trajectory: str = "linear"
    partial_fourier: float = 1.0
    filling: str = "zero"
    spin_echo: bool = False
    echo_time: float = 0.0  # seconds; 0 when unknown
    timed: bool = True  # False: echo_spacing is a placeholder, and fields are not in Hz
    wraps: bool = True  # False: the image is cut from a larger field of view, and signal that leaves it is gone
    is_directed: bool = True  # False: axis and polarity are placeholders, for a run that is given no field

    @classmethod
    def from_direction(cls, direction: str, lines: int, echo_spacing: float) -> "Readout":
        """A readout from the keys of a BIDS sidecar.

        Parameters
        ----------
        direction : str
            PhaseEncodingDirection: i, j or k for an axis of the stored array, with "-" for the reverse polarity.
        lines : int
            The number of voxels along that axis.
        echo_spacing : float
            EffectiveEchoSpacing in seconds, which is TotalReadoutTime / (lines - 1).

        Examples
        --------
        >>> Readout.from_direction("j-", 100, 0.0005).voxels_per_hz
        -0.05
        """
        if direction not in DIRECTIONS:
            raise UsageError(f"the direction is {direction!r}", f"Give one of {', '.join(DIRECTIONS)}.")
        return cls("ijk".index(direction[0]), -1 if direction.endswith("-") else 1, lines, echo_spacing)

    @property
    def direction(self) -> str:
        return "ijk"[self.axis] + ("-" if self.polarity < 0 else "")

    @property
    def voxels_per_hz(self) -> float:
        return self.polarity * self.echo_spacing * self.lines

    @property
    def is_undistorted(self) -> bool:
        """Whether no field moves this image, as holds for a synthetic b = 0 image."""
        return self.echo_spacing == 0

    @property
    def periodic_axis(self) -> int | None:
        return self.axis if self.wraps else None

    @property
    def centre_out(self) -> bool:
        return self.trajectory == "center-out"

    @property
    def stretch_power(self) -> float:
        """Of the stretch, in the factor that undoes piling up. Gradient echoes pile up out of phase, as powers."""
        return 1.0 if self.spin_echo else 0.5

    def shift(self, field: Array) -> Array:
        """Voxels of displacement along the axis, for a field in Hz."""
        return np.asarray(field * self.voxels_per_hz, np.float32)

    def shows(self, lines: Array) -> Array:
        """Whether the image holds the signal that the field has moved to these positions along the axis."""
        return np.asarray(self.wraps or (lines >= -0.5) & (lines <= self.lines - 0.5))

    def shifts_like(self, other: "Readout") -> bool:
        """Whether one field moves both images by the same voxels."""
        return self.direction == other.direction and self.is_timed_like(other)

    def is_timed_like(self, other: "Readout") -> bool:
        """Whether one field moves both images equally far, in voxels, whatever their directions."""
        return math.isclose(abs(self.voxels_per_hz), abs(other.voxels_per_hz), rel_tol=TIMING_TOLERANCE)

    def line_times(self, lines: Array) -> Array:
        """Seconds after the echo time at which each k-space line (0 is the centre) is sampled."""
        return (np.abs(lines) if self.centre_out else self.polarity * lines) * self.echo_spacing

    def world_direction(self, affine: Array) -> Array:
        """The unit vector (3,) in RAS along which a positive field moves signal."""
        step = affine[:3, self.axis] * self.polarity
        return step / np.linalg.norm(step)

    def without_time(self) -> "Readout":
        """With the placeholder that all untimed readouts share, which cancels between a pair and its own runs."""
        return replace(self, echo_spacing=0 if self.is_undistorted else PLACEHOLDER_DURATION / self.lines, timed=False)

    def reoriented(self, orientation: Array) -> "Readout":
        """The same readout after nibabel's orientation (3, 2) has been applied to the array."""
        axis, flip = orientation[self.axis]
        return replace(self, axis=int(axis), polarity=self.polarity * int(flip))
