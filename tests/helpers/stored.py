"""A store's levels as dense matrices, read with Zarr alone, as docs/store.md describes them."""

import asyncio
from typing import NamedTuple
from unittest import mock

import numpy as np
import zarr.api.asynchronous

import schurwalk

ARRAYS = "source", "target", "weight", "copies", "vertices", "eliminated"


class StoredLevel(NamedTuple):
    """`weight` and `copies` are (n, n + 1): the last column is the ground. `taken` marks F."""

    weight: np.ndarray
    copies: np.ndarray
    taken: np.ndarray
    multi_edges: int

    @property
    def matrix(self):
        return np.diag(self.weight.sum(axis=1)) - self.weight[:, :-1]


def levels(L, store, count=None, **options):
    """Build into `store`, and read the first `count` levels."""
    chain = build_keeping_levels(L, store, **options)
    return [read_level(chain, store, depth) for depth in range(len(chain.levels))[:count]]


def build_keeping_levels(L, store, **options):
    # The bytes do not depend on the workers, and on tiny partitions one is the quickest.
    options = {"stop_early": False, "workers": 1} | options
    with mock.patch("schurwalk.store.disk.sync"):
        return schurwalk.factorize(L, store, fresh=True, keep_levels="all", **options)


def read_level(chain, store, depth):
    """One level of a chain, whose size must be what the chain says."""
    arrays = asyncio.run(_joined_arrays(store, depth))
    vertices = np.sort(arrays["vertices"])
    n = len(vertices)
    u, v = np.searchsorted(vertices, [arrays["source"], arrays["target"]])
    weight = np.zeros((n + 1, n + 1))
    weight[u, v] = arrays["weight"]
    copies = np.zeros((n + 1, n + 1), int)
    copies[u, v] = arrays["copies"]

    info = chain.levels[depth]
    assert (n, np.count_nonzero(weight[:, :-1])) == (info.vertices, info.edges)
    taken = np.isin(vertices, arrays["eliminated"])
    return StoredLevel((weight + weight.T)[:-1], (copies + copies.T)[:-1], taken, info.multi_edges)


async def _joined_arrays(store, depth):
    """Each array of a level, from all its groups. Zarr's blocking calls would change threads for each."""
    root = await zarr.api.asynchronous.open_group(store, mode="r")
    manifest = (await root.getitem("levels")).attrs["schurwalk"]

    async def read(path):
        array = await root.getitem(path)
        return await array.getitem(...)

    joined = {}
    for name in ARRAYS:
        pieces = await asyncio.gather(*(read(f"{group}/{name}") for group in manifest["parts"][depth]))
        joined[name] = np.concatenate(pieces)
    return joined
