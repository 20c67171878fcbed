"""ITK's conventions: LPS millimetres, and transforms that map output points to where they are read."""

from pathlib import Path
from typing import Any

import numpy as np

from psfprep.errors import BadData
from psfprep.files.atomic import Transaction
from psfprep.files.nifti import open_vectors
from psfprep.files.writer import write_image
from psfprep.numerics.arrays import Array

TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])


def write_displacements(files: Transaction, path: Path, moves: Array, header: Any) -> None:
    """`moves` (3, k, j, i) are in RAS millimetres."""
    header = header.copy()
    header.set_intent("vector")
    write_image(
        files, path, (np.diag(TO_LPS)[:3, None, None, None, None].astype(np.float32) * moves[:, None]).T, header
    )


def read_displacements(path: Path) -> tuple[Array, Array]:
    """(i, j, k, 3) in RAS millimetres, and their affine."""
    image = open_vectors(path)
    if not image or min(image.shape) < 2:
        cause = "not an ITK displacement field, whose shape is (i, j, k, 1, 3)"
        raise BadData(cause, "FSL's and gradunwarp's warps have other axes: convert it to ITK's form.", path)
    image.check_whole()
    if not all(np.isfinite(image.stored(raw)).all() for raw in image.raw_volumes()):
        raise BadData("some displacements are not numbers", "Make it again.", path)
    return image.all_volumes() * np.diag(TO_LPS)[:3].astype(np.float32), image.affine


def affine_text(matrix: Array) -> str:
    """A RAS matrix (4, 4) as an ITK text transform."""
    lps = TO_LPS @ matrix @ TO_LPS
    parameters = " ".join(f"{value:.10g}" for value in (*lps[:3, :3].ravel(), *lps[:3, 3]))
    return (
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_float_3_3\nParameters: "
        f"{parameters}\nFixedParameters: 0 0 0\n"
    )
