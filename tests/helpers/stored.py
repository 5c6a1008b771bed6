"""A store's levels as dense matrices, read with Zarr alone, as docs/store.md describes them."""

from typing import NamedTuple
from unittest import mock

import numpy as np
import zarr

import schurwalk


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
    options = {"stop_early": False} | options
    with mock.patch("schurwalk.store.disk.sync"):
        chain = schurwalk.factorize(L, store, fresh=True, keep_levels="all", **options)
    root, found = zarr.open_group(store, mode="r"), []
    for names, info in zip(root["levels"].attrs["schurwalk"]["parts"][:count], chain.levels, strict=False):
        groups = [root[name] for name in names]
        u, v, w, k, vertices, eliminated = (
            np.concatenate([group[key][:] for group in groups])
            for key in ("source", "target", "weight", "copies", "vertices", "eliminated")
        )
        vertices, n = np.sort(vertices), len(vertices)
        u, v = np.searchsorted(vertices, [u, v])
        weight, copies = np.zeros((n + 1, n + 1)), np.zeros((n + 1, n + 1), int)
        weight[u, v], copies[u, v] = w, k
        assert (n, np.count_nonzero(weight[:, :-1])) == (info.vertices, info.edges)
        found.append(
            StoredLevel(
                (weight + weight.T)[:-1], (copies + copies.T)[:-1], np.isin(vertices, eliminated), info.multi_edges
            )
        )
    return found
