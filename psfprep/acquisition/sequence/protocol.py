"""What a PSF scan and its EPI are to be. Kept free of heavy imports, since the command line is built from it."""

from dataclasses import dataclass
from typing import Any

from psfprep.errors import UsageError
from psfprep.options.offering import AS_STEPS, STEPS_HELP, check_limits, impossible, option
from psfprep.simulate.study import PATTERNS, psf_steps

LEAST_LATTICE = 8  # evenly spaced steps that the reduced pattern keeps by default
# Names of the definitions by which a file of ours describes itself.
SCAN_KEY, STEPS_KEY, MATRIX_KEY, CALIBRATION_KEY = "PsfprepScan", "PSFEncodingSteps", "Matrix", "CalibrationShots"
WHOLE: dict[str, Any] = {"type": int, "metavar": "N"}
MM: dict[str, Any] = {"type": float, "metavar": "MM"}
SECONDS: dict[str, Any] = {"type": float, "metavar": "SECONDS"}


@dataclass(frozen=True, kw_only=True)
class Protocol:
    """Each field is the option of `psfprep-tools sequence` with the same name, and in its unit."""

    matrix: int = option(64, "voxels along the readout", (16, 512), metavar="N")
    fov: float = option(220.0, "mm along the readout", (10, 600), metavar="MM")
    lines: int | None = option(None, "voxels along phase encoding; by default --matrix", (16, 512), **WHOLE)
    phase_fov: float | None = option(None, "along phase encoding; by default for square voxels", (10, 600), **MM)
    slices: int = option(30, "acquired interleaved", (1, 256), metavar="N")
    thickness: float = option(3.5, "of a slice", (0.1, 50), metavar="MM")
    gap: float = option(0.0, "between slices", (0, 100), metavar="MM")
    volumes: int = option(10, "of the EPI", (1, 5000), metavar="N")

    spin_echo: bool = option(False, "spin echo instead of gradient echo")
    direction: str = option("j", "j runs up k-space along the sequence's y, j- down", choices=("j", "j-"))
    echo_spacing: float | None = option(None, "between readouts; by default the shortest", (1e-4, 0.01), **SECONDS)
    echo_time: float | None = option(None, "by default the shortest", (1e-3, 1), **SECONDS)
    repetition_time: float | None = option(None, "by default 2, or the shortest", (0.01, 100), **SECONDS)
    flip_angle: float = option(90.0, "of the excitation", (1, 120), metavar="DEGREES")
    partial_fourier: float = option(1.0, "the share of k-space that is read", (0.625, 1), metavar="SHARE")
    acceleration: int = option(1, "in plane; calibration shots come first", choices=(1, 2, 3, 4))
    ramp_sampling: bool = option(True, "sampling on the gradients' ramps")
    navigators: int = option(3, "unencoded lines in each shot", choices=(0, 3, 5))
    fat_saturation: bool = option(True, "fat saturation, which is on whenever the field strength is known")
    dummy_shots: int = option(2, "for each slice, before any is recorded", (0, 100), metavar="N")
    noise_scan: bool = option(False, "start with readouts of noise, if the scanner's raw data will have none")
    psf_pattern: str = option("reduced", "of the PSF scan's steps", choices=PATTERNS)
    psf_reduction: int | None = option(None, "of the reduced pattern; by default to 8 or more steps", (1, 128), **WHOLE)
    steps: tuple[int, ...] | None = option(None, f"in place of a pattern, in their order: {STEPS_HELP}", **AS_STEPS)

    tesla: float | None = option(None, "the field strength, which fat saturation needs", (0.01, 30), type=float)
    max_gradient: float = option(24.0, "of each coil, however the slices are turned", (1, 2000), metavar="MT/M")
    max_slew: float = option(100.0, "the same", (1, 20000), metavar="T/M/S")
    gradient_raster: float = option(10.0, "and that of the blocks", (1, 100), metavar="US")
    rf_raster: float = option(1.0, "and that of the ADC's delay", (1, 10), metavar="US")
    adc_raster: float = option(0.1, "of the dwell time", (0.01, 10), metavar="US")
    rf_dead_time: float = option(100.0, "before a pulse", (0, 2000), metavar="US")
    rf_ringdown: float = option(60.0, "after a pulse", (0, 2000), metavar="US")
    adc_dead_time: float = option(20.0, "before and after sampling", (0, 1000), metavar="US")
    format: str = option("1.5", "of the files; many scanners read only 1.4", choices=("1.5", "1.4"))

    def __post_init__(self) -> None:
        check_limits(self)
        for name, size in (("matrix", self.matrix), ("lines", self.line_count)):
            if size % 2:
                raise impossible(name, size, "it must be even", size + 1)
        if self.acceleration > 1 and not self.navigators:
            raise impossible("navigators", 0, "an accelerated image does not show its own ghost", 3)
        if not (self.gradient_raster / self.rf_raster).is_integer() or not float(self.rf_raster).is_integer():
            raise impossible("rf_raster", self.rf_raster, "it must be whole, and divide the gradient raster", 1)
        steps = self.psf_steps
        if len(set(steps)) < 2 or max(map(abs, steps)) > self.line_count // 2:
            raise UsageError("--steps needs two or more different steps", f"Keep them within ±{self.line_count // 2}.")

    @property
    def line_count(self) -> int:
        return self.lines or self.matrix

    @property
    def line_fov(self) -> float:
        """Millimetres along phase encoding."""
        return self.phase_fov or self.fov * self.line_count / self.matrix

    @property
    def polarity(self) -> int:
        return -1 if self.direction.endswith("-") else 1

    @property
    def saturates_fat(self) -> bool:
        return self.fat_saturation and self.tesla is not None

    @property
    def psf_steps(self) -> list[int]:
        lines = self.line_count
        most = lines // LEAST_LATTICE
        # A divisor if there is one, so that the PSF folds onto whole voxels.
        reduction = self.psf_reduction or next((each for each in range(most, most // 2, -1) if lines % each == 0), most)
        return list(self.steps or psf_steps(self.psf_pattern, lines, reduction))

    def train(self, offset: int = 0) -> list[int]:
        """The lines of k-space in the order that they are read; 0 is the centre. Calibration shots have an `offset`."""
        half = self.line_count // 2
        every = [line for line in range(-half, half) if line % self.acceleration == 0][:: self.polarity]
        earliest = -(self.partial_fourier - 0.5) * self.line_count
        return [line + self.polarity * offset for line in every if self.polarity * line >= earliest]
