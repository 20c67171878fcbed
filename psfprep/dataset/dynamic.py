"""Which runs can have a field for each volume: the values of --dynamic."""

from collections.abc import Sequence
from typing import NamedTuple

from psfprep.errors import BadData
from psfprep.files.headers import Headers
from psfprep.files.keys.gradients import read_gradients
from psfprep.files.series import EpiSeries
from psfprep.files.volumes import LOW_B, declared_roles
from psfprep.model.content import Role
from psfprep.model.diffusion import LEAST_DIRECTIONS, count_directions

GAINS = {
    "phase": "a field for each volume from its phase, which follows nodding and breathing",
    "eddy": "each volume's pose and eddy currents",
}
NO_TIME_SERIES = ("dwi", "sbref", "m0scan")


class Choice(NamedTuple):
    kind: str = "none"
    note: str = ""  # for the plan
    warnings: tuple[str, ...] = ()


def _against_phase(echoes: Sequence[EpiSeries]) -> str | None:
    first = echoes[0]
    obstacles = {
        "it has no part-phase": not first.is_complex,
        "the phase of a spin echo does not show the field": first.readout.spin_echo,
        "its EchoTime is missing, or not one number": not first.readout.echo_time,
        "its readout time is not known": not first.readout.timed,
    }
    return next((text for text, holds in obstacles.items() if holds), None)


def _against_eddy(echo: EpiSeries, count: int) -> str | None:
    if not echo.source.companions.bvec:
        return "it has no bvec file"
    values, vectors = read_gradients(echo.source, count)
    directions = count_directions(vectors[(values >= LOW_B) & vectors.any(1)])
    if directions < LEAST_DIRECTIONS:
        return (
            f"it has too few diffusion directions ({directions}); telling eddy currents from contrast takes at least "
            f"{LEAST_DIRECTIONS}"
        )
    return None


def _offer(echoes: Sequence[EpiSeries], count: int) -> tuple[str, str | None]:
    """The kind that is meant for such a run, and what stands in its way."""
    first = echoes[0]
    roles = declared_roles(first.source, count)
    if Role.WEIGHTED in roles:
        kind, obstacle = "eddy", _against_eddy(first, count)
    elif roles.count(Role.SIGNAL) > 1 and first.source.suffix not in NO_TIME_SERIES:
        kind, obstacle = "phase", _against_phase(echoes)
    else:
        return "none", None
    return kind, "no shift undoes centre-out distortion" if first.readout.centre_out else obstacle


def choose_dynamic(echoes: Sequence[EpiSeries], asked: str, headers: Headers) -> Choice:
    """A kind that is asked for by name is refused for a run that it is meant for, and that lacks what it needs."""
    path = echoes[0].source.path
    image = headers.image(echoes[0].source)
    if image is None:
        return Choice()
    try:
        kind, obstacle = _offer(echoes, image.count)
    except BadData:
        if asked != "none":
            raise
        return Choice()
    if kind == "none":
        return Choice(note="" if asked == "none" else "none: it is no time series and has no diffusion weighting")
    if asked not in ("auto", kind):
        return Choice(note="" if obstacle else f"none; --dynamic auto would add {GAINS[kind]}")
    if not obstacle:
        return Choice(kind, f"{kind}: {GAINS[kind]}")
    if asked == kind:
        remedy = "Use --dynamic auto, which gives such runs the static field alone."
        raise BadData(f"--dynamic {kind} cannot be used: {obstacle}", remedy, path)
    # Most BOLD runs are stored without their phase, and that is no surprise to anyone.
    surprising = kind == "eddy" or echoes[0].is_complex
    warning = f"{path}: --dynamic {kind} cannot be used: {obstacle}. It gets the static field alone."
    return Choice(note=f"none: {obstacle}", warnings=(warning,) if surprising else ())
