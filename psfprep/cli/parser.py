"""The arguments of `psfprep`."""

import re
from argparse import Action, ArgumentParser, Namespace
from collections.abc import Callable
from dataclasses import Field, fields
from pathlib import Path
from typing import Any

import psfprep
from psfprep.cli.common import count, gigabytes
from psfprep.options import Options, flag_name, flag_of

LEADING_OPTIONS = ("reference", "method")


def _add_option(add: Callable[..., Action], option: Field[Any]) -> None:
    flag = flag_of(option)
    if isinstance(option.default, bool):
        action, verb = ("store_false", "leave out ") if option.default else ("store_true", "")
        add(flag_name(option), dest=option.name, action=action, help=verb + flag.help)
        return
    default = "" if option.default is None else f" (default: {option.default})"
    values = {"choices": flag.choices} if flag.choices else {"type": flag.parse}
    add(flag_name(option), default=option.default, help=flag.help + default, **values)


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="psfprep",
        description=(
            "Correct the EPI runs of a BIDS dataset for B0 distortion, from PSF scans, opposite-polarity scans or "
            "field maps."
        ),
        epilog=(
            "Exit status: 0 all planned runs corrected; 2 usage; 18 nothing selected; 65 bad data, no reference, or "
            "with --strict a flagged run; 66 input missing; 73 output not writable; 1 other."
        ),
    )
    parser._negative_number_matcher = re.compile(r"^-(\d|\.\d|inf$)")  # lets --combine-exponent take -inf
    parser.add_argument("bids_dir", type=Path, help="the raw BIDS dataset; never written to")
    parser.add_argument("output_dir", type=Path, help="where the derivatives and reports go")
    parser.add_argument(
        "analysis_level", choices=("participant", "group"), help="correct the runs, or summarise corrected subjects"
    )
    parser.add_argument("--version", action="version", version=f"psfprep {psfprep.__version__}")

    add = parser.add_argument_group("what to correct").add_argument
    for flags, text in (
        (("--participant-label", "--participant_label"), "subjects, with or without sub-"),
        (("--session-label", "--session_label"), "sessions, with or without ses-"),
        (("--task-id", "-t"), "tasks"),
    ):
        add(*flags, nargs="+", action="extend", default=[], metavar="LABEL", help=text)
    add(
        "--bids-filter-file",
        type=Path,
        metavar="FILE",
        help="JSON of PyBIDS filters under bold, sbref, dwi, asl, m0scan, fmap, t1w and t2w",
    )
    add("--bids-database-dir", type=Path, metavar="DIR", help="a PyBIDS database to use, or to make")
    add("--skip-bids-validation", "--skip_bids_validator", action="store_true", help="do not run the BIDS validator")
    add(
        "--metadata",
        type=Path,
        metavar="FILE",
        help="JSON of file patterns to sidecar keys, which supply or override the dataset's",
    )
    add("--dry-run", action="store_true", help="print the plan and write nothing")
    add("--strict", action="store_true", help="a flagged run gives exit status 65 and is left out of exports")
    add("--overwrite", action="store_true", help="take over an output folder that was made from another dataset")

    add = parser.add_argument_group("how to correct it").add_argument
    for option in sorted(fields(Options), key=lambda option: option.name not in LEADING_OPTIONS):
        _add_option(add, option)
    add(
        "--export",
        nargs="+",
        action="extend",
        default=[],
        choices=("fmriprep", "raw"),
        help="also write OUTPUT_DIR/export/ for another pipeline",
    )

    add = parser.add_argument_group("the machine").add_argument
    add(
        "-w",
        "--work-dir",
        type=Path,
        metavar="DIR",
        help="keep intermediate results, so that a rerun redoes only what changed",
    )
    add(
        "--nprocs",
        "--n_cpus",
        "--n-cpus",
        "--nthreads",
        type=count,
        metavar="N",
        help="threads in all (default: the cores available)",
    )
    add("--omp-nthreads", type=count, metavar="N", help="threads in one step (default: --nprocs, at most 8)")
    add(
        "--mem",
        "--mem-mb",
        "--mem_mb",
        type=gigabytes,
        metavar="SIZE",
        help="memory for the steps that run at once: megabytes, or as in 8G",
    )
    add(
        "--use-plugin",
        type=Path,
        metavar="FILE",
        help="YAML that names a Nipype plugin, such as SLURM, and its arguments",
    )
    add("-v", "--verbose", action="count", default=0, help="show the log on the terminal too")
    return parser


def options_from(arguments: Namespace) -> Options:
    return Options(**{field.name: getattr(arguments, field.name) for field in fields(Options)})
