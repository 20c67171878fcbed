"""A methods paragraph for a paper, from the record of what ran."""

from typing import Any

import psfprep

REFERENCES = {
    "Jezzard and Balaban 1995": (
        "Jezzard P, Balaban RS (1995). Correction for geometric distortion in echo planar images from B0 field "
        "variations. Magn Reson Med 34:65-73."
    ),
    "In 2012": (
        "In M-H (2012). Geometric distortion correction in EPI at ultra high field. Doctoral thesis, Otto von "
        "Guericke University Magdeburg."
    ),
    "Oh et al. 2011": (
        "Oh S-H, Chung J-Y, In M-H, Zaitsev M, Kim Y-B, Speck O, Cho Z-H (2011). Distortion correction in EPI at "
        "ultra-high-field MRI using PSF mapping with optimal combination of shift detection dimension. Magn Reson "
        "Med, doi:10.1002/mrm.23317."
    ),
    "Dragonu et al.": (
        "Dragonu I, Lange T, Baxan N, Hennig J, Zaitsev M. Accelerated point spread function mapping using signal "
        "modelling for accurate EPI geometric distortion correction. Conference abstract."
    ),
    "Patzig et al. 2020": (
        "Patzig F, Mildner T, Schlumm T, Müller R, Möller HE (2020). Deconvolution-based distortion correction of "
        "EPI using analytic single-voxel point-spread functions. Magn Reson Med."
    ),
}
FORMS = {
    "phasediff": (
        "The B0 field was estimated from the unwrapped phase difference of two gradient echoes (Jezzard and Balaban "
        "1995)."
    ),
    "phases": (
        "The B0 field was estimated from the unwrapped phase difference of two gradient echoes (Jezzard and Balaban "
        "1995)."
    ),
    "map": "The B0 field was taken from a ready-made field map.",
    "megre": (
        "The B0 field was estimated by a weighted line fit to the phases of a multi-echo gradient-echo scan (Patzig "
        "et al. 2020)."
    ),
    "epi-echoes": (
        "The B0 field was estimated from the phases of complex multi-echo EPI and carried to undistorted coordinates."
    ),
    "pair": (
        "The distortion was estimated, together with the head motion between them, from two EPI scans of opposite "
        "phase-encoding polarity (reviewed by In 2012)."
    ),
    "psf": "The distortion was measured by point-spread function mapping (In 2012).",
}
FITS = {
    "auto": "It was smoothed according to its local noise and extrapolated beyond the object.",
    "polynomial": (
        "It was fitted with a third-order polynomial in each slice and tapered to zero outside the object (Jezzard "
        "and Balaban 1995)."
    ),
    "dct": (
        "Uncertain voxels were filled by DCT smoothing, followed by a Gaussian of 2 pixels FWHM (Patzig et al. 2020)."
    ),
}
METHODS = {
    "shift": "Each volume was resampled along the phase-encoding axis",
    "shift-fused": (
        "Each volume was resampled along the phase-encoding axis with a fusion of the shifts in distorted and "
        "undistorted coordinates"
    ),
    "shift-combined": (
        "Each volume was resampled along the phase-encoding axis with a shift map that combines both coordinates (Oh "
        "et al. 2011)"
    ),
    "shift-distorted": "The signal of each distorted voxel was spread to its source by a quadratic B-spline (In 2012)",
    "kernel": "The signal of each distorted voxel was spread to its source by the measured kernel (In 2012)",
    "fourier": "The shifts in distorted coordinates were undone by a non-uniform Fourier transform (In 2012)",
    "mfr": "Each volume was corrected by multifrequency reconstruction (as in Patzig et al. 2020)",
    "deconvolve": "Each column was deconvolved with an analytic point-spread function (Patzig et al. 2020)",
}
MOTION = {
    "follow": "Head motion was estimated and the field moved with it; the volumes were not realigned.",
    "realign": (
        "Head motion was estimated, the field moved with it, and the volumes realigned in the same interpolation."
    ),
}
COMBINATIONS = {
    "weighted": (
        "Runs of opposite polarity were averaged with weights from their local compression, to the power {} (Patzig "
        "et al. 2020)."
    ),
    "joint": "Runs of opposite polarity were combined by deconvolving both in one least-squares problem.",
}


def opening() -> str:
    return f"Echo-planar images were corrected for B0 distortion with psfprep {psfprep.__version__}. "


def describe(record: dict[str, Any]) -> str:
    """From a run's quality record."""
    estimation, used, method = record["Estimation"], record["Parameters"], record["Method"]
    sentences = [FORMS[record["Reference"]["Form"]], FITS.get(estimation.get("FieldmapFit"), "")]
    if pattern := estimation.get("PSFPattern"):
        sentences.append(f"The encoding pattern was: {pattern}" + (" (Dragonu et al.)." if pattern[0] in "st" else "."))
    if record["Alignment"]["Outcome"].startswith("moved"):
        sentences.append(
            "The reference was aligned rigidly to the run by mutual information, allowing for the run's distortion."
        )
    detail = ""
    if method in ("shift", "shift-fused", "shift-combined"):
        detail = (
            f", by {used['interpolation']} interpolation {'with' if used['jacobian'] else 'without'} Jacobian "
            "intensity scaling"
        )
    elif method == "kernel":
        detail = f", with {used['kernel_weights']} weights"
    elif method == "deconvolve":
        model = (
            "three spins a voxel and a penalty on first differences"
            if used["model"] == "subvoxel"
            else "one spin a voxel and Tikhonov regularisation"
        )
        decay = {"none": "", "map": " and a measured T2* map"}.get(used["t2star"], f" and T2* = {used['t2star']} s")
        detail = (
            f" of its {'complex' if used['complex'] else 'magnitude'} values, with {model} (α = "
            f"{used['alpha']:.2g}){decay}"
        )
    sentences += [METHODS[method] + detail + ".", MOTION.get(used["motion"], "")]
    sentences.append(COMBINATIONS.get(used["combine"], "").format(used["combine_exponent"]))
    return " ".join(sentence for sentence in sentences if sentence)


def citations(text: str) -> list[str]:
    return [entry for key, entry in REFERENCES.items() if key in text]
