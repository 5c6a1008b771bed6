"""Matrices as other tools hand them over, against direct solves."""

import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import skfem
from dense import laplacian, pinv, random_graph, residuals, resistance_matrix
from scipy.sparse.csgraph import laplacian as graph_laplacian
from scipy.sparse.linalg import cg, spsolve
from skfem.models import laplace, mass
from sklearn.neighbors import kneighbors_graph
from warned import recorded, warned

import schurwalk
from schurwalk import InputError, gallery


def crooked(element=skfem.ElementTriP1, times=4):
    """A square with obtuse triangles."""
    mesh = skfem.MeshTri().refined(times)
    points, inner = mesh.p.copy(), mesh.interior_nodes()
    points[:, inner] += np.random.default_rng(0).uniform(-0.3, 0.3, (2, len(inner))) / 2**times
    return skfem.Basis(skfem.MeshTri(points, mesh.t), element())


def enforced(basis):
    return skfem.enforce(laplace.assemble(basis), D=basis.get_dofs())


def kernel_graph(n=500):
    points = np.random.default_rng(1).standard_t(5, (n, 2))
    W = kneighbors_graph(points, 7, mode="distance")
    W.data = np.exp(-W.data / np.median(W.data))
    return W.maximum(W.T)


def normalized():
    return sp.csr_array(graph_laplacian(kernel_graph(), normed=True))


def by_rows(A, decades=3):
    return sp.diags_array(10 ** np.random.default_rng(2).uniform(0, decades, A.shape[0])) @ A


def walk():
    W = kernel_graph()
    return sp.diags_array(1 / np.asarray(W.sum(axis=1)).ravel()) @ W


def with_identity(L, sign=1):
    stated = 1.0 * (np.arange(L.shape[0]) % 37 == 0)
    return sp.diags_array(1 - stated) @ L + sign * sp.diags_array(stated)


SHIFT = sp.eye_array(500)
DEFINITE = {
    "negated": (lambda: -(random_graph(500, 900, 0) + 0.01 * SHIFT), "negated"),
    "scikit-fem, enforced": (
        lambda: enforced(skfem.Basis(skfem.MeshTri().refined(4), skfem.ElementTriP1())),
        "boundary",
    ),
    "scikit-fem, obtuse": (lambda: enforced(crooked()), "diagonal's sign"),
    "scikit-fem, condensed": (
        lambda: skfem.condense(laplace.assemble(crooked()), D=crooked().get_dofs(), expand=False),
        "sign",
    ),
    "scikit-fem, quadratic": (lambda: enforced(crooked(skfem.ElementTriP2, 3)), "diagonal's sign"),
    "scikit-fem, heat step": (lambda: mass.assemble(crooked()) + 1e-3 * laplace.assemble(crooked()), "diagonal's sign"),
    "scikit-fem, tetrahedra": (
        lambda: enforced(skfem.Basis(skfem.MeshTet().refined(3), skfem.ElementTetP1())),
        "boundary",
    ),
    "by cell volumes": (lambda: by_rows(random_graph(500, 900, 0) + 0.01 * SHIFT), "rows are scaled"),
    "all at once": (lambda: with_identity(-by_rows(laplace.assemble(crooked()), 1)), "some of its rows are negated"),
    "faint beside the identity": (lambda: with_identity(1e-14 * gallery.grid((20, 25))), "boundary"),
    "normalized and shifted": (lambda: normalized() + 1e-3 * SHIFT, "normalized"),
    "normalized, hardly shifted": (lambda: normalized() + 1e-8 * SHIFT, "normalized"),
    "a random walk": (lambda: SHIFT - 0.99 * walk(), "rows are scaled"),
    "PageRank": (lambda: SHIFT - 0.85 * walk().T, "rows are scaled"),
}
SINGULAR = {
    "negated": lambda: -random_graph(300, 500, 0, connected=False),
    "obtuse and negated": lambda: -laplace.assemble(crooked()),
    "by cell volumes": lambda: by_rows(random_graph(300, 500, 0), 1),
    "NetworkX, normalized": lambda: nx.normalized_laplacian_matrix(nx.gnm_random_graph(300, 400, 0)),
    "scikit-learn, normalized": normalized,
    "normalized and obtuse": lambda: by_rows(by_rows(laplace.assemble(crooked()), 0.5).T, 0.5),
    "a random walk": lambda: SHIFT - walk(),
}


