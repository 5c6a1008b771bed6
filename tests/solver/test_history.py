"""How much of its work a block says that it has done."""

import numpy as np
import pytest

from schurwalk.solver.history import History


def shares_told(residuals):
    told = []
    history = History(1, lambda iterations, residual, share: told.append(share))
    for residual in residuals:
        history.count_iteration(np.array([True]), np.array([residual]), rtol=1e-8)
    return told


@pytest.mark.parametrize("iterations", [16, 200])
@pytest.mark.parametrize("first", [1, 1e-2])
def test_half_the_iterations_are_half_the_work_though_the_first_gains_most(iterations, first):
    told = shares_told(np.geomspace(first, 1e-8, iterations))
    assert told[iterations // 2 - 1] == pytest.approx(0.5, abs=0.02)
    assert 0.9 < told[-1] < 1


def test_a_residual_that_stalls_or_rises_leaves_most_of_the_work():
    assert 0 < shares_told([1.0] * 10 + [3.0] * 10)[-1] < 0.1
