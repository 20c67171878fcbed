"""What the interfaces' inputs share: images with sidecars, psfprep's options, and how both enter the cache key."""

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

from nipype.interfaces.base import BaseInterfaceInputSpec, Directory, File, InputMultiObject, isdefined, traits

from psfprep.dataset.sidecars import lone_source, loose_source
from psfprep.errors import PsfprepError
from psfprep.files.source import Loose, Source
from psfprep.gradients.coil import read_coil
from psfprep.model.records import from_json
from psfprep.options import GRADIENT_HELP, Options
from psfprep.options.offering import choices_of
from psfprep.runtime.fingerprint import fingerprint

OptionSet = TypeVar("OptionSet")


def image(desc: str, mandatory: bool = False) -> Any:
    """A NIfTI file whose JSON is read from beside it."""
    return File(exists=True, desc=desc, with_sidecar=True, **_mandatory(mandatory))


def images(desc: str, mandatory: bool = False) -> Any:
    return InputMultiObject(File(exists=True), desc=desc, with_sidecar=True, **_mandatory(mandatory))


def _mandatory(mandatory: bool) -> dict[str, bool]:
    return {"mandatory": True} if mandatory else {}


def option_inputs(option_set: type) -> Any:
    """A base for an input spec, with one input for each of these options."""
    inputs = {}
    for option in fields(option_set):
        about = {"desc": option.metadata["help"], "usedefault": option.default is not None, "hash_files": False}
        if choices := choices_of(option):
            inputs[option.name] = traits.Enum(*choices, **about)
        elif isinstance(option.default, bool):
            inputs[option.name] = traits.Bool(option.default, **about)
        else:  # a number, or for some a word; `Options` knows which are allowed
            inputs[option.name] = traits.Union(traits.Float, traits.Str, None, default_value=option.default, **about)
    return type(f"{option_set.__name__}Inputs", (BaseInterfaceInputSpec,), inputs)


class StageInputs(BaseInterfaceInputSpec):
    bids_dir = Directory(exists=True, desc="the raw dataset, if its top has no dataset_description.json")
    metadata = traits.Dict(
        traits.Str,
        traits.Dict,
        desc="file patterns, each with the sidecar keys that it supplies or overrides, as for --metadata",
        hash_files=False,
    )
    loose = traits.Dict(traits.Str, traits.List, hash_files=False, desc="set by `correct`: what each input's files are")
    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="threads to use")

    def value(self, name: str) -> Any:
        """None where it is not set."""
        value = getattr(self, name)
        return value if isdefined(value) else None

    def path(self, name: str) -> Path | None:
        value = self.value(name)
        return Path(value).absolute() if value else None

    @property
    def raw(self) -> Path | None:
        folder = self.path("bids_dir")
        return folder.resolve() if folder else None

    @property
    def first_image(self) -> str:
        """The input that a fault is laid to if it names no file itself."""
        names = sorted(self.traits(with_sidecar=True), key=lambda name: (not name.startswith("in_file"), name))
        value = next(filter(None, map(self.value, names)))
        return value if isinstance(value, str) else value[0]

    def sources(self, name: str) -> list[Source]:
        """The images of one input, with their sidecars."""
        value = self.value(name) or []
        paths = [value] if isinstance(value, str) else value
        if described := (self.value("loose") or {}).get(name):
            return [
                loose_source(Path(path), from_json(Loose, each)) for path, each in zip(paths, described, strict=True)
            ]
        return [lone_source(path, self.value("metadata"), self.raw) for path in paths]

    def options(self, option_set: type[OptionSet]) -> OptionSet:
        names: Sequence[str] = [option.name for option in fields(option_set)]  # type: ignore[arg-type]
        given = {name: self.value(name) for name in names if self.value(name) is not None}
        Options(**given)  # refuses what is not allowed
        return option_set(**given)

    def take_options(self, options: Options) -> None:
        """Set each input that is an option."""
        own = set(self.trait_names())
        given = {name: value for name, value in vars(options).items() if name in own and value not in (None, ())}
        self.trait_set(**{name: list(value) if isinstance(value, tuple) else value for name, value in given.items()})

    def also_read(self) -> object:
        return [self.sources(name) for name in sorted(self.traits(with_sidecar=True))]

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        """Nipype sees only the images. A result also hangs on their names and sidecars, and on psfprep's code."""
        described, digest = super().get_hashval(hash_method)
        try:
            read = self.also_read()
        except PsfprepError as error:  # for the run itself to report
            read = error
        own = fingerprint(read)
        return [*described, ("sidecars and code", own)], fingerprint(digest, own)[: len(digest)]


class GradientInputs(StageInputs):
    gradient_file = File(exists=True, desc=f"{GRADIENT_HELP}; give every step the same")

    def coil_checksum(self) -> str | None:
        """Nipype sees only a file's size and time, which can stay the same when it changes."""
        path = self.path("gradient_file")
        return read_coil(path).checksum if path else None

    def also_read(self) -> object:
        return super().also_read(), self.coil_checksum()
