"""The examples in the README and in docs/ run as they are written."""

import json
import re
import shlex
import shutil
import types
import typing

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import scipy.sparse.linalg
import zarr
from dense import laplacian, residuals, resistance_matrix
from jobs import SOUTH, WEST, read_numbers, write_grid
from locations import ROOT
from rocks import direct_conductivity, stencil

import schurwalk
from schurwalk.doubts import Acceptable

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def run_python(page):
    names = {}
    for example in examples(page, "python"):
        exec(example, names)
    return names


def test_readme_in_python():
    names = run_python("README.md")
    assert residuals(names["L"], names["result"].x, names["B"]).max() <= 1e-8


def test_readme_on_the_command_line(cli, here):
    lines = [line for example in examples("README.md", "sh") for line in example.splitlines()]
    for line in lines:
        if line.startswith("schurwalk "):
            cli(*shlex.split(line, comments=True)[1:])
    A, first = scipy.io.mmread("grid.mtx", spmatrix=False), np.load("x.npy")
    assert residuals(sp.diags_array(A.sum(axis=1)) - A, first, np.load("b.npy")).max() <= 1e-8
    (here / "x.npy").unlink()
    (here / "workflow.yaml").write_text(*examples("README.md", "yaml"))
    cli("run", "workflow.yaml")
    assert np.array_equal(np.load("x.npy"), first)


def test_python_page_and_then_the_store_page(here):
    names = run_python("docs/python.md")
    L = names["L"]
    assert residuals(L, zarr.open_array("potentials.zarr")[:], np.load("loads.npy")).max() <= 1e-8
    assert residuals(L, names["vector"], names["value"] * names["vector"]) < 0.01
    assert np.abs(L @ names["voltage"])[1:-1].max() < 1e-8 * L.max() and names["voltage"][0] == 1
    level = run_python("docs/store.md")["level"]
    left = level.diagonal() > 0
    assert left.sum() == names["chain"].levels[1].vertices
    # A harmonic function has the same energy in a Schur complement.
    x = schurwalk.solve(L, np.eye(1, len(left), left.argmax())[0] - np.eye(1, len(left), np.flatnonzero(left)[-1])[0]).x
    assert x @ level @ x == pytest.approx(x @ L @ x, rel=0.1)


def test_usage_page(cli, here):
    shutil.copytree(ROOT / "data", here / "data")
    cli("generate", "grid", 300, 300, "-o", "data/roads.mtx")
    cli("generate", "rhs", "data/roads.mtx", "-o", "data/loads.npy")
    (here / "data/pairs.csv").write_text("1,2\n")
    (here / "data/ports.txt").write_text("1\n2\n")
    (here / "data/w.yaml").write_text(*examples("docs/usage.md", "yaml"))
    cli("run", "data/w.yaml")
    resistance = np.loadtxt("out/resistances.csv", delimiter=",", skiprows=1)[2]
    assert scipy.io.mmread("out/reduced.mtx").toarray()[0, 0] == pytest.approx(1 / resistance, rel=0.2)


def test_landscapes_page(cli, here):
    write_grid("cover.tif", np.array([[41.0, 52, 41], [23, 24, 23]]), "tif")
    (here / "reserves.csv").write_text(f"id,x,y\n1,{WEST + 1},{SOUTH + 40}\n2,{WEST + 80},{SOUTH + 40}\n")
    table, *commands = map(shlex.split, examples("docs/landscapes.md", "sh")[0].replace("\\\n", "").splitlines())
    (here / table[-1]).write_text(table[1].replace("\\n", "\n"))
    for words in commands:
        cli(*words[1:])
    assert read_numbers("current.tif") == pytest.approx(np.array([[1, 1, 1], [-9999] * 3]))
    assert np.loadtxt("resistances.csv", delimiter=",", skiprows=1) == pytest.approx([1, 2, 4 / 1.05])
    write_grid("walls.tif", np.array([[1, np.nan, 0], [np.nan] * 3]), "tif")
    cli(*shlex.split(examples("docs/landscapes.md", "sh")[-1].replace("\\\n", ""))[1:])
    assert read_numbers("flow.tif")[0] == pytest.approx([1.05 / 4] * 3)


def test_images_page(cli, here):
    shutil.copytree(ROOT / "data", here / "data")
    found = types.SimpleNamespace(**run_python("docs/images.md"))
    right = direct_conductivity(found.pores, 0, (1, 1, 1))
    assert 1 / found.formation_factor == pytest.approx(right) and found.currents == pytest.approx([40 * right] * 40)
    assert (5 * right < found.wet.conductivity[0] < 5 * found.pores.mean()) and found.wet.converged.all()
    cli(*shlex.split(*examples("docs/images.md", "sh"))[1:])
    assert json.loads((here / "rock.json").read_text())["conductivity"][0] == found.found.conductivity


@pytest.fixture(scope="module")
def worked():
    return types.SimpleNamespace(**run_python("docs/examples.md"))


