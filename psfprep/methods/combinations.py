"""The ways of making one image from two runs of opposite polarity: the values of --combine."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import cast

from psfprep.methods import method_named
from psfprep.methods.base import Method
from psfprep.model.operator import Store
from psfprep.model.recipe import Recipe
from psfprep.operators import combine
from psfprep.operators.deconvolution.model import Deconvolution
from psfprep.options import CombineOptions

NewStore = Callable[[], Store | None]


class Combiner(ABC):
    def method(self, of_run: Method) -> Method:
        """The method whose recipes it combines."""
        return of_run

    @abstractmethod
    def build(
        self, recipes: Sequence[Recipe], options: CombineOptions, threads: int, store: NewStore
    ) -> combine.Combination: ...

    @abstractmethod
    def sentence(self, used: CombineOptions) -> str: ...


class Weighted(Combiner):
    def build(
        self, recipes: Sequence[Recipe], options: CombineOptions, threads: int, store: NewStore
    ) -> combine.Combination:
        return combine.weighted(recipes, options.combine_exponent, threads, store)

    def sentence(self, used: CombineOptions) -> str:
        return (
            "Runs of opposite polarity were averaged with weights from their local compression, to the power "
            f"{used.combine_exponent} (Patzig et al. 2020)."
        )


class Joint(Combiner):
    def method(self, of_run: Method) -> Method:
        return method_named("deconvolve")

    def build(
        self, recipes: Sequence[Recipe], options: CombineOptions, threads: int, store: NewStore
    ) -> combine.Combination:
        return combine.joint(cast(Sequence[Deconvolution], recipes), threads, store)

    def sentence(self, used: CombineOptions) -> str:
        return "Runs of opposite polarity were combined by deconvolving both in one least-squares problem."


COMBINERS = {"weighted": Weighted(), "joint": Joint()}
