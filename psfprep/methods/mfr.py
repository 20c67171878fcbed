"""Multifrequency reconstruction, the baseline of Patzig et al. (2020). It restores position but not intensity."""

from dataclasses import dataclass

import numpy as np

from psfprep.methods.base import Method, MethodInputs
from psfprep.model.operator import Operator, Store
from psfprep.model.recipe import Recipe
from psfprep.numerics.arrays import Array, columns
from psfprep.operators.deconvolution.model import PhaseAwareRecipe, find_phase_sign
from psfprep.operators.dense import Chunk, DenseOperator
from psfprep.operators.fourier import multifrequency
from psfprep.options import UnwarpOptions


@dataclass(frozen=True, kw_only=True)
class Demodulation(PhaseAwareRecipe):
    kind = "mfr"

    def build(self, threads: int, store: Store | None) -> Operator:
        field = columns(self.shift, self.readout.axis) / self.readout.voxels_per_hz

        def matrices(chunk: Chunk) -> Array:
            return multifrequency(self.readout, field[chunk], self.phase_sign, self.complex)

        return DenseOperator(matrices, self.shape, self.readout.axis, threads, store)


class Multifrequency(Method):
    recipe_type = Demodulation
    in_words = "multifrequency reconstruction"
    undoes_centre_out = True

    def recipe(self, given: MethodInputs) -> Recipe:
        is_complex = bool(np.iscomplexobj(given.volume))
        sign = find_phase_sign(given.shift, given.readout, given.volume) if is_complex else 1
        return Demodulation(**self.basics(given, through_field=True), complex=is_complex, phase_sign=sign)

    def sentence(self, used: UnwarpOptions, is_complex: bool) -> str:
        return "Each volume was corrected by multifrequency reconstruction (as in Patzig et al. 2020)."


METHOD = Multifrequency
