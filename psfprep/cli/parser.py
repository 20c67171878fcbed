"""The arguments of `psfprep`."""

import re
from argparse import Action, ArgumentParser, Namespace
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import psfprep
from psfprep.cli.common import gigabytes
from psfprep.options import Options
from psfprep.options.offering import add_options, count

LEADING_OPTIONS = ("reference", "method")
ABOUT = "Correct a BIDS dataset's EPI runs for B0 distortion, from PSF scans, opposite-polarity scans or field maps."
EXIT_STATUS = (
    "Exit status: 0 all planned runs corrected; 2 usage; 18 nothing selected; 65 bad data, no reference, or "
    "a flagged run; 66 input missing; 73 output not writable, or a file of yours in the way; 1 other."
)
FILE: dict[str, Any] = {"type": Path, "metavar": "FILE"}
DIR: dict[str, Any] = {"type": Path, "metavar": "DIR"}
NUMBER: dict[str, Any] = {"type": count, "metavar": "N"}
SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}


def take_negative_values(parser: ArgumentParser) -> None:
    """Let an option take a value such as -inf or -4,0,4, which argparse would read as a flag.

    argparse has no public setting for this. Were it to ignore this one, only the form --steps=-4,0,4 would work.
    """
    parser._negative_number_matcher = re.compile(r"^-(\.?\d|inf$)")


def add_checks(add: Callable[..., Action]) -> None:
    add("--correct-again", action="store_true", help="also take runs whose sidecar says that they have been corrected")
    add("--dry-run", action="store_true", help="print the plan and write nothing")


def add_correction(add: Callable[..., Action]) -> None:
    add_options(add, sorted(fields(Options), key=lambda option: option.name not in LEADING_OPTIONS))


def add_resources(add: Callable[..., Action]) -> None:
    add("--nprocs", "--n_cpus", "--n-cpus", "--nthreads", **NUMBER, help="in all (default: the cores available)")
    add("--omp-nthreads", **NUMBER, help="threads in one step (default: --nprocs, at most 8)")
    memory = "memory for the steps that run at once: megabytes, or as in 8G"
    add("--mem", "--mem-mb", "--mem_mb", type=gigabytes, metavar="SIZE", help=memory)


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(prog="psfprep", description=ABOUT, epilog=EXIT_STATUS)
    take_negative_values(parser)
    add = parser.add_argument
    add("bids_dir", type=Path, help="the raw BIDS dataset; never written to")
    add("output_dir", type=Path, help="where the derivatives and reports go")
    add("analysis_level", choices=("participant", "group"), help="correct the runs, or summarise corrected subjects")
    add("--version", action="version", version=f"psfprep {psfprep.__version__}")

    add = parser.add_argument_group("what to correct").add_argument
    add("--participant-label", "--participant_label", **SEVERAL, metavar="LABEL", help="subjects, with or without sub-")
    add("--session-label", "--session_label", **SEVERAL, metavar="LABEL", help="sessions, with or without ses-")
    add("--task-id", "-t", **SEVERAL, metavar="LABEL", help="tasks")
    filtered = "bold, sbref, dwi, asl, m0scan, fmap, t1w and t2w"
    add("--bids-filter-file", **FILE, help=f"JSON of PyBIDS filters under {filtered}")
    add("--bids-database-dir", **DIR, help="a PyBIDS database to use, or to make")
    add("--skip-bids-validation", "--skip_bids_validator", action="store_true", help="do not run the BIDS validator")
    add("--metadata", **FILE, help="JSON of file patterns to sidecar keys, which supply or override the dataset's")
    add("--anatomy", **SEVERAL, metavar="NAME", help="the structural scans to check against, as in acq-mprage")
    add_checks(add)
    add(
        "--overwrite",
        action="store_true",
        help="replace what psfprep has not written for this dataset: another's results, or a file that was edited",
    )

    add = parser.add_argument_group("how to correct it").add_argument
    add_correction(add)
    add("--export", **SEVERAL, choices=("fmriprep", "raw"), help="also write OUTPUT_DIR/export/ for another pipeline")

    add = parser.add_argument_group("the machine").add_argument
    add("-w", "--work-dir", **DIR, help="keep intermediate results, so that a rerun redoes only what changed")
    add_resources(add)
    add("--use-plugin", **FILE, help="YAML that names a Nipype plugin, such as SLURM, and its arguments")
    add("-v", "--verbose", action="count", default=0, help="show the log on the terminal too")
    return parser


def options_from(arguments: Namespace) -> Options:
    return Options(**{field.name: getattr(arguments, field.name) for field in fields(Options)})
