"""Bringing a lab's reconstructed PSF arrays into a BIDS dataset."""

import re
from pathlib import Path

import numpy as np
from scipy import fft

from psfprep.acquisition import filing
from psfprep.acquisition.lab_arrays import LabArray, open_lab_array
from psfprep.acquisition.orientation import check_orientation
from psfprep.acquisition.recon.coils import combine_coils
from psfprep.acquisition.requests import Import
from psfprep.dataset.sidecars import lone_source
from psfprep.errors import BadData, UsageError, blame, message
from psfprep.estimate.psf.encoding import find_sign
from psfprep.files import limits
from psfprep.files.atomic import remove
from psfprep.files.keys.phase import Extent, phase_scale
from psfprep.files.keys.readouts import no_readout_time, read_readout
from psfprep.files.nifti import Image, open_image
from psfprep.files.source import Source, folder_of, join_name, sidecar_of
from psfprep.files.writer import float_header
from psfprep.model.readout import Readout
from psfprep.model.steps import StepPattern
from psfprep.numerics.arrays import Array, columns, phasor

AXES = ("i", "j", "k", "step", "coil")
ALIASES = {"x": "i", "y": "j", "z": "k", "s": "step", "steps": "step", "c": "coil", "coils": "coil"}
LEAST_CORRELATION = 0.6
MOST_OVERSAMPLING = 16
COPIED_KEYS = (
    "EchoTime", "RepetitionTime", "PartialFourier", "PartialFourierFilling", "ParallelReductionFactorInPlane",
    "MagneticFieldStrength", "Manufacturer", "ScanningSequence",
)  # fmt: skip


def _axes(text: str) -> list[str]:
    names = [ALIASES.get(name, name) for name in re.split(r"[\s,]+", text.strip().lower())]
    if set(names) - set(AXES) or len(set(names)) < len(names):
        raise UsageError(f"--axes is {text!r}", f"Name each axis of the array once, from {','.join(AXES)}.")
    return names


def _slab(array: LabArray, names: list[str], axis: str | None, span: slice) -> Array:
    """Part of one file as (i, j, k, step, coil)."""
    if len(array.shape) > len(names):
        cause = f"the array has the shape {array.shape}, but --axes names {len(names)} axes"
        raise BadData(cause, "Name them all.", array.path)
    values = array.read(tuple(span if name == axis else slice(None) for name in names))
    order = [*names, *(name for name in AXES if name not in names)]
    return values.reshape(values.shape + (1,) * (5 - values.ndim)).transpose([order.index(name) for name in AXES])


def _extent(array: LabArray) -> Extent:
    """Of a phase, read along its last axis for as long as its unit is in doubt."""
    extent = None
    for index in range(array.shape[-1]):
        extent = Extent.of(array.read((*[slice(None)] * (len(array.shape) - 1), slice(index, index + 1))), extent)
        if extent.is_decisive:
            break
    assert extent
    return extent


