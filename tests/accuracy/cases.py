"""The gate's simulated studies, each with the options under which it is corrected. All have a realistic head."""

from psfprep.simulate.study import Study

DECONVOLVE = {"method": "deconvolve"}
DYNAMIC = {"motion": "realign", "dynamic": "auto"}
DEFAULT = {"default": {}}
PSF_METHODS = ("auto", "shift", "shift-distorted", "shift-combined", "kernel", "fourier")


def still(seed, **choices):
    """Its volumes are marked with their own positions."""
    return Study(**{"phantom": "realistic", "shape": (44, 64, 16), "markers": True, "seed": seed} | choices)


def gradient_echoes(seed, **choices):
    return still(seed, references=("pepolar",), gradient_echo_pair=True, tissue_decay=True, **choices)


def moving(seed, **choices):
    return Study(**{"phantom": "realistic", "shape": (40, 48, 24), "motion": 2.0, "seed": seed} | choices)


CASES = {
    "phase difference": (
        still(201, reference_snr=20.0),
        DEFAULT
        | {name: {"fieldmap_fit": name} for name in ("polynomial", "dct")}
        | {name: {"interpolation": name} for name in ("linear", "sinc")},
    ),
    "two phases, before a move": (
        still(202, references=("phases",), direction="i", shape=(64, 52, 16), reference_motion=2.0),
        DEFAULT,
    ),
    "ready-made map, spin echo": (
        still(203, references=("fieldmap",), spin_echo=True),
        DEFAULT
        | {"mfr": {"method": "mfr"}, "deconvolve": DECONVOLVE}
        | {"published": DECONVOLVE | {"deconvolution_model": "published"}},
    ),
    "echo train, complex run": (
        still(204, references=("megre",), complex=True, bipolar=True),
        DEFAULT | {"deconvolve": DECONVOLVE},
    ),
    "centre-out run": (still(205, references=("fieldmap",), centre_out=True, complex=True), DEFAULT),
    "the run's own echoes": (
        still(206, references=("epi-echoes",), echoes=2, partial_fourier=0.75, readout_time=0.03),
        DEFAULT,
    ),
    "spin-echo pair, both ways": (
        still(207, references=("pepolar",), spin_echo=True, both_ways=True),
        DEFAULT | {"weighted": {"combine": "weighted"}, "joint": DECONVOLVE | {"combine": "joint"}},
    ),
    "gradient-echo pair at 7 T": (
        still(208, references=("pepolar",), gradient_echo_pair=True, tesla=7.0, readout_time=0.025),
        DEFAULT,
    ),
    "gradient-echo pair at 3 T, along i": (
        gradient_echoes(219, direction="i", shape=(64, 64, 36), echo_time=0.033, readout_time=0.05),
        DEFAULT,
    ),
    "gradient-echo pair at 1.5 T, early echo": (
        gradient_echoes(220, shape=(52, 62, 34), tesla=1.5, echo_time=0.015, partial_fourier=0.75),
        DEFAULT,
    ),
    "a BOLD run and a spin echo at 7 T": (
        still(217, references=("pepolar",), pair_directions=("j",), tesla=7.0, readout_time=0.025, shape=(48, 64, 24)),
        DEFAULT,
    ),
    "a stale field map, and the anatomy": (
        still(218, reference_motion=3.0, t1w=True, variety=2.0, shape=(52, 62, 32)),
        {"refined": {"refine": True}, "anatomy": {"reference": "anatomy"}},
    ),
    "perpendicular pair, with a move": (
        still(209, references=("pepolar",), pair_directions=("j-", "i"), shape=(56, 56, 16), reference_motion=1.0),
        DEFAULT,
    ),
    "PSF scan": (
        still(210, references=("psf",), psf_pattern="reduced", psf_reduction=4, shot_phase=0.3),
        {name: {"method": name} for name in PSF_METHODS},
    ),
    "sparse PSF scan": (still(211, references=("psf",), psf_pattern="sparse"), DEFAULT),
    "drifting PSF scan, partial Fourier": (
        still(215, references=("psf",), psf_pattern="reduced", partial_fourier=0.75, drift=10.0),
        DEFAULT,
    ),
    "motion": (moving(212, volumes=5), {name: {"motion": name} for name in ("follow", "realign")}),
    "breathing": (moving(213, volumes=6, complex=True, breathing=2.0), {"phase": DYNAMIC}),
    "suppressed ASL": (moving(216, volumes=6, contrast="asl-2d", motion=1.0), {"realign": {"motion": "realign"}}),
    "eddy currents": (moving(214, references=("pepolar",), directions=14, eddy=40.0), {"eddy": DYNAMIC}),
}