def check(A, B, result, right):
    assert result.converged.all()
    assert (np.abs(result.x - right).max(axis=0) <= 1e-6 * np.abs(right).max(axis=0)).all()
    rounding = 1e-15 * np.linalg.norm(abs(A) @ np.abs(right), axis=0) / np.linalg.norm(B, axis=0)
    assert (np.abs(result.residual - residuals(A, result.x, B)) <= 0.01 * result.residual + rounding).all()


@pytest.mark.parametrize("partition_edges", [None, 200])
@pytest.mark.parametrize("name", DEFINITE)
def test_definite(name, partition_edges):
    A, recognised = sp.csc_array(DEFINITE[name][0]()), DEFINITE[name][1]
    B, before = A @ np.random.default_rng(3).standard_normal((A.shape[0], 3)), A.copy()
    B[:, 0] = 1
    chain = schurwalk.factorize(A, partition_edges=partition_edges)
    check(A, B, chain.solve(B), np.linalg.solve(A.toarray(), B))
    assert recognised in str(chain) and (before != A).nnz == 0
    loose = chain.solve(B[:, 1], 1e-3)
    assert (
        loose.residual == pytest.approx(residuals(A, loose.x, B[:, 1]), rel=1e-3, abs=1e-12) and loose.residual <= 1e-3
    )


@pytest.mark.parametrize("partition_edges", [None, 200])
@pytest.mark.parametrize("name", SINGULAR)
def test_singular_ones_give_the_pseudoinverse(name, partition_edges):
    A = sp.csr_array(SINGULAR[name]())
    inverse, G = np.linalg.pinv(A.toarray(), 1e-12), np.random.default_rng(3).standard_normal((A.shape[0], 2))
    chain = schurwalk.factorize(A, partition_edges=partition_edges)
    check(A, A @ G, chain.solve(A @ G), inverse @ (A @ G))
    with warned("unbalanced"):
        check(A, A @ (inverse @ G), chain.solve(G), inverse @ G)


@pytest.mark.parametrize("name", ["all at once", "normalized and shifted", "scikit-fem, heat step"])
def test_from_files_and_from_the_store(cli, here, name):
    A = sp.csc_array(DEFINITE[name][0]())
    scipy.io.mmwrite("a.mtx", A, symmetry="symmetric" if "heat" in name else "general")
    np.save("b.npy", b := np.random.default_rng(0).standard_normal(A.shape[0]))
    assert DEFINITE[name][1] in cli("build", "a.mtx", "--store", "s", "--partition-edges", 300).stdout
    cli("solve", "s", "b.npy", "-o", "x.npy")
    assert np.abs(np.load("x.npy") - spsolve(A, b)).max() <= 1e-6 * np.abs(spsolve(A, b)).max()
    assert "intact" in cli("verify", "s").stdout
    assert "need a graph" in cli("resistances", "s", "--edges", "-o", "r.csv", status=2).stderr


def test_rounding_noise_keeps_a_laplacian_one():
    L = gallery.grid((9, 9))
    chain = schurwalk.factorize(L + laplacian(81, [0, 5], [10, 70], [-1e-16, -3e-17]))
    assert chain.resistances([(0, 80)]) == pytest.approx([resistance_matrix(L)[0, 80]])


@pytest.mark.parametrize("make", [lambda: -laplace.assemble(crooked()), normalized])
def test_fixed_values_grounds_and_a_guess_are_in_the_users_units(make):
    A = sp.csc_array(make())
    sign, free = np.sign(A.diagonal()[0]), np.setdiff1d(np.arange(A.shape[0]), [3, 77])
    M, b, right = (
        (A + sign * 0.01 * sp.eye_array(A.shape[0])).toarray(),
        np.sin(np.arange(A.shape[0])),
        np.zeros(A.shape[0]),
    )
    right[[3, 77]] = 5, -2
    right[free] = np.linalg.solve(M[np.ix_(free, free)], (b - M @ right)[free])
    chain = schurwalk.factorize(A, fixed={3: 5, 77: -2}, ground=0.01)
    assert chain.solve(b).x == pytest.approx(right, abs=1e-6 * np.abs(right).max())
    assert chain.solve(b, x0=right).iterations == 0


