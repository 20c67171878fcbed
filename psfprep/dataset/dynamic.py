"""Which runs can have a field for each volume: the values of --dynamic."""

from collections.abc import Sequence
from typing import NamedTuple

from psfprep.dataset.schemes import directions_in
from psfprep.errors import BadData
from psfprep.files.headers import Headers
from psfprep.files.keys.readouts import read_slice_axis
from psfprep.files.keys.slices import read_excitations
from psfprep.files.nifti import Image
from psfprep.files.series import EpiSeries
from psfprep.files.volumes import declared_roles
from psfprep.model.content import Role
from psfprep.model.diffusion import LEAST_DIRECTIONS
from psfprep.options import TrackOptions

GAINS = {
    "phase": "a field for each volume from its phase, which follows nodding and breathing",
    "eddy": "each volume's pose and eddy currents",
}
NO_TIME_SERIES = ("dwi", "sbref", "m0scan")


class Choice(NamedTuple):
    """The value of --motion or --dynamic for one run."""

    kind: str = "none"
    reason: str = ""  # what it adds, or why there is none
    warnings: tuple[str, ...] = ()
    missed: str = ""  # the step that the run has a use for, and does not get


def _against_phase(echoes: Sequence[EpiSeries]) -> str | None:
    first = echoes[0]
    obstacles = {
        "it has no part-phase": not first.is_complex,
        "the phase of a spin echo does not show the field": first.readout.spin_echo,
        "its EchoTime is missing, or not one number": not first.readout.echo_time,
        "its readout time is not known": not first.readout.timed,
    }
    return next((text for text, holds in obstacles.items() if holds), None)


def _against_eddy(runs: Sequence[EpiSeries], headers: Headers, predicts: bool) -> str | None:
    """Any number of directions will do, unless an option `predicts` a volume's contrast from the others."""
    if not runs[0].source.companions.bvec:
        return "it has no bvec file"
    if not directions_in(runs[:1], headers):
        return "none of its weighted volumes has a direction"
    if predicts and (directions := directions_in(runs, headers)) < LEAST_DIRECTIONS:
        return (
            f"it has too few diffusion directions ({directions}); predicting a volume from the others takes at least "
            f"{LEAST_DIRECTIONS}"
        )
    return None


def _offer(
    echoes: Sequence[EpiSeries], count: int, others: Sequence[EpiSeries], headers: Headers, predicts: bool
) -> tuple[str, str | None]:
    """The kind that is meant for such a run, and what stands in its way."""
    first = echoes[0]
    roles = declared_roles(first.source, count)
    if Role.WEIGHTED in roles:
        kind, obstacle = "eddy", _against_eddy([first, *others], headers, predicts)
    elif roles.count(Role.SIGNAL) > 1 and first.source.suffix not in NO_TIME_SERIES:
        kind, obstacle = "phase", _against_phase(echoes)
    else:
        return "none", None
    if not first.readout.is_directed and "PhaseEncodingAxis" not in first.source.metadata:
        obstacle = obstacle or "its PhaseEncodingDirection is not known"
    return kind, "no shift undoes centre-out distortion" if first.readout.centre_out else obstacle


def _for_prediction(echoes: Sequence[EpiSeries], image: Image, options: TrackOptions, obstacle: str | None) -> Choice:
    """Volumes predict each other only once they are in place, so these options bring the eddy fit with them."""
    first, flag = echoes[0], options.for_prediction
    if obstacle := obstacle or ("it has several echoes" if echoes[1:] else None):
        raise BadData(f"{flag} cannot be used: {obstacle}", "Leave it out, or leave this run out.", first.source.path)
    if options.motion == "slices":
        axis = read_slice_axis(first.source.metadata, image.shape, image.affine, first.readout.axis)
        read_excitations(first.source, image.shape[axis], needs_order=True)
    return Choice("eddy", f"{GAINS['eddy']}, and the prediction for {flag}")


def choose_dynamic(
    echoes: Sequence[EpiSeries], options: TrackOptions, headers: Headers, others: Sequence[EpiSeries] = ()
) -> Choice:
    """A kind that is asked for by name is refused for a run that it is meant for, and that lacks what it needs.

    `others` are the runs that a DWI would be fitted with.
    """
    asked = options.dynamic
    path = echoes[0].source.path
    image = headers.image(echoes[0].source)
    if image is None:
        return Choice()
    try:
        kind, obstacle = _offer(echoes, image.count, others, headers, bool(options.for_prediction))
    except BadData:
        if asked != "none" or options.for_prediction:
            raise
        return Choice()
    if kind == "none":
        return Choice()
    if kind == "eddy" and options.for_prediction:
        return _for_prediction(echoes, image, options, obstacle)
    # Most BOLD runs are stored without their phase, and nobody misses it.
    missed = kind if kind == "eddy" or not obstacle else ""
    if asked not in ("auto", kind):
        return Choice(reason=f"--dynamic {asked} was given", missed=missed) if missed else Choice()
    if not obstacle:
        return Choice(kind, GAINS[kind])
    if asked == kind:
        remedy = "Leave out --dynamic, which gives such runs the static field alone."
        raise BadData(f"--dynamic {kind} cannot be used: {obstacle}", remedy, path)
    warning = f"{path}: its eddy currents are not corrected, since {obstacle}."
    return Choice(reason=obstacle, warnings=(warning,) if missed else (), missed=missed)
