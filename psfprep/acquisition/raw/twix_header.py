"""The text that stands before a measurement in Siemens raw data. Only the few keys that are asked for are read.

twixtools' parser is not used, because it grows a list to any index that a damaged header names.
"""

import os
import re
import struct
from pathlib import Path

from psfprep.files import limits
from psfprep.files.source import as_number

SECTION = re.compile(rb"(\w{1,32})\0(.{4})", re.DOTALL)  # its name and its length
PREAMBLE = struct.Struct("<II")  # the length of the whole, and the number of sections
LONGEST_VALUE = 2000  # characters
ANNOTATION = re.compile(r'<\w+>\s*("[^"]*"|[^\s{}<]*)')  # such as <Precision> 16


class Protocol:
    """Its sections hold `name = value` lines (MeasYaps), or parameters in braces (Meas, Dicom)."""

    def __init__(self, descriptor: int, start: int, path: Path) -> None:
        self.length = PREAMBLE.unpack(os.pread(descriptor, PREAMBLE.size, start))[0]
        limits.check(
            self.length, limits.HEADER_BYTES, "bytes of header", path, "It is damaged, or no Siemens raw data."
        )
        content = os.pread(descriptor, self.length, start)
        self._sections: dict[str, str] = {}
        place = PREAMBLE.size
        while section := SECTION.match(content, place):
            place = section.end() + int.from_bytes(section[2], "little")
            self._sections[section[1].decode()] = content[section.end() : place].decode("latin-1")
        if "MeasYaps" not in self._sections:
            raise ValueError("its header has no protocol")

    def text(self, key: str) -> str:
        """Of the protocol, such as sKSpace.lBaseResolution. A key whose value is zero or empty is left out there."""
        line = re.search(rf"^{re.escape(key)}[ \t]*=(.{{0,{LONGEST_VALUE}}})", self._sections["MeasYaps"], re.M | re.I)
        return line[1].strip().strip('"') if line else ""

    def parameter(self, name: str) -> str:
        """Of what the scanner derived from the protocol, such as alRegridMode. Of a list, all its entries."""
        pattern = rf'<Param\w{{4,6}}\."{name}">\s*\{{([^}}]{{0,{LONGEST_VALUE}}})'
        found = (
            value for section in ("Meas", "Dicom") for value in re.findall(pattern, self._sections.get(section, ""))
        )
        return next(filter(None, (ANNOTATION.sub("", value).replace('"', "").strip() for value in found)), "")


def first_number(text: str, unit: float = 1) -> float | None:
    """None for none, and for zero."""
    number = as_number(next(iter(text.split()), None))
    return number * unit if number else None
