"""One file for each way of measuring the field. `psfprep.options.catalogue.REFERENCES` lists them."""

from psfprep.options import catalogue
from psfprep.references.base import Reference


def reference_type(label: str) -> type[Reference]:
    return catalogue.module_of("references", label, catalogue.REFERENCES).REFERENCE


def all_references() -> list[type[Reference]]:
    return [reference_type(entry.name) for entry in catalogue.REFERENCES]
