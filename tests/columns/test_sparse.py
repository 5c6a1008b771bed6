"""Sparse right-hand sides, as a solve reads them."""

import numpy as np
import scipy.sparse as sp

from schurwalk.columns import sparse


def test_any_slab_of_any_columns_is_that_of_the_dense_array():
    random = np.random.default_rng(0)
    dense = random.standard_normal((30, 6)) * (random.random((30, 6)) < 0.2)
    source = sparse.source_of_columns(sparse.canonical(sp.coo_array(dense)), range(2, 5))
    for rows in (slice(0, 30), slice(7, 8), slice(11, 30)):
        block = np.full((rows.stop - rows.start, 3), np.nan)
        source.fill(rows, block)
        assert np.array_equal(block, dense[rows, 2:5])


def test_a_complex_column_becomes_its_two_parts():
    parts = sparse.canonical(sp.coo_array([[1 + 2j, 0], [0, 3j]]), parts=True)
    assert parts.toarray().tolist() == [[1, 2, 0, 0], [0, 0, 0, 3]]


def test_a_dipole_between_a_vertex_and_itself_is_zero():
    assert sparse.dipoles(np.array([[2, 0], [1, 1]]), rows=3).toarray().tolist() == [[-1, 0], [0, 0], [1, 0]]
