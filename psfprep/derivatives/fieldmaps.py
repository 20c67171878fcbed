"""A field between two stages: NIfTI files, and a sidecar beside the field map that names the others."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from psfprep.dataset.sidecars import lone_source
from psfprep.errors import BadData
from psfprep.files.atomic import transaction
from psfprep.files.keys.units import read_hertz
from psfprep.files.nifti import open_image
from psfprep.files.origin import Origin
from psfprep.files.source import Source, sidecar_of, stem_of
from psfprep.files.writer import header_for, write_image
from psfprep.model.assessment import Assessment
from psfprep.model.distortion import Distortion, Estimation, Maps, MeasuredPsf, Ridge, Shifts
from psfprep.model.readout import Readout
from psfprep.model.records import from_json, stored_as, to_json
from psfprep.numerics.arrays import Array
from psfprep.numerics.grids import regrid
from psfprep.numerics.masks import object_mask
from psfprep.references.map import ReadyMap

KEY = "Psfprep"  # of the sidecar, under which stands all that is not BIDS
PORTS = ("fieldmap", "magnitude", "mask")  # only later stages read the other maps, and quicker if not compressed


@dataclass(frozen=True)
class Placement:
    """How a field was brought onto a run's grid."""

    run: Path
    unaligned: Path  # the field map that it was made from
    assessment: Assessment
    magnitude: Path | None = None  # given in place of that map's own


@dataclass(frozen=True)
class Fieldmap:
    distortion: Distortion
    origin: Origin
    placement: Placement | None = None


@dataclass(frozen=True)
class FieldmapFiles:
    fieldmap: Path
    magnitude: Path
    mask: Path
    written: list[Path]


@dataclass(frozen=True, kw_only=True)
class _Sidecar:
    """Files are named as they stand beside the field map."""

    magnitude: str
    mask: str
    maps: dict[str, str] = field(default_factory=dict)
    shifts: dict[str, str] = field(default_factory=dict)
    kernel: str | None = None
    psf_readout: Readout | None = stored_as("PSFReadout")
    ridge_plane: str | None = None
    ridge_position: Array | None = None
    member_poses: tuple[Array, ...] = ()
    estimation: Estimation
    origin: Origin
    placement: Placement | None = None

    @property
    def files(self) -> list[str]:
        named = (self.magnitude, self.mask, *self.maps.values(), *self.shifts.values(), self.kernel, self.ridge_plane)
        return [name for name in named if name]


def write_fieldmap(fieldmap: Fieldmap, stem: Path, header: Any) -> FieldmapFiles:
    """Into files whose paths start with `stem`, on the grid of `header`."""
    distortion = fieldmap.distortion
    psf = distortion.psf
    ridge = distortion.ridge
    with transaction(stem.parent) as files:

        def write(suffix: str, values: Array, header: Any = header) -> str:
            ending = ".nii.gz" if suffix in PORTS else ".nii"
            path = stem.with_name(f"{stem.name}_{suffix.replace('_', '')}{ending}")
            write_image(files, path, values, header)
            return path.name

        path = stem.with_name(write("fieldmap", distortion.field))
        sidecar = _Sidecar(
            magnitude=write("magnitude", distortion.image),
            mask=write("mask", distortion.mask),
            maps={name: write(name, values) for name, values in distortion.maps.present().items()},
            shifts={name: write(f"{name}shift", v) for name, v in psf.shifts.present().items()} if psf else {},
            kernel=write("kernel", psf.kernel) if psf and psf.kernel is not None else None,
            psf_readout=psf.readout if psf else None,
            ridge_plane=write("ridge", ridge.plane, header_for(ridge.plane.shape, np.eye(4))) if ridge else None,
            ridge_position=ridge.position if ridge else None,
            member_poses=distortion.member_poses,
            estimation=distortion.estimation,
            origin=fieldmap.origin,
            placement=fieldmap.placement,
        )
        files.json(sidecar_of(path), {"Units": "Hz" if fieldmap.origin.in_hz else "arbitrary", KEY: to_json(sidecar)})
    return FieldmapFiles(path, path.with_name(sidecar.magnitude), path.with_name(sidecar.mask), files.paths)


