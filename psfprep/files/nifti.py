"""Reading NIfTI files one volume at a time."""

import logging
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import IO, Any, cast

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib

from psfprep.errors import BadData
from psfprep.files import limits
from psfprep.files.text import open_regular, reading
from psfprep.numerics.arrays import Array, Shape
from psfprep.numerics.geometry import voxel_sizes

NIFTI2_HEADER_BYTES = 540
SMALLEST_VOXEL = 1e-18  # cubic millimetres
LARGEST_COMPRESSION, LARGEST_GROWTH = 1100, 2  # more than deflate can reach, either way
REPAIRS = logging.getLogger("psfprep.nifti")
REPAIRS.addHandler(logging.NullHandler())
REPAIRS.propagate = False
BLOCK_BYTES = 2**22
SPACE_UNIT_BITS = 0b111  # of xyzt_units
MILLIMETRES = {1: 1e3, 3: 1e-3}  # per unit, by its code: metres and microns
FIELD_OF_VIEW = (1, 2000)  # mm, from a small coil to a whole body
DAMAGE = (ValueError, KeyError, nib.spatialimages.HeaderDataError, nib.wrapstruct.WrapStructError)
CONVERT_AGAIN = "Copy or convert the scan again."


@contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    with reading(path), open_regular(path) as raw:
        try:
            zipped = raw.peek(2)[:2] == b"\x1f\x8b"
            yield cast(IO[bytes], igzip.IGzipFile(fileobj=raw)) if zipped else raw
        except (EOFError, igzip.BadGzipFile, isal_zlib.error, zlib.error) as error:  # type: ignore[misc]
            raise BadData(f"the image is cut off or damaged ({error})", CONVERT_AGAIN, path) from error


@dataclass(frozen=True)
class Image:
    """A NIfTI file's header. No voxel is read until asked for."""

    path: Path
    header: Any
    shape: Shape  # of one volume
    count: int  # of volumes
    affine: Array  # to millimetres, whatever the header's unit

    @property
    def volume_bytes(self) -> int:
        return math.prod(self.shape) * int(self.header.get_data_dtype().itemsize)

    @property
    def offset(self) -> int:
        return max(int(self.header.get_data_offset()), int(self.header["sizeof_hdr"]) + 4)

    def raw_volumes(self) -> Iterator[bytes]:
        with _opened(self.path) as stream:
            stream.read(self.offset)
            for index in range(self.count):
                raw = stream.read(self.volume_bytes)
                if len(raw) < self.volume_bytes:
                    cause = f"the image is cut off in volume {index + 1} of {self.count}"
                    raise BadData(cause, CONVERT_AGAIN, self.path)
                if index == self.count - 1:
                    stream.read(1)  # reaching the end makes gzip test its checksum
                yield raw

    def stored(self, raw: bytes) -> Array:
        """One volume in the file's own type."""
        return np.frombuffer(raw, self.header.get_data_dtype()).reshape(self.shape, order="F")

    def decode(self, raw: bytes) -> Array:
        return self.scaled(self.stored(raw))

    @property
    def scaling(self) -> tuple[float, float]:
        """The header's slope and intercept, which lead from stored values to the image's."""
        slope, intercept = self.header.get_slope_inter()
        return (1.0, 0.0) if slope is None else (float(slope), float(intercept or 0))

    def scaled(self, stored: Array) -> Array:
        """Stored values as float32 or complex64, with the header's scale, and with NaN and infinity as zero."""
        with np.errstate(over="ignore", invalid="ignore"):
            values = stored.astype(np.complex64 if stored.dtype.kind == "c" else np.float32)
        slope, intercept = self.scaling
        if (slope, intercept) != (1, 0):
            values = values * slope + intercept
        if stored.dtype.kind in "fc":
            values[~np.isfinite(values)] = 0
        return values

    def first_volume(self) -> Array:
        return self.decode(next(self.raw_volumes()))

    def all_volumes(self) -> Array:
        """(i, j, k, volumes), for files that are known to be small."""
        return np.stack([self.decode(raw) for raw in self.raw_volumes()], -1)

    def gaps(self) -> Array:
        """Where the first volume holds NaN or infinity instead of a measurement."""
        return ~np.isfinite(self.stored(next(self.raw_volumes())))

    def check_whole(self) -> None:
        """Refuse a file that holds less than its header claims, or far more. Quick for whole files."""
        needed = self.offset + self.volume_bytes * self.count
        held = self._bytes_held(needed)
        if held < needed:
            cause = f"the image is cut off: it holds {held:,} of the {needed:,} bytes that its header claims"
            raise BadData(cause, CONVERT_AGAIN, self.path)
        trailing = held - needed
        limits.check(trailing, limits.TRAILING_BYTES, "or more bytes after its last voxel", self.path, CONVERT_AGAIN)

    def _bytes_held(self, needed: int) -> int:
        """Once unpacked; counted no further than the limit beyond what is `needed`."""
        with _opened(self.path) as stream:
            size = self.path.stat().st_size
            if not isinstance(stream, igzip.IGzipFile) or size > LARGEST_GROWTH * needed + limits.TRAILING_BYTES:
                return size
            if needed > LARGEST_COMPRESSION * size:
                return min(_stated_size(self.path), LARGEST_COMPRESSION * size)
            if _stated_size(self.path) == needed % 2**32:
                return needed
            held = 0
            while held <= needed + limits.TRAILING_BYTES and (block := stream.read(BLOCK_BYTES)):
                held += len(block)
            return held

    @property
    def implausible_unit(self) -> str | None:
        """The header's unit of length, if it was passed over because it gives no plausible field of view."""
        if _space_unit(self.header) in MILLIMETRES and np.array_equal(self.affine, self.header.get_best_affine()):
            return str(nib.nifti1.unit_codes.label[_space_unit(self.header)])
        return None


