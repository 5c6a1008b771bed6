"""Stores written by earlier releases. Add an archive for each new format version, and never rewrite one.

Each holds g.csv, a named 8 × 8 grid, and two stores of it with OPTIONS: one finished, one stopped after two levels.
"""

import tarfile
from pathlib import Path

import numpy as np
import pytest

import schurwalk
from schurwalk import gallery
from schurwalk.store.store import FORMAT_VERSION

OPTIONS = {"last_level": 6, "partition_edges": 80, "ground": {"v5": 2.0}, "fixed": {"v0": 1.0}}


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_old_stores_solve_and_resume(cli, here, version):
    with tarfile.open(Path(__file__).with_name("released") / f"format-{version}.tar.xz") as archive:
        archive.extractall(here, filter="data")
    M = gallery.grid((8, 8)).toarray()
    M[5, 5] += 2
    exact = np.append(1, np.linalg.solve(M[1:, 1:], -M[1:, 0]))
    for store in ("finished", "unfinished"):
        assert f"{'complete' if store == 'finished' else store}, and intact" in cli("verify", store).stdout
    for chain in (schurwalk.open_chain("finished"), schurwalk.factorize("g.csv", "unfinished", **OPTIONS)):
        np.testing.assert_allclose(chain.solve().x, exact[[int(name[1:]) for name in chain.vertices]], atol=1e-7)
