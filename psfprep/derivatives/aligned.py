"""A run with its field, as the stage `align` has left them for all later stages."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from psfprep.dataset.runs import RunInput
from psfprep.derivatives.examples import reopen
from psfprep.derivatives.fieldmaps import Fieldmap, Placement, read_fieldmap
from psfprep.derivatives.records import RunRecord
from psfprep.errors import UsageError
from psfprep.files.series import EpiSeries, Series
from psfprep.files.volumes import Opened
from psfprep.model.assessment import Assessment, Outcome
from psfprep.model.distortion import Distortion
from psfprep.registration.alignment import onto_grid

NO_SIGNAL = "the run has no volume with signal to compare"


@dataclass(frozen=True)
class AlignedRun:
    run: RunInput
    path: Path  # of the field map on its grid
    fieldmap: Fieldmap
    placement: Placement
    echoes: list[EpiSeries]  # with the readouts that suit the field
    warnings: tuple[str, ...]

    @property
    def distortion(self) -> Distortion:
        return self.fieldmap.distortion

    @property
    def figures(self) -> Assessment:
        """Those that the alignment gave."""
        return self.placement.assessment

    @cached_property
    def first(self) -> Opened:
        """The first echo, which stands for the run."""
        return reopen(self.echoes[0], self.path)

    def opened_echoes(self) -> list[Opened]:
        return [self.first, *(reopen(echo, self.path) for echo in self.echoes[1:])]

    def timed(self, other: Series) -> EpiSeries:
        """Return another scan with the readout that suits this run's field."""
        return replace(self.run, echoes=[other]).checked(self.fieldmap.origin, [])[0]

    def open(self, other: Series) -> Opened:
        return reopen(self.timed(other), self.path)

    @cached_property
    def reference(self) -> Fieldmap:
        """The field map as it was estimated. A PSF scan's large maps are read only to correct a stand-in."""
        placement = self.placement
        return read_fieldmap(placement.unaligned, placement.magnitude, self.run.raw, bool(self.figures.stand_in))

    def representative(self, stand_in: Series | None) -> tuple[Opened, Distortion] | None:
        """Return the scan by which the field was aligned, and the field on its grid; None if there is no such scan.

        That is the run itself, or its `stand_in` if it is too faint.
        """
        figures = self.figures
        if figures.alignment.outcome is Outcome.NO_SIGNAL or (figures.stand_in and not stand_in):
            return None
        if not (figures.stand_in and stand_in):
            return self.first, self.distortion
        opened = self.open(stand_in)
        grid = opened.example.data.shape, opened.example.affine
        if figures.refinement and figures.refinement.against:  # only the field on the run's grid has the change
            return opened, onto_grid(self.distortion, np.eye(4), *grid)
        return opened, onto_grid(self.reference.distortion, figures.alignment.reference_to_run, *grid)


def read_aligned(run: RunInput, path: Path) -> AlignedRun | None:
    """Return the run with the field map at `path`; None if that map was not aligned to this run."""
    fieldmap = read_fieldmap(path, raw=run.raw)
    origin, placement = fieldmap.origin, fieldmap.placement
    if not placement or placement.run != run.echoes[0].source.path:
        return None
    if run.gradients and not origin.straightness.is_like(run.gradients.state):
        raise UsageError("it was aligned with no gradient file", "Give AlignFieldmap the same one.", path)
    warnings = [*run.warnings, *origin.warnings]
    echoes = run.checked(origin, warnings)
    return AlignedRun(run, path, fieldmap, placement, echoes, tuple(warnings))


class Member(NamedTuple):
    """A published run, as one of several that are made into one image."""

    aligned: AlignedRun
    record: RunRecord  # whose flags the result takes on
    operator: Path | None = None  # with its track, if it has one
    changes: Path | None = None  # EstimateMotion's, with any predictions
