"""What differs between scanners' raw data, whatever the format that holds it. docs/raw.md gives the sources."""

import re
from dataclasses import dataclass
from typing import Any

from psfprep.model.echo import EchoKind, kind_named

NO_FLIP = "none"  # of --flip: the header's directions as they are


@dataclass(frozen=True, kw_only=True)
class Vendor:
    name: str
    conjugate: bool = False  # whether samples are sums over exp(+2 pi i (k x + f t)), and not over exp(-...)
    mirrored: str = ""  # the axes of a Pulseq file that run against the header's read, phase and slice directions
    states_dwell: bool = True  # False where every readout is given the protocol's dwell time
    moves_with_table: bool = False  # whether positions count from the isocentre, wherever the table stood
    tick: float | None = None  # seconds to one unit of the readouts' time stamps


STANDARD = Vendor(name="ISMRMRD")
SIEMENS = Vendor(name="Siemens", conjugate=True, mirrored="xyz", states_dwell=False, moves_with_table=True, tick=2.5e-3)
VENDORS = {vendor.name.lower(): vendor for vendor in (STANDARD, SIEMENS)}


def vendor_named(text: str) -> Vendor:
    """From a header's name for the manufacturer."""
    return next((vendor for name, vendor in VENDORS.items() if name in text.lower()), STANDARD)


def is_spin_echo(names: str) -> bool | None:
    """By what a sequence and its protocol are called; None if they do not say."""
    kind = kind_named(names)
    return None if kind is None else kind is EchoKind.SPIN


@dataclass(frozen=True, kw_only=True)
class Conventions:
    """Those with which one file is reconstructed."""

    source: str  # a vendor's name, or "options"
    conjugate: bool
    mirrored: str
    format_is_conjugate: bool  # which --conjugate reverses

    @property
    def options(self) -> str:
        """Those of `reconstruct` that give the same image."""
        return f"--flip {self.mirrored or NO_FLIP}" + " --conjugate" * (self.conjugate != self.format_is_conjugate)

    @property
    def keys(self) -> dict[str, Any]:
        """For the sidecar."""
        return {
            "Conventions": self.source,
            "SamplesConjugated": self.conjugate,
            "MirroredAxes": self.mirrored,
            "EquivalentOptions": self.options,
        }


def conventions_of(
    vendor: Vendor, is_pulseq: bool, format_is_conjugate: bool, flip: str, conjugate: bool
) -> Conventions:
    """The options `flip` and `conjugate` say how a file differs from its format, and so replace its vendor's."""
    if flip or conjugate:
        return Conventions(
            source="options",
            conjugate=format_is_conjugate != conjugate,
            mirrored="".join(axis for axis in "xyz" if axis in flip),
            format_is_conjugate=format_is_conjugate,
        )
    return Conventions(
        source=vendor.name,
        conjugate=vendor.conjugate,
        mirrored=vendor.mirrored if is_pulseq else "",
        format_is_conjugate=format_is_conjugate,
    )


def unmirroring(axes: str, keys: object) -> str:
    """The remedy for a scan that is mirrored along some `axes` of xyz. `keys` are its sidecar's Reconstruction."""
    used = str(keys.get("EquivalentOptions", "")) if isinstance(keys, dict) else ""
    if not (earlier := re.fullmatch(rf"--flip ([xyz]+|{NO_FLIP})( --conjugate)?", used)):
        imported = axes.translate(str.maketrans("xyz", "ijk"))
        remedy = (
            f"Reconstruct it again with --flip {axes} (import-psf: --flip {imported}), on top of any earlier flip: "
            "an axis that is flipped twice is left out."
        )
        conjugated = " If its samples are conjugate, use --conjugate, or import-psf's --fourier-sign, instead."
        return remedy + conjugated * (axes == "xy")
    flip = "".join(axis for axis in "xyz" if (axis in earlier[1]) != (axis in axes))
    remedy = f"Reconstruct it again with --flip {flip or NO_FLIP}{earlier[2] or ''} and no other of those two options."
    other_sign = f"--flip {earlier[1]}" + " --conjugate" * (not earlier[2])
    return remedy + f" If its samples have the other sign of phase, give {other_sign}, instead." * (axes == "xy")
