import dataclasses
import json
import shutil
from unittest import mock

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import scipy.sparse.csgraph
from dense import laplacian, pinv, residuals, schur, spectral_distance
from locations import ROOT
from rocks import direct_conductivity
from samples import SAVED

import schurwalk
from schurwalk.runtime.budget import Budget

GRID = "graph:\n  generate: {family: grid, shape: [3]}\n"


@pytest.fixture
def shipped(here):
    for folder in ("workflows", "data"):
        shutil.copytree(ROOT / folder, here / folder)
    return here


def mesh():
    adjacency = sp.csr_array(scipy.io.mmread("data/mesh.mtx.gz"))
    return sp.diags_array(adjacency.sum(axis=1)) - adjacency, np.load("data/mesh-loads.npy")


def test_demo_shows_all_four_stages(cli, shipped):
    result = cli("run", "workflows/demo.yaml")
    assert all(word in result.stdout for word in ("leverage", "split", "levels", "assembly", "worst true residual"))
    assert len(result.stderr.splitlines()) < 12
    assert (shipped / "out/demo-currents.png").read_bytes().startswith(b"\x89PNG")
    _, row, column = np.loadtxt("data/reserves.csv", int, delimiter=",", skiprows=1).T
    currents, above = np.loadtxt("out/demo-currents.asc", skiprows=6).clip(0), np.arange(300)[:, None] > row
    # A reserve has an ampere from each of its five pairs, and a row of cells one from each pair that it parts.
    assert (currents[row, column] >= 5 - 1e-6).all()
    assert (currents.sum(axis=1) >= above.sum(axis=1) * (~above).sum(axis=1) - 1e-6).all()
    assert len(np.loadtxt("out/demo-resistances.csv", delimiter=",", skiprows=1)) == 15
    cli("info", "out/demo-landscape.zarr", "--plot", "levels.png")
    assert (shipped / "levels.png").read_bytes().startswith(b"\x89PNG")


def test_batch_workflow_from_python(shipped):
    summary = schurwalk.run(shipped / "workflows/batch.yaml")
    L, B = mesh()
    assert summary.converged and residuals(L, np.load(summary.tasks[0].out), B).max() <= 1e-8
    reduced = scipy.io.mmread("out/mesh-reduced.mtx").toarray()
    assert spectral_distance(reduced, schur(L, np.loadtxt("data/ports.txt", int) - 1)) <= 0.2


def test_survey_workflow(cli, shipped):
    assert "66 right-hand sides at 12 vertices, from 12 solves" in cli("run", "workflows/survey.yaml").stdout
    green = pinv(mesh()[0])[np.loadtxt("data/electrodes.txt", int) - 1]
    into, out_of = np.loadtxt("data/dipoles.csv", int, delimiter=",", skiprows=1).T - 1
    volts = np.loadtxt("out/survey.csv", delimiter=",", skiprows=1)[:, 1:]
    np.testing.assert_allclose(volts, green[:, into] - green[:, out_of], atol=1e-7)


def test_rock_workflow(cli, shipped):
    assert json.loads(cli("plan", "workflows/rock.yaml", "--json").stdout)["vertices"] == 0.35 * 40**3
    cli("run", "workflows/rock.yaml")
    found = json.loads((shipped / "out/rock.json").read_text())
    assert found["conductivity"][2] == pytest.approx(direct_conductivity(np.load("data/rock.npy"), 2, (1, 1, 1)))
    assert (shipped / "out/rock.png").read_bytes().startswith(b"\x89PNG")


def test_paper_workflow(cli, shipped):
    cli("run", "workflows/paper.yaml", "--set", "chain.split=leverage", "--set", "tasks.0.solve.rtol=1e-10")
    L, B = mesh()
    assert residuals(L, np.load("out/paper-potentials.npy"), B).max() <= 1e-10


def test_label_propagation_workflow(cli, shipped):
    cli("run", "workflows/label-propagation.yaml")
    assert (shipped / "out/classes.csv").read_text().startswith("vertex,red,green,blue\n0,1,0,0\n")
    u, v, _ = np.loadtxt("data/points.csv", int, delimiter=",", skiprows=1).T
    x = np.loadtxt("out/classes.csv", delimiter=",", skiprows=1)[:, 1:]
    np.testing.assert_allclose((laplacian(300, u, v) @ x)[4:], 0, atol=1e-7)
    np.testing.assert_allclose(x.sum(axis=1), 1, atol=1e-6)


