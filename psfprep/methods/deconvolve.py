"""Deconvolution with the analytic point-spread function (Patzig et al. 2020)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psfprep.errors import BadData, message
from psfprep.files.keys.readouts import read_echo_time, read_filling, read_partial_fourier
from psfprep.methods.base import Method, MethodInputs, Situation
from psfprep.operators.deconvolution.model import Deconvolution, Rates, find_phase_sign, needing_full_matrices
from psfprep.options import UnwarpOptions


class Model(NamedTuple):
    least_alpha: float  # stands for the error of the model itself
    words: str


MODELS = {
    "subvoxel": Model(0.015, "three spins a voxel and a penalty on first differences"),
    "published": Model(0.01, "one spin a voxel and Tikhonov regularisation"),
}
ALPHA_PER_NOISE_POWER = 10
LARGEST_ALPHA = 0.3
LARGEST_DECAY = 6  # e-foldings over the readout: undoing more would only amplify noise
SHORTEST_T2STAR = 1e-4  # seconds
T2_PER_T2STAR = 2  # typical of brain


def default_alpha(noise: float, model: str) -> float:
    """From the noise as a share of tissue's intensity."""
    return round(min(MODELS[model].least_alpha + ALPHA_PER_NOISE_POWER * float(noise) ** 2, LARGEST_ALPHA), 4)


def _relaxation(given: MethodInputs) -> Rates:
    options = given.options
    ones = np.ones_like(given.distortion.field, np.float32)
    if options.t2star == "map" and given.distortion.maps.t2star is not None:
        t2star = given.distortion.maps.t2star
    elif not isinstance(options.t2star, str):
        t2star = ones * options.t2star
    elif options.t2 and given.readout.spin_echo:
        t2star = ones * options.t2
    else:
        return None, None
    fastest = LARGEST_DECAY / abs(given.readout.voxels_per_hz)
    r2star = np.minimum(1 / np.maximum(t2star, SHORTEST_T2STAR), fastest).astype(np.float32)
    return r2star, np.minimum(ones / options.t2, r2star) if options.t2 else r2star / T2_PER_T2STAR


class Deconvolve(Method):
    recipe_type = Deconvolution
    in_words = "deconvolution"
    options = ("deconvolution_model", "alpha", "t2star", "t2")
    undoes_centre_out = True

    def offer(self, situation: Situation) -> str | None:
        return "a centre-out run is blurred both ways, which no shift undoes" if situation.readout.centre_out else None

    def check(self, situation: Situation) -> list[str]:
        options = situation.options
        first = situation.echoes[0]
        gradient_echo = not first.readout.spin_echo
        for echo in situation.echoes:
            if echo.is_complex and read_partial_fourier(echo.source) < 1:
                read_filling(echo.source)
            if gradient_echo and options.deconvolution_model == "subvoxel" and not read_echo_time(echo.source):
                cause = "EchoTime is missing, and deconvolving a gradient echo needs it"
                raise echo.source.fault("EchoTime", cause, "Give it in seconds.")
        if not first.readout.timed and (gradient_echo or options.t2star != "none" or options.t2):
            cause = "this deconvolution needs the readout time"
            raise first.source.fault("TotalReadoutTime", cause, "Give TotalReadoutTime.")
        if options.t2star == "map" and not situation.reference.has_t2star:
            cause = "--t2star map needs a reference with three or more echoes"
            raise BadData(cause, "Give a time instead, such as --t2star 0.04.", situation.reference.path)
        if gradient_echo and not first.is_complex:
            cause = "deconvolving gradient-echo magnitudes can do worse than resampling, because the phase is missing"
            return [message(cause, "Add part-phase, or use --method shift.", situation.path)]
        return []

    def recipe(self, given: MethodInputs) -> Deconvolution:
        options = given.options
        is_complex = bool(np.iscomplexobj(given.volume))
        rates = _relaxation(given)
        recipe = Deconvolution(
            **self.basics(given, through_field=True),
            complex=is_complex,
            phase_sign=find_phase_sign(given.shift, given.readout, given.volume, rates) if is_complex else 1,
            model=options.deconvolution_model,
            alpha=options.alpha or default_alpha(given.noise, options.deconvolution_model),
            t2star=options.t2star,
            t2=options.t2,
            r2star=rates[0],
            r2=rates[1],
        )
        return replace(recipe, full=needing_full_matrices(recipe, given.volume))

    def sentence(self, used: UnwarpOptions, is_complex: bool) -> str:
        weight = f"α = {used.alpha:.2g}" if used.alpha else "α from the noise"
        decay = {"none": "", "map": " and a measured T2* map"}.get(str(used.t2star), f" and T2* = {used.t2star} s")
        if used.t2:
            decay += f" and T2 = {used.t2} s"
        return (
            "Each column was deconvolved with an analytic point-spread function (Patzig et al. 2020) of its "
            f"{'complex' if is_complex else 'magnitude'} values, with {MODELS[used.deconvolution_model].words} "
            f"({weight}){decay}."
        )


METHOD = Deconvolve
