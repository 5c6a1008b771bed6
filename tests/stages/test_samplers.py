"""The kernels of Algorithm 4: the mean of their samples is the Schur complement."""

import numpy as np
import pytest
import scipy.sparse as sp
from dense import random_graph, schur

from schurwalk.stages import coupled_walks
from schurwalk.stages.local_graph import LocalGraph
from schurwalk.stages.support.arrays import LevelRows
from schurwalk.stages.walk_table import walk_table


def test_coupled_walks_are_unbiased_with_two_copies():
    """The default's shortcuts (exact low degrees, shared records) apply only with few copies."""
    L = random_graph(14, 14, 2, decades=1)
    A = (sp.diags_array(L.diagonal()) - L).tocsr()
    A.eliminate_zeros()
    rows = LevelRows(A.indptr.astype("u4"), A.indices.astype("u4"), A.data.astype("f4"), np.full(A.nnz, 2, "u1"))
    label, total, runs = np.r_[0:8, 9:15, 8].astype("u4"), np.zeros((8, 8)), 4000
    for seed in np.random.default_rng(0).integers(2**63, size=runs, dtype="u8"):
        table, most = walk_table(rows, 0, label, seed, np.empty)
        samples, walks = np.empty((most, 2), "u8"), np.empty((most, 4), "u8")
        ended, going = coupled_walks.start_walks(table, 9, 8, seed, samples, walks)
        ended, _ = coupled_walks.continue_walks(table, 9, 8, walks[:going], samples, ended, walks)
        words = samples[:ended].view("u4")
        np.add.at(total, (words[:, 0], words[:, 1]), samples[:ended, 1].view("f8"))
    exact = np.triu(L.toarray()[:8, :8] - schur(L, np.arange(8)), 1)
    assert np.linalg.norm(np.triu(total + total.T, 1) / runs - exact) < 0.015 * np.linalg.norm(exact)


@pytest.mark.parametrize("degree", [9, 40, 200])
def test_a_row_sampled_in_place_is_unbiased_with_two_copies(degree):
    """The centre of a star, against the closed form of its clique. Long rows are sorted and searched in other ways."""
    weight = np.random.default_rng(0).uniform(1, 9, degree)
    A = sp.csr_array(
        (np.r_[weight, weight], (np.r_[[0] * degree, 1 : degree + 1], np.r_[1 : degree + 1, [0] * degree]))
    )
    rows = LevelRows(A.indptr.astype("u4"), A.indices.astype("u4"), A.data, np.full(A.nnz, 2, "u4"))
    order, total, runs = np.arange(degree + 1, dtype="u4"), np.zeros(A.shape), 60_000 // degree
    for seed in np.random.default_rng(1).integers(2**63, size=runs, dtype="u8"):
        graph = LocalGraph(rows, 0, degree + 1, order, order > 0, 2, seed, np.empty)
        graph.eliminate(0)
        (vertices, left), _ = graph.finish()
        np.add.at(total, (np.repeat(vertices, np.diff(left.start)), left.neighbour), left.weight)
    exact = np.triu(np.outer(weight, weight), 1) / weight.sum()
    # Each copy picks one of about degree/2 ways, which sets the noise. Sums over thirds of the weights have far less.
    assert np.linalg.norm(total[1:, 1:] / runs - exact) < np.sqrt(degree / 3 / runs) * np.linalg.norm(exact)
    thirds = np.eye(3)[np.argsort(np.argsort(weight)) * 3 // degree]
    found, expected = (thirds.T @ (upper + upper.T) @ thirds for upper in (total[1:, 1:] / runs, exact))
    np.testing.assert_allclose(found, expected, rtol=0.03)
