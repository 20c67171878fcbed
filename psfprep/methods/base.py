"""What every method says of itself."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, TypedDict

import numpy as np

from psfprep.errors import BadData
from psfprep.files.origin import Origin
from psfprep.files.series import EpiSeries
from psfprep.model.distortion import Distortion, MeasuredPsf
from psfprep.model.readout import Readout
from psfprep.model.recipe import Recipe
from psfprep.numerics.arrays import Array, bright_level
from psfprep.numerics.masks import noise_level, object_mask
from psfprep.options import UnwarpOptions


@dataclass(frozen=True)
class Situation:
    """A run and its reference as the sidecars describe them."""

    echoes: Sequence[EpiSeries]
    reference: Origin
    options: UnwarpOptions

    @property
    def path(self) -> Path:
        return self.echoes[0].source.path

    @property
    def readout(self) -> Readout:
        return self.echoes[0].readout


@dataclass(frozen=True)
class MethodInputs:
    """What the recipe for one echo is made from."""

    distortion: Distortion  # on the run's grid
    readout: Readout
    options: UnwarpOptions
    volume: Array  # one of the echo's, real or complex

    @property
    def noise(self) -> float:
        """In that volume, as a share of tissue's intensity."""
        magnitude = np.abs(self.volume)
        return noise_level(magnitude, object_mask(magnitude)) / bright_level(magnitude)

    @property
    def psf(self) -> MeasuredPsf | None:
        return self.distortion.psf_for(self.readout)

    @property
    def shift(self) -> Array:
        """Voxels (i, j, k) at true positions, from the field in Hz."""
        return self.readout.shift(self.distortion.field)


class Basics(TypedDict):
    """The fields that every recipe has."""

    readout: Readout
    affine: Array
    shift: Array
    method: str
    through_field: bool


@dataclass(frozen=True)
class Method(ABC):
    """A file of `methods/` names its subclass `METHOD`."""

    recipe_type: ClassVar[type[Recipe]]
    in_words: ClassVar[str] = "resampling"  # for the report
    options: ClassVar[tuple[str, ...]] = ()  # the fields of UnwarpOptions that are its own
    undoes_centre_out: ClassVar[bool] = False
    bytes_per_voxel: ClassVar[int] = 110  # of one volume, while its operator is built and held

    name: str

    def offer(self, situation: Situation) -> str | None:
        """The reason why `auto` should take this method, if there is one."""
        return None

    def check(self, situation: Situation) -> list[str]:
        """Refuse what it cannot correct. Returns warnings."""
        return []

    @abstractmethod
    def recipe(self, given: MethodInputs) -> Recipe: ...

    @abstractmethod
    def sentence(self, used: UnwarpOptions, is_complex: bool) -> str:
        """For the methods text."""

    def basics(self, given: MethodInputs, shift: Array | None = None, through_field: bool = False) -> Basics:
        """By default with the shift that the field gives, and marked as measured if a PSF scan's maps hold."""
        return Basics(
            readout=given.readout,
            affine=given.distortion.affine,
            shift=given.shift if shift is None else shift,
            method=self.name,
            through_field=through_field or given.psf is None,
        )

    def require_psf_scan(self, situation: Situation, profile: bool = False) -> None:
        """`profile`: the steps must give the PSF's shape, not only its position."""
        reference = situation.reference
        if reference.psf_pattern is None:
            cause = f"--method {self.name} needs a PSF scan, and this run's reference is a {reference.kind}"
            raise BadData(cause, "Use --method auto.", situation.path)
        if profile and not reference.has_psf_profile:
            raise BadData(
                f"--method {self.name} needs the profile of the PSF, and these PSFEncodingSteps "
                f"({reference.psf_pattern}) give only its position: that takes evenly spaced steps, at most a sixth "
                "of the lines apart, over half of k-space",
                "Use --method auto.",
                reference.path,
            )
