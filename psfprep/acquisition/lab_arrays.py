"""The arrays that a lab's reconstruction saves: MATLAB (to v7.3), NumPy and NIfTI. Read in slabs."""

import math
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import h5py
import nibabel as nib
import numpy as np
from scipy import io

from psfprep.errors import BadData
from psfprep.files import limits
from psfprep.files.formats.operator import read_array_header
from psfprep.files.nifti import read_header
from psfprep.files.source import EXTENSIONS
from psfprep.files.text import open_regular
from psfprep.numerics.arrays import Array, Shape

MATLAB_NUMBERS = ("double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)))
DAMAGE = (OSError, EOFError, ValueError, TypeError, IndexError, zlib.error, zipfile.BadZipFile, io.matlab.MatReadError)


@dataclass(frozen=True)
class LabArray:
    """No value is read until asked for, so that the declared shape can be refused first."""

    path: Path
    shape: Shape
    load: Callable[[], Any]  # gives what can be sliced
    reversed_axes: bool = False  # HDF5 lists MATLAB's axes back to front

    @cached_property
    def _data(self) -> Any:
        return self.load()

    def read(self, index: tuple[slice, ...]) -> Array:
        """`index` may be longer than the shape, since MATLAB drops trailing axes of length one."""
        own = index[: len(self.shape)]
        try:
            values = np.asarray(self._data[own[::-1]]).T if self.reversed_axes else np.asarray(self._data[own])
        except DAMAGE as error:
            raise BadData(f"the array is cut off or damaged ({error})", "Save it again.", self.path) from error
        values = values["real"] + 1j * values["imag"] if values.dtype.names else values
        return np.nan_to_num(values, posinf=0, neginf=0).reshape(values.shape + (1,) * (len(index) - values.ndim))


def _is_numeric(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "iufc" or (dtype.names == ("real", "imag") and dtype["real"].kind in "iuf")


def _has_two_axes(shape: Shape) -> bool:
    return sum(length > 1 for length in shape) >= 2


def _choose(shapes: dict[str, Shape], name: str | None, path: Path) -> str:
    arrays = [key for key, shape in shapes.items() if _has_two_axes(shape)]
    if name in arrays or (name is None and len(arrays) == 1):
        return name or arrays[0]
    raise BadData(f"its arrays are: {', '.join(arrays) or 'none'}", "Name one with --variable.", path)


def _numpy(path: Path) -> LabArray:
    with path.open("rb") as stream:
        shape, dtype = read_array_header(stream)
    limits.check(math.prod(shape), limits.LAB_VALUES, "values", path)
    return LabArray(path, shape if _is_numeric(dtype) else (), lambda: np.load(path, mmap_mode="r", allow_pickle=False))


def _archive(path: Path, variable: str | None) -> LabArray:
    shapes = {}
    with zipfile.ZipFile(path) as archive:
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as stream:
                shape, dtype = read_array_header(stream)
            shapes[member.removesuffix(".npy")] = shape if _is_numeric(dtype) else ()
    name = _choose(shapes, variable, path)
    limits.check(math.prod(shapes[name]), limits.LOADED_VALUES, "values", path, "Save it as .npy.")

    def load() -> Array:
        with np.load(path, allow_pickle=False) as arrays:
            return np.asarray(arrays[name])

    return LabArray(path, shapes[name], load)


def _hdf5(path: Path, variable: str | None) -> LabArray:
    file = h5py.File(path, "r")
    # Only what the file itself holds: a link or an external store could name any other file.
    own = (file[key] for key in file if isinstance(file.get(key, getlink=True), h5py.HardLink))
    arrays = {
        item.name[1:]: item
        for item in own
        if isinstance(item, h5py.Dataset) and _is_numeric(item.dtype) and not (item.external or item.is_virtual)
    }
    data = arrays[_choose({key: item.shape or () for key, item in arrays.items()}, variable, path)]
    limits.check(math.prod(data.shape), limits.LAB_VALUES, "values", path)
    limits.check(math.prod(data.chunks or ()), limits.LOADED_VALUES, "values in one chunk", path)
    return LabArray(path, data.shape[::-1], lambda: data, reversed_axes=True)


def _matlab(path: Path, variable: str | None) -> LabArray:
    shapes = {name: shape for name, shape, kind in io.whosmat(path) if kind in MATLAB_NUMBERS}
    name = _choose(shapes, variable, path)
    limits.check(math.prod(shapes[name]), limits.LOADED_VALUES, "values", path, "Save it with -v7.3.")
    return LabArray(path, shapes[name], lambda: io.loadmat(path, variable_names=[name])[name])


def _nifti(path: Path) -> LabArray:
    header = read_header(path)
    shape = tuple(int(length) for length in header.get_data_shape())
    limits.check(math.prod(shape), limits.LOADED_VALUES, "values", path, "Split it, and give --stack.")
    numeric = _is_numeric(header.get_data_dtype())
    return LabArray(path, shape if numeric else (), lambda: np.asanyarray(cast(Any, nib.load(path)).dataobj))


def open_lab_array(path: Path, variable: str | None = None) -> LabArray:
    open_regular(path).close()
    try:
        if path.suffix == ".npy":
            array = _numpy(path)
        elif path.suffix == ".npz":
            array = _archive(path, variable)
        elif path.suffix == ".mat":
            array = _hdf5(path, variable) if h5py.is_hdf5(path) else _matlab(path, variable)
        elif path.name.endswith(EXTENSIONS):
            array = _nifti(path)
        else:
            raise BadData("this kind of file cannot be imported", "Give .mat, .npy, .npz, .nii or .nii.gz.", path)
    except DAMAGE as error:
        raise BadData(f"cannot be read as an array ({error})", "Save it again.", path) from error
    if not _has_two_axes(array.shape):
        raise BadData("it holds no array of numbers with two or more axes", "Give the reconstructed images.", path)
    return array