def read_fieldmap(
    path: Path, magnitude: Path | None = None, raw: Path | None = None, with_psf: bool = True
) -> Fieldmap:
    """One that `write_fieldmap` wrote, or a bare map in Hz. `magnitude` takes the place of the map's own.

    `raw` is the dataset that BIDS URIs refer to. A PSF scan's own maps are large, and serve only to correct.
    """
    source = lone_source(path, raw=raw)
    sidecar = _read_sidecar(source)
    if sidecar is None:
        fieldmap = _bare(source)
    elif missing := [name for name in sidecar.files if not source.path.with_name(name).exists()]:
        fieldmap = _bare(
            source, f"{path}: its sidecar names {missing[0]}, which is not beside it; only the field is used."
        )
    else:
        fieldmap = Fieldmap(_distortion(source.path, sidecar, with_psf), sidecar.origin, sidecar.placement)
        if magnitude and magnitude.resolve() == source.path.with_name(sidecar.magnitude).resolve():
            return fieldmap
    return _with_magnitude(fieldmap, lone_source(magnitude, raw=raw)) if magnitude else fieldmap


def _read_sidecar(source: Source) -> _Sidecar | None:
    try:
        return from_json(_Sidecar, source.metadata[KEY]) if KEY in source.metadata else None
    except (TypeError, ValueError) as error:
        raise source.fault(KEY, f"{KEY} is damaged, or from another release ({error})", "Estimate it again.") from error


def _distortion(path: Path, sidecar: _Sidecar, with_psf: bool) -> Distortion:
    def volume(name: str) -> Array:
        return open_image(path.with_name(name)).first_volume()

    psf = ridge = None
    if sidecar.psf_readout and with_psf:
        shifts = Shifts(**{key: volume(name) for key, name in sidecar.shifts.items()})
        kernel = open_image(path.with_name(sidecar.kernel)).all_volumes() if sidecar.kernel else None
        psf = MeasuredPsf(sidecar.psf_readout, shifts, kernel)
    if sidecar.ridge_plane and sidecar.ridge_position is not None:
        ridge = Ridge(volume(sidecar.ridge_plane)[..., 0], sidecar.ridge_position)
    return Distortion(
        field=volume(path.name),
        affine=open_image(path).affine,
        image=volume(sidecar.magnitude),
        mask=volume(sidecar.mask) > 0,
        maps=Maps(**{key: volume(name) for key, name in sidecar.maps.items()}),
        psf=psf,
        ridge=ridge,
        member_poses=sidecar.member_poses,
        estimation=sidecar.estimation,
    )


def _bare(source: Source, *warnings: str) -> Fieldmap:
    """Taken as finished: it is not unwrapped or smoothed."""
    hertz, image = read_hertz(source)
    measured = hertz != 0
    distortion = Distortion(hertz, image.affine, measured.astype(np.float32), measured).noting(has_magnitude=False)
    return Fieldmap(distortion, ReadyMap(name=stem_of(source.path.name), in_file=source, warnings=warnings).origin)


def _with_magnitude(fieldmap: Fieldmap, source: Source) -> Fieldmap:
    distortion = fieldmap.distortion
    origin = fieldmap.origin
    image = open_image(source.path)
    magnitude = regrid(image.first_volume(), image.affine, distortion.field.shape, distortion.affine, "linear")
    if not magnitude.any():
        raise BadData("the magnitude has no signal where its field map lies", "Give the map's own.", image.path)
    mask = distortion.mask if distortion.has_image else object_mask(magnitude)
    distortion = replace(distortion, image=magnitude, mask=mask).noting(has_magnitude=True)
    return Fieldmap(distortion, replace(origin, inputs=(*origin.inputs, source.citation)))
