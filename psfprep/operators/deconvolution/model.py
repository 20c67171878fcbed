"""Deconvolution: model how each column was imaged, and invert that by regularised least squares."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import scipy

from psfprep.model import psf
from psfprep.model.operator import Operator, Store
from psfprep.model.readout import Readout
from psfprep.model.recipe import ON_GRID, Recipe
from psfprep.numerics.arrays import TURN, Array, columns, phasor
from psfprep.numerics.columnwise import jacobian, pull
from psfprep.numerics.kernels import interpolation_matrix
from psfprep.numerics.masks import object_mask
from psfprep.operators.complex import MagnitudeGuarded, calm_voxels
from psfprep.operators.deconvolution import band_model, skyline
from psfprep.operators.deconvolution.band_model import SPINS
from psfprep.operators.deconvolution.band_solver import BandOperator
from psfprep.operators.deconvolution.ridge import ill_conditioned, ridge_inverse
from psfprep.operators.dense import Chunk, DenseOperator, chunks
from psfprep.operators.resample import resampling_operator

RIDGE = 1e-3  # of alpha: keeps the system definite where no line saw a column's mean
SIGN_TEST_ALPHA = 0.3  # stiff, or either handedness could explain the data
SIGN_TEST_CHUNKS = 8
LEAST_BAND_LINES = 64
FACTORED_TOGETHER = 8  # columns: enough to outweigh the calls, and few, since each needs room for N x N values
OFF_CENTRE = 0.25  # cycles a voxel: an echo this far from the centre of k-space reaches its edge
PILED_UP = 0.3  # dy/ds
Rates = tuple[Array | None, Array | None]  # R2* and R2 in 1/s; None for no decay


@dataclass(frozen=True, kw_only=True)
class PhaseAwareRecipe(Recipe):
    """Of an operator that models the image's phase, where the run has one."""

    dense = True

    complex: bool
    phase_sign: int  # +1 if the image's phase falls as the field rises

    @property
    def needs_phase(self) -> bool:
        return self.complex

    def for_magnitudes(self) -> Self:
        return replace(self, complex=False)


@dataclass(frozen=True, kw_only=True)
class Deconvolution(PhaseAwareRecipe):
    kind = "deconvolve"

    model: str  # subvoxel or published
    alpha: float
    t2star: str | float = "none"  # as asked; the operator uses the two rates below
    t2: float | None = None
    r2star: Array | None = field(default=None, metadata=ON_GRID)  # 1/s
    r2: Array | None = field(default=None, metadata=ON_GRID)
    full: Array | None = field(default=None, metadata=ON_GRID)  # 1 where a column needs its full matrix; None for all

    def _inversion(self, threads: int, store: Store | None) -> Operator:
        model = ColumnModel(self)
        matrices = partial(inverse, [model])
        if self.full is None:
            return DenseOperator(matrices, self.shape, self.readout.axis, threads, store)
        return BandOperator(model.factors, model.echo_phase, matrices, self.full > 0, self.readout.axis, threads, store)

    def build(self, threads: int, store: Store | None) -> Operator:
        axis = self.readout.axis
        inversion = self._inversion(threads, store)
        # The published model stays as published. Centre-out signal goes both ways, so resampling is no yardstick.
        if not self.complex or self.model != "subvoxel" or self.readout.centre_out:
            return inversion
        return MagnitudeGuarded(
            inversion, resampling_operator(self.shift, axis), calm_voxels(self.shift, axis), axis, threads
        )


