"""No measurement at all: the field with which a run matches the subject's T1w or T2w image."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from psfprep.anatomy.preparing import prepared
from psfprep.errors import BadData
from psfprep.files.group import Group, echoes_of
from psfprep.files.headers import Headers
from psfprep.files.keys.readouts import read_tesla
from psfprep.files.nifti import open_image
from psfprep.files.origin import Untimed
from psfprep.files.series import EpiSeries
from psfprep.files.source import Source, sidecar_of
from psfprep.files.volumes import Opened
from psfprep.gradients.coil import Coil
from psfprep.gradients.restating import Gradients, straightened
from psfprep.model.content import Role
from psfprep.model.distortion import Distortion, Estimation
from psfprep.numerics.arrays import Array
from psfprep.options import FitOptions
from psfprep.references.anatomy_arrays import Structural, estimate_from_anatomy
from psfprep.references.base import PORT, Reference, Workspace
from psfprep.registration.correction import Correction

MOST_IMAGES = 2
FIXED_BYTES, RUN_BYTES = 450 * 2**20, 100  # for the anatomy and the terms, and for each voxel of the run


@dataclass(frozen=True, kw_only=True)
class FromAnatomy(Reference):
    label = "anatomy"
    in_words = "the anatomy alone"
    acq = "anatomy"
    most_threads = 2

    in_file: Source = field(metadata=PORT)  # the EPI scan's magnitude, or its real part
    imaginary: Source | None = field(default=None, metadata=PORT)
    anatomy: tuple[Source, ...] = field(metadata=PORT)

    @classmethod
    def from_groups(cls, name: str, groups: Sequence[Group]) -> Self:
        """The scan, and then the structural images."""
        first, *imaginary = groups[0].member().parts
        anatomy = tuple(group.lead for group in groups[1:])
        return cls(name=name, in_file=first, imaginary=next(iter(imaginary), None), anatomy=anatomy)

    def _scan(self, headers: Headers, warnings: list[str]) -> EpiSeries:
        scan = headers.with_readout(echoes_of(filter(None, (self.in_file, self.imaginary)))[0], warnings)
        return scan if scan.readout.timed else replace(scan, readout=scan.readout.without_time())

    def checked(self, headers: Headers) -> Self:
        warnings: list[str] = []
        readout = self._scan(headers, warnings).readout
        if len(self.anatomy) > MOST_IMAGES:
            raise BadData(
                "this takes one or two structural images", "Give a T1w, a T2w or both.", self.anatomy[-1].path
            )
        if readout.centre_out:
            cause = "a centre-out scan has no single shift that the anatomy could show"
            raise self.in_file.fault("EPITrajectory", cause, "Use a field map.")
        if not headers.has_signal(self.in_file):
            raise _no_signal(self.in_file)
        for source in self.anatomy:
            headers.image(source)
        if readout.timed:
            return replace(self, warnings=tuple(warnings))
        warnings.append(
            f"{self.in_file.path}: no readout time. It is corrected all the same, but its field is not in Hz. Give "
            "TotalReadoutTime to get one, and a better fit."
        )
        return replace(self, untimed=Untimed(readout, sidecar_of(self.in_file.path)), warnings=tuple(warnings))

    def estimate(self, options: FitOptions, workspace: Workspace) -> Distortion:
        opened = Opened.of(self._scan(Headers(), []))
        if opened.role is not Role.SIGNAL:
            raise _no_signal(self.in_file)
        images = [read_structural(source, workspace.coil) for source in self.anatomy]
        if workspace.coil:  # or the field would take up the warp, which would then be undone twice
            uncorrected = Correction.by_resampling(opened.example, np.zeros_like(opened.example.data))
            bent = partial(Gradients(workspace.coil, self.in_file).anatomy_for, uncorrected)
            images = [Structural(bent(image, affine), affine, is_t1w) for image, affine, is_t1w in images]
        distortion = estimate_from_anatomy(opened.example, images, read_tesla(self.in_file), workspace.threads)
        return replace(distortion, warnings=tuple(f"{self.in_file.path}: {text}" for text in distortion.warnings))

    def bytes_per_voxel(self, voxels: int, volumes: int) -> float:
        return FIXED_BYTES / voxels + RUN_BYTES

    @classmethod
    def sentences(cls, estimation: Estimation) -> list[str]:
        return [
            "No field was measured. It was estimated by matching the run's local structure and outline to a structural "
            "image, as a sum of shim terms and, in a human head, of a typical field and dipole sources outside the "
            "brain of a template (Fonov et al. 2011)."
        ]


def _no_signal(source: Source) -> BadData:
    cause = "it has no b = 0, M0, control or label volume with signal to match to the anatomy"
    return BadData(cause, "Add one, or link a field map.", source.path)


def read_structural(
    source: Source, coil: Coil | None = None, keep: Callable[[Array], None] | None = None
) -> Structural:
    """Straightened if there is a `coil`. `keep` is given the whole image, if that has changed it."""
    image = open_image(source.path)
    volume = image.first_volume()
    if not (volume > 0).any():
        raise BadData("it is empty", "Convert the scan again.", source.path)
    if coil and (straight := straightened(coil, source, volume, image.affine)) is not None:
        volume = straight
        if keep:
            keep(volume)
    return Structural(*prepared(volume, image.affine), is_t1w=source.suffix != "T2w")


REFERENCE = FromAnatomy
