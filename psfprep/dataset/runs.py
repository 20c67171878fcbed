"""Checking a run against its reference: for the plan, and again by each stage, which may be used without one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from psfprep.errors import BadData, message
from psfprep.files.headers import Headers
from psfprep.files.keys.image_type import straightness_of
from psfprep.files.keys.readouts import no_readout_time
from psfprep.files.origin import Origin
from psfprep.files.series import EpiSeries, Series
from psfprep.files.source import sidecar_of
from psfprep.gradients.coil import Coil, read_coil
from psfprep.gradients.restating import Gradients
from psfprep.model.recipe import Setting
from psfprep.model.warp import ImageType


@dataclass(frozen=True)
class RunInput:
    """A run as a stage is given it. All but its files comes from the plan, where there is one."""

    name: str
    echoes: Sequence[Series]
    raw: Path | None = None  # the dataset that BIDS URIs refer to
    reference: str = ""  # the name of the one that the plan chose
    why: str = ""
    warnings: Sequence[str] = ()
    left_out: Mapping[str, str] = field(default_factory=dict)  # by step, why the plan does not take it
    planned: Mapping[str, Setting] = field(default_factory=dict)  # the earlier stages' options, for provenance
    gradient_file: Path | None = None
    spaces: Sequence[str] = ()  # beside its own

    @cached_property
    def gradients(self) -> Gradients | None:
        return Gradients(read_coil(self.gradient_file), self.echoes[0].source) if self.gradient_file else None

    @property
    def recorded(self) -> dict[str, Setting]:
        """The options that are not a stage's own. A gradient file is known by its checksum alone."""
        checksum = self.gradients.coil.checksum if self.gradients else None
        return {**self.planned, "gradient_file": checksum, "output_spaces": " ".join(self.spaces)}

    def checked(self, reference: Origin, warnings: list[str]) -> list[EpiSeries]:
        return timed_like(with_readouts(self.echoes, Headers(), warnings, reference.has_field), reference, warnings)


def with_readouts(
    echoes: Sequence[Series], headers: Headers, warnings: list[str], needs_direction: bool = True
) -> list[EpiSeries]:
    """A run's echoes, which must share their grid and direction."""
    checked = [headers.with_readout(echo, warnings, needs_direction) for echo in echoes]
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
    if not reference.has_field:
        return echoes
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


def check_gradients(coil: Coil, echoes: Sequence[Series], reference: Origin, headers: Headers) -> list[str]:
    """Refuses a run or a reference of which it cannot be told what it lacks. Returns warnings."""
    source = echoes[0].source
    state = straightness_of([echo.source for echo in echoes])
    if problem := state.problem or reference.straightness.problem:
        raise BadData(problem)
    image = headers.image(source)
    warnings = coil.check_fits(source, image.shape, image.affine) if image else []
    if state.image_type is ImageType.DIS3D:
        warnings.append(f"{source.path}: the scanner has straightened it (DIS3D), so --gradient-file does not.")
    return warnings
