"""Eigenpairs with a mass, against dense ones on finite-element meshes."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
import skfem
from large import shrink_arena
from skfem.models import laplace, mass
from spectra import clusters

import schurwalk
from schurwalk import InputError, gallery
from schurwalk.solver import lobpcg, snapshots
from schurwalk.tasks import eigenvectors

MESHES = {
    "right triangles": lambda: (skfem.MeshTri().refined(4), skfem.ElementTriP1()),
    "obtuse triangles": lambda: (skfem.MeshTri.init_circle(4).scaled([3e-6, 1e-6]), skfem.ElementTriP1()),
    "graded": lambda: (skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, 18) ** 1.3] * 2), skfem.ElementQuad1()),
    "tetrahedra": lambda: (skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 8)] * 3), skfem.ElementTetP1()),
}


@pytest.fixture(params=["lobpcg", "dense"])
def method(request, monkeypatch):
    """Small graphs would all go to the dense method."""
    monkeypatch.setattr(eigenvectors, "_DENSE_VERTICES_A_COLUMN", 0 if request.param == "lobpcg" else 10**6)


def assembled(name):
    """The stiffness matrix, the mass matrix, and the vertices of the boundary."""
    basis = skfem.Basis(*MESHES[name]())
    return laplace.assemble(basis), mass.assemble(basis), basis.get_dofs().all()


def check(found, K, M, null):
    values, vectors = found
    right = scipy.linalg.eigvalsh(K.toarray(), M.toarray())[null:][: len(values)]
    assert values == pytest.approx(right, rel=1e-8)
    assert vectors.T @ M @ vectors == pytest.approx(np.eye(len(values)), abs=1e-9)
    residual = (K @ vectors - M @ vectors * values) / np.sqrt(M.diagonal())[:, None]
    assert np.linalg.norm(residual, axis=0).max() <= 1e-6 * values[-1]


@pytest.mark.parametrize("name", MESHES)
def test_consistent_and_lumped_with_and_without_fixed_vertices(name, method):
    K, M, boundary = assembled(name)
    lumped = np.ravel(M.sum(axis=1))
    free = np.setdiff1d(np.arange(len(lumped)), boundary)
    floating = schurwalk.factorize(K, partition_edges=600)
    clamped = schurwalk.factorize(K, fixed=dict.fromkeys(boundary.tolist(), 0.0))
    for given, matrix in ((M, sp.csr_array(M)), (lumped, sp.diags_array(lumped).tocsr())):
        found = floating.eigenvectors(6, mass=given)
        assert found.converged.all()
        check(found, K, matrix, null=1)
        found = clamped.eigenvectors(6, mass=given)
        assert found.converged.all() and not found.vectors[boundary].any()
        check((found.values, found.vectors[free]), K[free][:, free], matrix[free][:, free], null=0)


def test_several_components_and_a_scaled_matrix(method):
    K, M, _ = assembled("right triangles")
    two_K, two_M = sp.block_diag([K, 3 * K]), sp.block_diag([M, M])
    check(schurwalk.factorize(two_K, accept="components").eigenvectors(5, mass=two_M), two_K, two_M, null=2)
    scales = sp.diags_array(np.linspace(1, 9, K.shape[0]))
    scaled = scales @ K @ scales
    check(schurwalk.factorize(scaled).eigenvectors(5, mass=M), scaled, M, null=1)


@pytest.mark.parametrize("bridge", [1e-12, 1e-30])
def test_a_faint_value_with_a_consistent_mass(bridge, method):
    graph = clusters([gallery.grid((9, 10)), gallery.grid((8, 9))], [bridge])
    M = sp.eye_array(162) + 0.1 * (graph.weights > 0.5)
    masses = np.bincount(graph.cluster, M.sum(axis=1))
    found = schurwalk.factorize(graph.weights).eigenvectors(3, mass=M)
    assert found.converged.all() and found.values[0] == pytest.approx(bridge * (1 / masses).sum(), rel=1e-6)


def test_every_form_of_a_mass_gives_the_same(cli, here):
    K, M, _ = assembled("right triangles")
    lumped = np.ravel(M.sum(axis=1))
    chain = schurwalk.factorize(K, "store")
    scipy.io.mmwrite("both.mtx", M, symmetry="general")
    scipy.io.mmwrite("lower.mtx", (M + M.T) / 2, symmetry="symmetric")
    sp.save_npz("m.npz", M)
    np.save("dense.npy", M.toarray())
    right = chain.eigenvectors(3, mass=M).values
    for form in ("both.mtx", "lower.mtx", here / "m.npz", "dense.npy", M.tocoo()):
        assert chain.eigenvectors(3, mass=form).values == pytest.approx(right, rel=1e-9)
    np.save("lumped.npy", lumped)
    scipy.io.mmwrite("column.mtx", lumped[:, None])
    (here / "m.csv").write_text("vertex,mass\n" + "".join(f"{v},{m!r}\n" for v, m in enumerate(lumped.tolist())))
    right = chain.eigenvectors(3, mass=lumped).values
    for form in ("lumped.npy", "column.mtx", "m.csv", sp.diags_array(lumped), dict(enumerate(lumped))):
        assert chain.eigenvectors(3, mass=form).values == pytest.approx(right, rel=1e-9)
    cli("eigenvectors", "store", "-k", 3, "--mass", "m.csv", "-o", "v.npy")
    assert json.loads((here / "v.npy.report.json").read_text())["values"] == pytest.approx(right)
    cli("eigenvectors", "store", "-k", 3, "--mass", "lumped.npy", "-o", "lumped.npy", status=2)


def test_bad_masses():
    chain = schurwalk.factorize(sp.block_diag([gallery.grid((3,))] * 2), accept="components")

    def with_entries(*entries):
        row, column, value = zip(*entries, strict=True)
        return sp.eye_array(6) + sp.coo_array((value, (row, column)), (6, 6))

    for bad, message in (
        ([1, 1, 0, 1, 1, 1], "is 0 at vertex 2"),
        ([1, 1, np.nan, 1, 1, 1], "finite"),
        (np.ones(5), "6 vertices"),
        (np.ones((6, 2)), "2 columns"),
        (sp.eye_array(5), "5 rows, but the graph has 6"),
        (with_entries((4, 4, -2.0)), "diagonal of mass is -1 at vertex 4"),
        (with_entries((0, 1, np.inf)), "is inf"),
        (with_entries((0, 1, 0.3)), "not symmetric: the row of vertex 0"),
        (with_entries((0, 1, 1.5), (1, 0, 1.5)), "not positive definite"),
        (with_entries((0, 4, 0.1), (4, 0, 0.1)), "couples vertex 0"),
    ):
        with pytest.raises(InputError, match=message):
            chain.eigenvectors(2, mass=bad)
    with pytest.raises(InputError, match="no other mass"):
        chain.eigenvectors(2, normalized=True, mass=np.ones(6))


def test_a_stopped_run_resumes_to_the_same_bytes_with_any_budget(cli, here, monkeypatch):
    basis = skfem.Basis(skfem.MeshTri().refined(5), skfem.ElementTriP1())
    schurwalk.factorize(laplace.assemble(basis), "store", partition_edges=600)
    sp.save_npz("m.npz", mass.assemble(basis))
    monkeypatch.setattr(snapshots, "_LEAST_SECONDS", 0)
    words = "eigenvectors", "store", "-k", 4, "--mass", "m.npz", "--rtol", 1e-9
    cli(*words, "-o", "whole.npy")
    search = lobpcg.Lobpcg._find_search_directions
    steps = []

    def search_or_stop(method):
        steps.append(method._step)
        if len(steps) == 14:
            raise KeyboardInterrupt
        search(method)

    monkeypatch.setattr(lobpcg.Lobpcg, "_find_search_directions", search_or_stop)
    cli(*words, "-o", "resumed.npy", status=130)
    shrink_arena(monkeypatch, 100_000)
    cli(*words, "-o", "resumed.npy")
    assert steps[13:15] == [14, 13]
    assert np.array_equal(np.load("resumed.npy"), np.load("whole.npy"))
