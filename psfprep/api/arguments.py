"""The checks on the arrays that callers give to the public functions."""

import numpy as np
from numpy.typing import ArrayLike

from psfprep.errors import BadData
from psfprep.files import limits
from psfprep.files.keys.readouts import LEAST_LINES, SPACING_RANGE
from psfprep.model.readout import Readout
from psfprep.numerics.arrays import Array, Shape

LARGEST_VALUE = 1e30  # sums of larger ones would overflow single precision


def numbers(values: ArrayLike, name: str, dimensions: tuple[int, ...], allow_complex: bool = False) -> Array:
    """A float32 or complex64 copy, with NaN wherever a value is masked or not finite."""
    remedy = f"Give {'' if allow_complex else 'real '}numbers along {' or '.join(map(str, dimensions))} axes."
    try:
        array = np.asanyarray(values)
    except ValueError as error:
        raise BadData(f"{name} has rows of unequal length", remedy) from error
    if array.dtype.kind not in "biuf" + "c" * allow_complex or array.ndim not in dimensions or 0 in array.shape[:3]:
        raise BadData(f"{name} is {array.dtype} of the shape {array.shape}", remedy)
    known = np.isfinite(np.ma.getdata(array)) & ~np.ma.getmaskarray(array)
    with np.errstate(over="ignore", invalid="ignore"):
        result = np.array(np.ma.getdata(array), np.complex64 if array.dtype.kind == "c" else np.float32)
        result[~known] = np.nan
        if np.any(np.abs(result) > LARGEST_VALUE):
            raise BadData(f"{name} has values beyond {LARGEST_VALUE:g}", "Check its units, or scale it down.")
    return result


def signal(values: ArrayLike, name: str, dimensions: tuple[int, ...], allow_complex: bool = False) -> Array:
    """The same, with no signal in those places."""
    result = numbers(values, name, dimensions, allow_complex)
    result[np.isnan(result)] = 0
    return result


def checked_affine(values: ArrayLike) -> Array:
    affine = numbers(values, "the affine", (2,)).astype(float)
    if affine.shape != (4, 4) or not np.isfinite(affine).all() or np.linalg.matrix_rank(affine) < 4:
        raise BadData("the affine is no invertible 4 x 4 matrix", "Give the image's own, from indices to millimetres.")
    return affine


def check_readout(readout: Readout, shape: Shape) -> None:
    if not isinstance(readout, Readout) or readout.axis not in range(3) or readout.polarity not in (1, -1):
        raise BadData(f"the readout is {readout!r}", "Make one with Readout.from_direction.")
    if shape[readout.axis] != readout.lines or not LEAST_LINES <= readout.lines <= limits.LINES:
        cause = f"the shape {shape} and {readout.lines} lines along {readout.direction} do not fit together"
        raise BadData(cause, f"Give the length of that axis, which must be from {LEAST_LINES} to {limits.LINES}.")
    if not SPACING_RANGE[0] <= readout.echo_spacing <= SPACING_RANGE[1]:
        raise BadData(f"the echo spacing is {readout.echo_spacing:g}", "Give it in seconds, such as 0.0005.")
    if readout.centre_out:
        raise BadData("the readout is centre-out, and has no single shift", "Deconvolve such runs with the BIDS App.")