def test_workflows_saved_in_every_way(cli, here):
    for way, save in SAVED.items():
        (here / "w.yaml").write_bytes(save(GRID + f"store: é {way}\nchain: {{seed: 010, stop_early: no}}\n"))
        cli("run", "w.yaml")
        assert "seed 10," in cli("info", f"é {way}").stdout


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GRID + "stroe: s\n", "line 3: unknown key stroe (did you mean store?)"),
        (
            GRID + "tasks:\n  - solve:\n      rhs: b.npy\n      outt: x.npy\n",
            "line 6: unknown key tasks.0.solve.outt (did you mean out?)",
        ),
        (GRID + "tasks:\n  - sovle: {}\n", "did you mean solve?"),
        (GRID + "tasks:\n  - solve: {rhs: b.npy}\n", "line 4: tasks.0.solve.out is missing"),
        (GRID + "tasks:\n  - solve: {rhs: b.npy, out: x.npy, rtol: -1}\n", "line 4: tasks.0.solve.rtol: -1"),
        (GRID + "tasks:\n  - resistances: {out: r.csv}\n", "exactly one of pairs, among, edges"),
        (GRID + "tasks:\n  - solve: {rhs: gone.npy, out: x.npy}\n", "gone.npy: no such file"),
        (GRID + "chain:\n  seed: 1\n  seed: 2\n", "line 5: the key seed is repeated; it is also on line 4"),
        (GRID + "chain: {preset: storng}\n", "did you mean strong?"),
        (GRID + "chain: fast\n", "line 3: chain: 'fast' should be a mapping"),
        (GRID + "resources: {scheduler: thread}\n", "did you mean threads?"),
        ("graph: {generate: {family: star}}\n", "needs k"),
        ("graph: {generate: {family: grid, shape: [1000000, 1000000]}}\n", "limit"),
        ("graph: [\n", "not valid YAML"),
        ("", "should be a mapping"),
        ("store: !!python/object/apply:os.mkdir [made]\n", "line 1: tags"),
        ("a: " + "[" * 5000, "nested deeper"),
        (
            "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}, *a{i}, *a{i}]\n" for i in range(15)),
            "100,000 values",
        ),
        ("#" * 2**20, "larger than the limit"),
    ],
    ids=lambda value: value[-30:],
)
def test_faults_name_their_place_before_any_work(cli, here, text, message):
    (here / "w.yaml").write_text(text)
    assert message in cli("run", "w.yaml", status=2).stderr
    assert [path.name for path in here.iterdir()] == ["w.yaml"]


def test_a_bad_setting_is_blamed_on_the_flag(cli, here):
    (here / "w.yaml").write_text(GRID)
    assert "--set chain.sede=1: unknown key" in cli("run", "w.yaml", "--set", "chain.sede=1", status=2).stderr
    assert "key=value" in cli("run", "w.yaml", "--set", "seed", status=2).stderr


@pytest.mark.parametrize(("family", "local"), [("grid 400 400 --shuffle", True), ("power-law 160000", False)])
def test_plan_predicts_traffic_and_warns_of_a_graph_without_locality(cli, here, family, local):
    cli("generate", *family.split(), "-o", "g.zarr")
    np.save("b.npy", np.zeros(160_000))
    (here / "w.yaml").write_text("{graph: {path: g.zarr}, store: s, tasks: [solve: {rhs: b.npy, out: x.npy}]}")
    ample = cli("plan", "w.yaml", "--json")
    assert json.loads(ample.stdout)["local"] == local and "will not fit" not in ample.stderr
    real = Budget.of
    with mock.patch.object(Budget, "of", lambda resources: dataclasses.replace(real(resources), arena=1_000_000)):
        short = cli("plan", "w.yaml", "--json")
    assert json.loads(short.stdout)["traffic"] > 10 * json.loads(ample.stdout)["traffic"] > 0
    assert ("no locality" in short.stderr) != local and "will not fit" in short.stderr


@pytest.mark.parametrize("shape", ["300 300", "40 40 40"])
@pytest.mark.parametrize("weights", ["uniform", "random"])
def test_plan_predicts_the_store_and_the_columns(cli, here, shape, weights):
    cli("generate", "grid", *shape.split(), "--weights", weights, "-o", "g.zarr")
    (here / "b.csv").write_text("vertex,a,b,c\n0,1,2,3\n7,-1,-2,-3\n")
    (here / "w.yaml").write_text("{graph: {path: g.zarr}, store: s, tasks: [solve: {rhs: b.csv, out: x.npy}]}")
    plan = json.loads(cli("plan", "w.yaml", "--json").stdout)
    cli("run", "w.yaml")
    stored = sum(path.stat().st_size for path in (here / "s").rglob("*") if path.is_file())
    assert 0.85 * stored < plan["store"] < 2 * stored
    assert plan["results"] == np.load("x.npy").nbytes
