"""Stores written by earlier releases. Add an archive for each new format version, and never rewrite one.

Each holds g.csv, a named 8 × 8 grid, and two stores of it with OPTIONS: one finished, one stopped on the way.
"""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
from dense import snapshot

import schurwalk
from schurwalk import gallery
from schurwalk.store.store import FORMAT_VERSION

OPTIONS = {"last_level": 6, "partition_edges": 80, "ground": {"v5": 2.0}, "fixed": {"v0": 1.0}}


def unpack(version, folder):
    with tarfile.open(Path(__file__).with_name("released") / f"format-{version}.tar.xz") as archive:
        archive.extractall(folder, filter="data")


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_old_stores_solve_and_resume(cli, here, version):
    unpack(version, here)
    M = gallery.grid((8, 8)).toarray()
    M[5, 5] += 2
    exact = np.append(1, np.linalg.solve(M[1:, 1:], -M[1:, 0]))
    for store in ("finished", "unfinished"):
        assert f"{'complete' if store == 'finished' else store}, and intact" in cli("verify", store).stdout
    for chain in (schurwalk.open_chain("finished"), schurwalk.factorize("g.csv", "unfinished", **OPTIONS)):
        np.testing.assert_allclose(chain.solve().x, exact[[int(name[1:]) for name in chain.vertices]], atol=1e-7)


def test_a_finished_store_of_format_1_is_not_rewritten(here):
    unpack(1, here)
    before = snapshot(here / "finished" / "input", here / "finished" / "factor")
    for chain in (schurwalk.open_chain("finished"), schurwalk.factorize("g.csv", "finished", **OPTIONS)):
        assert chain.solve().converged
    assert snapshot(here / "finished" / "input", here / "finished" / "factor") == before


def test_an_unfinished_store_of_format_1_keeps_its_levels(cli, here):
    unpack(1, here)
    begun = json.loads(cli("info", "unfinished", "--json").stdout)
    schurwalk.factorize("g.csv", "unfinished", **OPTIONS)
    done = json.loads(cli("info", "unfinished", "--json").stdout)
    assert (begun["format_version"], done["format_version"], len(begun["levels"])) == (1, 2, 2)
    assert done["levels"][:2] == begun["levels"] and "complete, and intact" in cli("verify", "unfinished").stdout
