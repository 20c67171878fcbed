"""The arguments of the commands that bring scans in: `sequence`, `reconstruct` and `import-psf`."""

import re
from argparse import SUPPRESS, Action, ArgumentParser, ArgumentTypeError, Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

from psfprep.acquisition.sequence.protocol import Protocol
from psfprep.cli.common import count

MOST_STEPS = 4096
STEPS_HELP = "in units of 1/FOV, as -4,0,4 or as ranges with both ends, -32:31 or -32:8:24"


def _axis_letters(text: str) -> str:
    letters = re.sub(r"[\s,]", "", text).translate(str.maketrans("xyz", "ijk"))
    if set(letters) - set("ijk") or len(set(letters)) < len(letters):
        raise ArgumentTypeError(f"{text!r} is not some of i, j and k")
    return letters


def _range(word: str) -> range:
    """One step, or first:last, or first:stride:last as in MATLAB. A whole number may be written as a float."""
    numbers = [float(part) for part in word.split(":")]
    if len(numbers) > 3 or not all(number.is_integer() and abs(number) <= MOST_STEPS for number in numbers):
        raise ValueError
    first, last = int(numbers[0]), int(numbers[-1])
    stride = int(numbers[1]) if len(numbers) == 3 else 1 if last >= first else -1
    if not (steps := range(first, last + (1 if stride > 0 else -1), stride)):
        raise ValueError
    return steps


def _steps(text: str) -> list[int]:
    try:
        return [step for word in re.split(r"[\s,]+", text.strip("[], ")) for step in _range(word)]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a list of whole numbers, or of ranges such as -32:31") from None


class _Joined(Action):
    """Keeps the steps of all the words as one tuple."""

    def __call__(self, parser: ArgumentParser, namespace: Namespace, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, tuple(step for word in values for step in word))


def _take_negative_steps(parser: ArgumentParser) -> None:
    parser._negative_number_matcher = re.compile(r"^-\d")


def sequence(parser: ArgumentParser) -> None:
    _take_negative_steps(parser)
    add = parser.add_argument
    add("out_dir", type=Path, help="gets psf.seq, epi.seq and a diagram")
    add("--like", type=Path, metavar="RUN", help="a NIfTI run whose geometry and echo spacing become the defaults")
    add("--asc", type=Path, metavar="FILE", help="the scanner's gradient file, to check stimulation and resonances")
    add("--overwrite", action="store_true", help="replace files of the same names")
    # An option that is not given is left out, so that --like can supply it.
    for option in fields(Protocol):
        name, text = option.name.replace("_", "-"), option.metadata["help"]
        if isinstance(option.default, bool):
            flag, action = (f"--no-{name}", "store_false") if option.default else (f"--{name}", "store_true")
            add(flag, dest=option.name, action=action, default=SUPPRESS, help=text)
        elif option.name == "steps":
            add("--steps", type=_steps, nargs="+", action=_Joined, default=SUPPRESS, help=f"{text}: {STEPS_HELP}")
        else:
            shown = "" if option.default is None else f" (default: {option.default})"
            add(f"--{name}", default=SUPPRESS, help=text + shown, **option.metadata["argparse"])


def reconstruct(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("raw", type=Path, metavar="RAW", help="ISMRMRD (.h5, .mrd) or Siemens twix (.dat)")
    add("bids_dir", type=Path, help="a BIDS dataset, which is started if there is none")
    add("--subject", required=True, metavar="LABEL")
    add("--session", metavar="LABEL")
    add("--task", metavar="LABEL", help="names an EPI run (default: rest)")
    add("--acq", metavar="LABEL", help="a label for the scan's name")
    add("--dir", metavar="LABEL", help="another, such as AP")
    add("--run", type=count, metavar="N", help="a number for the scan's name")
    add(
        "--seq", type=Path, metavar="FILE", help="the Pulseq file that made it (default: the one of its name beside it)"
    )
    add("--ghost-reference", type=Path, metavar="RAW", help="a scan without blips, in place of navigators")
    add("--conjugate", action="store_true", help="the samples have the other sign of phase than their format's")
    add(
        "--flip", type=_axis_letters, default="", metavar="AXES", help="the scanner played these of x, y and z mirrored"
    )
    add("--complex", action="store_true", help="write an EPI run's phase too")
    add("--overwrite", action="store_true", help="replace a scan of the same name")
    add("--nprocs", dest="threads", type=count, metavar="N", help="threads (default: the cores available, at most 8)")


def import_psf(parser: ArgumentParser) -> None:
    _take_negative_steps(parser)
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="FILE", help=".mat, .npy, .npz or NIfTI")
    add(
        "--epi",
        type=Path,
        required=True,
        help="a BIDS run with the scan's grid and readout; the scan goes into its dataset",
    )
    add("--axes", required=True, help="the array's axes in order, from i,j,k,step,coil; i, j and k are the EPI's")
    add(
        "--steps",
        type=_steps,
        nargs="+",
        action=_Joined,
        help=f"each step's encoding, {STEPS_HELP} (default: -N/2 to N/2-1)",
    )
    add("--center", type=float, help="the index, before --flip, whose phase no step changes (default: N // 2)")
    add(
        "--kspace",
        type=_axis_letters,
        nargs="?",
        const="ij",
        metavar="AXES",
        help="these axes hold centred Cartesian k-space (alone: ij)",
    )
    add(
        "--fourier-sign",
        type=int,
        choices=(-1, 1),
        default=-1,
        help="with --kspace: the samples are sums over exp(-2 pi i k x) (default), or with 1 over exp(+2 pi i k x)",
    )
    add("--oversampling", type=float, default=1.0, metavar="FACTOR", help="of the readout, as in 2; it is cropped")
    add("--flip", type=_axis_letters, default="", metavar="AXES", help="reverse these axes to match the EPI, as in ij")
    add(
        "--parts",
        choices=("complex", "mag-phase", "real-imag"),
        default="complex",
        help="for real arrays, which come two by two",
    )
    add(
        "--stack",
        choices=("step", "k", "coil"),
        default="step",
        help="the axis along which several files follow each other",
    )
    add("--variable", help="the array's name in a .mat or .npz file that has several")
    add("--intended-for", type=Path, nargs="+", metavar="RUN", help="the runs that it corrects (default: the EPI)")
    add("--acq", help="a label for the scan's name")
    add("--run", type=count, help="a number for the scan's name")
    add("--overwrite", action="store_true", help="replace a PSF scan of the same name")