def _stated_size(path: Path) -> int:
    """What a gzip file's last four bytes say that it unpacks to, modulo 2**32."""
    with path.open("rb") as raw:
        raw.seek(-4, 2)
        return struct.unpack("<I", raw.read())[0]


def _space_unit(header: Any) -> int:
    return int(header["xyzt_units"]) & SPACE_UNIT_BITS


def _in_millimetres(affine: Array, shape: Shape, header: Any) -> Array:
    """Some converters name a unit and write millimetres all the same: a head is not 200 metres across."""
    factor = MILLIMETRES.get(_space_unit(header), 1)
    extent = factor * float(np.max(voxel_sizes(affine) * shape))
    return np.diag([factor, factor, factor, 1]) @ affine if FIELD_OF_VIEW[0] <= extent <= FIELD_OF_VIEW[1] else affine


def _parse_header(stream: IO[bytes], path: Path) -> Any:
    start = stream.read(NIFTI2_HEADER_BYTES)
    if not start:
        raise BadData("the image is empty", CONVERT_AGAIN, path)
    kind: Any = {b"\x5c\x01\0\0": nib.Nifti1Header, b"\x1c\x02\0\0": nib.Nifti2Header}.get(max(start[:4], start[3::-1]))
    if kind is None or len(start) < kind.sizeof_hdr:
        cause = "not a NIfTI image, or cut off in its header"
        raise BadData(cause, CONVERT_AGAIN + " With Git LFS or DataLad, fetch the content.", path)
    offset = float(kind(start[: kind.sizeof_hdr], check=False)["vox_offset"])
    if not 0 <= offset <= limits.HEADER_BYTES:
        raise ValueError(f"the voxels are said to start at byte {offset:g}; the size limit is {limits.HEADER_BYTES:,}")
    length = max(int(offset), kind.sizeof_hdr)
    block = start + stream.read(max(length - len(start), 0))
    header = kind.from_fileobj(BytesIO(block[:length]), check=False)
    header.check_fix(logger=REPAIRS)  # nibabel's own logger would print them; what matters is raised
    return header


def read_header(path: Path) -> Any:
    with _opened(path) as stream, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # nibabel's, of what it mends
        try:
            header = _parse_header(stream, path)
            for check in (header.get_data_shape, header.get_best_affine, header.get_slope_inter, header.get_data_dtype):
                check()
        except DAMAGE as error:
            raise BadData(f"the NIfTI header is damaged ({error})", CONVERT_AGAIN, path) from error
    return header


def open_image(path: Path) -> Image:
    """Read and check the header of a 3D or 4D image."""
    return _checked(path, read_header(path))


def _checked(path: Path, header: Any) -> Image:
    shape = (*(int(n) for n in header.get_data_shape()), 1, 1, 1)
    with np.errstate(all="ignore"):
        affine = header.get_best_affine()
    claimed = " x ".join(str(n) for n in shape[:-3])
    remedy = f"Its header claims {claimed} values, and is probably damaged. {CONVERT_AGAIN}"
    limits.check(math.prod(shape[:3]), limits.VOXELS, "voxels a volume", path, remedy)
    limits.check(shape[3], limits.VOLUMES, "volumes", path, remedy)
    limits.check(math.prod(shape), limits.VALUES, "values", path, remedy)
    if min(shape) < 1 or math.prod(shape[4:]) > 1 or header.get_data_dtype().kind not in "iufc":
        raise BadData(f"the image is empty, or no 3D or 4D array of numbers ({claimed})", CONVERT_AGAIN, path)
    if not np.isfinite(affine).all() or abs(np.linalg.det(affine)) < SMALLEST_VOXEL:
        raise BadData("the header's affine does not describe a grid", "Mend its sform or qform. " + CONVERT_AGAIN, path)
    return Image(path, header, shape[:3], shape[3], _in_millimetres(affine, shape[:3], header))


def is_nifti(start: bytes) -> bool:
    """By a file's first four bytes. Any compressed file is taken for one."""
    return start.startswith(b"\x1f\x8b") or any(int.from_bytes(start, way) in (348, 540) for way in ("little", "big"))


def open_vectors(path: Path) -> Image | None:
    """A field of vectors (i, j, k, 1, 3) as an image of three volumes; None for any other shape."""
    header = read_header(path)
    shape = header.get_data_shape()
    if shape[3:] != (1, 3):
        return None
    header.set_data_shape((*shape[:3], 3))
    return _checked(path, header)
