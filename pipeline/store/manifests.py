"""Typed values as the JSON of a manifest, and back."""

import dataclasses
import json
import types
import typing
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..doubts import Code, Doubt
from ..errors import InputError
from ..runtime.arena import Arena
from .arrays import ArraySet, ExchangedArrays, FiledArrays, Layout, PackedArrays, ZarrArrays, checksum
from .folders import Folder

# Stores of formats 1 and 2 keep a warning only as text. These are the codes for the endings of those texts.
_ENDINGS_OF_FORMAT_2: dict[str, Code] = {
    "accept: floating.": "floating",
    "accept: order.": "order",
    "accept: spellings.": "spellings",
    "conductance, resistance or none.": "weights",
}


@dataclass(frozen=True)
class Identity:
    """The root's manifest: what a store was made from."""

    format_version: int
    # A hash of the input.
    source: str
    # The options with which the graph was read, and those with which its chain is built.
    graph: dict[str, Any]
    chain: dict[str, Any]


def digest(value: Any) -> str:
    """The checksum of a plain JSON value. The order of keys does not matter."""
    return checksum(json.dumps(value, sort_keys=True).encode())


def _members(value: Any) -> dict[str, Any] | None:
    """The fields of a dataclass or named tuple by their names, or None for any other value.

    A dataclass's field that is None by default is left out while it is None.
    """
    if dataclasses.is_dataclass(value):
        members = {}
        for field in dataclasses.fields(value):
            item = getattr(value, field.name)
            if item is not None or field.default is not None:
                members[field.name] = item
        return members
    return value._asdict() if hasattr(value, "_asdict") else None


def encode(value: Any, filed: Callable[[ArraySet], FiledArrays] | None = None) -> Any:
    """Convert a value to plain JSON, in which each array set is a reference to its files.

    For an array set that has no file, `filed` is called to write a copy, and the reference is to that copy.
    """
    if isinstance(value, ZarrArrays):
        arrays = {name: [layout.dtype, layout.shape, list(layout.checksums)] for name, layout in value.fields.items()}
        return {"group": value.name, "size": value.size, "arrays": arrays}
    if isinstance(value, ExchangedArrays):
        fields = {name: [layout.dtype, layout.shape, layout.offset] for name, layout in value.fields.items()}
        return {"file": value.name, "fields": fields}
    if isinstance(value, ArraySet) and filed:
        return encode(filed(value))
    members = value if isinstance(value, dict) else _members(value)
    if members is not None:
        return {name: encode(item, filed) for name, item in members.items()}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple):
        return [encode(item, filed) for item in value]
    return value


def decode(kind: Any, value: Any, arena: Arena, folder: Folder) -> Any:
    """The value of type `kind` that `encode` turned into `value`."""
    if value is None:
        return None
    if kind is ArraySet:
        return _array_set(value, arena, folder)
    if kind is Doubt and isinstance(value, str):
        return _doubt_without_code(value)
    origin = typing.get_origin(kind)
    arguments = typing.get_args(kind)
    if origin is types.UnionType:
        # A union is taken to be `X | None`.
        return decode(arguments[0], value, arena, folder)
    if origin is list:
        return [decode(arguments[0], item, arena, folder) for item in value]
    if dataclasses.is_dataclass(kind) or hasattr(kind, "_fields"):
        hints = typing.get_type_hints(kind)
        if unknown := sorted(value.keys() - hints.keys()):
            raise InputError(f"{folder.location} has the field {unknown[0]!r} of a later release. Upgrade schurwalk.")
        return kind(**{name: decode(hints[name], item, arena, folder) for name, item in value.items()})
    # `verify` reads manifests with the type `object`. It needs only the array sets, which have the key "size".
    if kind is object and isinstance(value, dict) and "size" in value:
        return _array_set(value, arena, folder)
    if kind is object and isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return [decode(kind, item, arena, folder) for item in items]
    return value


def _doubt_without_code(message: str) -> Doubt:
    """The `Doubt` for a warning that a store of format 1 or 2 kept as text. Its last words tell its code."""
    for ending, code in _ENDINGS_OF_FORMAT_2.items():
        if message.endswith(ending):
            return Doubt(code, message)
    return Doubt("stored", message)


def _array_set(value: dict[str, Any], arena: Arena, folder: Folder) -> ArraySet:
    """The array set that a manifest or a ledger's note refers to. docs/store.md shows the three forms."""
    if "file" in value:
        fields = {name: Layout(*layout) for name, layout in value["fields"].items()}
        return ExchangedArrays(fields, arena, folder=folder, name=value["file"])
    if "piece" in value:
        fields = {name: Layout(*layout) for name, layout in value["fields"].items()}
        return PackedArrays(fields, arena, size=value["size"], folder=folder, name=value["piece"], xxh3=value["xxh3"])
    fields = {name: Layout(dtype, shape, checksums=sums) for name, (dtype, shape, sums) in value["arrays"].items()}
    return ZarrArrays(fields, arena, size=value["size"], folder=folder, name=value["group"])


def with_array_sets(value: Any, change: Callable[[ArraySet], ArraySet]) -> Any:
    """A copy of a value in which `change` has replaced each array set, at any depth of lists and dataclasses."""
    if isinstance(value, ArraySet):
        return change(value)
    if isinstance(value, list):
        return [with_array_sets(item, change) for item in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        members = _members(value) or {}
        return dataclasses.replace(value, **{name: with_array_sets(item, change) for name, item in members.items()})
    return value


def array_sets_in(value: Any) -> Iterator[ArraySet]:
    """Each array set in a value, however deep it lies in lists, dataclasses and named tuples."""
    if isinstance(value, ArraySet):
        yield value
    elif isinstance(value, list):
        for item in value:
            yield from array_sets_in(item)
    elif members := _members(value):
        yield from array_sets_in(list(members.values()))