def test_the_examples_of_changing_weights_and_statistics(worked):
    import scipy.optimize
    import scipy.stats

    best = scipy.optimize.linprog(worked.price, A_eq=worked.incidence, b_eq=worked.supply, bounds=(0, 1))
    assert worked.cost == pytest.approx(best.fun, abs=1e-3) and worked.flow == pytest.approx(best.x, abs=0.01)

    def resistances(weights):
        matrix = resistance_matrix(laplacian(400, worked.source, worked.target, weights))
        return matrix[tuple(np.transpose(worked.probed))]

    change = 1e-5 * worked.conductances * np.random.default_rng(0).standard_normal(len(worked.source))
    difference = (resistances(worked.conductances + change) - resistances(worked.conductances - change)) / 2
    assert change @ worked.gradient == pytest.approx(difference, rel=1e-4)

    wet = worked.lake.ravel() > 0
    cell = np.cumsum(wet) - 1
    u, v = sp.triu(schurwalk.gallery.grid(worked.lake.shape), 1, "coo").coords
    prior = laplacian(wet.sum(), *cell[np.array([u, v])[:, wet[u] & wet[v]]]).toarray() + 0.02 * np.eye(wet.sum())
    precision = worked.precision.ravel()[wet]
    measured = worked.measured.ravel()[wet]
    covariance = np.linalg.inv(prior + np.diag(precision))
    assert worked.mean.ravel()[wet] == pytest.approx(covariance @ (precision * measured), abs=1e-6)
    assert (np.abs(worked.variance.ravel()[wet] - covariance.diagonal()) < 5 * worked.variance_error.ravel()[wet]).all()
    scatter = (worked.scenarios - worked.mean[..., None]).reshape(-1, 20)[wet]
    assert np.mean(scatter**2 / covariance.diagonal()[:, None]) == pytest.approx(1, abs=0.05)
    seen = precision > 0
    of_measurements = np.linalg.solve(prior, np.eye(len(prior))[:, seen])[seen] + np.diag(1 / precision[seen])
    right = scipy.stats.multivariate_normal(cov=of_measurements).logpdf(measured[seen])
    assert worked.likelihood == pytest.approx(right, abs=3 * worked.likelihood_error)
    assert worked.likelihood_error < 0.3


def test_worked_examples(worked):
    import networkx as nx
    import skfem
    from skimage.segmentation import random_walker
    from sklearn.cluster import spectral_clustering

    found = worked
    assert found.u == pytest.approx(skfem.solve(found.A, found.b), abs=1e-6) and sp.triu(found.A, 1).max() > 0.1
    cells = np.ravel_multi_index(np.transpose(found.electrodes), found.earth.shape)
    B = np.zeros((found.earth.size, len(found.dipoles)))
    B[cells[np.array(np.triu_indices(24, 1))], np.arange(len(found.dipoles))] = [[1], [-1]]
    x = np.vstack([np.zeros(B.shape[1]), scipy.sparse.linalg.spsolve(stencil(found.earth, (0.5, 1))[1:, 1:], B[1:])])
    assert found.volts == pytest.approx((x - x.mean(axis=0))[cells], abs=1e-6 * np.abs(x).max())
    theirs = random_walker(found.image, found.seeds, mode="bf", return_full_prob=True)
    assert found.chance.T.reshape(theirs.shape) == pytest.approx(theirs, abs=1e-5)
    assert np.array_equal(found.segments, 1 + theirs.argmax(axis=0)) and 2500 < (found.segments == 1).sum() < 3100
    assert (
        abs(np.corrcoef(found.clusters, spectral_clustering(found.affinity, n_clusters=2, random_state=0))[0, 1])
        > 0.999
    )
    assert found.betweenness == pytest.approx(
        nx.current_flow_betweenness_centrality(found.G, weight="weight"), abs=1e-7
    )


def test_the_clustering_example_on_graphs_of_several_components(worked):
    from sklearn.metrics import adjusted_rand_score

    found = worked
    moons = found.make_moons(3000, noise=0.09, random_state=0)[1]
    clique = np.ones((30, 30)) - np.eye(30)
    for affinity, right in [
        (sp.block_diag([clique, clique]), [0] * 30 + [1] * 30),
        (sp.block_diag([found.affinity, clique]), [*moons, *[2] * 30]),
        (sp.block_diag([[[0]], found.affinity, clique]), [3, *moons, *[2] * 30]),
    ]:
        assert adjusted_rand_score(right, found.spectral_clusters(affinity.tocsr(), len(set(right)))) > 0.98


def test_every_warning_is_explained():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/warnings.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert set(re.findall(r"`(.*?)`", " ".join(rows))) == {*typing.get_args(Acceptable), "not-converged"}


def test_every_example_is_run_here():
    """The one for SLURM needs a cluster, so it is only compiled."""
    found = {(page.name, language) for page in PAGES for language in ("python", "yaml") if examples(page, language)}
    python = {
        (name, "python") for name in ("README.md", "python.md", "store.md", "scale.md", "images.md", "examples.md")
    }
    in_test_tutorial = {("tutorial.md", "python"), ("tutorial.md", "yaml")}
    assert found == python | in_test_tutorial | {("README.md", "yaml"), ("usage.md", "yaml")}
    (slurm,) = examples("docs/scale.md", "python")
    compile(slurm, "scale.md", "exec")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    def anchors(path):
        titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}

    for target in re.findall(r"\]\(([^)\s]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists() and (not anchor or anchor in anchors(path)), target