def test_the_preconditioner_is_the_users_too():
    A, steps = normalized() + 1e-6 * SHIFT, []
    assert not cg(A, np.ones(500), M=schurwalk.factorize(A).aspreconditioner(), callback=steps.append)[1]
    assert len(steps) < 25


def test_a_mass_matrix_is_a_system_if_one_says_so():
    M = mass.assemble(crooked())
    assert schurwalk.solve(M, M @ np.arange(M.shape[0]), kind="sddm").x == pytest.approx(
        np.arange(M.shape[0]), abs=1e-4
    )


@pytest.mark.parametrize("seed", range(12))
def test_indefinite_ones_are_refused_and_the_others_right(seed):
    random = np.random.default_rng(seed)
    L = gallery.grid((15, 15)) + sp.diags_array(1.0 * (np.arange(225) < 15))
    u = random.integers(200, size=12)
    A = (
        L + laplacian(225, u, u + 16, -random.uniform(0.5, 1.7, 12))
        if seed % 2
        else L - random.uniform(0, 0.02) * sp.eye_array(225)
    )
    if np.linalg.eigvalsh(A.toarray())[0] < 0:
        with pytest.raises(InputError, match="indefinite"):
            schurwalk.factorize(A)
    else:
        check(
            A, np.ones((225, 1)), schurwalk.solve(A, np.ones((225, 1))), np.linalg.solve(A.toarray(), np.ones((225, 1)))
        )


def test_another_null_space_is_told():
    signs = sp.diags_array(np.where(np.arange(100) % 7, 1.0, -1.0))
    A = signs @ gallery.grid((10, 10)) @ signs
    with recorded() as said:
        assert not schurwalk.solve(A, np.arange(100.0)).converged
    assert "not-converged" in [warning.code for warning in said]


@pytest.mark.parametrize("partition_edges", [None, 60])
def test_zero_resistances_join_their_ends(here, partition_edges):
    random = np.random.default_rng(0)
    u, v = sp.triu(gallery.grid((12, 12)), 1).nonzero()
    ohms, turned = np.where(random.random(len(u)) < 0.25, 0, random.uniform(1, 9, len(u))), random.random(len(u)) < 0.5
    np.savetxt("g.txt", np.c_[np.where(turned, v, u), np.where(turned, u, v), ohms], "%d %d %.17g")
    group = sp.csgraph.connected_components(laplacian(144, u[ohms == 0], v[ohms == 0]))[1]
    spread = sp.csr_array((np.ones(144), (np.arange(144), group)))
    L = spread.T @ laplacian(144, u[ohms > 0], v[ohms > 0], 1 / ohms[ohms > 0]) @ spread
    options, b = {"weights": "resistance", "partition_edges": partition_edges}, random.standard_normal(144)
    chain, right = schurwalk.factorize("g.txt", "s", **options), spread @ pinv(L) @ spread.T @ (b - b.mean())
    assert chain.components == 1 and len(chain.vertices) == 144
    assert schurwalk.open_chain("s").solve(b - b.mean()).x == pytest.approx(right - right.mean(), abs=1e-5)
    pairs = np.c_[u, v][::9]
    assert chain.resistances(pairs) == pytest.approx(resistance_matrix(L)[tuple(group[pairs.T])], abs=1e-7)
    (a, c), far = np.c_[u, v][ohms == 0][0], 143
    assert chain.currents([c, far])[[a, c, far]] == pytest.approx([1, 1, 1])
    held = schurwalk.solve("g.txt", fixed={c: 1.0, far: 0.0}, **options).x
    assert held[a] == 1 and np.delete(L @ (spread.T @ held / spread.sum(axis=0)), group[[c, far]]) == pytest.approx(
        0, abs=1e-7
    )
    grounded = np.linalg.solve((L + sp.diags_array(spread.sum(axis=0) / 2)).toarray(), spread.T @ b)
    assert schurwalk.solve("g.txt", b, ground=0.5, **options).x == pytest.approx(spread @ grounded, abs=1e-6)
    assert schurwalk.schur_complement("g.txt", [c, far], 0.05, **options)[0, 0] == pytest.approx(
        1 / chain.resistances([(a, far)])[0], 0.05
    )
    with pytest.raises(InputError, match="needs one finite value"):
        schurwalk.factorize("g.txt", fixed={a: 1.0, c: 2.0}, **options)
