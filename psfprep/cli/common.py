"""What the commands share."""

import atexit
import ctypes
import gc
import math
import os
import re
import sys
import traceback
from argparse import ArgumentTypeError
from collections.abc import Callable

from psfprep.errors import PsfprepError, printable

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8


def say(*lines: str, error: bool = False) -> None:
    stream = sys.stderr if error else sys.stdout
    encoding = stream.encoding or "utf-8"
    text = "\n".join(map(printable, lines))
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def gigabytes(text: str) -> float:
    """As in fMRIPrep: megabytes, or a number with K, M, G or T."""
    match = re.fullmatch(r"(\d+\.?\d*)\s*([KMGT]?)I?B?", text.upper())
    if not match or not 0 < float(match[1]) < math.inf:
        raise ArgumentTypeError(f"{text!r} is not an amount of memory such as 8000 or 8G")
    return float(match[1]) * 1024.0 ** ("KMGT".index(match[2] or "M") - 2)


def tune_process() -> None:
    """Settings that suit a command, and that a library must not force on its host."""
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ[name] = "1"  # psfprep threads by itself; a library's threads would exceed --nprocs
    # Searching the libraries' objects for cycles, while they load and again at exit, takes a quarter of a short run.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    # glibc would hand each volume's buffer back to the kernel, and fault the next one in page by page.
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(M_MMAP_THRESHOLD, 2**24)
        mallopt(M_TRIM_THRESHOLD, 2**26)
        mallopt(M_ARENA_MAX, 1)  # or each thread would keep such buffers of its own


def guarded(action: Callable[[], int], verbose: bool = False) -> int:
    """Run a command, and turn whatever goes wrong into a message and an exit status."""
    tune_process()
    try:
        return action()
    except PsfprepError as error:
        say(f"error: {error}", error=True)
        return error.status
    except KeyboardInterrupt:
        say("Interrupted. Run the same command again to finish.", error=True)
        return 130
    except BrokenPipeError:
        return 1
    except Exception as error:
        if verbose:
            traceback.print_exc()
        cause = "not enough memory" if isinstance(error, MemoryError) else f"{type(error).__name__}: {error}"
        say(f"error: {cause}. Run again with -v for the details, and report them if the input is valid.", error=True)
        return 1
