"""Whether a scan is a spin echo or a gradient echo, and how that is known."""

from dataclasses import dataclass
from enum import StrEnum


class EchoKind(StrEnum):
    SPIN = "spin echo"
    GRADIENT = "gradient echo"


@dataclass(frozen=True)
class Echo:
    kind: EchoKind
    reason: str  # in words, for the sidecar
    share_of_losses: float | None = None  # if the kind is in doubt: how much of a gradient echo's losses is modelled


def brain_decay_rate(tesla: float) -> float:
    """R2* of an adult's brain per second: T2* is about 65 ms at 1.5 T, 48 ms at 3 T and 27 ms at 7 T."""
    return 9 + 4 * tesla
