"""ITK's conventions: LPS millimetres, and transforms that map output points to where they are read."""

from pathlib import Path
from typing import Any

import numpy as np

from psfprep.files.atomic import Transaction
from psfprep.files.writer import write_image
from psfprep.numerics.arrays import Array

TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])


def write_displacements(files: Transaction, path: Path, shift: Array, axis: int, affine: Array, header: Any) -> None:
    """From shift(s) (i, j, k) in voxels along `axis`."""
    header = header.copy()
    header.set_intent("vector")
    step = (TO_LPS @ affine)[:3, axis].astype(np.float32)
    write_image(files, path, (step[:, None, None, None, None] * shift.T).T, header)


def affine_text(matrix: Array) -> str:
    """A RAS matrix (4, 4) as an ITK text transform."""
    lps = TO_LPS @ matrix @ TO_LPS
    parameters = " ".join(f"{value:.10g}" for value in (*lps[:3, :3].ravel(), *lps[:3, 3]))
    return (
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_float_3_3\nParameters: "
        f"{parameters}\nFixedParameters: 0 0 0\n"
    )
