"""Stores written by earlier releases. Add an archive for each new format version, and never rewrite a released one.

Each holds g.csv, a named 8 × 8 grid, and two stores of it with OPTIONS: one finished, one stopped on the way.
"""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
import tifffile
import xxhash
from dense import snapshot
from warned import warned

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
    assert (begun["format_version"], done["format_version"], len(begun["levels"])) == (1, FORMAT_VERSION, 2)
    assert done["levels"][:2] == begun["levels"] and "complete, and intact" in cli("verify", "unfinished").stdout


def test_the_warnings_of_an_older_store_get_their_codes(here):
    unpack(2, here)
    path = here / "finished/input/zarr.json"
    metadata = json.loads(path.read_text())
    manifest = metadata["attributes"]["schurwalk"]
    manifest["warnings"] = ["g.csv: two spellings. If that is meant, set accept: spellings.", "g.csv is bipartite."]
    metadata["attributes"]["checksum"] = xxhash.xxh3_64_hexdigest(json.dumps(manifest, sort_keys=True).encode())
    path.write_text(json.dumps(metadata))
    with warned("stored", "bipartite"):
        schurwalk.open_chain("finished", accept="spellings")
    with warned("spellings"):
        schurwalk.open_chain("finished", accept="stored")


def as_format_2(store, source):
    """Give a store the version and the hash of its source that the second release would have."""
    metadata = json.loads((store / "zarr.json").read_text())
    manifest = metadata["attributes"]["schurwalk"]
    digest = xxhash.xxh3_128()
    for path in sorted(source.rglob("*")) if source.is_dir() else [source]:
        if path.is_file():
            digest.update(f"{path.relative_to(source).as_posix()}\0".encode() + path.read_bytes())
    manifest.update(format_version=2, source=digest.hexdigest())
    metadata["attributes"]["checksum"] = xxhash.xxh3_64_hexdigest(json.dumps(manifest, sort_keys=True).encode())
    (store / "zarr.json").write_text(json.dumps(metadata))


def test_an_older_store_whose_hash_counted_a_file_managers_leavings(here):
    (here / "edges").mkdir()
    (here / "edges/part-0.csv").write_text("1,2\n")
    (here / "edges/.DS_Store").write_text("view")
    schurwalk.factorize("edges", "s")
    as_format_2(here / "s", here / "edges")
    assert schurwalk.factorize("edges", "s").vertices.tolist() == [1, 2]


@pytest.mark.parametrize("name", ["stack.tif", "edges"])
def test_an_older_store_of_a_misread_file_does_not_pass_for_that_file(here, name):
    tifffile.imwrite("stack.tif", np.ones((2, 5, 6), np.uint8))
    (here / "edges/weight=5").mkdir(parents=True)
    (here / "edges/weight=5/part-0.csv").write_text("source,target\n1,2\n")
    schurwalk.factorize(name, "s")
    as_format_2(here / "s", here / name)
    with pytest.raises(schurwalk.InputError, match="another graph"):
        schurwalk.factorize(name, "s")
    assert schurwalk.open_chain("s").components == 1
