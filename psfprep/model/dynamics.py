"""How a run's field for each volume was found, and what it did. The names are stored: see docs/outputs.md."""

from dataclasses import dataclass, field

from psfprep.model.predictions import Predictions
from psfprep.model.track import Track


@dataclass(frozen=True, kw_only=True)
class Dynamics:
    kind: str  # phase or eddy
    # Percent of the mean signal: the temporal deviation for phase, the model's residual for eddy.
    residual_before: float
    residual_after: float
    phase_sign: int | None = None
    phase_sign_from: str | None = None  # data, PhaseSign or assumed
    echo_times: tuple[float, ...] | None = None  # seconds, of the echoes whose phase was used
    false_drift: float | None = None  # Hz: the range of a uniform phase that moved no signal, and was left out
    false_slice_phases: int | None = None  # volumes whose slices had such phases of their own
    dropout_slices: dict[str, tuple[int, ...]] | None = None  # by volume; both count from 0
    dropouts_replaced: bool | None = None
    moves_within_volumes: dict[str, float] | None = None  # mm RMS over the slices, of the volumes with such a move
    follows_vectors: bool | None = None  # whether the b-vectors explain the eddy fields
    other_polarity: str | None = None  # the run that was fitted along with it
    other_runs: tuple[str, ...] | None = None  # further such runs

    @property
    def measure(self) -> str:
        return "temporal deviation" if self.kind == "phase" else "residual of the diffusion model"


@dataclass(frozen=True)
class Tracked:
    track: Track
    dynamics: Dynamics | None = None
    warnings: tuple[str, ...] = ()
    predictions: Predictions | None = None
    left_out: dict[str, str] = field(default_factory=dict)  # by step, why one that was tried is not to be applied


def percent(share: float) -> float:
    return round(100 * share, 3)
