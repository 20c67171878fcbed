"""Checking a run against its reference: for the plan, and again by each stage, which may be used without one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from psfprep.errors import message
from psfprep.files.headers import Headers
from psfprep.files.keys.readouts import no_readout_time
from psfprep.files.origin import Origin
from psfprep.files.series import EpiSeries, Series
from psfprep.files.source import sidecar_of
from psfprep.model.recipe import Setting


@dataclass(frozen=True)
class RunInput:
    """A run as a stage is given it. All but its files comes from the plan, where there is one."""

    name: str
    echoes: Sequence[Series]
    raw: Path | None = None  # the dataset that BIDS URIs refer to
    reference: str = ""  # the name of the one that the plan chose
    why: str = ""
    warnings: Sequence[str] = ()
    planned: Mapping[str, Setting] = field(default_factory=dict)  # the earlier stages' options, for provenance

    def checked(self, reference: Origin, warnings: list[str]) -> list[EpiSeries]:
        return timed_like(with_readouts(self.echoes, Headers(), warnings), reference, warnings)


def with_readouts(echoes: Sequence[Series], headers: Headers, warnings: list[str]) -> list[EpiSeries]:
    """A run's echoes, which must share their grid and direction."""
    checked = [headers.with_readout(echo, warnings) for echo in echoes]
    headers.check_match([echo.source for echo in checked])
    first = checked[0]
    for echo in checked:
        if echo.readout.direction != first.readout.direction:
            cause = f"PhaseEncodingDirection contradicts that of {first.source.path.name}"
            raise echo.source.fault("PhaseEncodingDirection", cause, "Give all echoes the same.")
    return checked


def timed_like(echoes: list[EpiSeries], reference: Origin, warnings: list[str]) -> list[EpiSeries]:
    """The echoes with the timing that suits the reference's field: their own, or an untimed pair's placeholder."""
    first = echoes[0]
    if reference.untimed is None:
        for echo in echoes:
            if not echo.readout.timed:
                raise no_readout_time(sidecar_of(echo.source.path))
        return echoes
    if first.source.path not in reference.scans:
        if first.readout.timed or first.readout.lines != reference.untimed.readout.lines:
            raise no_readout_time(reference.untimed.sidecar)
        cause = "no readout time; it was taken to be the reference's"
        warnings.append(message(cause, "Check the best scale in the report.", first.source.path))
    return [replace(echo, readout=echo.readout.without_time()) for echo in echoes]
