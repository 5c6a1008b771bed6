"""How kernels are compiled, and the instructions that stand in for Python's own functions."""

import itertools

import numba
import numpy as np

from schurwalk.stages.support.jit import inline, kernel
from schurwalk.stages.support.machine import greater, lesser


@inline
def in_order(first, second):
    return lesser(first, second), greater(first, second)


@kernel
def extremes(first, second):
    return in_order(first, second)


def test_lesser_and_greater_agree_with_python():
    for pair in itertools.product([-1.5, 0.0, np.inf, np.nan], repeat=2):
        np.testing.assert_equal(extremes(*pair), (min(pair), max(pair)))
    # An unsigned number must not make a negative one large.
    assert extremes(np.uint32(2**32 - 1), -1) == (-1, 2**32 - 1)


def test_a_helper_gets_no_machine_code_of_its_own(tmp_path, monkeypatch):
    # A kernel that came from the cache would not compile its helper.
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    @kernel
    def uncached(first, second):
        return in_order(first, second)

    assert uncached(2.0, 1.0) == (1.0, 2.0)
    assert in_order.overloads
    for compiled in in_order.overloads.values():
        assert {function.linkage.name for function in compiled.library.get_defined_functions()} == {
            "available_externally"
        }
