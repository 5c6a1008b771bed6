"""How much of its work a block says that it has done."""

import itertools

import numpy as np
import pytest

from schurwalk.solver.history import History


def shares_told(residuals, loading=1.0):
    """Each iteration takes a second, after so many seconds of `loading`."""
    told = []
    times = itertools.chain([0.0], itertools.count(loading + 1))
    history = History(1, lambda iterations, residual, share: told.append(share), lambda: next(times))
    for residual in residuals:
        history.count_iteration(np.array([True]), np.array([residual]), rtol=1e-8)
    return told


@pytest.mark.parametrize("iterations", [16, 200])
@pytest.mark.parametrize("first", [1, 1e-2])
@pytest.mark.parametrize("loading", [1, 30])
def test_the_time_left_is_that_of_the_iterations_left_though_the_first_gains_most(iterations, first, loading):
    told = shares_told(np.geomspace(first, 1e-8, iterations), loading)
    half = iterations // 2
    left = (loading + half) * (1 / told[half - 1] - 1)
    assert half <= left <= half + 5
    assert 0.8 < told[-1] < 1


def test_the_first_cycle_allows_for_the_true_residuals_that_it_has_not_seen():
    """Every sixth of 18 iterations takes 3.5 seconds, and the others one."""
    ends = np.cumsum([0] + [3.5 if count % 6 == 0 else 1 for count in range(1, 19)])
    told = []
    history = History(1, lambda iterations, residual, share: told.append(share), iter(ends).__next__, cycle_length=6)
    for residual in 3.0 ** -np.arange(1, 5):
        history.count_iteration(np.array([True]), np.array([residual]), rtol=3.0**-14)
    assert ends[4] * (1 / told[-1] - 1) == pytest.approx(ends[-1] - ends[4], rel=0.15)


def test_a_residual_that_stalls_or_rises_leaves_most_of_the_work():
    assert 0 < shares_told([1.0] * 10 + [3.0] * 10)[-1] < 0.1


def test_a_clock_that_has_not_ticked_gives_no_share():
    told = []
    history = History(1, lambda iterations, residual, share: told.append(share), lambda: 100.0)
    for residual in (1e-1, 1e-2, 1e-3, 1e-4):
        history.count_iteration(np.array([True]), np.array([residual]), rtol=1e-8)
    assert told == [None] * 4
