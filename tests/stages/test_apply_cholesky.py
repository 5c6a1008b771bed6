"""The kernels of Algorithm 2, against dense triangular solves."""

import numpy as np
import pytest
import scipy.sparse as sp

from schurwalk.stages import apply_cholesky
from schurwalk.stages.support.arrays import FactorRows

ROWS = 70


@pytest.mark.parametrize("width", [1, 4])
def test_the_two_halves_invert_a_triangular_factor_and_its_transpose(width):
    random = np.random.default_rng(width)
    weights = sp.csr_array(np.triu(random.random((ROWS, ROWS)) * (random.random((ROWS, ROWS)) < 0.2), 1))
    pivot = weights.sum(axis=1) + random.random(ROWS)
    rows = FactorRows(weights.indptr.astype("u4"), weights.indices.astype("u4"), weights.data)
    upper = (np.diag(pivot) - weights.toarray()) / np.sqrt(pivot)[:, None]
    b = random.standard_normal((ROWS, width))
    lanes = (0,) * width

    currents = b.copy()
    split = np.empty_like(b)
    energy = np.empty((1, width))
    apply_cholesky.forward(rows, pivot, currents, currents, currents, split, energy, lanes)
    assert split == pytest.approx(np.linalg.solve(upper.T, b))

    x = np.empty_like(b)
    apply_cholesky.backward(rows, pivot, split, x, x, lanes)
    assert x == pytest.approx(np.linalg.solve(upper.T @ upper, b))
    assert energy[0] == pytest.approx((b * x).sum(axis=0))
