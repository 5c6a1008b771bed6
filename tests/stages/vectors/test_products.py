"""The Laplacian times a block, on one partition's rows."""

import numpy as np
import pytest
import scipy.sparse as sp
from dense import random_graph

from schurwalk.stages.support.arrays import MatrixRows
from schurwalk.stages.vectors import products

L = random_graph(60, 150, seed=0)
OWN = slice(20, 45)


def product(x, ground, scale):
    weights = sp.csr_array(np.diag(L.diagonal()) - L.toarray())[OWN]
    rows = MatrixRows(weights.indptr.astype("u4"), weights.indices.astype("u4"), weights.data)
    out = np.empty_like(x[OWN])
    energy = np.empty((1, x.shape[1]))
    products.multiply(rows, ground, scale, x, OWN.start, out, energy, (0,) * x.shape[1])
    return out, energy[0]


@pytest.mark.parametrize("width", [1, 4, 12])
def test_against_scipy(width):
    random = np.random.default_rng(width)
    x = random.standard_normal((60, width))
    ground = random.random(25)
    right = 0.25 * ((L @ x)[OWN] + ground[:, None] * x[OWN])
    out, energy = product(x, ground, 0.25)
    assert out == pytest.approx(right) and energy == pytest.approx((x[OWN] * right).sum(axis=0))


def test_a_potential_that_all_vertices_share_costs_no_digits():
    x = np.random.default_rng(0).integers(100, size=(60, 1)).astype(float)
    assert np.array_equal(product(x + 2.0**50, np.empty(0), 1.0)[0], product(x, np.empty(0), 1.0)[0])