def _assemble(request: Import, image: Image, readout: Readout, warnings: list[str]) -> Array:
    """The scan as complex images (i, j, k, step) on the EPI's grid, coils combined."""
    names = _axes(request.axes)
    arrays = [open_lab_array(path, request.variable) for path in request.files]
    if request.parts != "complex" and len(arrays) % 2:
        raise UsageError(f"--parts {request.parts} takes the files two by two", "Give each file's other part after it.")
    per_stack = 1 if request.parts == "complex" else 2
    sizes = [dict.fromkeys(AXES, 1) | dict(zip(names, array.shape, strict=False)) for array in arrays]
    total = sizes[0] | {request.stack: sum(size[request.stack] for size in sizes[::per_stack])}
    limits.check(total["step"], limits.PSF_STEPS, "steps", arrays[0].path, "Check --axes.")
    limits.check(total["coil"], limits.COILS, "coils", arrays[0].path, "Check --axes.")
    along_readout = int(readout.axis == 0)
    sampled = tuple(
        round(n * request.oversampling) if axis == along_readout else n for axis, n in enumerate(image.shape)
    )
    first = sampled[along_readout] // 2 - image.shape[along_readout] // 2
    kept = (slice(None),) * along_readout + (slice(first, first + image.shape[along_readout]),)
    for array, size in zip(arrays, sizes, strict=True):
        if tuple(total[name] for name in "ijk") != sampled or size != sizes[0]:
            found = f"read as {','.join(names)}, its shape {array.shape}"
            cause = f"{found} does not fit the expected {sampled}, or the other files'"
            remedy = "Check --axes and --oversampling; give the run that has the PSF scan's grid."
            raise BadData(cause, remedy, array.path)
    free = [
        name
        for name in "kji"
        if name != readout.direction[0]
        and name not in (request.kspace or "")
        and name in names
        and name != request.stack
        and (request.oversampling == 1 or name != "ijk"[along_readout])
    ]
    slab_axis = "ijk".index(free[0]) if free else None
    scales = [phase_scale(_extent(array), None, array.path) for array in arrays[1::2] if request.parts == "mag-phase"]
    warnings += [scale.warning for scale in scales if scale.warning]
    result = np.empty((*image.shape, total["step"]), np.complex64, order="F")
    for span in (slice(n, n + 1) for n in range(image.shape[slab_axis])) if slab_axis is not None else [slice(None)]:
        pieces = [_slab(array, names, free[0] if free else None, span) for array in arrays]
        if request.parts == "real-imag":
            pieces = [a + 1j * b for a, b in zip(pieces[::2], pieces[1::2], strict=True)]
        elif request.parts == "mag-phase":
            pieces = [a * phasor(scale(b)) for a, b, scale in zip(pieces[::2], pieces[1::2], scales, strict=True)]
        elif not np.iscomplexobj(pieces[0]):
            cause = "the array is not complex, and a PSF scan needs its phase"
            raise BadData(cause, "Give both parts, with --parts.", arrays[0].path)
        values = np.concatenate(pieces, AXES.index(request.stack))
        if axes := ["ijk".index(name) for name in request.kspace or ""]:
            transform = fft.ifftn if request.fourier_sign < 0 else fft.fftn
            values = fft.fftshift(transform(fft.ifftshift(values, axes), axes=axes), axes)
        values = values[kept]
        peak = float(np.abs(values).max()) or 1  # raw data can be so small that its squares underflow
        place = tuple(span if axis == slab_axis else slice(None) for axis in range(3))
        result[place] = combine_coils((values / peak).astype(np.complex64)) * peak
    result *= filing.BRIGHTEST / (float(np.abs(result[..., :: max(total["step"] // 8, 1)]).max()) or 1)
    return np.flip(result, tuple("ijk".index(name) for name in request.flip))


def _targets(request: Import, epi: Source) -> list[str]:
    """Every echo and part of each run, as BIDS URIs."""
    uris = []
    for source in (lone_source(path) for path in request.intended_for) if request.intended_for else [epi]:
        if source.root != epi.root or source.entities.get("sub") != epi.entities["sub"]:
            cause = "--intended-for names a run of another dataset or subject"
            raise UsageError(cause, "Name runs of the EPI's subject.", source.path)
        alike = (lone_source(path) for path in sorted(source.path.parent.glob(f"sub-*_{source.suffix}.nii*")))
        run = join_name(source.entities, "echo", "part")
        uris += [f"bids::{other.relative}" for other in alike if join_name(other.entities, "echo", "part") == run]
    return list(dict.fromkeys(uris))


def import_psf(request: Import) -> tuple[list[Path], list[str]]:
    """Returns the files written, and warnings."""
    epi = lone_source(request.epi)
    image = open_image(request.epi)
    warnings = list[str]()
    if "sub" not in epi.entities or not (epi.root / "dataset_description.json").exists():
        cause = "--epi is not a run in a BIDS dataset"
        raise UsageError(cause, "Give the run in its place, such as sub-01/func/..._bold.nii.gz.", request.epi)
    if not 1 <= request.oversampling <= MOST_OVERSAMPLING:
        raise UsageError(f"--oversampling is {request.oversampling:g}", "Give a factor of 1 or more, usually 2.")
    if request.fourier_sign > 0 and not request.kspace:
        raise UsageError("--fourier-sign is for k-space", "Give --kspace too, or leave it out.")
    readout = read_readout(epi, image.shape, warnings)
    if not readout.timed:
        raise no_readout_time(sidecar_of(epi.path))
    if request.center is not None and not 0 <= request.center < readout.lines:
        cause = f"--center is {request.center:g}, outside the {readout.lines} lines"
        raise UsageError(cause, "Give an index, usually N // 2.")
    named = filing.entities_of(sub=epi.entities["sub"], ses=epi.entities.get("ses"), acq=request.acq, run=request.run)
    stem = epi.root / folder_of(named) / "fmap" / join_name(named)
    existing = filing.files_in_the_way(stem, "psf", True, request.overwrite)

    with blame(request.files[0]):
        scan = _assemble(request, image, readout, warnings)
    lines = readout.lines
    targets = _targets(request, epi)
    steps = request.steps or list(range(-(lines // 2), lines - lines // 2))
    with blame(request.files[0]):
        if len(steps) != scan.shape[3] or len(set(steps)) < 2:
            raise BadData(
                f"it has {scan.shape[3]} steps, and {len(steps)} are {'listed' if request.steps else 'a full scan'}",
                "List each one with --steps.",
            )
        plain = np.abs(scan[..., int(np.argmin(np.abs(steps)))])
        fit = check_orientation(plain, image.first_volume(), request.flip, request.kspace or "", request.fourier_sign)
        if fit < LEAST_CORRELATION:
            cause = f"the imported scan hardly looks like it (r = {fit:.2f})"
            warnings.append(message(cause, "Check --axes and --kspace.", image.path))
        first_of_each = np.unique(steps, return_index=True)[1]
        view = columns(scan, readout.axis)
        slices = (view[first_of_each, index].transpose(1, 2, 0) for index in range(view.shape[1]))
        find_sign(slices, StepPattern(tuple(steps), lines))
    if not request.steps:
        cause = f"the steps were taken as {steps[0]} to {steps[-1]} in order"
        warnings.append(message(cause, "Give --steps if they were not.", request.files[0]))
    centre = lines // 2 if request.center is None else request.center
    if request.center is None and readout.direction[0] not in (request.kspace or ""):
        cause = f"the encoding's centre was taken as index {centre} of the array, as after fftshift"
        warnings.append(message(cause, "Give --center if it is not.", request.files[0]))
    keys = {key: epi.metadata[key] for key in COPIED_KEYS if key in epi.metadata} | {
        "PhaseEncodingDirection": readout.direction,
        "EffectiveEchoSpacing": readout.echo_spacing,
        "TotalReadoutTime": readout.echo_spacing * (lines - 1),
        "PSFEncodingSteps": steps,
        "PSFEncodingCenter": lines - 1 - centre if readout.direction[0] in request.flip else centre,
        filing.FORMAT_KEY: filing.FORMAT_VERSION,
        "IntendedFor": targets,
    }
    with filing.adding_to(epi.root) as files:
        paths = filing.image_paths(stem, "psf", is_complex=True)
        filing.write_scan(files, paths, float_header(image.header, scan.shape), np.moveaxis(scan, 3, 0), keys)
        filing.ignore_psf_scans(files, epi.root)
    remove(set(existing) - set(files.paths))
    return files.paths, warnings
