"""What speaks for or against a correction. The names are stored: see docs/outputs.md."""

from dataclasses import dataclass
from enum import StrEnum

from psfprep.model.readout import Readout
from psfprep.numerics.arrays import Array


class Verdict(StrEnum):
    CONFIRMED = "confirmed"
    UNCONFIRMED = "unconfirmed"
    FLAGGED = "flagged"


class Against(StrEnum):
    """What a run is compared with."""

    ANATOMY = "anatomy"
    REFERENCE_IMAGE = "reference image"
    SECOND_IMAGE = "second reference's image"
    SECOND_FIELD = "second reference's field"
    OPPOSITE = "opposite polarity"

    @property
    def label(self) -> str:
        """In plain words."""
        return {
            Against.SECOND_IMAGE: "image of an unused field map or PSF scan",
            Against.SECOND_FIELD: "field of an unused field map or PSF scan",
            Against.OPPOSITE: "scan of opposite polarity",
        }.get(self, self.value)

    @property
    def is_undistorted(self) -> bool:
        """Otherwise it has a field or a readout of its own, and a disagreement may be its fault."""
        return self not in (Against.SECOND_FIELD, Against.OPPOSITE)


class Finding(StrEnum):
    AGREES = "agrees"
    DISAGREES = "disagrees"
    CANNOT_TELL = "cannot tell"
    NOT_CHECKED = "not checked"


class Head(StrEnum):
    """Whose head an anatomy shows, against the run's."""

    SAME = "same"
    MIRRORED = "mirrored"
    UNKNOWN = "not shown to be the same"


@dataclass(frozen=True)
class Identity:
    head: Head
    likeness: float  # the correlation of an anatomy's fine structure with the run's
    mirror_likeness: float  # that of its mirror image


class Step(StrEnum):
    """What may be done to each volume, beyond the static field."""

    MOTION = "motion"
    PHASE = "phase"
    EDDY = "eddy"

    @property
    def label(self) -> str:
        return {"motion": "head motion", "phase": "the field from the phase", "eddy": "eddy currents"}[self]


@dataclass(frozen=True, kw_only=True)
class StepCheck:
    """How far the volumes lie from each other: in mm, as an RMS over the object and the run."""

    step: Step
    finding: Finding = Finding.NOT_CHECKED
    reason: str = ""
    misalignment_before: float | None = None  # without this step
    misalignment_after: float | None = None
    uncertainty: float | None = None
    volumes_compared: int | None = None


@dataclass(frozen=True)
class Witness:
    """Another image of the run's head, with all that a registration needs to know of it."""

    image: Array
    affine: Array
    pose: Array  # (4, 4): from its world coordinates to the run's
    readout: Readout | None = None  # of an EPI scan, which is stored with phase encoding last
    reflection: Array | None = None  # of an anatomy: (4, 4) from its world to its mirror image's
    upright: Array | None = None  # of an anatomy: (4, 4) from its world to one in which the head is upright
    brain: Array | None = None  # of an anatomy: its mask
    trust: Array | None = None  # on its grid, from 0 to 1: where it is compared, if that is known
    has_one_contrast: bool = False  # whether it is bright where the run is, or dark there, throughout the brain
    differs_at_surface: bool = False  # whether it shows other layers than EPI does round the brain
    good_match: float = 0.6  # the `match` from which a pose is surely right


@dataclass(frozen=True, kw_only=True)
class Region:
    """The place that is most surely out along phase encoding, and how much of the brain is far out."""

    misalignment: float  # mm, at that place
    uncertainty: float  # one standard deviation
    place: tuple[float, ...]  # in RAS millimetres
    limit: float  # mm, beyond which a place is far out
    share: float  # of the brain, that is surely beyond the limit
    volume: float  # the same in ml


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """One comparison. A figure is None where it could not be had."""

    against: Against
    source: str = ""  # a BIDS URI
    finding: Finding = Finding.NOT_CHECKED
    reason: str = ""
    best_scale: float | None = None  # the factor on the field that fits best
    scale_uncertainty: float | None = None  # one standard deviation
    misalignment_before: float | None = None  # mm along phase encoding, as an RMS over the brain
    misalignment_after: float | None = None
    misalignment_uncertainty: float | None = None  # the part of that which the images leave open
    misalignment_broad: float | None = None  # the part that the field's scale and a shim explain
    misalignment_at_best_scale: float | None = None  # what would be left with the field at its best scale
    misalignment_across: float | None = None  # at right angles to phase encoding, which no field causes
    judged_share: float | None = None  # of the brain
    worst_region: Region | None = None
    radius: float | None = None  # mm, of the object. Limits are shares of this and of the next
    voxel: float | None = None  # mm, of the coarser image
    tolerance: float | None = None  # mm: a misalignment that two scans of one head stay under
    match: float | None = None  # the share of the images' agreement that is lost by moving one three voxels
    gain: float | None = None  # of the corrected run's agreement over the uncorrected one's, in standard deviations
    agreement_by_scale: dict[str, float] | None = None
    pose: Array | None = None  # (4, 4): from its world coordinates to the corrected run's
    head: Head | None = None  # of an anatomy
    likeness: float | None = None  # the correlation of its fine structure with the run's
    mirror_likeness: float | None = None  # that of its mirror image
    is_independent: bool | None = None  # of the field, by the way it was acquired. If not, it can flag but not confirm
    gradient_gain: float | None = None  # deviations by which allowing for the gradients' warp improves the agreement


@dataclass(frozen=True, kw_only=True)
class LocalMisalignment:
    """Of the map of what is left along phase encoding."""

    against: Against
    source: str
    judged_share: float  # of the object
    largest: float  # mm
    place: tuple[float, ...]  # of that, in RAS millimetres


@dataclass(frozen=True, kw_only=True)
class GradientCheck:
    """Of the correction for gradient non-linearity."""

    file: str  # its checksum
    image_type: str  # of the run as it came
    displacement: float  # mm, as an RMS over the object and apart from the mean
    finding: Finding = Finding.NOT_CHECKED
    reason: str = ""
