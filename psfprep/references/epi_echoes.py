"""Complex multi-echo EPI, which may be the run itself. Its field lies in distorted coordinates."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from psfprep.estimate.fieldmap.epi_echoes import from_epi_echoes
from psfprep.files.group import Group
from psfprep.files.headers import Headers
from psfprep.files.keys.readouts import no_readout_time
from psfprep.files.source import Source, sidecar_of
from psfprep.model.distortion import Distortion
from psfprep.numerics.arrays import Array
from psfprep.references.fitted import RasGrid
from psfprep.references.megre import EchoTrain
from psfprep.references.pair import Pair


@dataclass(frozen=True, kw_only=True)
class EpiEchoes(EchoTrain):
    label = "epi-echoes"
    in_words = "the run's own echoes"
    acq = "echoes"
    last_resort = True
    sentence = (
        "The B0 field was estimated from the phases of complex multi-echo EPI and carried to undistorted coordinates."
    )

    @classmethod
    def recognises(cls, source: Source) -> bool:
        """Its files are runs, or scans that were gathered for a pair."""
        return False

    @classmethod
    def suits(cls, group: Group) -> bool:
        return (group.is_run or Pair.recognises(group.lead)) and group.complex_echoes > 1

    @property
    def has_independent_image(self) -> bool:
        return False

    def checked(self, headers: Headers) -> Self:
        train = super().checked(headers)
        warnings: list[str] = []
        first, *_ = [headers.with_readout(echo, warnings) for echo in train.echoes]
        if not first.readout.timed:
            raise no_readout_time(sidecar_of(first.source.path))
        if "PhaseSign" not in first.source.metadata:
            warnings.append(
                f"{first.source.path}: the phase was taken to rise with the field, as on Siemens scanners, and the run "
                "cannot check its own map. Compare with the anatomy, and state PhaseSign (1 or -1) with --metadata."
            )
        return replace(train, warnings=tuple(warnings))

    def from_signal(self, signal: Array, grid: RasGrid) -> Distortion:
        readout = Headers().with_readout(self.echoes[0], []).readout.reoriented(grid.orientation)
        return from_epi_echoes(signal, np.array(self.echo_times), grid.affine, grid.fit, readout)


REFERENCE = EpiEchoes
