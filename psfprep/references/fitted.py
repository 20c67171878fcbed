"""What the references of the kind `fieldmap` share: echo times, the fit, and a magnitude beside one map."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from psfprep.errors import BadData, message
from psfprep.estimate.fieldmap import maps
from psfprep.files.group import Group, check_readable
from psfprep.files.headers import Headers
from psfprep.files.keys.phase import PhaseScale, check_not_swapped, least_filled
from psfprep.files.keys.readouts import SUPPLY, read_slice_axis
from psfprep.files.keys.units import phase_sign
from psfprep.files.nifti import Image, open_image
from psfprep.files.source import Source
from psfprep.model.distortion import Distortion, Estimation
from psfprep.numerics import geometry
from psfprep.numerics.arrays import TURN, Array, wrap
from psfprep.numerics.grids import regrid
from psfprep.options import FitOptions
from psfprep.references.base import PORT, Reference, Workspace

ECHO_TIME_RANGE = (1e-5, 0.2)  # seconds
SAME_TIME = 1e-6  # seconds
FIT_SENTENCES = {
    "auto": "It was smoothed according to its local noise and extrapolated beyond the object.",
    "polynomial": (
        "It was fitted with a third-order polynomial in each slice and tapered to zero outside the object (Jezzard "
        "and Balaban 1995)."
    ),
    "dct": (
        "Uncertain voxels were filled by DCT smoothing, followed by a Gaussian of 2 pixels FWHM (Patzig et al. 2020)."
    ),
}


def read_echo_times(entries: Iterable[tuple[Source, str]]) -> tuple[float, ...]:
    """Seconds, from each source's key."""
    times: list[float] = []
    for source, key in entries:
        time = source.seconds(key, *ECHO_TIME_RANGE)
        if time is None:
            raise source.fault(key, f"{key} is missing", f"Give it, in seconds, {SUPPLY}.")
        if any(abs(time - other) < SAME_TIME for other in times):
            cause = f"{key} ({time:g}) is equal to another echo's time"
            raise source.fault(key, cause, "The field comes from their difference: give each echo's own time.")
        times.append(time)
    return tuple(times)


class RasGrid:
    """An image's grid stored as RAS. Fields are estimated on it, so that the file's order cannot change them."""

    def __init__(self, image: Image, source: Source, options: FitOptions, threads: int) -> None:
        self.orientation = geometry.orientation_to(image.affine, np.eye(4))
        self.affine = geometry.reorient_affine(image.affine, image.shape, self.orientation)
        slice_axis = int(self.orientation[read_slice_axis(source.metadata, image.shape, image.affine), 0])
        self.fit = maps.Fit(options.fieldmap_fit, slice_axis, not options.polynomial_only, threads=threads)

    def reorient(self, volume: Array) -> Array:
        return geometry.reorient(volume, self.orientation)


@dataclass(frozen=True, kw_only=True)
class Fitted(Reference):
    """A reference whose measured field is smoothed and extended as --fieldmap-fit says."""

    fitted = True
    most_threads = 2
    keys: ClassVar[tuple[str, ...]] = ("EchoTime", "PhaseSign", "SliceEncodingDirection")
    sentence: ClassVar[str]

    def bytes_per_voxel(self, voxels: int, volumes: int) -> float:
        return 90 + 30 * len(self.echo_times)

    @classmethod
    def sentences(cls, estimation: Estimation) -> list[str]:
        if estimation.fieldmap_fit is None:
            return [cls.sentence]
        restored = estimation.fieldmap_fit == "polynomial" and estimation.polynomial_only is False
        put_back = ["Measured values were then put back."] if restored else []
        return [cls.sentence, FIT_SENTENCES[estimation.fieldmap_fit], *put_back]


