"""A methods paragraph for a paper, from the plan or from the record of what ran."""

from dataclasses import fields

import psfprep
from psfprep.derivatives.records import RunRecord
from psfprep.methods import method_named
from psfprep.methods.combinations import COMBINERS
from psfprep.model.assessment import Outcome
from psfprep.options import CombineOptions
from psfprep.references import reference_type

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
    "Fonov et al. 2011": (
        "Fonov V, Evans AC, Botteron K, Almli CR, McKinstry RC, Collins DL (2011). Unbiased average age-appropriate "
        "atlases for pediatric studies. NeuroImage 54:313-327."
    ),
    "Andersson and Sotiropoulos 2016": (
        "Andersson JLR, Sotiropoulos SN (2016). An integrated approach to correction for off-resonance effects and "
        "subject movement in diffusion MR imaging. NeuroImage 125:1063-1078."
    ),
    "Andersson et al. 2016": (
        "Andersson JLR, Graham MS, Zsoldos E, Sotiropoulos SN (2016). Incorporating outlier detection and replacement "
        "into a non-parametric framework for movement and distortion correction of diffusion MR images. NeuroImage "
        "141:556-572."
    ),
    "Andersson et al. 2017": (
        "Andersson JLR, Graham MS, Drobnjak I, Zhang H, Filippini N, Bastiani M (2017). Towards a comprehensive "
        "framework for movement and distortion correction of diffusion MR images: within volume movement. NeuroImage "
        "152:450-466."
    ),
}
MOTION = {
    "follow": "Head motion was estimated and the field moved with it; the volumes were not realigned.",
    "realign": (
        "Head motion was estimated, the field moved with it, and the volumes realigned in the same interpolation."
    ),
}
WITHOUT_FIELD = {  # by whether the run was realigned
    False: "Head motion was estimated; the volumes were not realigned.",
    True: "Head motion was estimated, and the volumes realigned in one interpolation.",
}
BY_SLICES = (
    "Where the head moved within a diffusion-weighted volume, each excitation was given a pose of its own, and gaps "
    "between slices were filled from the model (after Andersson et al. 2017)."
)
REPLACED = "Slices with signal dropout were replaced by the model's prediction (after Andersson et al. 2016)."
CONCATENATED = "The session's diffusion runs were brought to one pose and one gain, and concatenated."
GRADIENTS = "Gradient non-linearity was corrected from the coil's description, with Jacobian intensity scaling."
IN_ANATOMY = "The run was aligned rigidly to the T1-weighted image by their local structure, and resampled there."
DYNAMIC = {
    "phase": (
        "Each volume's change of field was estimated from its phase together with the head's pose, as a smooth field "
        "and a plane in each slice, and corrected in the same interpolation."
    ),
    "eddy": (
        "Each volume's pose and second-order eddy-current field were fitted to a Gaussian-process model of the "
        "diffusion signal (after Andersson and Sotiropoulos 2016), leaving out slices with dropout, and the field was "
        "corrected in the same interpolation."
    ),
}
ALIGNED = "The reference was aligned rigidly to the run by mutual information, allowing for the run's distortion."
TO_BE_ALIGNED = (
    "The reference was aligned rigidly to each run by mutual information, where that fitted better than the headers."
)
REFINED = "Its field was adjusted to the run by first- and second-order shim terms, fitted to the {}."
TO_BE_REFINED = "Where the field had changed since, it was adjusted by first- and second-order shim terms."


def opening(has_field: bool) -> str:
    done = "corrected for B0 distortion" if has_field else "processed"
    return f"Echo-planar images were {done} with psfprep {psfprep.__version__}. "


def correction_sentences(method: str, used: CombineOptions, is_complex: bool, has_field: bool) -> list[str]:
    sentences = [method_named(method).sentence(used, is_complex)] * has_field
    if used.motion != "none":
        sentences.append(
            MOTION["realign" if used.realigns else used.motion] if has_field else WITHOUT_FIELD[used.realigns]
        )
    if used.dynamic in DYNAMIC:
        sentences.append(DYNAMIC[used.dynamic])
    if used.dynamic == "eddy":
        sentences += [BY_SLICES] * (used.motion == "slices") + [REPLACED] * used.replace_dropouts
    if used.combine in COMBINERS:
        sentences.append(COMBINERS[used.combine].sentence(used))
    return sentences


def describe(record: RunRecord) -> str:
    """What was done to a run."""
    parameters = record.parameters
    used = CombineOptions(**{each.name: parameters.get(each.name, each.default) for each in fields(CombineOptions)})
    sentences = reference_type(record.reference.label).sentences(record.estimation)
    if record.alignment.outcome is Outcome.MOVED:
        sentences.append(ALIGNED)
    if record.refinement and record.refinement.against:
        sentences.append(REFINED.format(record.refinement.against.label))
    sentences += correction_sentences(record.method, used, bool(parameters.get("complex")), record.has_field)
    sentences += [GRADIENTS] * bool(record.gradients and record.gradients.displacement)
    sentences += [IN_ANATOMY] * bool(record.in_anatomy and record.in_anatomy.is_written)
    return " ".join(sentences + [CONCATENATED] * bool(parameters.get("concatenate") and record.combines))


def citations(text: str) -> list[str]:
    return [entry for key, entry in REFERENCES.items() if key in text]
