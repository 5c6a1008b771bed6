"""Runs the kernels on some graphs, checks the answers, and prints a hash of each. `make test-arm` compares the hashes.

The inputs are made of whole numbers and powers of two, so that they are the same on every processor.
"""

import hashlib
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.sparse as sp

import schurwalk
from schurwalk.runtime import budget

RANDOM = np.random.default_rng(0)


def weighted(pattern, octaves):
    upper = sp.triu(pattern, 1).tocoo()
    weights = np.ldexp(RANDOM.integers(8, 16, upper.nnz), RANDOM.integers(octaves, size=upper.nnz))
    adjacency = sp.csr_array((weights, (upper.row, upper.col)), pattern.shape)
    adjacency = adjacency + adjacency.T
    return sp.csr_array(sp.diags_array(adjacency.sum(axis=1)) - adjacency)


def show(name, array):
    print(name, hashlib.sha256(np.ascontiguousarray(array)).hexdigest()[:16], flush=True)


def solve(name, L, columns, given=None, **options):
    b = L @ RANDOM.integers(-9, 10, (L.shape[0], columns))
    chain = schurwalk.factorize(L if given is None else given, **options)
    result = chain.solve(b)
    assert result.converged.all(), name
    assert (np.linalg.norm(L @ result.x - b, axis=0) <= 1e-8 * np.linalg.norm(b, axis=0)).all(), name
    show(name, result.x)
    return chain


def main(folder):
    square = weighted(schurwalk.gallery.grid((70, 70)), 10)
    cube = weighted(schurwalk.gallery.grid((16, 16, 16)), 4)
    chain = solve("one column", square, 1)
    solve("sixteen columns", square, 16)
    solve("a store of several partitions", cube, 4, store=folder / "cube.zarr", partition_edges=2000, workers=2)
    solve("the strong preset", cube, 1, preset="strong")
    solve("a star of cliques", weighted(schurwalk.gallery.star(20), 1), 1)
    solve("a ground", square + sp.eye_array(square.shape[0]), 1)
    edges = sp.triu(-cube, 1).tocoo()
    np.savetxt(folder / "cube.txt", np.column_stack([edges.row, edges.col, edges.data]), "%d %d %.3e")
    solve("a text file", cube, 1, folder / "cube.txt")
    show("resistances", chain.resistances([(0, 4899), (5, 6)]))
    show("currents", chain.currents(among=[0, 100, 4899]))
    show("a Schur complement", schurwalk.schur_complement(cube, [0, 9, 4095], 0.5).toarray())
    with mock.patch.multiple(budget, _FEWEST_LARGE_VERTICES=0, _BLOCK_BYTES_A_VERTEX=2**62):
        solve("vectors of 16 bits", cube, 16, partition_edges=2000, workers=1)
    # The last digits of eigenvectors depend on the BLAS.
    path = schurwalk.factorize(schurwalk.gallery.grid((2000,))).eigenvectors(2)
    assert np.allclose(path.values, 4 * np.sin(np.pi * np.array([1, 2]) / 4000) ** 2, rtol=1e-6, atol=0)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
