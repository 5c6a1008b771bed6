"""The flux, the currents and the boundary currents of a solve, against dense linear algebra."""

import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr
from dense import edge_lines, random_graph
from jobs import SOUTH, WEST, read_numbers, write_grid
from stopping import solved_columns

import schurwalk
from schurwalk import InputError, gallery
from schurwalk.model import whole_rows

SMALL = {"partition_edges": 60, "last_level": 10}


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    monkeypatch.setattr(whole_rows, "_RUN_ENTRIES", 16)


def circuit(seed):
    """A graph with grounds, a third of whose vertices are fixed, so that many edges join two of those."""
    random = np.random.default_rng(seed)
    L = random_graph(60, 120, seed)
    ground = random.random(60) * (random.random(60) < 0.3) * (seed % 2)
    fixed = np.sort(random.permutation(60)[:20])
    return L, ground, fixed, random.normal(size=(20, 3)), random.normal(size=(60, 3))


def dense_currents(L, ground, x):
    flows = -sp.triu(L, 1).toarray() - sp.tril(L, -1).toarray()
    flows = np.column_stack([flows * (x[:, None] - x), ground * x])
    return np.maximum(flows.clip(0).sum(axis=1), -flows.clip(max=0).sum(axis=1))


@pytest.mark.parametrize("seed", range(6))
def test_flux_is_conserved_and_the_fixed_vertices_supply_the_rest(seed):
    L, ground, fixed, values, B = circuit(seed)
    chain = schurwalk.factorize(L, ground=ground, fixed=(fixed[::-1], values[::-1]), **SMALL)
    result = chain.solve(B, rtol=1e-12)
    source, target, weight = chain.edge_list(fixed=True)
    upper = sp.triu(L, 1, "csr").tocoo()
    assert np.array_equal([source, target], upper.coords) and np.array_equal(weight, -upper.data)
    assert not np.isin(chain.edge_list()[:2], fixed).any()
    flux = chain.flux(result.x)
    assert np.array_equal(flux, weight[:, None] * (result.x[source] - result.x[target]))
    net = ground[:, None] * result.x
    np.add.at(net, source, flux)
    np.subtract.at(net, target, flux)
    B[fixed] = result.boundary_currents
    np.testing.assert_allclose(net, B, atol=1e-9)
    assert np.array_equal(chain.flux(result.x[:, 1]), flux[:, 1])
    np.testing.assert_allclose(chain.flux(result.x * 1j), flux * 1j)


def test_boundary_currents_of_one_column_of_perfect_grounds_and_of_other_matrices():
    path = gallery.grid((5,))
    assert schurwalk.solve(path, [1, 0, 0, 0, -1]).boundary_currents is None
    result = schurwalk.solve(path, fixed={4: 2.0}, ground={0: np.inf})
    np.testing.assert_allclose(result.boundary_currents, [-0.5, 0.5])
    result = schurwalk.solve(path, [0, 0, 2j, 0, 0], fixed={0: 4.0, 4: 0.0})
    np.testing.assert_allclose(result.boundary_currents, [1 - 1j, -1 - 1j])
    L, _, fixed, values, B = circuit(0)
    scale = sp.diags_array(np.linspace(1, 9, 60))
    for A, sign in ((L, -1), (scale @ (L + sp.eye_array(60)), 1), (scale @ (L + 0.1 * sp.eye_array(60)) @ scale, 1)):
        result = schurwalk.solve(sign * A, B, fixed=(fixed, values))
        np.testing.assert_allclose(result.boundary_currents, (A @ result.x)[fixed], atol=1e-9)


@pytest.mark.parametrize("out", ["x.npy", "x.zarr", "x.csv"])
def test_the_files_of_a_solve_and_adding_them_to_a_finished_one(cli, here, out, monkeypatch):
    L, ground, fixed, values, B = circuit(1)
    (here / "g.txt").write_text(edge_lines(L))
    np.save("ground.npy", ground)
    np.save("b.npy", B)
    np.savetxt("fixed.txt", np.column_stack([fixed, values]))
    words = "solve", "g.txt", "b.npy", "--ground=ground.npy", "--fixed=fixed.txt", "--partition-edges=60", "-o", out
    cli(*words, "--flux=flux.csv", "--currents=currents.npy", "--boundary-currents=fixed.parquet")
    with solved_columns(monkeypatch) as solved:
        cli(*words, "--flux=flux.zarr", "--currents=currents.csv", "--boundary-currents=fixed.npy")
    assert not solved and (here / f"{out}.report.json").exists()
    chain = schurwalk.factorize("g.txt", ground=ground, fixed="fixed.txt", partition_edges=60)
    result = chain.solve(B)
    table = pd.read_csv("flux.csv", engine="pyarrow")
    assert list(table) == ["source", "target", "flux0", "flux1", "flux2"]
    assert np.array_equal(table.iloc[:, :2].T, chain.edge_list(fixed=True)[:2])
    for flux in (table.iloc[:, 2:], zarr.open_array("flux.zarr")[:], chain.flux(out)):
        assert np.array_equal(flux, chain.flux(result.x))
    currents = np.column_stack([dense_currents(L, ground, x) for x in result.x.T])
    np.testing.assert_allclose(np.load("currents.npy"), currents, atol=1e-12)
    np.testing.assert_allclose(pd.read_csv("currents.csv", index_col="vertex"), currents, atol=1e-12)
    supplied = pd.read_parquet("fixed.parquet").set_index("vertex")
    assert supplied.index.tolist() == fixed.tolist()
    for found in (supplied, np.load("fixed.npy"), chain.solve(B, out="again.npy").boundary_currents):
        assert np.array_equal(found, result.boundary_currents)


