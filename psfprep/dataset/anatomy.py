"""Which of a subject's structural images a run is checked against."""

import re
from collections.abc import Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from psfprep.dataset.exempt import is_echo_planar
from psfprep.errors import PsfprepError
from psfprep.files.group import Group
from psfprep.files.headers import Headers
from psfprep.files.source import Source
from psfprep.numerics.geometry import voxel_sizes

CONTRASTS = (("T1w", "UNIT1"), ("T2w",))  # of each, one image is taken
WHOLE_HEAD = 0.45  # its thinnest side, over its widest


class Anatomy(NamedTuple):
    sources: tuple[Source, ...]
    why: str


def is_anatomy(source: Source) -> bool:
    return source.datatype == "anat" and any(source.suffix in each for each in CONTRASTS) and source.part == "mag"


def is_named(source: Source, patterns: Sequence[str]) -> bool:
    """By its name, or by the end of its path."""
    return any(fnmatchcase(str(source.path), f"*{pattern.removeprefix('./')}*") for pattern in patterns)


def _coverage(source: Source, headers: Headers) -> float:
    """From 0, for one that cannot be read, to 1 for a whole head."""
    with suppress(PsfprepError):
        image = headers.image(source)
        sides = voxel_sizes(image.affine) * image.shape if image else np.ones(3)
        return min(float(sides.min() / sides.max()) / WHOLE_HEAD, 1)
    return 0.0


def _sessions_apart(first: str | None, second: str | None) -> float:
    """By the numbers in their labels, which may be dates."""
    numbers = ["".join(re.findall(r"\d", label or "")) for label in (first, second)]
    return 0 if first == second else 1 + abs(int(numbers[0]) - int(numbers[1])) if all(numbers) else np.inf


def anatomy_for(run: Group, anatomy: Sequence[Source], named: Sequence[str], headers: Headers) -> Anatomy:
    """If any are `named`, only of those. One that was read out by EPI is as distorted as the run, and no evidence."""
    if own := [each for each in anatomy if is_named(each, named)]:
        usable, why = own, "named with --anatomy"
    else:
        usable, why = (
            [each for each in anatomy if not is_echo_planar(each)],
            "whole head first, then the nearest session",
        )
        if left_out := [each.path.name for each in anatomy if each not in usable]:
            why += f"; not {', '.join(left_out)}, read out by EPI"

    def rank(source: Source) -> tuple[float, float, bool]:
        apart = _sessions_apart(source.entities.get("ses"), run.session)
        return -_coverage(source, headers), apart, source.suffix == "UNIT1"

    found = (min((each for each in usable if each.suffix in own), key=rank, default=None) for own in CONTRASTS)
    return Anatomy(tuple(filter(None, found)), why if anatomy else "")
