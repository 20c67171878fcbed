"""What the next step of an analysis asks for: a reference image, a brain mask, a transform, and true gradients."""

from typing import Any

import numpy as np

from psfprep.derivatives.names import Names
from psfprep.derivatives.sidecars import Lineage
from psfprep.files.atomic import Transaction
from psfprep.files.formats.itk import affine_text
from psfprep.files.source import Source, sidecar_of
from psfprep.files.writer import write_mask
from psfprep.model.diffusion import vector_axes
from psfprep.model.space import Space
from psfprep.model.warp import Warp
from psfprep.numerics.arrays import Array
from psfprep.numerics.geometry import grid_points

REFERENCE = "The corrected volume that stands for the run"
MASK = "The brain in the corrected run, as far as it stayed in the field of view"
TRANSFORM = "Rigid, as ITK reads it: it carries the T1w's points to the corrected run's, and so that run onto the T1w"
DEVIATION = (
    "A 3 by 3 matrix L at each voxel, row by row: a gradient g of the bvec file was L g there, in that file's axes, "
    "for the head at rest. The identity is not subtracted"
)


def write_reference_and_mask(
    files: Transaction,
    names: Names,
    lineage: Lineage,
    source: Source,
    image: Array,
    mask: Array,
    header: Any,
    anatomy: str = "",
) -> None:
    """`anatomy` is the URI of the image in whose space they are, if they are."""
    keys = {"SpatialReference": anatomy} if anatomy else {}
    lineage.write_map(files, names.run_reference(source), image, header, REFERENCE, **keys)
    path = names.brain_mask(source)
    write_mask(files, path, mask, header)
    files.json(sidecar_of(path), lineage.sidecar(MASK, Type="Brain", **keys))


def write_transform(
    files: Transaction, names: Names, lineage: Lineage, source: Source, pose: Array, anatomy: str
) -> None:
    path = names.to_anatomy(source)
    files.text(path, affine_text(pose))
    files.json(path.with_suffix(".json"), lineage.sidecar(TRANSFORM, SpatialReference=anatomy))


def write_deviation(
    files: Transaction, names: Names, lineage: Lineage, source: Source, coil: Warp, grid: Space, header: Any
) -> None:
    """`coil` is the whole warp: a scanner that straightens its images leaves the diffusion gradients as they were."""
    to_scanner = (grid.pose[:3, :3] @ vector_axes(grid.affine)).astype(np.float32)
    in_scanner = coil.deviation(grid_points(grid.shape, grid.pose @ grid.affine))
    rows = (np.linalg.inv(to_scanner) @ in_scanner @ to_scanner).reshape(*grid.shape, 9)
    lineage.write_map(files, names.gradient_deviation(source), rows, header, DEVIATION)
