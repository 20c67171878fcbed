"""The arguments of `psfprep-tools`."""

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

import psfprep
from psfprep.cli import raw_parser
from psfprep.cli.common import count
from psfprep.options import INTERPOLATIONS
from psfprep.simulate.study import PATTERNS, PHANTOMS, REFERENCES, Study

DIRECTIONS = ("i", "i-", "j", "j-", "k", "k-")


def _apply(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("epi", type=Path, help="a 3D or 4D NIfTI file; the JSON beside it is read")
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument(
        "--fieldmap", type=Path, metavar="HZ.nii.gz", help="a finished map in Hz, on any grid; it is used as it is"
    )
    source.add_argument("--operator", type=Path, metavar="FILE", help="a run's *_operator.npz")
    add("-o", "--output", type=Path, required=True, metavar="OUT.nii.gz")
    add(
        "--pe-dir",
        "--direction",
        dest="direction",
        choices=DIRECTIONS,
        help="PhaseEncodingDirection, in place of the JSON's",
    )
    timing = parser.add_mutually_exclusive_group()
    timing.add_argument(
        "--readout-time", type=float, metavar="SECONDS", help="TotalReadoutTime, in place of the JSON's"
    )
    timing.add_argument(
        "--echo-spacing", type=float, metavar="SECONDS", help="EffectiveEchoSpacing, in place of the JSON's"
    )
    add("--interpolation", choices=INTERPOLATIONS, help="default: cubic, or the operator's own method")
    add(
        "--no-jacobian",
        dest="jacobian",
        action="store_false",
        help="do not scale the intensity; right for statistical maps",
    )
    add("--phase", type=Path, metavar="FILE", help="the phase of a complex series whose magnitude is EPI")
    add("--phase-output", type=Path, metavar="FILE", help="where the corrected phase goes, in radians")
    add(
        "--nprocs",
        "--omp-nthreads",
        dest="threads",
        type=count,
        metavar="N",
        help="threads (default: the cores available, at most 8)",
    )


def _simulate(parser: ArgumentParser) -> None:
    parser.add_argument("out_dir", type=Path, help="a new or empty folder")
    settings: dict[str, dict[str, Any]] = {
        "phantom": {
            "choices": PHANTOMS,
            "help": "what is scanned; realistic has a scalp, fat, coil shading, a ghost and dropout",
        },
        "references": {"nargs": "+", "choices": REFERENCES, "help": "the references to write"},
        "subjects": {"type": count, "help": "each has another head"},
        "shape": {"nargs": 3, "type": count, "metavar": "N", "help": "the runs' matrix"},
        "size": {"type": float, "help": "of object and field of view; 0.1 is about a mouse"},
        "tesla": {"type": float, "help": "field strength"},
        "direction": {"choices": DIRECTIONS, "help": "PhaseEncodingDirection"},
        "readout_time": {"type": float, "help": "TotalReadoutTime in seconds"},
        "volumes": {"type": count, "help": "in each run"},
        "markers": {"help": "seven volumes marked with their true position, for scoring"},
        "spin_echo": {"help": "spin echo instead of gradient echo"},
        "centre_out": {"help": "a centre-out (DEPICTING) trajectory"},
        "partial_fourier": {"type": float, "help": "the fraction acquired"},
        "filling": {"choices": ("zero", "conjugate"), "help": "of the skipped lines"},
        "complex": {"help": "write the runs' phase too"},
        "both_ways": {"help": "a run of each polarity"},
        "motion": {"type": float, "help": "the largest move during a run, in mm and degrees"},
        "activation": {
            "type": float,
            "help": "percent by which a task raises the signal of one region, in blocks of 4",
        },
        "echoes": {"type": count, "help": "of the run, with --references epi-echoes"},
        "directions": {
            "type": count,
            "help": "write a diffusion run with this many weighted volumes, in place of BOLD",
        },
        "shells": {"nargs": "+", "type": float, "metavar": "B", "help": "its b-values"},
        "half_sphere": {"help": "its directions all point upwards"},
        "eddy": {"type": float, "help": "Hz of eddy-current field, 100 mm along the strongest gradient"},
        "dropouts": {"type": count, "help": "slices of its weighted volumes that lose signal"},
        "reference_motion": {
            "type": float,
            "help": "the move before the reference, or within a pair, in mm and degrees",
        },
        "psf_pattern": {"choices": PATTERNS, "help": "the PSF scan's steps"},
        "psf_reduction": {"type": count, "help": "of the PSF field of view in the reduced pattern"},
        "coils": {"type": count, "help": "also write the PSF scan's separate channels to sourcedata"},
        "ghosts": {"type": float, "help": "how deeply the ventricles pulse during the PSF scan, such as 0.8"},
        "bipolar": {"help": "bipolar readout in the multi-echo scan"},
        "pair_directions": {
            "nargs": "+",
            "choices": DIRECTIONS,
            "help": "of the _epi scans, if not the run's and its reverse",
        },
        "gradient_echo_pair": {"help": "the _epi scans are gradient echoes"},
        "fat": {"type": float, "help": "the share of fat's signal that is left in EPI of the realistic head"},
        "breathing": {"type": float, "help": "Hz by which breathing changes the field, from shot to shot"},
        "shot_phase": {"type": float, "help": "radians of random phase on each shot of the PSF scan"},
        "no_dummy_shots": {"help": "the PSF scan's first shots are brighter"},
        "t1w": {"help": "also write a T1-weighted image"},
        "reference_snr": {"type": float, "help": "signal to noise of the references, if not --snr"},
        "snr": {"type": float, "help": "signal to noise"},
        "seed": {"type": int, "help": "of heads and noise"},
    }
    for name, given in settings.items():
        default = getattr(Study, name)
        shown = " ".join(map(str, default)) if isinstance(default, tuple) else default
        more = (
            {"action": "store_true"}
            if default is False
            else {
                "default": default,
                "help": given["help"] + (f" (default: {shown})" if shown not in ("", None) else ""),
            }
        )
        given.update(more)
        parser.add_argument(f"--{name.replace('_', '-')}", **given)


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="psfprep-tools", description="psfprep's tools for single files, simulations and PSF scans."
    )
    parser.add_argument("--version", action="version", version=f"psfprep {psfprep.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, fill, text in (
        ("apply", _apply, "correct one file with a field map or a saved operator"),
        ("simulate", _simulate, "write a BIDS dataset with its known answer"),
        ("import-psf", raw_parser.import_psf, "bring reconstructed PSF arrays into a BIDS dataset"),
        ("sequence", raw_parser.sequence, "write the Pulseq files of a PSF scan and its EPI"),
        ("reconstruct", raw_parser.reconstruct, "reconstruct raw EPI or PSF data into a BIDS dataset"),
    ):
        command = commands.add_parser(name, help=text, description=text)
        command.add_argument("-v", "--verbose", action="store_true", help="show the traceback of an unexpected error")
        fill(command)
    return parser
