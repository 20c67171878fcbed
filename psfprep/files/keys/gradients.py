"""A diffusion run's b-values and directions."""

import numpy as np

from psfprep.errors import BadData
from psfprep.files.source import Source
from psfprep.files.text import read_bvals, read_bvecs
from psfprep.model.diffusion import shells_of
from psfprep.numerics.arrays import Array

LOW_B = 100  # s/mm2: BIDS' limit for an image without diffusion weighting
UNIT_LENGTH = 0.03  # from 1: more than rounding leaves


def _coded(values: Array, lengths: Array) -> Array | None:
    """The true b-values, if the file gives one for all and shorter vectors stand for the lower shells."""
    is_weighted = (values >= LOW_B) & (lengths > 0)
    if not is_weighted.any() or shells_of(values[is_weighted]).any():
        return None
    own = lengths[is_weighted]
    if own.max() > 1 + UNIT_LENGTH or own.min() > 1 - UNIT_LENGTH:  # a scheme's longest may be in another file
        return None
    # Beside b = 0 volumes of their own, a b-value with no vector is a trace image.
    is_scaled = is_weighted | (values >= LOW_B).all()
    return np.where(is_scaled & (lengths < 1 - UNIT_LENGTH / 3), np.round(values * lengths**2), values)


def coded_values(source: Source, count: int) -> Array | None:
    """b-values (T,), if the shells are coded in the vectors' length."""
    bval, bvec = source.companions.bval, source.companions.bvec
    if not bval or not bvec:
        return None
    return _coded(read_bvals(bval, count), np.linalg.norm(read_bvecs(bvec, count), axis=1))


def read_values(source: Source, count: int) -> Array:
    """b-values (T,) of an image that has a bval file."""
    assert source.companions.bval
    coded = coded_values(source, count)
    return read_bvals(source.companions.bval, count) if coded is None else coded


def read_gradients(source: Source, count: int) -> tuple[Array, Array]:
    """b-values (T,), and b-vectors (T, 3) of unit length or zero, along the axes that the file uses."""
    bvec = source.companions.bvec
    if not source.companions.bval or not bvec:
        raise BadData("there is no bvec file, so its directions are not known", "Add it.", source.path)
    vectors = read_bvecs(bvec, count)
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return read_values(source, count), vectors / np.where(lengths > 0, lengths, 1)
