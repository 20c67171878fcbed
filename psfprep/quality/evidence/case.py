"""What every kind of evidence is given, and how it gives its result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath

from psfprep.files.notes import PlacedAnatomy
from psfprep.files.origin import Origin
from psfprep.gradients.restating import Gradients
from psfprep.model.assessment import Refinement
from psfprep.model.distortion import Distortion
from psfprep.model.evidence import Against, Evidence
from psfprep.model.scan import Scan
from psfprep.model.warp import Straightness
from psfprep.numerics.arrays import Array
from psfprep.quality.comparison import Compared
from psfprep.quality.findings import with_finding
from psfprep.registration.correction import Correction

Comparison = Callable[[], list[Compared]]  # with one independent scan; it may run on any thread
NO_FIELD = "there is no field to check"
FITTED = "the field was fitted to it, and a fit cannot judge itself"


@dataclass(frozen=True)
class SecondReference:
    """A field map or PSF scan that is linked to the run, and was not used."""

    source: str  # a BIDS URI
    distortion: Distortion | None = None
    straightness: Straightness = field(default_factory=Straightness)
    is_independent: bool = True  # whether it was acquired without EPI's distortion
    problem: str = ""  # why there is no field


@dataclass(frozen=True)
class OppositeScan:
    """A scan of the other polarity that is no part of the reference."""

    source: str
    scan: Scan | None = None
    problem: str = ""  # why there is no scan


@dataclass(frozen=True, kw_only=True)
class Case:
    """A corrected volume, the reference that its field came from, and the scans that are independent of both."""

    correction: Correction
    path: Path  # of the scan that the volume is from
    measured: Array  # on the volume's grid: where the field was measured
    reference: Distortion
    origin: Origin
    pose: Array  # (4, 4), from the reference's world to the run's
    refinement: Refinement | None = None
    gradients: Gradients | None = None
    anatomies: Sequence[PlacedAnatomy] = ()
    seconds: Sequence[SecondReference] = ()
    opposite: OppositeScan | None = None

    @property
    def is_in_reference(self) -> bool:
        return self.path in self.origin.scans

    def was_fitted_to(self, source: str) -> bool:
        """Whether the field was fitted to the image with this URI, which then can be no evidence."""
        if not self.origin.is_measured:
            fitted = [each.uri for each in self.origin.inputs]
        else:
            fitted = [self.refinement.source] if self.refinement and self.refinement.against else []
        return PurePosixPath(source).name in {PurePosixPath(uri).name for uri in fitted}


def concluded(compared: Compared, source: str, is_independent: bool = True) -> Compared:
    """Return a comparison with its source, and with the finding that its figures give."""
    evidence = replace(compared.evidence, source=source, is_independent=is_independent)
    return compared._replace(evidence=with_finding(evidence))


def not_compared(against: Against, source: str, reason: str) -> Compared:
    return Compared(Evidence(against=against, source=source, reason=reason))
