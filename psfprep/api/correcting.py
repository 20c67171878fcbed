"""The public functions that correct one array or one file, with no BIDS tree and no Nipype."""

from os import PathLike
from pathlib import Path

import numpy as np

from psfprep.api.arguments import check_readout, numbers, signal
from psfprep.api.one_file import OneFile, Progress, apply_field, apply_saved
from psfprep.errors import BadData
from psfprep.methods.shift import Resampling
from psfprep.model.readout import Readout
from psfprep.numerics.arrays import Array
from psfprep.options import Options

File = str | PathLike[str]
LARGEST_SHIFT = 2**14  # voxels: single precision still holds a thousandth of one


def unwarp(
    data: Array, field: Array, readout: Readout, *, interpolation: str = "cubic", jacobian: bool = True
) -> Array:
    """Correct an array with a field on its grid.

    Parameters
    ----------
    data : array (i, j, k) or (i, j, k, volumes)
        Real or complex. NaN, infinity and masked values count as no signal.
    field : array (i, j, k)
        In Hz, in undistorted coordinates.
    readout : Readout
        How `data` was read out.
    interpolation : {"cubic", "sinc", "linear"}
    jacobian : bool
        Scale the intensity by the local stretch. Turn it off for values that are not signal, such as statistics.

    Returns
    -------
    array
        The corrected values in the shape of `data`, as float32 or complex64. A volume with no negative value gets none.

    Raises
    ------
    PsfprepError
        If the shapes do not fit, the field has gaps or absurd values, or the readout is implausible or centre-out.

    Examples
    --------
    A field of 200 Hz over a readout of 10 ms has moved the signal by two voxels:

    >>> image = np.zeros((1, 10, 1))
    >>> image[0, 6, 0] = 1
    >>> field = np.full(image.shape, 200.0)
    >>> int(unwarp(image, field, Readout.from_direction("j", 10, 0.001)).argmax())
    4
    """
    Options(interpolation=interpolation)
    data = signal(data, "the data", (3, 4), allow_complex=True)
    field = numbers(field, "the field", (3,))
    if data.shape[:3] != field.shape:
        raise BadData(f"data {data.shape} and field {field.shape} do not fit together", "Give them on one grid.")
    check_readout(readout, field.shape)
    shift = readout.shift(field)
    if not np.abs(shift).max() < LARGEST_SHIFT:
        cause = f"the field is not finite everywhere, or shifts by over {LARGEST_SHIFT} voxels"
        raise BadData(cause, "Give it in Hz, and fill its gaps and what is masked.")
    if not data.size:  # a series of no volumes
        return data
    recipe = Resampling(readout=readout, affine=np.eye(4), shift=shift, interpolation=interpolation, jacobian=jacobian)
    return recipe.operator().apply(data if data.ndim == 4 else data[..., None]).reshape(data.shape)


def _paths(*files: File | None) -> list[Path]:
    return [Path(file) for file in files if file is not None]


def apply_fieldmap(
    epi: File,
    fieldmap: File,
    output: File,
    *,
    direction: str | None = None,
    readout_time: float | None = None,
    echo_spacing: float | None = None,
    interpolation: str = "cubic",
    jacobian: bool = True,
    phase: File | None = None,
    phase_output: File | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> list[str]:
    """Correct a NIfTI file with a finished field map, as `psfprep-tools apply --fieldmap` does.

    Parameters
    ----------
    epi : path
        A 3D or 4D image. The JSON beside it gives the direction and the readout time.
    fieldmap : path
        A map in Hz on any grid. It is placed by its header, and not unwrapped, smoothed, aligned or checked.
    output : path
        Ends in .nii or .nii.gz. It is written whole or not at all.
    direction, readout_time, echo_spacing : optional
        PhaseEncodingDirection, and TotalReadoutTime or EffectiveEchoSpacing in seconds, in place of the JSON's.
    interpolation, jacobian
        As for `unwarp`.
    phase, phase_output : path, optional
        The phase of a complex series whose magnitude is `epi`, and where it goes, in radians.
    threads : int, optional
        By default the cores available, at most 8.
    progress : callable, optional
        Is told the volumes done and their number.

    Returns
    -------
    list of str
        Warnings.

    Raises
    ------
    PsfprepError
        For input that cannot be read or does not fit together, and for output that cannot be written.

    Examples
    --------
    >>> apply_fieldmap("bold.nii.gz", "fieldmap.nii.gz", "corrected.nii.gz")
    []
    """
    Options(interpolation=interpolation)
    given = {
        "PhaseEncodingDirection": direction,
        "TotalReadoutTime": readout_time,
        "EffectiveEchoSpacing": echo_spacing,
    }
    keys = {key: value for key, value in given.items() if value is not None}
    job = OneFile(_paths(epi, phase), _paths(output, phase_output), threads, progress)
    return apply_field(job, Path(fieldmap), keys, interpolation, jacobian)


def apply_operator(
    epi: File,
    operator: File,
    output: File,
    *,
    interpolation: str | None = None,
    jacobian: bool = True,
    phase: File | None = None,
    phase_output: File | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> list[str]:
    """Repeat a run's correction on another NIfTI file, as `psfprep-tools apply --operator` does.

    Parameters
    ----------
    epi : path
        A series or a map on the run's grid. For a series operator, it has the run's number of volumes too.
    operator : path
        The run's `_operator.npz`.
    output : path
        Ends in .nii or .nii.gz. It is written whole or not at all.
    interpolation, jacobian
        If an interpolation is given or `jacobian` is False, the operator's shift is applied by plain resampling.
    phase, phase_output, threads, progress
        As for `apply_fieldmap`.

    Returns
    -------
    list of str
        Warnings.

    Raises
    ------
    PsfprepError
        If the operator is damaged or for another grid or readout, or the output cannot be written.

    Examples
    --------
    >>> apply_operator("tstat.nii.gz", "operator.npz", "corrected.nii.gz", jacobian=False)
    []
    """
    if interpolation:
        Options(interpolation=interpolation)
    job = OneFile(_paths(epi, phase), _paths(output, phase_output), threads, progress)
    return apply_saved(job, Path(operator), interpolation, jacobian)
