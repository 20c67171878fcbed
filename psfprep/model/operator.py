"""What every correction offers."""

from collections.abc import Callable, Hashable, Sequence
from typing import Protocol

from psfprep.numerics.arrays import Array


class Operator(Protocol):
    @property
    def dense(self) -> bool:
        """Dense operators want many volumes at a time, and do their own threading."""

    def apply(self, series: Array, indices: Sequence[int] | None = None) -> Array:
        """Correct a series (i, j, k, volumes), float32 or complex64. Returns the same shape and type.

        `indices` are the places of these volumes in their run; by default they are its first ones.
        """

    def noise_gain(self) -> Array:
        """The factor (i, j, k) by which the standard deviation of white noise changes."""


class Store(Protocol):
    """Keeps arrays for later, such as a dense operator's matrices, in memory or on disk."""

    def get(self, key: Hashable, /) -> Array | None: ...

    def __getitem__(self, key: Hashable, /) -> Array: ...

    def __setitem__(self, key: Hashable, value: Array, /) -> None: ...


BuildOperator = Callable[[int, Store | None], Operator]  # from the threads, and a store for dense operators
