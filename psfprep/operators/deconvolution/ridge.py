"""Regularised pseudo-inverses by Cholesky factors.

SciPy's wrappers of BLAS and LAPACK hold the GIL and NumPy's compute in double precision, so the routines are called
through SciPy's Cython interface, which lets threads work side by side in single precision.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
import scipy

from psfprep.errors import BadData
from psfprep.numerics.arrays import Array


@cache
def _routine(name: str, arguments: int) -> Callable[..., None]:
    library = scipy.linalg.cython_lapack if name.endswith("potrf") else scipy.linalg.cython_blas
    routine = scipy.LowLevelCallable.from_cython(library, name)
    pointer_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address = pointer_in(("PyCapsule_GetPointer", ctypes.pythonapi))(routine.function, routine.signature.encode())
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


def _call(name: str, *arguments: bytes | Array) -> None:
    _routine(name, len(arguments))(*(a if isinstance(a, bytes) else a.ctypes.data for a in arguments))


def ill_conditioned() -> BadData:
    return BadData("the deconvolution is too ill-conditioned to solve", "Give a larger --alpha, or a longer --t2star.")


def ridge_inverse(images: Array, penalty: Array) -> Array:
    """(A^H A + penalty)^-1 A^H, as (C, S, Y), from `images` (C, S, Y): each A transposed, float32 or complex64.

    `penalty` (S, S) is real, symmetric and positive definite. `images` may be overwritten.
    """
    kind, square, adjoint = ("c", "cherk", b"C") if np.iscomplexobj(images) else ("s", "ssyrk", b"T")
    images = np.ascontiguousarray(images, np.complex64 if kind == "c" else np.float32)
    s, y, info = (np.array(n, np.intc) for n in (*images.shape[1:], 0))
    one = np.ones(1, images.dtype)
    normal = np.empty(penalty.shape, images.dtype)
    for a in images:  # to Fortran, this is A itself
        normal[:] = penalty
        _call(square, b"L", adjoint, s, y, one, a, y, one, normal, s)
        _call(f"{kind}potrf", b"L", s, normal, s, info)
        if info:
            raise ill_conditioned()
        for transposed in (adjoint, b"N"):
            _call(f"{kind}trsm", b"R", b"L", transposed, b"N", y, s, one, normal, s, a, y)
    return np.conjugate(images, out=images)
