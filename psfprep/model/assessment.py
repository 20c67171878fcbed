"""The figures by which a correction is judged. Their names are stored: see docs/outputs.md."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import TypeVar

from psfprep.model.dynamics import Dynamics
from psfprep.model.evidence import Against, Evidence, GradientCheck, LocalMisalignment, StepCheck, Verdict
from psfprep.numerics.arrays import Array

STALE_TURN = 2  # degrees: a nod of this size doubles the error that a perfect map leaves


class Outcome(StrEnum):
    """Of aligning a reference to a run."""

    MOVED = "moved to fit the run"
    WITH_FIELD = "solved with the field: the run is one of the pair"
    AS_ASKED = "headers used, as asked"
    NO_IMAGE = "headers kept: there is no other image to align"
    NO_SIGNAL = "headers kept: the run has no volume with signal to align by"
    NO_OVERLAP = "headers kept: too little overlap to search"
    OUT_OF_BOUNDS = "headers kept: the search reached its bounds"
    NO_BETTER = "headers kept: no pose fits clearly better"


@dataclass(frozen=True)
class Alignment:
    outcome: Outcome
    translation: float  # mm, of the run's centre
    rotation: float  # degrees
    reference_to_run: Array  # (4, 4), in world coordinates


@dataclass(frozen=True)
class Refinement:
    """Of adjusting a measured field to a run."""

    change: float  # mm, as an RMS over the object; 0 if the field was left as measured
    note: str
    against: Against | None = None  # what a changed field was fitted to
    source: str = ""


@dataclass(frozen=True, kw_only=True)
class Assessment:
    """Alignment gives the first figures, and the corrected run the rest. None means that one cannot be had."""

    alignment: Alignment
    refinement: Refinement | None = None
    stand_in: str | None = None  # the scan that was aligned and judged in the place of a run with too little signal
    in_reference: bool = False  # whether the run is one of the scans that the field was estimated from
    reference_coverage: float
    agreement_before: float | None = None
    scale_measured_against: str | None = None
    best_scale: float | None = None
    agreement_by_scale: dict[str, float] | None = None
    pair_agreement_before: float | None = None
    pair_agreement_after: float | None = None

    shift_percentiles: dict[str, float] = field(default_factory=dict)  # mm
    piled_up_fraction: float = 0.0
    agreement_after: float | None = None
    mean_framewise_displacement: float | None = None  # mm
    dynamic: Dynamics | None = None
    evidence: tuple[Evidence, ...] = ()
    local: LocalMisalignment | None = None
    steps: tuple[StepCheck, ...] | None = None  # not in the records of releases up to 0.2.0
    other_polarity: tuple[int, ...] | None = None  # volumes that are distorted the opposite way to the first
    gradients: GradientCheck | None = None
    flags: dict[str, str] = field(default_factory=dict)  # each with its explanation
    verdict: Verdict = Verdict.UNCONFIRMED
    verdict_reason: str = ""


Figures = TypeVar("Figures", bound=Assessment)  # an assessment, or a record that holds one
