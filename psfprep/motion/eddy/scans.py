"""A long series' volumes, of which only those in use are in memory."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from psfprep.model.operator import Store
from psfprep.model.readout import Readout
from psfprep.model.scan import Scan
from psfprep.numerics.arrays import Array, Shape

NewStore = Callable[[], Store]


@dataclass(frozen=True)
class Kept:
    """A scan whose values lie in a store."""

    shape: Shape
    affine: Array
    readout: Readout
    store: Store
    key: object

    @classmethod
    def of(cls, scan: Scan, store: Store) -> "Kept":
        key = object()
        store[key] = scan.data
        return cls(scan.data.shape, scan.affine, scan.readout, store, key)

    def __call__(self) -> Scan:
        return Scan(self.store[self.key], self.affine, self.readout)


def keep(scans: Iterable[Scan], store: Store) -> list[Kept]:
    return [Kept.of(scan, store) for scan in scans]
