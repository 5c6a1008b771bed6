"""What a solve says of the time that it still needs."""

import time

import numpy as np
import pytest

from schurwalk.solver.history import History


# The clock of Windows ticks so seldom that an iteration can take no time at all.
@pytest.mark.parametrize(("elapsed", "left"), [(0.0, "0:00:00"), (20.0, "0:01:00")])
def test_the_time_left_follows_the_rate_so_far(monkeypatch, elapsed, left):
    lines = []
    with monkeypatch.context() as patch:
        patch.setattr(time, "monotonic", lambda: 100.0)
        history = History(1, lines.append)
        patch.setattr(time, "monotonic", lambda: 100.0 + elapsed)
        history.count_iteration(np.array([True]), np.array([1e-2]), rtol=1e-8)
    assert lines == [f"solve: iteration 1, residual 1.0e-02, about {left} left for this block"]
