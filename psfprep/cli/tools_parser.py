"""The arguments of `psfprep-tools`."""

from argparse import SUPPRESS, ArgumentParser
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

import psfprep
from psfprep.cli.parser import add_checks, add_correction, add_resources, take_negative_values
from psfprep.options import INTERPOLATIONS
from psfprep.options.catalogue import DIRECTIONS
from psfprep.options.offering import add_options, count

THREADS_HELP = "threads (default: the cores available, at most 8)"


def _correct(parser: ArgumentParser) -> None:
    from psfprep.loose.request import LooseFiles

    add = parser.add_argument
    add("runs", nargs="+", type=Path, metavar="RUN", help="NIfTI files, each with its JSON beside it if there is one")
    add("-o", "--output-dir", type=Path, required=True, metavar="OUT_DIR", help="gets RUN_desc-preproc.nii.gz")
    add_checks(add)
    add("--overwrite", action="store_true", help="replace another scan's results, or a file that was edited")
    add_options(
        parser.add_argument_group("the reference, and what the runs' files lack").add_argument, fields(LooseFiles)
    )
    add_correction(parser.add_argument_group("how to correct them").add_argument)
    add = parser.add_argument_group("the machine").add_argument
    add("-w", "--work-dir", type=Path, metavar="DIR", help="for temporary files, in place of OUT_DIR")
    add_resources(add)


def _apply(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("epi", type=Path, help="a 3D or 4D NIfTI file; the JSON beside it is read")
    either = parser.add_mutually_exclusive_group(required=True).add_argument
    either("--fieldmap", type=Path, metavar="HZ.nii.gz", help="a finished map in Hz, on any grid; it is used as it is")
    either("--operator", type=Path, metavar="FILE", help="a run's *_operator.npz")
    add("-o", "--output", type=Path, required=True, metavar="OUT.nii.gz")
    add("--pe-dir", "--direction", dest="direction", choices=DIRECTIONS, help="overrides PhaseEncodingDirection")
    either = parser.add_mutually_exclusive_group().add_argument
    either("--readout-time", type=float, metavar="SECONDS", help="overrides TotalReadoutTime")
    either("--echo-spacing", type=float, metavar="SECONDS", help="overrides EffectiveEchoSpacing")
    add("--interpolation", choices=INTERPOLATIONS, help="default: cubic, or the operator's own method")
    add("--no-jacobian", dest="jacobian", action="store_false", help="do not scale the intensity: for statistical maps")
    add("--phase", type=Path, metavar="FILE", help="the phase of a complex series whose magnitude is EPI")
    add("--phase-output", type=Path, metavar="FILE", help="where the corrected phase goes, in radians")
    add("--nprocs", "--omp-nthreads", dest="threads", type=count, metavar="N", help=THREADS_HELP)


def _simulate(parser: ArgumentParser) -> None:
    from psfprep.simulate.study import Study

    parser.add_argument("out_dir", type=Path, help="a new or empty folder")
    add_options(parser.add_argument, fields(Study))


def _import_psf(parser: ArgumentParser) -> None:
    from psfprep.acquisition.requests import Import

    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help=".mat, .npy, .npz or NIfTI")
    add_options(parser.add_argument, fields(Import))


def _sequence(parser: ArgumentParser) -> None:
    from psfprep.acquisition.sequence.protocol import Protocol

    add = parser.add_argument
    add("out_dir", type=Path, help="gets psf.seq, epi.seq and a diagram")
    add("--like", type=Path, metavar="RUN", help="a NIfTI run whose geometry and echo spacing become the defaults")
    add("--asc", type=Path, metavar="FILE", help="the scanner's gradient file, to check stimulation and resonances")
    add("--overwrite", action="store_true", help="replace files of the same names")
    add_options(add, fields(Protocol), default=SUPPRESS)  # what is not given is left out, so that --like can supply it


def _play(parser: ArgumentParser) -> None:
    from psfprep.acquisition.requests import Rehearsal

    add = parser.add_argument
    add("seq", type=Path, metavar="SEQ", help="a Pulseq file of 2D EPI or a PSF scan, or a folder of them")
    add("-o", "--output", type=Path, required=True, metavar="RAW.h5", help="or, for a folder, a folder")
    add_options(add, fields(Rehearsal))
    add("--nprocs", dest="threads", type=count, metavar="N", help=THREADS_HELP)


def _reconstruct(parser: ArgumentParser) -> None:
    from psfprep.acquisition.requests import Reconstruction

    add = parser.add_argument
    add("raw", type=Path, metavar="RAW", help="ISMRMRD (.h5, .mrd) or Siemens twix (.dat), or a folder of them")
    add("bids_dir", type=Path, help="a BIDS dataset, which is started if there is none")
    add_options(add, fields(Reconstruction))
    add("--nprocs", dest="threads", type=count, metavar="N", help=THREADS_HELP)


def build_parser(words: Sequence[str] | None = None) -> ArgumentParser:
    """Given the `words` to be parsed, only a command that they name gets its options, so that it starts sooner."""
    parser = ArgumentParser(prog="psfprep-tools", description="Tools for single files, simulations and PSF scans.")
    parser.add_argument("--version", action="version", version=f"psfprep {psfprep.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, fill, text in (
        ("correct", _correct, "correct and check files that lie in no BIDS dataset, as the app would"),
        ("apply", _apply, "correct one file with a field map or a saved operator"),
        ("simulate", _simulate, "write a BIDS dataset with its known answer"),
        ("import-psf", _import_psf, "bring reconstructed PSF arrays into a BIDS dataset"),
        ("sequence", _sequence, "write the Pulseq files of a PSF scan and its EPI; they do not run on GE scanners"),
        ("play", _play, "play a sequence on a digital head, to rehearse before the scan"),
        ("reconstruct", _reconstruct, "reconstruct raw EPI or PSF data into a BIDS dataset"),
    ):
        command = commands.add_parser(name, help=text, description=text)
        command.add_argument("-v", "--verbose", action="store_true", help="show the traceback of an unexpected error")
        take_negative_values(command)
        if words is None or name in words:
            fill(command)
    return parser
