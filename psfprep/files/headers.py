"""What can be learnt about images, and checked, without reading their voxels."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from psfprep.errors import BadData, message
from psfprep.files.keys.readouts import label_warnings, read_any_readout, read_readout
from psfprep.files.nifti import Image, open_image
from psfprep.files.series import EpiSeries, Series, check_parts_match
from psfprep.files.source import Source, as_number, stamp_of
from psfprep.files.text import read_bvecs
from psfprep.files.volumes import declared_roles, missing_companions
from psfprep.model.content import Role
from psfprep.model.readout import TIMING_TOLERANCE
from psfprep.numerics.arrays import Array
from psfprep.numerics.grids import overlap

SHIM_TOLERANCE = 4  # of the scanner's units, each of which is about 0.5 Hz at 100 mm from the isocentre
FREQUENCY_TOLERANCE = 10  # Hz
HZ_PER_MHZ = 1e6
LEAST_OVERLAP = 0.1  # of a run's field of view
SHARED_KEYS = (
    "PhaseEncodingDirection",
    "TotalReadoutTime",
    "EffectiveEchoSpacing",
    "PSFEncodingSteps",
    "PSFEncodingCenter",
)


class Headers:
    """Opens each image once. With `placeholders`, empty files are let through, so that a bare layout can be planned."""

    def __init__(self, placeholders: bool = False) -> None:
        self.placeholders = placeholders
        self.empty: list[Path] = []
        self.warnings: list[str] = []
        self._images: dict[Path, Image | None] = {}

    def image(self, source: Source) -> Image | None:
        if source.path not in self._images:
            image = None
            if self.placeholders and stamp_of(source.path)[:1] == (0,):
                self.empty.append(source.path)
            else:
                image = open_image(source.path)
                image.check_whole()
                if unit := image.implausible_unit:
                    cause = f"its header gives lengths in {unit}s, which cannot be; they were taken as millimetres"
                    self.warnings.append(message(cause, "Mend xyzt_units.", source.path))
            self._images[source.path] = image
        return self._images[source.path]

    def check_match(self, sources: list[Source]) -> None:
        if images := [image for source in sources if (image := self.image(source))]:
            check_parts_match(images)

    def with_readout(self, series: Series, warnings: list[str], needs_direction: bool = True) -> EpiSeries:
        """Return an EPI series, checked, with its Readout."""
        first = series.source
        image = self.image(series.source)
        self.check_match(list(series.parts))
        for other in series.parts[1:]:
            for key in SHARED_KEYS:
                if _contradict(first.metadata.get(key), other.metadata.get(key)):
                    cause = f"{key} contradicts that of {first.path.name}"
                    raise other.fault(key, cause, "Give both parts the same value.")
            shared = {key: other.metadata[key] for key in SHARED_KEYS if key in other.metadata}
            first = replace(first, metadata=shared | first.metadata)
        shape, affine = (image.shape, image.affine) if image else (None, np.eye(4))
        readout = (
            read_readout(first, shape, warnings)
            if needs_direction
            else read_any_readout(first, shape, affine, warnings)
        )
        if image:
            warnings += label_warnings(first, readout, affine) if readout.is_directed else []
            if not (image.header["sform_code"] or image.header["qform_code"]):
                cause = "the header gives no position (no sform or qform)"
                warnings.append(message(cause, "Check the alignment in the report.", first.path))
            if first.companions.bvec:
                read_bvecs(first.companions.bvec, image.count)
            declared_roles(first, image.count)
            warnings += missing_companions(first, image.count)
        return EpiSeries((first, *series.parts[1:]), readout)

    def has_signal(self, source: Source) -> bool:
        """As far as the files beside it say: not only diffusion-weighted volumes, differences, quantities or noise."""
        image = self.image(source)
        if image is None:
            return source.suffix != "noRF"
        return Role.SIGNAL in declared_roles(source, image.count)

    def direction(self, series: EpiSeries) -> Array:
        """Where a positive field moves the signal: a unit vector in RAS."""
        image = self.image(series.source)
        return series.readout.world_direction(image.affine if image else np.eye(4))

    def check_overlap(self, run: Source, reference: Source) -> None:
        a = self.image(run)
        b = self.image(reference)
        if a and b:
            share = overlap(a.shape, a.affine, b.shape, b.affine)
            if share < LEAST_OVERLAP:
                cause = f"the reference does not cover the run {run.path.name}: only {share:.0%} of its field of view"
                remedy = "Link a reference that covers it, or mend the position in the headers."
                raise BadData(cause, remedy, reference.path)


def _contradict(first: object, second: object) -> bool:
    if first is None or second is None or first == second:
        return False
    return not np.isclose(as_number(first) or np.nan, as_number(second) or np.nan, rtol=TIMING_TOLERANCE, atol=0)


def adjustments(source: Source) -> str:
    """The scanner's shim and frequency, as far as they are stated. They differ if it set them afresh."""
    return repr([source.metadata.get(key) for key in ("ShimSetting", "ImagingFrequency")])


def shimmed_alike(first: Source, second: Source) -> bool:
    """Return whether two scans had the same shim, as far as that is stated."""
    shims = [source.metadata.get("ShimSetting") for source in (first, second)]
    if not all(isinstance(shim, list) for shim in shims):
        return True
    own, other = ([as_number(value) or 0 for value in shim or ()] for shim in shims)
    return len(own) == len(other) and np.allclose(own, other, rtol=0, atol=SHIM_TOLERANCE)


def scanner_warnings(run: Source, reference: Source, is_refined: bool = False) -> list[str]:
    """Signs that the field changed between a reference and a run."""
    warnings = []
    if not (is_refined or shimmed_alike(run, reference)):
        cause = f"its ShimSetting differs from that of {reference.path.name}, so the field may have changed"
        warnings.append(message(cause, "Add --refine, or use a reference with the same shim.", run.path))
    a, b = (as_number(source.metadata.get("ImagingFrequency")) for source in (run, reference))
    if a and b and abs(a - b) * HZ_PER_MHZ > FREQUENCY_TOLERANCE:
        warnings.append(
            f"{run.path}: its centre frequency (ImagingFrequency) is {(a - b) * HZ_PER_MHZ:+.0f} Hz from that of "
            f"{reference.path.name}, which can leave it displaced as a whole. Register it to the anatomy afterwards."
        )
    return warnings