@dataclass(frozen=True, kw_only=True)
class SingleMap(Fitted):
    """One volume of field or phase difference, with a magnitude if there is one."""

    magnitude: Source | None = field(default=None, metadata=PORT)

    @property
    @abstractmethod
    def maps(self) -> list[Source]: ...

    @abstractmethod
    def read_keys(self, warnings: list[str]) -> tuple[float, ...]:
        """Check the sidecars. Returns the echo times."""

    @abstractmethod
    def from_volumes(self, magnitude: Array | None, gaps: Array, grid: RasGrid) -> Distortion:
        """`magnitude` and `gaps`, where a map holds no number, are in the maps' stored order."""

    @property
    def sources(self) -> list[Source]:
        return [*self.maps, *filter(None, [self.magnitude])]

    @classmethod
    def magnitude_of(cls, groups: Sequence[Group]) -> Source | None:
        return next(iter(groups[0].with_suffix(*cls.magnitudes)), None)

    @classmethod
    def maps_of(cls, groups: Sequence[Group]) -> list[Source]:
        maps = groups[0].with_suffix(*cls.suffixes)
        check_readable(maps)
        return maps

    def checked(self, headers: Headers) -> Self:
        first = self.maps[0]
        check_readable(self.sources)
        warnings: list[str] = []
        echo_times = self.read_keys(warnings)
        phase_sign(first)
        headers.check_match(self.maps)
        if (image := headers.image(first)) and image.count > 1:
            raise BadData(f"the field map has {image.count} volumes", "Store one volume a file.", first.path)
        if self.magnitude:
            headers.image(self.magnitude)
        else:
            cause = "it has no magnitude image, so it cannot be aligned to the run or checked against it"
            warnings.append(message(cause, "Add one.", first.path))
        return replace(self, echo_times=echo_times, warnings=tuple(warnings))

    def estimate(self, options: FitOptions, workspace: Workspace) -> Distortion:
        images = [open_image(source.path) for source in self.maps]
        gaps = np.any([image.gaps() for image in images], axis=0)
        grid = RasGrid(images[0], self.maps[0], options, workspace.threads)
        distortion = self.from_volumes(self._magnitude_on(images[0]), gaps, grid)
        distortion = replace(distortion, field=distortion.field * phase_sign(self.maps[0]))
        return distortion.noting(has_magnitude=self.magnitude is not None).stored_like(images[0].affine)

    def _magnitude_on(self, grid: Image) -> Array | None:
        if self.magnitude is None:
            return None
        image = open_image(self.magnitude.path)
        magnitude = regrid(image.first_volume(), image.affine, grid.shape, grid.affine, "linear")
        if not magnitude.any():
            raise BadData("the magnitude has no signal where its field map lies", "Convert the scan again.", image.path)
        return magnitude

    def read_map(self, source: Source, magnitude: Array | None) -> Array:
        """The values as stored."""
        values = open_image(source.path).first_volume()
        if magnitude is not None and self.magnitude:
            check_not_swapped(magnitude, values, self.magnitude.path, source.path)
        return values


@dataclass(frozen=True, kw_only=True)
class PhaseMap(SingleMap):
    """Two gradient echoes (Jezzard and Balaban 1995)."""

    sentence = (
        "The B0 field was estimated from the unwrapped phase difference of two gradient echoes (Jezzard and Balaban "
        "1995)."
    )

    magnitude2: Source | None = field(default=None, metadata=PORT)  # only where it has to give an echo time

    @property
    def sources(self) -> list[Source]:
        return [*super().sources, *filter(None, [self.magnitude2])]

    @property
    @abstractmethod
    def time_keys(self) -> list[tuple[Source, str]]:
        """Where each echo's time should stand."""

    @abstractmethod
    def difference(self, stored: list[Array], magnitude: Array | None) -> tuple[Array, list[PhaseScale]]:
        """The later echo's phase minus the earlier's in radians, and how each map was read."""

    def with_second_magnitude(self, groups: Sequence[Group]) -> Self:
        source, key = self.time_keys[1]
        second = next(iter(groups[0].with_suffix("magnitude2")), None)
        return self if key in source.metadata else replace(self, magnitude2=second)

    def read_keys(self, warnings: list[str]) -> tuple[float, ...]:
        first = self.magnitude if self.magnitude and self.magnitude.suffix != "magnitude2" else None
        entries = []
        for (source, key), magnitude in zip(self.time_keys, (first, self.magnitude2), strict=True):
            if key not in source.metadata and magnitude and "EchoTime" in magnitude.metadata:
                warnings.append(f"{source.path}: it has no {key}; the EchoTime of {magnitude.path.name} was used.")
                source, key = magnitude, "EchoTime"
            entries.append((source, key))
        return read_echo_times(entries)

    @property
    def interval(self) -> float:
        return self.echo_times[1] - self.echo_times[0]

    def from_volumes(self, magnitude: Array | None, gaps: Array, grid: RasGrid) -> Distortion:
        difference, scales = self.difference([self.read_map(source, magnitude) for source in self.maps], magnitude)
        difference = wrap(difference)
        weight = maps.magnitude_from_phase(difference) if magnitude is None else np.abs(magnitude)
        difference, weight = grid.reorient(difference), grid.reorient(weight * ~gaps)
        distortion = maps.from_phase_difference(difference, weight, self.interval, grid.affine, grid.fit)
        distortion = replace(distortion, warnings=tuple(scale.warning for scale in scales if scale.warning))
        return distortion.noting(
            phase_filled=least_filled(scales),
            echo_times=self.echo_times,
            phase_zero=scales[0].zero,
            phase_turn=round(TURN / scales[0].radians, 6),
        )
