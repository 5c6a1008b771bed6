"""Typed values as the JSON of a manifest, and back."""

import dataclasses
import json
import types
import typing
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ..runtime.arena import Arena
from .arrays import ArraySet, Layout, checksum
from .folders import Folder


@dataclass(frozen=True)
class Identity:
    """The root's manifest: what a store was made from."""

    format_version: int
    source: str
    graph: dict[str, Any]
    chain: dict[str, Any]


def digest(value: Any) -> str:
    return checksum(json.dumps(value, sort_keys=True).encode())


def _members(value: Any) -> dict[str, Any] | None:
    """The fields of a dataclass or named tuple. One that is None by default is left out while it is None."""
    if dataclasses.is_dataclass(value):
        pairs = ((member, getattr(value, member.name)) for member in dataclasses.fields(value))
        return {member.name: item for member, item in pairs if not (item is None and member.default is None)}
    return value._asdict() if hasattr(value, "_asdict") else None


def encode(value: Any) -> Any:
    if isinstance(value, ArraySet):
        return {"piece": value.name, "size": value.size, "xxh3": value.checksum, "fields": value.fields}
    if (members := value if isinstance(value, dict) else _members(value)) is not None:
        return {name: encode(item) for name, item in members.items()}
    return [encode(item) for item in value] if isinstance(value, list) else value


def decode(kind: Any, value: Any, arena: Arena, folder: Folder) -> Any:
    """The value of type `kind` that `encode` turned into `value`."""
    if value is None:
        return None
    if kind is ArraySet:
        fields = {name: Layout(*layout) for name, layout in value["fields"].items()}
        return ArraySet(fields, value["size"], arena, folder, value["piece"], value["xxh3"])
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is types.UnionType:
        return decode(arguments[0], value, arena, folder)
    if origin is list:
        return [decode(arguments[0], item, arena, folder) for item in value]
    if dataclasses.is_dataclass(kind) or hasattr(kind, "_fields"):
        hints = typing.get_type_hints(kind)
        return kind(**{name: decode(hints[name], item, arena, folder) for name, item in value.items()})
    return value


def array_sets_in(value: Any) -> Iterator[ArraySet]:
    if isinstance(value, ArraySet):
        yield value
    elif isinstance(value, list):
        for item in value:
            yield from array_sets_in(item)
    elif members := _members(value):
        yield from array_sets_in(list(members.values()))
