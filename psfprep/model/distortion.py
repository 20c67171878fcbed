"""What a reference measured."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from psfprep.model.echo import Echo
from psfprep.model.readout import Readout
from psfprep.model.records import stored_as
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array

LEAST_PHASE_FILLED = 0.9  # of a turn: phase that wraps within less was read in the wrong unit
LEAST_KEPT = 0.6  # of a fitted field: where less is settled, it is as likely to harm, and none is kept
WRONG_AXIS = 0.7  # of `pair_other_axis_misfit`: real pairs gave 0.2 if the axis was wrong, and at least 1.4 if not


class MapName(NamedTuple):
    """How a map appears in the derivatives."""

    tail: str  # of its file's name
    units: str
    description: str


def _published(tail: str, units: str, description: str) -> Any:
    return dataclasses.field(default=None, metadata={"name": MapName(tail, units, description)})


@dataclass(frozen=True, kw_only=True)
class MapSet:
    """Volumes on the field's grid, each None where the reference does not give it."""

    def present(self) -> dict[str, Array]:
        found = {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}
        return {name: values for name, values in found.items() if values is not None}

    def published(self) -> dict[MapName, Array]:
        names = {each.name: each.metadata.get("name") for each in dataclasses.fields(self)}
        return {name: values for key, values in self.present().items() if (name := names[key])}

    def transformed(self, change: Callable[[Array], Array]) -> Self:
        return replace(self, **{name: change(values) for name, values in self.present().items()})


@dataclass(frozen=True, kw_only=True)
class Maps(MapSet):
    """Values that do not depend on the order in which the grid is stored."""

    residual: Array | None = _published("desc-residual_map", "Hz", "The measured field minus the fitted one")
    t2star: Array | None = _published("desc-T2star_map", "s", "T2* from the echoes' magnitudes")
    goodness: Array | None = _published(
        "desc-goodness_map", "arbitrary", "Goodness of the line through the echoes' phases, from 0 to 1"
    )
    confidence: Array | None = _published(
        "desc-confidence_map", "arbitrary", "Coherence of the PSF, from 0 (extrapolated) to 1"
    )
    selection: Array | None = _published(
        "desc-selection_map", "arbitrary", "Oh's selection: 1 where stretched and shift(y) is taken, 0 for shift(s)"
    )
    covered: Array | None = None  # of a pair: 1 where it has scans of two directions


@dataclass(frozen=True, kw_only=True)
class Shifts(MapSet):
    """A PSF scan's displacements y - s, in voxels along its phase-encoding axis."""

    undistorted: Array | None = _published(
        "desc-undistorted_shiftmap", "voxels", "shift(s): where the signal of each true position appears, as y - s"
    )
    distorted: Array | None = _published(
        "desc-distorted_shiftmap", "voxels", "shift(y): how far each distorted voxel lies from its source, as y - s"
    )
    combined: Array | None = _published(
        "desc-selected_shiftmap", "voxels", "Oh's combination of both shift maps, at true positions"
    )
    at_kernel: Array | None = None  # shift(y) as measured, which places the kernel's samples


@dataclass(frozen=True)
class MeasuredPsf:
    """What a PSF scan gives beyond the field. It holds only for runs with the scan's grid and readout."""

    readout: Readout
    shifts: Shifts
    kernel: Array | None = None  # (i, j, k, 6): magnitudes at the true positions nearest each voxel's source

    def reoriented(self, orientation: Array) -> "MeasuredPsf":
        way = int(orientation[self.readout.axis, 1])  # -1 if phase encoding now runs the other way
        return MeasuredPsf(
            self.readout.reoriented(orientation),
            self.shifts.transformed(lambda shift: way * geometry.reorient(shift, orientation)),
            None if self.kernel is None else geometry.reorient(self.kernel, orientation)[..., ::way],
        )


@dataclass(frozen=True)
class Ridge:
    """One column of a PSF scan, for the report."""

    plane: Array  # (y, s) magnitudes
    position: Array  # (N,): the fitted y of each s


