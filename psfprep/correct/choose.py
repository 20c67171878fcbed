"""From a distortion on the run's grid and the user's options to a recipe."""

from dataclasses import replace

import numpy as np

from psfprep.correct.deconvolve import find_phase_sign
from psfprep.errors import BadData
from psfprep.model.arrays import Array
from psfprep.model.columnwise import invert
from psfprep.model.distortion import Distortion
from psfprep.model.readout import Readout
from psfprep.model.recipe import Recipe
from psfprep.options import Options


def default_alpha(noise: float, model: str) -> float:
    """From the noise as a share of tissue's intensity. The constant stands for the error of the model itself."""
    return round(float(np.clip((0.015 if model == "subvoxel" else 0.01) + 10 * noise**2, 0, 0.3)), 4)


def fits_measured_psf(distortion: Distortion, readout: Readout) -> bool:
    """Whether the PSF scan's own maps, in voxels, hold for a run. Otherwise the way is through the field in Hz."""
    own = distortion.readout
    return (
        own is not None
        and own.direction == readout.direction
        and abs(own.voxels_per_hz / readout.voxels_per_hz - 1) < 1e-3
    )


def make_recipe(
    method: str, distortion: Distortion, readout: Readout, options: Options, volume: Array, noise: float
) -> Recipe:
    """`volume` is one of the run's, real or complex; `noise` its noise level as a share of tissue's intensity."""
    measured = distortion.maps if fits_measured_psf(distortion, readout) else {}
    shift = readout.shift(distortion.field)
    if method == "kernel" and "kernel" not in measured:
        method = "shift"
    settings = {"method": method, "through_field": not measured}

    def recipe(kind: str, arrays: dict[str, Array], **more: object) -> Recipe:
        return Recipe(kind, readout, distortion.affine, {"shift": shift} | arrays, settings | more)

    if method in ("shift", "shift-combined", "shift-fused"):
        arrays = {"shift": measured.get(method.replace("-", "_"), shift)}
        return recipe("resample", arrays, interpolation=options.interpolation, jacobian=options.jacobian)
    if method == "kernel":
        kernel = measured["kernel"] / (measured["kernel"].max() or 1)
        arrays = {
            "shift_distorted": measured["shift_kernel"],
            "kernel": kernel ** (2 if options.kernel_weights == "squared" else 1),
        }
        return recipe("spread", arrays, kernel_weights=options.kernel_weights)
    if method in ("shift-distorted", "fourier"):
        distorted = measured["shift_distorted"] if measured else invert(shift, readout.axis)
        return recipe("fourier" if method == "fourier" else "spread", {"shift_distorted": distorted})

    settings |= {"through_field": True, "complex": bool(np.iscomplexobj(volume)), "phase_sign": 1}
    alpha = options.alpha or default_alpha(noise, options.deconvolution_model)
    rates = _relaxation(distortion, readout, options) if method == "deconvolve" else {}
    result = recipe(
        "deconvolve", rates, model=options.deconvolution_model, alpha=alpha, t2star=options.t2star, t2=options.t2
    )
    if np.iscomplexobj(volume):
        settings["phase_sign"] = find_phase_sign(result, volume)
    return (
        replace(result, settings=result.settings | {"phase_sign": settings["phase_sign"]})
        if method == "deconvolve"
        else recipe("mfr", {})
    )


def _relaxation(distortion: Distortion, readout: Readout, options: Options) -> dict[str, Array]:
    """R2* and R2 in 1/s. Without --t2, T2 is taken as twice T2*, which is typical of brain."""
    if options.t2star == "none" and not (options.t2 and readout.spin_echo):
        return {}
    if options.t2star == "map" and "t2star" not in distortion.maps:
        raise BadData(
            "--t2star map needs a reference with three or more echoes", "Give a time instead, such as --t2star 0.04."
        )
    ones = np.ones_like(distortion.field, np.float32)
    constant = options.t2 if isinstance(options.t2star, str) else options.t2star
    seconds = distortion.maps["t2star"] if options.t2star == "map" else ones * (constant or 1)
    # Undoing a decay of more than e^3 over half the readout would only amplify noise.
    r2star = np.minimum(1 / np.maximum(seconds, 1e-4), 6 / abs(readout.voxels_per_hz)).astype(np.float32)
    return {"r2star": r2star, "r2": np.minimum(ones / options.t2, r2star) if options.t2 else r2star / 2}


def for_magnitudes(recipe: Recipe) -> Recipe:
    """The variant of a recipe that suits real-valued input."""
    return replace(recipe, settings=recipe.settings | {"complex": False}) if recipe.settings.get("complex") else recipe
