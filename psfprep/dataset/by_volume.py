"""What is done to a run's single volumes: the values of --motion and --dynamic, and why."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from psfprep.dataset.dynamic import Choice, choose_dynamic
from psfprep.errors import BadData
from psfprep.files.headers import Headers
from psfprep.files.series import EpiSeries
from psfprep.files.volumes import declared_roles
from psfprep.methods.base import Method
from psfprep.model.evidence import Step
from psfprep.options import TrackOptions

MOVES = {
    "follow": "the field moves with the head, which stays where it is",
    "realign": "each volume is returned to the pose of the reference volume",
    "slices": "each volume, and each excitation of a DWI, is returned to the pose of the reference volume",
}
AS_ASKED = "--{} none was given"
NOTHING = Choice()
HANDED_OVER = "it is left to the pipeline that reads the export"


@dataclass(frozen=True)
class ByVolume:
    motion: Choice = NOTHING
    dynamic: Choice = NOTHING
    optional: tuple[str, ...] = ()  # of "motion" and "dynamic": those that auto has chosen, and that may be left out

    @property
    def left_out(self) -> dict[str, str]:
        """By step, the reason for each that the run has a use for, and does not get."""
        return {each.missed: each.reason for each in (self.motion, self.dynamic) if each.missed}


def _against_method(echoes: Sequence[EpiSeries], method: Method) -> str | None:
    if echoes[0].readout.centre_out:
        return "no shift undoes centre-out distortion"
    return None if method.recipe_type.follows_motion else f"--method {method.name} has one operator for all volumes"


def _is_series(echoes: Sequence[EpiSeries], headers: Headers) -> bool:
    """Return whether two or more volumes show the head. An empty placeholder is taken to be a series."""
    source = echoes[0].source
    image = headers.image(source)
    return image is None or sum(role.shows_anatomy for role in declared_roles(source, image.count)) > 1


def _choose_motion(
    echoes: Sequence[EpiSeries], method: Method, asked: str, exports: Collection[str], headers: Headers
) -> Choice:
    if asked not in ("auto", "none"):
        return Choice(asked, MOVES[asked])
    if not _is_series(echoes, headers):
        return Choice()
    if obstacle := AS_ASKED.format("motion") if asked == "none" else _against_method(echoes, method):
        return Choice(reason=obstacle, missed=Step.MOTION)
    if not exports:
        return Choice("realign", MOVES["realign"])
    # A pipeline that is given corrected runs cannot move the field with the head any more, so that is done here.
    # The poses of diffusion-weighted volumes are not right without their eddy currents, which that pipeline fits.
    if "fmriprep" in exports or echoes[0].source.companions.bval:
        return Choice(reason=HANDED_OVER, missed=Step.MOTION)
    return Choice("follow", f"{MOVES['follow']}; realigning is left to the pipeline that reads the export")


def _withheld(kind: str, options: TrackOptions, exports: Collection[str]) -> str | None:
    """Return why auto gives no field of this `kind` to a run that is exported, unless the user asks to realign it."""
    if options.realigns or not exports:
        return None
    if kind == "eddy":
        return HANDED_OVER
    return "fMRIPrep takes one field for a run" if "fmriprep" in exports else None


def _choose_dynamic(
    echoes: Sequence[EpiSeries],
    method: Method,
    options: TrackOptions,
    exports: Collection[str],
    headers: Headers,
    others: Sequence[EpiSeries],
) -> Choice:
    """What was not asked for by name never stops a run, which the static field corrects without it."""
    if options.dynamic != "auto" or options.for_prediction:
        return choose_dynamic(echoes, options, headers, others)
    try:
        choice = choose_dynamic(echoes, options, headers, others)
    except BadData as error:
        warning = f"{error} Its eddy currents are not corrected."
        return Choice(reason="its gradient table cannot be used", warnings=(warning,), missed=Step.EDDY)
    obstacle = _against_method(echoes, method) or _withheld(choice.kind, options, exports)
    return Choice(reason=obstacle, missed=choice.kind) if obstacle and choice.kind != "none" else choice


def plan_by_volume(
    echoes: Sequence[EpiSeries],
    method: Method,
    options: TrackOptions,
    exports: Collection[str],
    headers: Headers,
    others: Sequence[EpiSeries],
) -> ByVolume:
    """Return the steps for a run that goes into these kinds of `exports`. A DWI is fitted along with the `others`."""
    motion = _choose_motion(echoes, method, options.motion, exports, headers)
    dynamic = _choose_dynamic(echoes, method, options, exports, headers, others)
    is_automatic = {
        "motion": options.motion == "auto" and motion.kind != "none",
        "dynamic": options.dynamic == "auto" and dynamic.kind != "none" and not options.for_prediction,
    }
    return ByVolume(motion, dynamic, tuple(name for name, holds in is_automatic.items() if holds))