@dataclass(frozen=True, kw_only=True)
class Estimation:
    """How a field was estimated, for the sidecars. Each reference fills in its own part."""

    fieldmap_fit: str | None = None
    polynomial_only: bool | None = None
    residual_rms: float | None = stored_as("ResidualRMS")  # Hz
    unwrapped_with_period: float | None = None  # Hz
    phase_zero: float | None = None  # the stored value that was read as no phase
    phase_turn: float | None = None  # the stored values to one turn
    phase_filled: float | None = None  # the share of a turn within which the stored phase wraps
    volumes_used: dict[str, tuple[int, ...]] | None = None  # by file name, counted from 0
    polarity_doubted: tuple[str, ...] | None = None  # the files of a pair that may hold two
    has_field: bool | None = None  # False with --reference none
    has_magnitude: bool | None = None
    echo_times: tuple[float, ...] | None = None
    field_ambiguity: float | None = None  # Hz: even echoes leave the field open by multiples of this
    bipolar_phase_removed: bool | None = None
    psf_pattern: str | None = stored_as("PSFPattern")
    psf_encoding_sign: int | None = stored_as("PSFEncodingSign")
    psf_encoding_centre: float | None = stored_as("PSFEncodingCenter")
    shot_phase_rms: float | None = stored_as("ShotPhaseRMS")  # radians, of a PSF scan
    frequency_drift: float | None = None  # Hz, from its first shot to its last
    uniform_shift_uncertainty: float | None = None  # voxels: the deviation of what its shots' phases add everywhere
    psf_coherence: float | None = stored_as("PSFCoherence")  # the median in the object, from 0 to 1
    psf_centre_suspect: bool | None = stored_as("PSFCenterDoubted")
    echoes: tuple[Echo, ...] | None = stored_as("PairEchoes")  # of a pair's scans, in the order of `volumes_used`
    signal_loss: dict[str, float] | None = None  # a gradient echo's fitted parameters, over those its protocol implies
    # These three are only in the records of releases up to 0.3.0.
    pair_measure: str | None = None
    field_roughness: float | None = None
    pair_readout_ratio: float | None = None
    pair_opposed: bool | None = None  # False for perpendicular scans
    pair_agreement_before: float | None = None
    pair_agreement_after: float | None = None
    # As the fit saw them: in one pose, and scaled as suits their contrast.
    pair_agreement_realigned: float | None = None
    pair_unexplained_before: float | None = None  # the share of the local variance that the two do not share
    pair_unexplained_after: float | None = None
    pair_other_axis_misfit: float | None = None  # of a trial along the other axis, over one along the stated axis
    pair_shape_difference: float | None = None  # across phase encoding, over what two contrasts of one head may have
    member_coverage: dict[str, float] | None = None  # by file name: the share of the object that each scan shows
    pair_translation: float | None = None  # mm
    pair_rotation: float | None = None  # degrees
    prior: str | None = None  # what was known of the field beforehand
    typical_field_correlation: float | None = None  # in the brain, apart from a shim's terms
    share_kept: float | None = None  # of a field from the anatomy: the rest was not settled by the images
    shift_uncertainty: float | None = None  # mm: half the RMS difference of fits to two halves of the brain


@dataclass(frozen=True)
class Distortion:
    """A field with its undistorted image, on one grid."""

    field: Array  # Hz, in undistorted coordinates
    affine: Array
    image: Array
    mask: Array  # where the field was measured, not extrapolated
    maps: Maps = dataclasses.field(default_factory=Maps)
    psf: MeasuredPsf | None = None
    ridge: Ridge | None = None
    member_poses: tuple[Array, ...] = ()  # of a pair: (4, 4) from this grid's world to each member's
    estimation: Estimation = dataclasses.field(default_factory=Estimation)
    warnings: tuple[str, ...] = ()

    @property
    def has_field(self) -> bool:
        """False where a `field` of zero only stands in for one that was not measured."""
        return self.estimation.has_field is not False

    @property
    def has_image(self) -> bool:
        """False where `image` only stands in for a missing magnitude."""
        return self.estimation.has_magnitude is not False

    def noting(self, **figures: Any) -> "Distortion":
        """With these fields of its `estimation` filled in."""
        return replace(self, estimation=replace(self.estimation, **figures))

    def psf_for(self, readout: Readout) -> MeasuredPsf | None:
        """The PSF scan's own maps, if they hold for a run. Otherwise the way is through the field in Hz."""
        return self.psf if self.psf and self.psf.readout.shifts_like(readout) else None

    def stored_like(self, affine: Array) -> "Distortion":
        """The same measurement in the axis order and flips of another grid."""
        orientation = geometry.orientation_to(self.affine, affine)

        def reoriented(volume: Array) -> Array:
            return geometry.reorient(volume, orientation)

        return replace(
            self,
            field=reoriented(self.field),
            affine=geometry.reorient_affine(self.affine, self.field.shape, orientation),
            image=reoriented(self.image),
            mask=reoriented(self.mask),
            maps=self.maps.transformed(reoriented),
            psf=self.psf and self.psf.reoriented(orientation),
        )
