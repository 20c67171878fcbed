"""A complex multi-echo gradient-echo scan (Patzig et al. 2020, section 3.2)."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from psfprep.errors import BadData
from psfprep.estimate.fieldmap import multiecho
from psfprep.files.group import Group
from psfprep.files.headers import Headers
from psfprep.files.keys.phase import least_filled
from psfprep.files.keys.units import phase_sign
from psfprep.files.series import Series
from psfprep.files.source import Source
from psfprep.files.volumes import survey
from psfprep.model.distortion import Distortion
from psfprep.numerics.arrays import Array
from psfprep.options import FitOptions
from psfprep.references.base import PORT, Workspace
from psfprep.references.fitted import Fitted, RasGrid, read_echo_times


@dataclass(frozen=True, kw_only=True)
class EchoTrain(Fitted):
    label = acq = "megre"
    in_words = "a multi-echo field map"
    datatype = "anat"
    suffixes = ("MEGRE",)
    has_other_uses = True
    sentence = (
        "The B0 field was estimated by a weighted line fit to the phases of a multi-echo gradient-echo scan (Patzig "
        "et al. 2020)."
    )

    magnitude: tuple[Source, ...] = field(metadata=PORT)  # one for each echo; or the real parts
    phase: tuple[Source, ...] = field(metadata=PORT)

    @classmethod
    def from_groups(cls, name: str, groups: Sequence[Group]) -> Self:
        echoes = groups[0].echoes()
        magnitudes = tuple(echo.source for echo in echoes)
        return cls(name=name, magnitude=magnitudes, phase=tuple(echo.parts[1] for echo in echoes if echo.is_complex))

    @property
    def echoes(self) -> list[Series]:
        return [Series(parts) for parts in zip(self.magnitude, self.phase, strict=True)]

    @property
    def sources(self) -> list[Source]:
        return [source for parts in zip(self.magnitude, self.phase, strict=False) for source in parts]

    def checked(self, headers: Headers) -> Self:
        """With the echoes in the order of their times."""
        if len(self.magnitude) < 2 or len(self.phase) != len(self.magnitude):
            cause = "a field needs magnitude and phase at two or more echoes"
            raise BadData(cause, "Add the missing parts, or remove the link.", self.magnitude[0].path)
        headers.check_match(self.sources)
        timed = (next((p for p in echo.parts if "EchoTime" in p.metadata), echo.source) for echo in self.echoes)
        times = read_echo_times((source, "EchoTime") for source in timed)
        order = np.argsort(times)
        phase_sign(self.magnitude[order[0]])
        magnitude, phase = (tuple(part[echo] for echo in order) for part in (self.magnitude, self.phase))
        return replace(self, magnitude=magnitude, phase=phase, echo_times=tuple(sorted(times)))

    def estimate(self, options: FitOptions, workspace: Workspace) -> Distortion:
        readers = [echo.open() for echo in self.echoes]
        grid = RasGrid(readers[0].image, self.magnitude[0], options, workspace.threads)
        index = survey(self.echoes[0], readers[0]).example
        signal = np.stack([grid.reorient(reader.volume(index)) for reader in readers])
        if phase_sign(self.magnitude[0]) < 0:
            signal = signal.conj()
        distortion = self.from_signal(signal, grid).stored_like(readers[0].image.affine)
        used = {source.path.name: (index,) for source in self.magnitude}
        filled = least_filled(reader.scale for reader in readers)
        distortion = distortion.noting(volumes_used=used, phase_filled=filled)
        return replace(distortion, warnings=tuple(text for reader in readers for text in reader.warnings))

    def from_signal(self, signal: Array, grid: RasGrid) -> Distortion:
        """`signal` is complex (echoes, i, j, k) on `grid`."""
        return multiecho.from_echoes(signal, np.array(self.echo_times), grid.affine, grid.fit)


REFERENCE = EchoTrain
