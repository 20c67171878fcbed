"""Preconditioned conjugate gradients on a volume. A large one is cut in two slabs, which two threads can solve."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from psfprep.numerics.arrays import Array
from psfprep.numerics.stencils import (
    NEIGHBOURS,
    add_crossed,
    add_local,
    advance,
    multiply,
    turn,
    with_margins,
    zeros_with_margins,
)
from psfprep.runtime.compiled import bound
from psfprep.runtime.threads import Threads

CONVERGED = 1e-10  # of the first residual's size
HALO = max(NEIGHBOURS)  # planes of the next slab that a slab needs
# A smaller grid's iteration is over before a second thread has woken. The cut must not hang on the number of threads,
# or the rounding would.
SPLIT_VOXELS = 300_000


class System(NamedTuple):
    """A symmetric matrix on a grid, in the terms of the loops in `stencils`."""

    diagonal: Array
    upper: Array  # couples each voxel with the next along the last axis
    bands: Array
    crossed: Array | None
    local: tuple[Array, Array] | None  # the weights of bending and of the Laplacian
    scales: Array  # (3,), of their second differences
    rough_diagonal: Array  # of the whole, to precondition with


class _Slab:
    """The planes from `start` to `end`, held with a HALO whose residual its neighbour supplies."""

    def __init__(self, system: System, rhs: Array, start: int, end: int) -> None:
        held = slice(max(start - HALO, 0), min(end + HALO, len(rhs)))
        planes = held.stop - held.start
        self.own = slice(start - held.start, end - held.start)
        self.residual = with_margins(rhs[held])
        inverse = with_margins(1 / system.rough_diagonal[held])
        self.x, direction, product = (zeros_with_margins(inverse.shape) for _ in range(3))
        self.first_size = float(np.sum((self.residual * (self.residual * inverse))[self.own], dtype=np.float64))

        bands = system.bands[..., : system.bands.shape[2] - len(rhs) + planes].copy()  # as long as this grid needs
        bands[0, :, :planes] = system.bands[0, :, held]
        diagonal, upper = with_margins(system.diagonal[held]), with_margins(system.upper[held])
        own = self.own.start, self.own.stop
        self._terms = [bound(multiply, direction, diagonal, upper, bands, product, *own)]  # this sets the product
        if system.crossed is not None:
            self._terms.append(bound(add_crossed, direction, system.crossed[:, held].copy(), product, *own))
        if system.local:
            local = (with_margins(each[held]) for each in system.local)
            self._terms.append(bound(add_local, direction, *local, system.scales, product, *own))
        self._advance = bound(advance, self.residual, product, inverse, *own)
        self._turn = bound(turn, self.x, direction, self.residual, inverse)

    def advance(self, step: float) -> float:
        """Returns its part of the residual's size."""
        return float(self._advance(step))

    def turn(self, step: float, memory: float) -> None:
        self._turn(step, memory)

    def curvature(self, step: float, memory: float) -> float:
        """Turns to the next direction, and returns its part of direction . A direction."""
        self.turn(step, memory)
        return float(sum(term() for term in self._terms))


def _exchange_halos(slabs: Sequence[_Slab]) -> None:
    for low, high in pairwise(slabs):
        low.residual[-HALO:] = high.residual[high.own][:HALO]
        high.residual[:HALO] = low.residual[low.own][-HALO:]


def solve(system: System, rhs: Array, iterations: int, threads: int = 1) -> Array:
    """Approach x in A x = `rhs`, from zero."""
    planes = len(rhs)
    cuts = (0, planes // 2, planes) if rhs.size > SPLIT_VOXELS and planes >= 2 * HALO else (0, planes)
    with Threads(threads) as pool:
        slabs = list(pool.imap(lambda span: _Slab(system, rhs, *span), list(pairwise(cuts))))
        size = first_size = sum(slab.first_size for slab in slabs)
        step = memory = 0.0
        for _ in range(iterations):
            curvature = sum(pool.imap(partial(_Slab.curvature, step=step, memory=memory), slabs))
            if size <= CONVERGED * first_size or curvature <= 0:
                break
            step, last_size = size / curvature, size
            size = sum(pool.imap(partial(_Slab.advance, step=step), slabs))
            memory = size / last_size
            _exchange_halos(slabs)
        else:
            list(pool.imap(partial(_Slab.turn, step=step, memory=memory), slabs))
    return np.concatenate([slab.x[slab.own] for slab in slabs])
