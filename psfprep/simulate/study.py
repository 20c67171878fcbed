"""What to simulate. Kept free of heavy imports, since the command line is built from it."""

from dataclasses import dataclass

from psfprep.errors import UsageError
from psfprep.options.catalogue import DIRECTIONS
from psfprep.options.offering import count, option

REFERENCES = ("phasediff", "phases", "fieldmap", "megre", "pepolar", "psf", "epi-echoes")
PHANTOMS = ("head", "realistic", "rods")
CONTRASTS = ("steady", "asl-2d", "asl-3d", "asl-delays", "settling", "vaso", "bolus")
FALSE_PHASES = ("none", "undone-drift", "receiver", "bands")
PATTERNS = ("full", "reduced", "partial", "sparse", "place")


@dataclass(frozen=True, kw_only=True)
class Study:
    """Each field is the option of `psfprep-tools simulate` with the same name."""

    phantom: str = option("head", "realistic has a scalp, fat, coil shading, a ghost and dropout", choices=PHANTOMS)
    references: tuple[str, ...] = option(("phasediff",), "the references to write", nargs="+", choices=REFERENCES)
    subjects: int = option(1, "each has another head", type=count)
    shape: tuple[int, ...] = option((48, 64, 16), "the runs' matrix", nargs=3, type=count, metavar="N")
    size: float = option(1.0, "of object and field of view; 0.1 is about a mouse")
    variety: float = option(1.0, "by which realistic heads' sinuses differ; from 1 to 3, their shims err too")
    lesion: bool = option(False, "the realistic head has a large cavity in its brain")
    metal: bool = option(False, "it has a metal plate in its skull")
    tesla: float = option(3.0, "field strength")
    direction: str = option("j-", "PhaseEncodingDirection", choices=DIRECTIONS)
    readout_time: float = option(0.04, "TotalReadoutTime in seconds")
    echo_time: float | None = option(None, "of the gradient echoes in seconds, if not 0.025", type=float)
    tissue_decay: bool = option(False, "a gradient echo's contrast comes from T2*, by tissue and field strength")
    volumes: int = option(3, "in each run", type=count)
    markers: bool = option(False, "seven volumes marked with their true position, for scoring")
    spin_echo: bool = option(False, "spin echo instead of gradient echo")
    centre_out: bool = option(False, "a centre-out (DEPICTING) trajectory")
    partial_fourier: float = option(1.0, "the fraction acquired")
    filling: str = option("zero", "of the skipped lines", choices=("zero", "conjugate"))
    complex: bool = option(False, "write the runs' phase too")
    both_ways: bool = option(False, "a run of each polarity")
    motion: float = option(0.0, "the largest move during a run, in mm and degrees")
    nod: float = option(0.0, "degrees by which the head nods half way through a run, and stays so")
    contrast: str = option("steady", "how it changes in a run of the realistic head", choices=CONTRASTS)
    false_phase: str = option("none", "what turns a run's phase without moving its image", choices=FALSE_PHASES)
    activation: float = option(0.0, "percent by which a task raises the signal of one region, in blocks of 4")
    echoes: int = option(3, "of the run, with --references epi-echoes", type=count)
    directions: int = option(0, "write a diffusion run with this many weighted volumes, in place of BOLD", type=count)
    shells: tuple[float, ...] = option((1000.0,), "its b-values", nargs="+", type=float, metavar="B")
    half_sphere: bool = option(False, "its directions all point upwards")
    eddy: float = option(0.0, "Hz of eddy-current field, 100 mm along the strongest gradient")
    multiband: int = option(1, "its slices that are excited together", type=count)
    dropouts: int = option(0, "excitations of its weighted volumes that lose signal", type=count)
    jerks: int = option(0, "weighted volumes during which the head jerks, by up to 4 degrees and 3 mm", type=count)
    reference_motion: float = option(0.0, "the move before the reference, or within a pair, in mm and degrees")
    psf_pattern: str = option("full", "the PSF scan's steps", choices=PATTERNS)
    psf_reduction: int = option(8, "of the PSF field of view in the reduced pattern", type=count)
    coils: int = option(1, "also write the PSF scan's separate channels to sourcedata", type=count)
    ghosts: float = option(0.0, "how deeply the ventricles pulse during the PSF scan, such as 0.8")
    bipolar: bool = option(False, "bipolar readout in the multi-echo scan")
    pair_directions: tuple[str, ...] = option((), "of the _epi scans, if not both ways", nargs="+", choices=DIRECTIONS)
    gradient_echo_pair: bool = option(False, "the _epi scans are gradient echoes")
    fat: float = option(0.1, "the share of fat's signal that is left in EPI of the realistic head")
    breathing: float = option(0.0, "Hz by which breathing changes the field, from shot to shot")
    shot_phase: float = option(0.0, "radians of random phase on each shot of the PSF scan")
    drift: float = option(0.0, "Hz by which the frequency drifts during a complex run, or a PSF scan in order")
    no_dummy_shots: bool = option(False, "the PSF scan's first shots are brighter")
    t1w: bool = option(False, "also write a T1-weighted image")
    reference_snr: float | None = option(None, "signal to noise of the references, if not --snr", type=float)
    snr: float = option(50.0, "signal to noise")
    seed: int = option(0, "of heads and noise")

    def __post_init__(self) -> None:
        lines = [self.shape["ijk".index(way[0])] for way in (self.direction, *self.pair_directions)]
        if min(self.shape) < 1 or min(lines) < 8:
            raise UsageError("--shape needs at least 8 voxels along phase encoding", "Give a larger one.")
        amounts = [self.size, self.tesla, self.snr, self.volumes, self.subjects, self.coils, self.psf_reduction]
        amounts += [] if self.reference_snr is None else [self.reference_snr]
        if not all(amount > 0 for amount in amounts) or self.seed < 0:
            raise UsageError("a size, count, field strength or SNR is not positive", "Give positive numbers.")
        if not 0.5 <= self.partial_fourier <= 1 or not 0 < self.readout_time < 0.5:
            cause = "--partial-fourier or --readout-time is out of range"
            raise UsageError(cause, "Give a fraction from 0.5 to 1, and a time in seconds.")
        if not 0 <= self.variety <= 3:
            raise UsageError("--variety is out of range", "Give a number from 0 to 3.")
        if self.markers and (self.motion or self.nod):
            raise UsageError("marked volumes show one pose", "Leave out --markers or --motion.")
        if self.contrast != "steady" and (self.phantom != "realistic" or self.markers or self.directions):
            raise UsageError("--contrast needs a plain run of the realistic head", "Give --phantom realistic alone.")
        self._check_echo_time()
        self._check_diffusion()

    def _check_echo_time(self) -> None:
        before_echo = 0 if self.centre_out else (self.partial_fourier - 0.5) * self.readout_time
        if self.echo_time is not None and not before_echo < self.echo_time < 0.5:
            cause = f"--echo-time must be in seconds, and over the {before_echo:g} that the lines before the echo take"
            raise UsageError(cause, "Give a longer one, or a smaller --readout-time or --partial-fourier.")

    def _check_diffusion(self) -> None:
        if not self.directions and (self.eddy or self.dropouts or self.jerks or self.multiband > 1):
            raise UsageError("--eddy, --multiband, --dropouts and --jerks are for diffusion runs", "Give --directions.")
        if self.multiband < 1 or self.shape[2] % self.multiband or not 0 <= self.jerks <= self.directions:
            raise UsageError("--multiband or --jerks does not fit", "Give a divisor of the slices, and fewer jerks.")
        if self.jerks and self.direction[0] == "k":
            raise UsageError("--jerks needs phase encoding within the slices", "Give a --direction along i or j.")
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
