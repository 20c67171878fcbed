"""Writing float32 NIfTI files one volume at a time, compressed in parallel into a single gzip member."""

import struct
from io import BytesIO
from pathlib import Path
from types import TracebackType
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from isal import isal_zlib

from psfprep.files.atomic import Transaction
from psfprep.model.space import Space
from psfprep.numerics.arrays import Array, Shape

GZIP_START = b"\x1f\x8b\x08\0\0\0\0\0\0\xff"  # no name and no time, so equal images are equal files
SPACE_BITS = 0b111  # of a header's units
LAST_BLOCK = b"\x03\0"
FLUSHED = b"\0\0\xff\xff"  # how each piece ends
GZIP_END_BYTES = 8  # the checksum and the size


class Piece(NamedTuple):
    data: tuple[bytes, ...]
    checksum: int
    size: int


def float_header(source: Any, shape: Shape | None = None) -> Any:
    """The source's header for unscaled float32 values, with another shape if one is given."""
    header = source.as_byteswapped("<")
    header.extensions = source.extensions
    if shape is not None:
        header.set_data_shape(shape)
        header.extensions = type(source.extensions)()
    header.set_data_dtype(np.float32)
    header.set_slope_inter(1, 0)
    header["cal_min"] = header["cal_max"] = header["vox_offset"] = 0
    return header


def header_for(shape: Shape, affine: Array) -> Any:
    header: Any = nib.Nifti1Header()
    header.set_data_shape(shape)
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units("mm", "sec")
    return float_header(header)


def header_in(space: Space | None, source: Any) -> Any:
    """The source's header, for its series on the grid of another `space`."""
    if space is None:
        return float_header(source)
    header = header_for((*space.shape, *source.get_data_shape()[3:]), space.affine)
    header["pixdim"][4], header["toffset"] = source["pixdim"][4], source["toffset"]
    header["xyzt_units"] = int(header["xyzt_units"]) & SPACE_BITS | int(source["xyzt_units"]) & ~SPACE_BITS
    return header


class Writer:
    """`pack` may run on any thread; `add` takes its pieces in order."""

    def __init__(self, files: Transaction, path: Path, header: Any) -> None:
        self._zipped = path.suffix == ".gz"
        self._checksum = 0
        self._size = 0
        start = BytesIO()
        header.write_to(start)
        self._file = files.stage(path).open("wb")
        self._file.write(GZIP_START * self._zipped)
        self.add(self._pack(start.getvalue().ljust(int(header.get_data_offset()), b"\0")))

    def pack(self, volume: Array, dtype: str = "<f4") -> Piece:
        return self._pack(np.asarray(volume, dtype).ravel("F").view(np.uint8).data)

    def _pack(self, raw: Any) -> Piece:
        if not self._zipped:
            return Piece((bytes(raw),), 0, len(raw))
        # A flushed deflate stream ends on a byte, so streams made apart can be laid end to end.
        deflate = isal_zlib.compressobj(1, wbits=-15, memLevel=9)
        return Piece((deflate.compress(raw), deflate.flush(isal_zlib.Z_FULL_FLUSH)), isal_zlib.crc32(raw), len(raw))

    def add(self, piece: Piece) -> None:
        self._file.writelines(piece.data)
        self._checksum = isal_zlib.crc32_combine(self._checksum, piece.checksum, piece.size)
        self._size += piece.size

    def __enter__(self) -> "Writer":
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        with self._file:
            if self._zipped and kind is None:
                self._file.write(LAST_BLOCK + struct.pack("<II", self._checksum, self._size % 2**32))


def is_own_image(path: Path) -> bool:
    """Whether a file was compressed by `Writer`. Other programs start and end a gzip stream otherwise."""
    ending = FLUSHED + LAST_BLOCK
    with path.open("rb") as stream:
        start = stream.read(len(GZIP_START))
        stream.seek(max(path.stat().st_size - len(ending) - GZIP_END_BYTES, 0))
        return start == GZIP_START and stream.read(len(ending)) == ending


def write_image(files: Transaction, path: Path, data: Array, header: Any) -> None:
    """A whole array, on the grid of `header`."""
    with Writer(files, path, float_header(header, data.shape)) as writer:
        writer.add(writer.pack(data))


def write_mask(files: Transaction, path: Path, mask: Array, header: Any) -> None:
    header = float_header(header, mask.shape)
    header.set_data_dtype(np.uint8)
    with Writer(files, path, header) as writer:
        writer.add(writer.pack(mask, "u1"))
