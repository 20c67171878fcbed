"""A PSF scan: the run's EPI readout, repeated with an extra phase-encoding step each time (In 2012)."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from psfprep.errors import BadData, message
from psfprep.estimate.psf.maps import PsfScan, from_psf_scan
from psfprep.files import limits
from psfprep.files.group import Group
from psfprep.files.headers import Headers
from psfprep.files.keys.readouts import READOUT_KEYS, SUPPLY, no_readout_time, read_slice_axis
from psfprep.files.nifti import Image
from psfprep.files.series import Series
from psfprep.files.slabs import Slabs
from psfprep.files.source import Source, as_number, sidecar_of
from psfprep.model.distortion import Distortion, Estimation
from psfprep.model.steps import PLACE, SPARSE, StepPattern
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.options import FitOptions
from psfprep.references.base import PORT, Linked, Offer, Reference, Workspace

STEPS, CENTRE = "PSFEncodingSteps", "PSFEncodingCenter"
FURTHEST_ONE_SIDED_STEP = 0.75  # of the lines: beyond this, steps from 0 upwards are volume numbers


@dataclass(frozen=True, kw_only=True)
class PsfReference(Reference):
    label = acq = "psf"
    in_words = "a PSF scan"
    suffixes = ("psf",)
    keys = (*READOUT_KEYS, STEPS, CENTRE)
    most_threads = None

    magnitude: Source = field(metadata=PORT)  # or the real part
    phase: Source = field(metadata=PORT)
    centre: float = 0.0  # the index whose phase no step changes

    @classmethod
    def offers(cls, linked: Linked, headers: Headers) -> list[Offer]:
        """Within a session, one with the run's own readout comes first: its kernel and its shifts hold as they are."""

        def ranked(offer: Offer) -> Offer:
            keys = (offer.groups[0].lead.metadata, linked.run.lead.metadata)
            of_readout = ("PhaseEncodingDirection", "EffectiveEchoSpacing")
            differs = any(keys[0].get(key) != keys[1].get(key) for key in of_readout)
            return replace(offer, rank=(offer.rank[0], differs, *offer.rank[1:]))

        return [ranked(offer) for offer in super().offers(linked, headers)]

    @classmethod
    def from_groups(cls, name: str, groups: Sequence[Group]) -> Self:
        series = groups[0].echoes()[0]
        if not series.is_complex:
            cause = "a PSF scan is complex, and this one has no phase"
            raise BadData(cause, "Add its part-phase file.", series.source.path)
        return cls(name=name, magnitude=series.parts[0], phase=series.parts[1])

    def checked(self, headers: Headers) -> Self:
        warnings: list[str] = []
        series = headers.with_readout(Series((self.magnitude, self.phase)), warnings)
        source = series.source
        readout = series.readout
        if not readout.timed:
            raise no_readout_time(sidecar_of(source.path))
        if readout.centre_out:
            cause = "a centre-out PSF has two peaks, and gives no single shift"
            raise source.fault("EPITrajectory", cause, "Use a PSF scan with a linear trajectory.")
        limits.check(readout.lines, limits.PSF_LINES, "lines along phase encoding", source.path)
        if image := headers.image(source):
            limits.check(image.count, limits.PSF_STEPS, "steps", source.path)
        steps = _read_steps(source, readout.lines, image, warnings)
        centre = _read_centre(source, readout.lines, warnings)
        return replace(self, pattern=StepPattern(steps, readout.lines), centre=centre, warnings=tuple(warnings))

    def estimate(self, options: FitOptions, workspace: Workspace) -> Distortion:
        assert self.pattern
        series = Headers().with_readout(Series((self.magnitude, self.phase)), [])
        reader = series.open()
        image, axis = reader.image, series.readout.axis
        orientation = slices_last(axis, read_slice_axis(series.source.metadata, image.shape, image.affine, axis))
        readout = series.readout.reoriented(orientation)
        slabs = Slabs(reader, orientation, readout.axis, workspace.scratch, workspace.threads)
        affine = geometry.reorient_affine(image.affine, image.shape, orientation)
        scan = PsfScan(slabs.read, slabs.count, affine, readout, self.pattern, self.centre)
        distortion = from_psf_scan(scan, workspace.threads).stored_like(image.affine)
        own = (f"{image.path}: {text}" for text in distortion.warnings)
        return replace(distortion, warnings=(*reader.warnings, *own)).noting(phase_filled=reader.scale.filled)

    def bytes_per_voxel(self, voxels: int, volumes: int) -> float:
        return 360

    @classmethod
    def sentences(cls, estimation: Estimation) -> list[str]:
        source = " (Dragonu et al.)" if estimation.psf_pattern in (SPARSE, PLACE) else ""
        return [
            "The distortion was measured by point-spread function mapping (In 2012).",
            f"The encoding pattern was: {estimation.psf_pattern}{source}.",
        ]


def slices_last(axis: int, through: int) -> Array:
    """The orientation (3, 2) that puts the `axis` of phase encoding second, and the one `through` the slices last."""
    across = 3 - axis - through
    return np.column_stack([np.argsort([across, axis, through]), np.ones(3)])


def _read_steps(source: Source, lines: int, image: Image | None, warnings: list[str]) -> tuple[int, ...]:
    listed = source.metadata.get(STEPS)
    if listed is None:
        if image and image.count != lines:
            cause = f"{STEPS} is missing, and {image.count} volumes are not the {lines} of a full scan"
            raise source.fault(STEPS, cause, f"List each volume's step {SUPPLY}.")
        listed = list(range(-(lines // 2), lines - lines // 2))
        cause = f"{STEPS} is missing; {listed[0]} to {listed[-1]} in order was assumed"
        warnings.append(message(cause, "State it in the sidecar.", source.path))
    numbers = [as_number(step) for step in listed] if isinstance(listed, list) else []
    steps = [int(step) for step in numbers if step is not None and step.is_integer() and abs(step) <= lines]
    if len(steps) < len(numbers) or len(set(steps)) < 2:
        cause = f"{STEPS} is not a list of at least two different integers within ±{lines}"
        raise source.fault(STEPS, cause, "Give one a volume, in units of 1/FOV.")
    if image and len(steps) != image.count:
        raise source.fault(STEPS, f"{STEPS} has {len(steps)} entries for {image.count} volumes", "Give one a volume.")
    if min(steps) >= 0 and max(steps) > FURTHEST_ONE_SIDED_STEP * lines:
        cause = f"{STEPS} seems to count volumes from the first"
        raise source.fault(STEPS, cause, "Count from the step with no extra encoding, which is 0.")
    return tuple(steps)


def _read_centre(source: Source, lines: int, warnings: list[str]) -> float:
    centre = source.number(CENTRE)
    if centre is None:
        centre = lines // 2
        warnings.append(
            f"{source.path}: {CENTRE} is missing; {centre} was assumed. If the converter flipped this axis "
            f"it is {lines - 1 - centre}, and the results lie one voxel off. State it in the sidecar."
        )
    elif not 0 <= centre < lines:
        cause = f"{CENTRE} is {centre:g}, outside the {lines} lines"
        raise source.fault(CENTRE, cause, "Give an index, usually N // 2.")
    return centre


REFERENCE = PsfReference
