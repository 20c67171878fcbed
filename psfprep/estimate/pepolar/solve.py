"""The field from EPI scans of two or more phase-encoding directions, solved with the head motion between them.

All are corrected with the current field and Gauss-Newton reduces their differences, coarse to fine.
A constant in the field, a change of centre frequency and a translation along phase encoding all move the images
against each other in the same way. They cannot be told apart, so the field's constant takes all three.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from psfprep.errors import BadData
from psfprep.estimate.pepolar.axes import other_axis_misfit
from psfprep.estimate.pepolar.brightness import Brightness
from psfprep.estimate.pepolar.descent import Solution, descend, levels_of
from psfprep.estimate.pepolar.echo_kind import echo_from_images
from psfprep.estimate.pepolar.head_fit import with_head
from psfprep.estimate.pepolar.members import Member, members_of
from psfprep.estimate.pepolar.result import corrected_members, joined_image, pair_distortion
from psfprep.estimate.prior.head import USUAL_TESLA, HeadTerms
from psfprep.model.distortion import WRONG_AXIS, Distortion
from psfprep.model.echo import Echo, EchoKind
from psfprep.model.readout import PARALLEL
from psfprep.model.scan import Scan, most_opposite
from psfprep.numerics.arrays import Array
from psfprep.numerics.filters import blur
from psfprep.numerics.masks import object_mask
from psfprep.runtime.threads import thread_map

SHADING_GAIN = 0.95  # of the misfit without
LEAST_SHADED_SLICES = 4  # fewer show too little to tell shading from stretch
INTACT_BLUR, INTACT = 4.0, 0.8  # mm, and the share of the signal so blurred from which tissue has lost nothing
ON_TRIAL = Echo(EchoKind.GRADIENT, "only a fit with this model shows which signal was lost")
# For an image, its affine and the mask in which it is intact. None unless they show a human head.
Prior = Callable[[Array, Array, Array], HeadTerms | None]


def _coarse_fit(members: Sequence[Member], brightness: Brightness, threads: int) -> Solution:
    """The solution on the coarse levels, from no field."""
    levels = levels_of(members)[0]
    if not brightness.is_exact or min(members[0].scan.data.shape) < LEAST_SHADED_SLICES:
        return descend(members, levels, brightness, threads)
    # Shading can mimic a spin echo's stretch, so it is allowed only if it explains the scans clearly better.
    models = brightness, replace(brightness, is_shaded=True)
    even, shaded = thread_map(lambda model: descend(members, levels, model, 1), models, threads)
    return shaded if shaded.misfit < SHADING_GAIN * even.misfit else even


def _settled(members: Sequence[Member], echoes: Sequence[Echo | None], trial: Solution) -> list[Echo]:
    """The kind of each echo. An unknown one is tried against the scan that is most nearly opposite."""
    if all(echoes):
        return [echo for echo in echoes if echo]
    corrected, scans = corrected_members(members, trial), [each.scan for each in members]
    return [
        echo or echo_from_images(corrected[number], corrected[most_opposite(scans, number)])
        for number, echo in enumerate(echoes)
    ]


def _with_prior(members: Sequence[Member], coarse: Solution, prior: Prior, threads: int) -> Solution | None:
    """None unless the scans show a human head."""
    affine = members[0].scan.affine
    corrected = corrected_members(members, coarse)
    image = joined_image(corrected)
    least_kept = reduce(np.minimum, (each.kept.share * each.seen for each in corrected)).clip(0, 1)
    intact = blur(object_mask(image) * least_kept, affine, INTACT_BLUR)
    terms = prior(image, affine, intact > INTACT)
    return with_head(members, coarse, terms, image, intact, threads) if terms else None


def _checked_axes(members: Sequence[Member], brightness: Brightness, threads: int) -> float | None:
    """The `other_axis_misfit` of the first scan and the one most opposite. Refuses a false pair of two axes."""
    scans = [each.scan for each in members]
    numbers = (0, most_opposite(scans))
    on_one_axis = all(abs(scans[0].cosine_to(each)) > PARALLEL for each in scans)
    if not on_one_axis and len(members) > 2:
        return None
    misfit = other_axis_misfit([members[number] for number in numbers], brightness.of_members(numbers), threads)
    if not on_one_axis and (misfit or 1) < WRONG_AXIS:
        cause = "the scans' sidecars give perpendicular phase encoding, but the images are distorted along one axis"
        raise BadData(cause, "Check PhaseEncodingDirection of both against the protocol.")
    return misfit


def from_scans(
    scans: Sequence[Scan],
    echoes: Sequence[Echo | None],
    tesla: float | None = None,
    prior: Prior | None = None,
    threads: int = 1,
) -> Distortion:
    """The field on the grid of the first scan, with the poses that carry its head onto each one's.

    `echoes` has each scan's kind of echo, or None if the images are to decide it.
    """
    members, unit = members_of(scans)
    tesla = tesla or USUAL_TESLA
    standard = [each.scan for each in members]
    assumed = Brightness.before_fit(standard, [echo or ON_TRIAL for echo in echoes], tesla)
    coarse = _coarse_fit(members, assumed, threads)
    settled = _settled(members, echoes, coarse)
    if (found := Brightness.before_fit(standard, settled, tesla)).implied != assumed.implied:
        coarse = _coarse_fit(members, found, threads)
    other_axis = _checked_axes(members, coarse.brightness, threads)
    # Spin echoes show the field everywhere, and gain nothing from the head's prior. With a scan that may be one, the
    # head's fit would take piled-up signal for a dropout.
    is_gradient_echo = any(echo.kind is EchoKind.GRADIENT and echo.share_of_losses is None for echo in settled)
    in_head = _with_prior(members, coarse, prior, threads) if prior and is_gradient_echo else None
    solution = descend(members, levels_of(members)[1], in_head or coarse, threads)
    distortion = pair_distortion(members, solution, unit).stored_like(scans[0].affine)
    return distortion.noting(
        echoes=tuple(settled), pair_other_axis_misfit=other_axis, prior=HeadTerms.name if in_head else None
    )
