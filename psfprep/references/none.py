"""No reference: the run keeps its distortion, and is corrected only for what changes from volume to volume."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from psfprep.files.group import Group, echoes_of
from psfprep.files.headers import Headers
from psfprep.files.origin import Untimed
from psfprep.files.series import EpiSeries
from psfprep.files.source import Source, sidecar_of
from psfprep.files.volumes import Opened
from psfprep.model.distortion import Distortion, Estimation
from psfprep.numerics.masks import object_mask
from psfprep.options import FitOptions
from psfprep.references.base import PORT, Reference, Workspace

BYTES_PER_VOXEL = 40


@dataclass(frozen=True, kw_only=True)
class NoField(Reference):
    """A field of zero on the run's own grid, so that the later stages need no second path."""

    label = "none"
    in_words = "no reference, so the distortion is still in the run"
    acq = "none"

    in_file: Source = field(metadata=PORT)  # the run's magnitude, or its real part
    imaginary: Source | None = field(default=None, metadata=PORT)

    @classmethod
    def from_groups(cls, name: str, groups: Sequence[Group]) -> Self:
        first, *later = groups[0].member().parts
        return cls(name=name, in_file=first, imaginary=next(iter(later), None) if first.part == "real" else None)

    def _run(self, headers: Headers) -> EpiSeries:
        series = echoes_of(filter(None, (self.in_file, self.imaginary)))[0]
        return headers.with_readout(series, [], needs_direction=False)

    def checked(self, headers: Headers) -> Self:
        readout = self._run(headers).readout
        return replace(self, untimed=None if readout.timed else Untimed(readout, sidecar_of(self.in_file.path)))

    def estimate(self, options: FitOptions, workspace: Workspace) -> Distortion:
        scan = Opened.of(self._run(Headers())).example
        distortion = Distortion(np.zeros_like(scan.data), scan.affine, scan.data, object_mask(scan.data))
        return distortion.noting(has_field=False, has_magnitude=False)

    def bytes_per_voxel(self, voxels: int, volumes: int) -> float:
        return BYTES_PER_VOXEL

    @classmethod
    def sentences(cls, estimation: Estimation) -> list[str]:
        return ["No static field was measured or estimated, so the images keep their B0 distortion."]


REFERENCE = NoField
