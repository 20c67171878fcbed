"""The arrays that a lab's reconstruction saves: MATLAB (to v7.3), NumPy and NIfTI. Read in slabs."""

import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import nibabel as nib
import numpy as np
from scipy import io

from psfprep.errors import BadData
from psfprep.files.text import unreadable
from psfprep.model.arrays import Array, Shape


@dataclass(frozen=True)
class LabArray:
    path: Path
    data: Any
    reversed_axes: bool = False  # HDF5 lists MATLAB's axes back to front

    @property
    def shape(self) -> Shape:
        return tuple(self.data.shape[:: -1 if self.reversed_axes else 1])

    def read(self, index: tuple[slice, ...]) -> Array:
        """`index` may be longer than the shape, since MATLAB drops trailing axes of length one."""
        own = index[: len(self.shape)]
        try:
            values = np.asarray(self.data[own[::-1]]).T if self.reversed_axes else np.asarray(self.data[own])
        except (OSError, EOFError, ValueError, zlib.error) as error:
            raise BadData(f"the array is cut off or damaged ({error})", "Save it again.", self.path) from error
        values = values["real"] + 1j * values["imag"] if values.dtype.names else values
        return np.nan_to_num(values, posinf=0, neginf=0).reshape(values.shape + (1,) * (len(index) - values.ndim))


def _numeric(value: Any) -> bool:
    dtype = getattr(value, "dtype", None)
    return (
        dtype is not None
        and (dtype.kind in "iufc" or dtype.names == ("real", "imag"))
        and sum(n > 1 for n in value.shape) >= 2
    )


def _choose(variables: Any, name: str | None, path: Path) -> Any:
    arrays = [key for key in variables if _numeric(variables[key])]
    if name in arrays or (name is None and len(arrays) == 1):
        return variables[name or arrays[0]]
    raise BadData(f"its arrays are: {', '.join(arrays) or 'none'}", "Name one with --variable.", path)


def open_lab_array(path: Path, variable: str | None = None) -> LabArray:
    try:
        path.open("rb").close()
    except OSError as error:
        raise unreadable(path, error) from error
    try:
        if path.suffix == ".npy":
            array = LabArray(path, np.load(path, mmap_mode="r", allow_pickle=False))
        elif path.suffix == ".mat" and h5py.is_hdf5(path):
            array = LabArray(path, _choose(h5py.File(path, "r"), variable, path), reversed_axes=True)
        elif path.suffix == ".mat":
            array = LabArray(path, _choose(io.loadmat(path), variable, path))
        elif path.name.endswith((".nii", ".nii.gz")):
            array = LabArray(path, np.asanyarray(nib.load(path).dataobj))  # type: ignore[attr-defined]
        else:
            raise BadData("this kind of file cannot be imported", "Give .mat, .npy, .nii or .nii.gz.", path)
    except (
        OSError,
        EOFError,
        ValueError,
        IndexError,
        zlib.error,
        io.matlab.MatReadError,
        nib.filebasedimages.ImageFileError,
    ) as error:
        raise BadData(f"cannot be read as an array ({error})", "Save it again.", path) from error
    if not _numeric(array.data):
        raise BadData("it holds no array of numbers with two or more axes", "Give the reconstructed images.", path)
    return array
