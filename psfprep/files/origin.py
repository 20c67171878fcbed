"""Where a field came from: what the later stages need to know of its reference."""

from dataclasses import dataclass, field
from pathlib import Path

from psfprep.files.source import Citation
from psfprep.model.readout import Readout
from psfprep.model.warp import Straightness


@dataclass(frozen=True)
class Untimed:
    """A reference of EPI scans with no readout time. Its field is in step with Readout's placeholder, and not in Hz."""

    readout: Readout  # of its first member
    sidecar: Path  # where the time should stand


@dataclass(frozen=True, kw_only=True)
class Origin:
    name: str  # of the reference's derivatives, up to desc-
    label: str  # its entry in the catalogue
    kind: str
    inputs: tuple[Citation, ...]
    scans: tuple[Path, ...]  # the first file of each acquisition: one, or a pair's members
    psf_pattern: str | None = None  # of a PSF scan
    has_psf_profile: bool = False
    has_t2star: bool = False
    has_independent_image: bool = True  # one without EPI's distortion, and not one that the field has corrected
    untimed: Untimed | None = None
    adjustments: str = ""  # the scanner's, for its first file
    straightness: Straightness = field(default_factory=Straightness)
    warnings: tuple[str, ...] = ()

    @property
    def path(self) -> Path:
        return self.scans[0]

    @property
    def is_measured(self) -> bool:
        """Otherwise it was fitted to the anatomy."""
        return self.kind != "anatomy"

    @property
    def has_field(self) -> bool:
        """Otherwise the run keeps its distortion."""
        return self.kind != "none"

    @property
    def in_hz(self) -> bool:
        return self.untimed is None
