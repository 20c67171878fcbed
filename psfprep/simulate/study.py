"""What to simulate. Kept free of heavy imports, since the command line is built from it."""

from dataclasses import dataclass

from psfprep.errors import UsageError

REFERENCES = ("phasediff", "phases", "fieldmap", "megre", "pepolar", "psf", "epi-echoes")
PHANTOMS = ("head", "realistic", "rods")
PATTERNS = ("full", "reduced", "partial", "sparse", "place")


@dataclass(frozen=True, kw_only=True)
class Study:
    """Each field is the option of `psfprep-tools simulate` with the same name."""

    phantom: str = "head"
    references: tuple[str, ...] = ("phasediff",)
    subjects: int = 1
    shape: tuple[int, ...] = (48, 64, 16)
    size: float = 1.0
    tesla: float = 3.0
    direction: str = "j-"
    readout_time: float = 0.04
    volumes: int = 3
    markers: bool = False
    spin_echo: bool = False
    centre_out: bool = False
    partial_fourier: float = 1.0
    filling: str = "zero"
    complex: bool = False
    both_ways: bool = False
    motion: float = 0.0
    activation: float = 0.0
    echoes: int = 3
    directions: int = 0
    shells: tuple[float, ...] = (1000.0,)
    half_sphere: bool = False
    eddy: float = 0.0
    dropouts: int = 0
    reference_motion: float = 0.0
    psf_pattern: str = "full"
    psf_reduction: int = 8
    coils: int = 1
    ghosts: float = 0.0
    bipolar: bool = False
    pair_directions: tuple[str, ...] = ()
    gradient_echo_pair: bool = False
    fat: float = 0.1
    breathing: float = 0.0
    shot_phase: float = 0.0
    no_dummy_shots: bool = False
    t1w: bool = False
    reference_snr: float | None = None
    snr: float = 50.0
    seed: int = 0

    def __post_init__(self) -> None:
        if min(self.shape) < 1 or any(
            self.shape["ijk".index(way[0])] < 8 for way in (self.direction, *self.pair_directions)
        ):
            raise UsageError("--shape needs at least 8 voxels along phase encoding", "Give a larger one.")
        if (
            not all(
                value > 0
                for value in (
                    self.size,
                    self.tesla,
                    self.snr,
                    self.snr if self.reference_snr is None else self.reference_snr,
                    self.volumes,
                    self.subjects,
                    self.coils,
                    self.psf_reduction,
                )
            )
            or self.seed < 0
        ):
            raise UsageError("a size, count, field strength or SNR is not positive", "Give positive numbers.")
        if not 0.5 <= self.partial_fourier <= 1 or not 0 < self.readout_time < 0.5:
            raise UsageError(
                "--partial-fourier or --readout-time is out of range",
                "Give a fraction from 0.5 to 1, and a time in seconds.",
            )
        if self.markers and self.motion:
            raise UsageError("marked volumes show one pose", "Leave out --markers or --motion.")
        self._check_diffusion()

    def _check_diffusion(self) -> None:
        if not self.directions and (self.eddy or self.dropouts):
            raise UsageError("--eddy and --dropouts are for diffusion runs", "Give --directions.")
        of_bold = self.markers or self.complex or self.centre_out or self.activation or self.breathing
        if self.directions and (of_bold or "epi-echoes" in self.references):
            remedy = "Leave out --markers, --complex, --centre-out, --activation, --breathing and epi-echoes."
            raise UsageError("--directions makes a plain diffusion run", remedy)
        if min(self.directions, self.dropouts) < 0 or not min(self.shells) > 0 or self.echoes < 2:
            raise UsageError("a count or b-value is too small", "Give positive numbers, and two echoes or more.")


def psf_steps(pattern: str, lines: int, reduction: int = 8) -> list[int]:
    """The steps of In (2012) and, scaled from 128 lines, ten uneven ones in the manner of Dragonu et al."""
    full = range(-(lines // 2), lines - lines // 2)
    if pattern == "reduced":
        return sorted({step for step in full if step % reduction == 0} | {-4, -2, 2, 4})
    if pattern == "sparse":
        return sorted({-3, -1, 0, 1, 3} | {round(step * lines / 128) for step in (8, 14, 22, 32, 44)})
    return {"full": list(full), "partial": list(full[lines // 4 :]), "place": [0, 1]}[pattern]
