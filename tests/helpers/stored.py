"""A store's levels as dense matrices, read with Zarr alone, as docs/store.md describes them."""

import math
from typing import NamedTuple

import numpy as np
import zarr

import schurwalk


class StoredLevel(NamedTuple):
    """`weight` and `copies` are (n, n + 1): the last column is the ground. `taken` marks F."""

    weight: np.ndarray
    copies: np.ndarray
    taken: np.ndarray | None
    multi_edges: int

    @property
    def matrix(self):
        return np.diag(self.weight.sum(axis=1)) - self.weight[:, :-1]


def arrays(root, piece):
    array = root[piece["piece"]]
    data = array[:]
    return {
        name: np.frombuffer(data, dtype, math.prod(shape), offset).reshape(shape)
        for name, (dtype, shape, offset) in array.attrs["fields"].items()
    }


def levels(L, store, count=None, **options):
    """Build into `store`, and read the first `count` levels."""
    options = {"stop_early": False} | options
    schurwalk.factorize(L, store, fresh=True, keep_levels="all", **options)
    root = zarr.open_group(store, mode="r")
    scale, graph = root["input"].attrs["schurwalk"]["scale"], root["split"].attrs["schurwalk"]
    found = []
    while graph and len(found) != count:
        n, name = graph["bounds"][-1], f"level-{len(found):04d}"
        weight, copies = np.zeros((n, n + 1)), np.zeros((n, n + 1), int)
        for piece, first in zip(graph["parts"], graph["bounds"], strict=False):
            rows = arrays(root, piece)
            row = first + np.repeat(np.arange(len(rows["start"]) - 1), np.diff(rows["start"]))
            weight[row, rows["neighbour"]] = rows["weight"].astype(float) / scale
            copies[row, rows["neighbour"]] = rows["copies"]
        step = root[name].attrs["schurwalk"] if name in root else None
        label = step and arrays(root, step["label"])["label"]
        found.append(StoredLevel(weight, copies, step and label[:-1] > label[-1], graph["multi_edges"]))
        graph = step and step["next"]
    return found
