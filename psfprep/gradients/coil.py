"""The file of --gradient-file, and the warp that it gives for an image."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from psfprep.errors import BadData, message
from psfprep.files.formats.itk import read_displacements
from psfprep.files.nifti import is_nifti
from psfprep.files.source import Source, as_number, stamp_of
from psfprep.files.text import checksum_of, open_regular, reading
from psfprep.gradients.siemens import read_harmonics
from psfprep.model.warp import ImageType, Straightness, Warp
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array, Shape
from psfprep.numerics.grids import overlap
from psfprep.numerics.sampling import sample

LATTICE, MARGIN = 32, 5  # nodes across the field of view, and beyond each face: the head may move there
LEAST_COVERED = 0.95
GAINS = (0.5, 2.0)  # that a coil may have in the middle of an image
CONTINUED = 8  # voxels over which a displacement field is continued by its slope
UNCORRECTED = Straightness(ImageType.ND)


@dataclass(frozen=True)
class Coil:
    path: Path
    displacement: Callable[[Array], Array]  # (3, ...) at points (3, ...), in RAS millimetres
    checksum: str
    grid: tuple[Shape, Array] | None = None  # on which alone it is known

    def warp(self, shape: Shape, affine: Array, state: Straightness = UNCORRECTED) -> Warp | None:
        """What is left in an image with this grid; None if it is straight."""
        if state.image_type is None:
            raise BadData(state.problem)
        if state.image_type is ImageType.DIS3D:
            return None
        sides = geometry.voxel_sizes(affine) * np.subtract(shape, 1)
        spacing = sides.max() / LATTICE
        nodes = affine @ np.diag([*(spacing / geometry.voxel_sizes(affine)), 1])
        nodes = nodes @ geometry.translation(np.full(3, -MARGIN))
        counts = tuple(np.ceil(sides / spacing).astype(int) + 2 * MARGIN + 1)
        whole = np.moveaxis(self.displacement(geometry.grid_points(counts, nodes)), 0, -1)
        warp = Warp(np.asarray(whole @ state.left.T, np.float32), nodes)
        if not GAINS[0] < warp.gain(geometry.grid_centre(shape, affine)[:, None])[0] < GAINS[1]:
            cause = "it would halve or double the volume in the middle of the image, which no coil does"
            remedy = "Give displacements and not positions, or terms without the linear one; check the image's origin."
            raise BadData(cause, remedy, self.path)
        return warp

    def check_fits(self, source: Source, shape: Shape, affine: Array) -> list[str]:
        """Refuses an image for which the file does not hold. Returns warnings."""
        if self.grid:
            if overlap(shape, affine, *self.grid) < LEAST_COVERED:
                raise BadData(f"it does not cover {source.path.name}", "Make it on a larger grid.", self.path)
            return []
        if (position := (source.text("PatientPosition") or "HFS").upper()) != "HFS":
            cause = f"PatientPosition is {position}, and coefficients are applied only for head first, supine"
            raise source.fault("PatientPosition", cause, "Give an ITK displacement field for this position.")
        table = source.value("TablePosition")
        if isinstance(table, list) and any(map(as_number, table)):
            cause = "TablePosition is not zero, and the gradients' isocentre was taken to be the header's origin"
            return [message(cause, "If it is not, give an ITK displacement field.", source.path)]
        return []


def _between_voxels(vectors: Array, affine: Array, world: Array) -> Array:
    index = geometry.transform(np.linalg.inv(affine), world) + CONTINUED
    continued = (np.pad(vectors[..., axis], CONTINUED, "reflect", reflect_type="odd") for axis in range(3))
    return np.array([sample(each, index, "cubic") for each in continued])


@lru_cache(1)
def _read(path: Path, _: tuple[int, ...]) -> Coil:
    with reading(path), open_regular(path) as stream:
        is_field = is_nifti(stream.read(4))
    if not is_field:
        return Coil(path, read_harmonics(path).displacement, checksum_of(path))
    vectors, affine = read_displacements(path)
    return Coil(path, partial(_between_voxels, vectors, affine), checksum_of(path), (vectors.shape[:3], affine))


def read_coil(path: Path) -> Coil:
    """By its content, since in a container its name is lost."""
    return _read(path, stamp_of(path))
