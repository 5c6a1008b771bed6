"""What a store was made from: the hash of its source, and the options of its graph and chain.

A store is used again only by a run with the same identity, since any other would get the answers for another graph.
"""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from .errors import InputError
from .ingest.labelled import as_stated
from .options import FILE_KEYS, ChainOptions, GraphOptions
from .rasters.files import input_fingerprint
from .rasters.layers import array_layer
from .store.arrays import checksum
from .store.manifests import Identity
from .store.store import FORMAT_VERSION

# The options that make a graph. `accept` changes none, so giving it must not cost a store.
IDENTIFYING = [name for name in GraphOptions.model_fields if name != "accept"]
REBUILD = "Choose another store, or rebuild this one with --fresh (in Python, fresh=True)."


def identity_of(source_hash: str, options: GraphOptions, chain: ChainOptions, leavings: bool = False) -> Identity:
    """The identity of a run. Of the options that can be files or arrays, it has only the hashes.

    With `leavings`, a folder is hashed with all that a file manager has left in it, as formats 1 and 2 did.
    """
    graph = {name: getattr(options, name) for name in IDENTIFYING}
    for name in FILE_KEYS:
        graph[name] = _hashed(as_stated(getattr(options, name)), options.format == "raster", leavings)
    graph["nodata"] = _hashed(options.nodata)
    return Identity(FORMAT_VERSION, source_hash, graph, chain.model_dump(exclude={"keep_levels"}))


def refuse_other_options(location: str, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    """Refuse the store at `location` if one of the `wanted` options differs from the `stored` one."""
    for key, value in wanted.items():
        had = stored.get(key)
        if had != value:
            change = f"another {key}" if key in FILE_KEYS else f"{key}: {had}, not {value}"
            raise InputError(f"the store {location} was made with other options ({change}). {REBUILD}")


def _hashed(value: Any, stack: bool = False, leavings: bool = False) -> Any:
    """A boundary condition as something short that changes when it does. See `input_fingerprint` for the rest."""
    if value is None:
        return None
    if isinstance(value, str | os.PathLike):
        return input_fingerprint(os.fspath(value), stack, leavings)
    if isinstance(value, Mapping):
        value = list(value), list(value.values())
    is_foreign_array = getattr(value, "ndim", 0) > 1 and not isinstance(value, np.ndarray)
    if np.ma.is_masked(value) or is_foreign_array:
        return array_layer(value, "a raster").digest()
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return checksum(np.ascontiguousarray(value, float).ravel(), repr(value.shape).encode())
    if isinstance(value, tuple | list) or np.ndim(value) > 0:
        return checksum(*map(_hashed_item, value))
    return repr(value.item() if isinstance(value, np.generic) else value)


def _hashed_item(item: Any) -> bytes:
    """An item of a sequence. A string there is the name of a vertex, and not a path."""
    return repr(item if isinstance(item, str) else _hashed(item)).encode()
