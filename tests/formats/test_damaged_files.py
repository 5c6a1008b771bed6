"""Kinds of damage that a short run of tests/fuzzing may miss."""

import time

import numpy as np
import pytest
import scipy.sparse as sp
from reading import weights, written

import schurwalk
from schurwalk import InputError

pytestmark = pytest.mark.usefixtures("here")


def test_every_line_of_dimacs_is_checked():
    assert weights(written("c-----\np edge 3 1\ne 1 3\n")) == {(1, 3): 1}
    with pytest.raises(InputError, match="line 3: expected a or e.*'v'"):
        weights(written("p edge 3 2\ne 1 2\nv 2 3\n"))


def test_a_long_value_takes_no_quadratic_time():
    started = time.process_time()
    with pytest.raises(InputError, match="line 2: chain.seed"):
        schurwalk.run(written("store: s\nchain: {seed: " + "9" * 100_000 + "x}", "w.yaml"))
    assert time.process_time() - started < 10


def test_a_line_of_unicode_blanks():
    with pytest.raises(InputError, match="line 3"):
        weights(written("1 2\n2 3\n\u00a0\n"))


@pytest.mark.parametrize(
    ("layout", "changes", "message"),
    [
        ("csr", {"indices": [1.5, 0.5]}, "indices holds float64"),
        ("csr", {"shape": [2.0, 2.0]}, "shape holds float64"),
        ("csc", {"indices": [1, 0, 1]}, "indices has the shape"),
        ("coo", {"data": [3.0]}, "does not fit its data"),
        ("bsr", {"indptr": [0, 2**31]}, "indptr is out of range"),
        ("bsr", {"indices": [7]}, "index values"),
        ("dia", {"offsets": [-1, 2**32 + 1]}, "offsets is out of range"),
    ],
)
def test_archives_whose_arrays_disagree(layout, changes, message):
    matrix = sp.csr_array([[0, 3.0], [3, 0]])
    sp.save_npz("g.npz", matrix.tobsr((2, 2)) if layout == "bsr" else matrix.asformat(layout))
    np.savez("bad.npz", **(dict(np.load("g.npz")) | changes))
    with pytest.raises(InputError, match=f"bad.npz.*{message}"):
        weights("bad.npz")


@pytest.mark.parametrize(
    "line", [r'store: "C:\U20240101"', r'store: "a\0"', r'store: "\ud800"', "resources: {memory: " + "9" * 400 + "GB}"]
)
def test_values_that_a_workflow_cannot_hold(line):
    with pytest.raises(InputError, match="w.yaml, line 2"):
        schurwalk.run(written(f"graph: {{path: g}}\n{line}\n", "w.yaml"))
