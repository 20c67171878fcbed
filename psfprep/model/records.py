"""Typed records to and from JSON values. A field `best_scale` has the key `BestScale`, as BIDS spells keys."""

import dataclasses
from enum import Enum
from functools import cache
from os import PathLike
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from psfprep.numerics.arrays import Array

Record = TypeVar("Record")


def stored_as(key: str, default: Any = None) -> Any:
    """A field whose key is not simply its name."""
    return dataclasses.field(default=default, metadata={"key": key})


def _key(field: dataclasses.Field[Any]) -> str:
    return field.metadata.get("key") or field.name.title().replace("_", "")


def to_json(value: Any) -> Any:
    """Fields that are None are left out."""
    if dataclasses.is_dataclass(value):
        items = ((_key(field), getattr(value, field.name)) for field in dataclasses.fields(value))
        return {key: to_json(item) for key, item in items if item is not None}
    if isinstance(value, dict):
        return {key: to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return str(value) if isinstance(value, PathLike | Enum) else value


def from_json(record_type: type[Record], content: Any) -> Record:
    """Unknown keys are passed over. Raises TypeError or ValueError if the content does not fit."""
    return _convert(record_type, content)


_hints = cache(get_type_hints)


def _convert(hint: Any, value: Any) -> Any:
    container = get_origin(hint)
    inner = [argument for argument in get_args(hint) if argument is not NoneType]
    if hint is Any or (value is None and NoneType in get_args(hint)):
        return value
    if container in (UnionType, Union):
        return _convert(inner[0], value) if len(inner) == 1 else value
    if hint == Array:  # not by its origin, which since NumPy 2.5 is an alias and no class
        return np.array(value, float)
    if container is tuple:
        return tuple(_convert(inner[0], item) for item in value)
    if container is dict:
        return {key: _convert(inner[1], item) for key, item in dict(value).items()}
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        given = ((field.name, _key(field)) for field in dataclasses.fields(hint))
        return hint(**{name: _convert(_hints(hint)[name], value[key]) for name, key in given if key in value})
    return hint(value)