def test_the_currents_of_a_dipole_are_those_of_the_task_and_go_with_sensors(here):
    chain = schurwalk.factorize(random_graph(60, 120, 0), **SMALL)
    chain.solve(pairs=[(3, 40)], at=[7, 5], out="x.npy", currents="currents.npy", flux="flux.npy")
    np.testing.assert_allclose(np.load("currents.npy")[:, 0], chain.currents(pairs=[(3, 40)]), atol=1e-7)
    whole = chain.solve(pairs=[(3, 40)]).x
    assert np.array_equal(np.load("x.npy"), whole[[7, 5]]) and np.array_equal(np.load("flux.npy"), chain.flux(whole))


@pytest.mark.parametrize("neighbours", [4, 8])
def test_a_wall_to_wall_map_is_one_command(cli, here, neighbours):
    land = 1 + np.random.default_rng(0).random((9, 7))
    land[4, 2:5] = np.nan
    walls = np.full(land.shape, np.nan)
    walls[0] = 1
    walls[-1] = 0
    write_grid("land.tif", land, "tif")
    write_grid("walls.tif", walls, "tif")
    words = "solve", "land.tif", "--fixed=walls.tif", "--neighbours", neighbours, "-o", "volts.tif"
    cli(*words, "--currents=current.tif", "--flux=flux.npy", "--boundary-currents=walls.npy")
    total = np.load("walls.npy")[:7].sum()
    flux = np.load("flux.npy")
    assert flux.shape == (9, 7, 2) and np.isnan(flux[4, 2:5]).all()
    # Each row of cells carries all the current, and a wall has it on only one of its faces.
    np.testing.assert_allclose(np.nansum(flux[..., 0], axis=1), np.r_[0.5, [1] * 7, 0.5] * total, rtol=1e-6)
    assert flux[3, 1, 1] < 0 < flux[3, 5, 1]
    current = read_numbers("current.tif")
    assert current[4, 3] == -9999 and current[0].sum() == pytest.approx(total)
    cli(*words, "--flux=flux.tif")
    assert np.array_equal(read_numbers("flux.tif"), np.nan_to_num(flux[..., 0], nan=-9999))


def test_the_flux_of_cells_with_unequal_sides_is_per_area(here):
    walls = np.full((4, 5, 3, 2), np.nan)
    walls[:, 0] = 8, 16
    walls[:, -1] = 0
    chain = schurwalk.factorize(schurwalk.raster(np.full((4, 5, 3), 3.0), spacing=(5, 2, 0.5)), fixed=walls)
    chain.solve(out="x.npy", flux="flux.zarr")
    # The volts fall over four cells of length 2.
    right = np.broadcast_to([[0, 3, 0], [0, 6, 0]], (4, 3, 3, 2, 3))
    np.testing.assert_allclose(zarr.open_array("flux.zarr")[:, 1:-1], right, atol=1e-7)


def test_what_has_no_flux_is_refused(here):
    polygons = np.zeros((4, 4))
    polygons[0] = 1
    chain = schurwalk.factorize(schurwalk.raster(np.ones((4, 4)), polygons=polygons))
    for keywords, message in (
        ({"flux": "flux.npy", "out": "x.npy"}, "polygon"),
        ({"flux": "flux.csv"}, "go with out"),
        ({"flux": "x.csv", "out": "x.csv"}, "x.csv"),
        ({"at": [0], "out": "x.tif"}, "no raster"),
    ):
        with pytest.raises(InputError, match=message):
            chain.solve(pairs=[(0, 15)], **keywords)
    with pytest.raises(InputError, match="shape"):
        chain.flux(np.ones(3))
    assert not list(here.iterdir())


def test_a_store_of_format_2_gives_what_it_has_kept(cli, here):
    with tarfile.open(Path(__file__).parents[1] / "store/released/format-2.tar.xz") as archive:
        archive.extractall(here, filter="data")
    chain = schurwalk.open_chain("finished")
    result = chain.solve()
    source, _, _ = chain.edge_list(fixed=True)
    to_ground = 2 * result.x[chain.vertices == "v5"].item()
    assert len(source) == 112 and chain.flux(result.x)[source == "v0"].sum() == pytest.approx(to_ground)
    # That store has grounds, and did not keep whether the fixed vertex has one.
    assert result.boundary_currents is None
    assert "--fresh" in cli("solve", "finished", "-o", "x.npy", "--boundary-currents", "c.csv", status=2).stderr


def test_potentials_at_points_in_one_cell_do_not_add_up(here):
    write_grid("land.asc", np.ones((1, 2)), "asc")
    chain = schurwalk.factorize("land.asc")
    lines = f"value,x,y\n3,{WEST + 1},{SOUTH + 1}\n{{}},{WEST + 2},{SOUTH + 2}\n"
    (here / "x.csv").write_text(lines.format(3))
    assert chain.flux("x.csv").tolist() == [3]
    (here / "x.csv").write_text(lines.format(4))
    with pytest.raises(schurwalk.InputError, match="two points with different values"):
        chain.flux("x.csv")
