"""Siemens' `.grad` files: a coil's non-linearity in spherical harmonics (Janke et al. 2004).

The coefficients are the maker's property, so no message quotes one.
"""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy

from psfprep.errors import BadData
from psfprep.files import limits
from psfprep.files.text import read_text
from psfprep.numerics.arrays import Array

# No pattern may try a run of digits in more than one way, or a long run would take for ever to refuse.
NUMBER = r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?"
RADIUS = re.compile(rf"(?<![\d.])({NUMBER})\s*m\s*=\s*R0\b")
TERM = re.compile(rf"\d+\s+([AB])\s*\(\s*(\d{{1,3}})\s*,\s*(\d{{1,3}})\s*\)\s*({NUMBER})\s+([xyzXYZ])")
LIKE_A_TERM = re.compile(r"^\d|\b[AB]\s*\(")
RADII = (0.02, 1.0)  # metres
MOST_DEGREE, MOST_TERMS = 50, 1000
TO_COIL = np.array([-1.0, 1.0, -1.0])  # from RAS to left, anterior, inferior
AGAIN = "Copy the scanner's coeff.grad again."


class Term(NamedTuple):
    axis: int
    is_sine: bool
    degree: int
    order: int


@dataclass(frozen=True)
class Harmonics:
    radius: float  # mm
    terms: dict[Term, float]

    def displacement(self, world: Array) -> Array:
        """Return the displacement (3, ...) at points (3, ...), both in RAS millimetres from the isocentre."""
        x, y, z = (way * own for way, own in zip(TO_COIL, world.astype(float), strict=True))
        distance = np.sqrt(x**2 + y**2 + z**2)
        cosine, azimuth = z / np.maximum(distance, np.finfo(float).tiny), np.arctan2(y, x)
        total = np.zeros(world.shape)
        for (axis, is_sine, n, m), value in self.terms.items():
            norm = (-1) ** m * math.sqrt((2 * n + 1) / (2 * math.perm(n + m, 2 * m))) if m else 1
            polar = norm * scipy.special.lpmv(m, n, cosine.clip(-1, 1))
            around = (np.sin if is_sine else np.cos)(m * azimuth)
            total[axis] += TO_COIL[axis] * value * (distance / self.radius) ** n * polar * around
        return self.radius * total


def read_harmonics(path: Path) -> Harmonics:
    text = read_text(path, limits.TABLE_BYTES)
    if "GRADWARPTYPE" in text:
        raise BadData("GE's coefficients are not supported", "Give an ITK displacement field made from them.", path)
    radius = None
    terms: dict[Term, float] = {}
    for number, line in enumerate((each.partition("#")[0].strip() for each in text.splitlines()), 1):
        fault = ""
        if found := RADIUS.search(line):
            is_usual = RADII[0] <= float(found[1]) <= RADII[1]
            fault = "gives R0 again" if radius else "" if is_usual else "gives an R0 that no coil has, in metres"
            radius = 1000 * float(found[1])
        elif found := TERM.fullmatch(line):
            term = Term("xyz".index(found[5].lower()), found[1] == "B", int(found[2]), int(found[3]))
            if not (term.order <= term.degree <= MOST_DEGREE and math.isfinite(float(found[4]))):
                fault = "is no possible term"
            elif term in terms or len(terms) == MOST_TERMS:
                fault = "repeats a term" if term in terms else f"is beyond the limit of {MOST_TERMS} terms"
            terms[term] = float(found[4])
        elif "=" not in line and LIKE_A_TERM.search(line):  # The header's lines with numbers are equations.
            fault = "is not a whole term: a serial number, A or B, (n, m), a value, and x, y or z"
        if fault:
            raise BadData(f"line {number} {fault}", AGAIN, path)
    if radius is None:
        remedy = "Give Siemens' coeff.grad, or an ITK displacement field in NIfTI."
        raise BadData("no line gives the radius, as in 0.25 m = R0", remedy, path)
    if missing := [name for axis, name in enumerate("xyz") if all(term.axis != axis for term in terms)]:
        raise BadData(f"it ends at line {number} with no term for {' or '.join(missing)}", AGAIN, path)
    return Harmonics(radius, terms)
