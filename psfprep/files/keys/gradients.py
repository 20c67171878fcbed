"""A diffusion run's b-values and directions."""

import numpy as np

from psfprep.errors import BadData
from psfprep.files.source import Source
from psfprep.files.text import read_bvals, read_bvecs
from psfprep.numerics.arrays import Array


def read_gradients(source: Source, count: int) -> tuple[Array, Array]:
    """b-values (T,), and b-vectors (T, 3) of unit length or zero, along the axes that the file uses."""
    bval = source.companions.bval
    bvec = source.companions.bvec
    if not bval or not bvec:
        raise BadData("there is no bvec file, so its directions are not known", "Add it.", source.path)
    vectors = read_bvecs(bvec, count)
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return read_bvals(bval, count), vectors / np.where(lengths > 0, lengths, 1)