class ColumnModel:
    """The imaging of one run."""

    def __init__(self, recipe: Deconvolution) -> None:
        lines = recipe.readout.lines
        self.subvoxel = recipe.model == "subvoxel"
        self.is_complex = recipe.complex
        self.alpha = recipe.alpha
        self.phase_sign = recipe.phase_sign
        # A magnitude image keeps no trace of which half of k-space was skipped.
        self.readout = recipe.readout if self.is_complex else replace(recipe.readout, partial_fourier=1.0)
        self.field = columns(recipe.shift, self.readout.axis) / self.readout.voxels_per_hz
        self.rates = [columns(rate, self.readout.axis) for rate in (recipe.r2star, recipe.r2) if rate is not None]
        spins = SPINS if self.subvoxel else 1
        self.position = (np.arange(lines * spins) - spins // 2) / spins
        self.at_spins = interpolation_matrix(self.position, lines).T
        identity = np.eye(lines, dtype=np.float32)
        difference = identity - np.roll(identity, 1, 0)
        self.penalty = difference.T @ difference + RIDGE * identity if self.subvoxel else identity

    def images(self, chunk: Chunk) -> Array:
        """(C, s, y): the image of a unit object voxel at each s."""
        rates = [np.maximum(rate[chunk] @ self.at_spins, 0) for rate in self.rates]
        signal = psf.line_signal(
            self.readout,
            self.position,
            self.field[chunk] @ self.at_spins,
            (rates[0], rates[1]) if rates else None,
            self.subvoxel,
        )
        if self.subvoxel:
            signal = _from_spins(signal, self.readout.lines)
        images = psf.reconstruct(signal, self.readout.lines)
        if self.is_complex:
            return images if self.phase_sign > 0 else images.conj()
        if self.subvoxel and not self.readout.spin_echo:
            # Taking the magnitude removes the phase that a uniform object would show.
            images *= phasor(-np.angle(images.sum(1, keepdims=True)))
        return np.ascontiguousarray(images.real)

    @cached_property
    def _band_kernels(self) -> tuple[Array, Array]:
        rates = [float(rate.flat[0]) for rate in self.rates]
        return band_model.psf_table(self.readout, rates, self._handedness), band_model.voxel_weights()

    @property
    def _handedness(self) -> int:
        return self.phase_sign if self.is_complex else 1

    def factors(self, chunk: Chunk) -> list[Array]:
        """Each column of the sub-voxel model as a band, factored with its penalty. The rates must be uniform."""
        readout = self.readout
        field = self.field[chunk] @ self.at_spins
        arrivals = self.position.astype(np.float32) + readout.shift(field)
        amplitudes = phasor(-TURN * self._handedness * (0 if readout.spin_echo else readout.echo_time) * field)
        of_magnitude = band_model.REAL_PART if readout.spin_echo else band_model.MAGNITUDE
        values = band_model.COMPLEX if self.is_complex else of_magnitude
        penalty = float(self.alpha * self.penalty[0, 0]), float(self.alpha * self.penalty[0, 1])
        factors = []
        for first in range(0, len(field), FACTORED_TOGETHER):
            few = slice(first, first + FACTORED_TOGETHER)
            images = band_model.images(arrivals[few], amplitudes[few], *self._band_kernels, values)
            factors += skyline.factored(*images, *penalty)
        if not all(each.size for each in factors):
            raise ill_conditioned()
        return factors

    def echo_phase(self, chunk: Chunk) -> Array | None:
        """(C, N): the phase at the echo time, which the model takes out of the object and the output should have."""
        if not (self.subvoxel and self.is_complex) or self.readout.spin_echo:
            return None
        return phasor(-2 * np.pi * self.phase_sign * self.readout.echo_time * self.field[chunk])


def _from_spins(signal: Array, lines: int) -> Array:
    """From what each spin adds (C, SPINS x N, K) to what each voxel of a sinc-interpolated object adds (C, N, K)."""
    numbers, share = psf.line_numbers(lines)
    spectrum = scipy.fft.fft(signal, axis=1, overwrite_x=True)[:, numbers]
    spectrum *= (share / SPINS * phasor(2 * np.pi * numbers / lines * (SPINS // 2) / SPINS))[:, None]
    return psf.reconstruct(spectrum, lines, axis=1)


def inverse(models: Sequence[ColumnModel], chunk: Chunk) -> Array:
    """(C, N, runs x N): from the columns of one run, or of several side by side, to the one object behind them."""
    first = models[0]
    images = [model.images(chunk) for model in models]
    result = ridge_inverse(np.concatenate(images, 2) if images[1:] else images[0], first.alpha * first.penalty)
    if not first.subvoxel:
        result *= 1 + first.alpha / len(models)  # ridge regression dims the image by this much
    if (phase := first.echo_phase(chunk)) is not None:
        result *= phase[..., None]
    return result


def needing_full_matrices(recipe: Deconvolution, volume: Array) -> Array | None:
    """Where a band would cost accuracy in a run with this `volume`; None if its readout has no band.

    The band's model rounds off the edge of k-space. That shows wherever the phase matters, if the field moves the echo
    towards that edge or piles signal up.
    """
    readout = recipe.readout
    long_tails = readout.centre_out or (recipe.complex and readout.partial_fourier < 1)
    uneven = any(rate is not None and np.ptp(rate) > 0 for rate in (recipe.r2star, recipe.r2))
    if long_tails or uneven or recipe.model != "subvoxel" or readout.lines < LEAST_BAND_LINES:
        return None
    if readout.spin_echo and not recipe.complex:
        return np.zeros(recipe.shape, bool)
    stretch = jacobian(recipe.shift, readout.axis)
    cycles = np.abs((stretch - 1) / readout.voxels_per_hz) * (0 if readout.spin_echo else readout.echo_time)
    inside = pull(object_mask(volume), recipe.shift, readout.axis) > 0.5
    return np.asarray(inside & ((stretch < PILED_UP) | (cycles > OFF_CENTRE * stretch)))


def find_phase_sign(shift: Array, readout: Readout, volume: Array, rates: Rates = (None, None)) -> int:
    """The handedness (+1 or -1) that explains a complex volume better, judged where `shift` (voxels) is steepest."""
    trial = Deconvolution(
        readout=readout,
        affine=np.eye(4),
        shift=shift,
        complex=True,
        phase_sign=1,
        model="subvoxel",
        alpha=SIGN_TEST_ALPHA,
        r2star=rates[0],
        r2=rates[1],
    )
    model = ColumnModel(trial)
    data = columns(volume, readout.axis)
    evidence = columns(np.abs(volume) * np.abs(np.gradient(shift, axis=readout.axis)), readout.axis)
    ranked = sorted(chunks(shift.shape, readout.axis), key=lambda chunk: -evidence[chunk].sum())
    steepest_third = ranked[: max(len(ranked) // 3, 1)]
    misfit = np.zeros(2)
    for chunk in steepest_third[:: max(len(steepest_third) // SIGN_TEST_CHUNKS, 1)]:
        images = model.images(chunk)
        both = np.stack([data[chunk], data[chunk].conj()], -1).astype(np.complex128)
        explained = images.swapaxes(1, 2) @ (ridge_inverse(images.copy(), model.alpha * model.penalty) @ both)
        misfit += np.sum(both.conj() * (both - explained), (0, 1)).real
    return 1 if misfit[0] <= misfit[1] else -1
