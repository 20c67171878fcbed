"""Whether a scan is a spin echo or a gradient echo, and how that is known."""

import re
from dataclasses import dataclass
from enum import StrEnum

# epi_pepolar is GE's spin echo for pairs.
SPIN_ECHO = re.compile(
    r"spin.?echo|epse|epi_pepolar|(?<![a-z])(se|seepi|ep_b\d+|diff|diffusion|dwi|dti|dmri)(?![a-z])", re.I
)
GRADIENT_ECHO = re.compile(r"gradient.?echo|(?<![a-z])(gre|fid|epfid|feepi|bold|pace)(?![a-z])", re.I)


class EchoKind(StrEnum):
    SPIN = "spin echo"
    GRADIENT = "gradient echo"


@dataclass(frozen=True)
class Echo:
    kind: EchoKind
    reason: str  # in words, for the sidecar
    share_of_losses: float | None = None  # if the kind is in doubt: how much of a gradient echo's losses is modelled


def kind_named(names: str) -> EchoKind | None:
    """The kind that the names of a sequence or a protocol give away, if any."""
    return EchoKind.SPIN if SPIN_ECHO.search(names) else EchoKind.GRADIENT if GRADIENT_ECHO.search(names) else None


def brain_decay_rate(tesla: float) -> float:
    """R2* of an adult's brain per second: T2* is about 65 ms at 1.5 T, 48 ms at 3 T and 27 ms at 7 T."""
    return 9 + 4 * tesla
