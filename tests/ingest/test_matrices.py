"""What a matrix means, boundary conditions, and inputs that have broken other solvers."""

import json

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg
from dense import edge_lines, laplacian, pinv, random_graph, residuals, sides
from warned import warned

import schurwalk
from schurwalk import InputError, gallery
from schurwalk.model.graph import balanced_bounds


def test_a_loop_changes_nothing():
    triangle = np.ones((3, 3)) - np.eye(3)
    assert schurwalk.solve(triangle + np.diag([5, 0, 0]), [3, -3, 0]).x == pytest.approx([1, -1, 0], abs=1e-7)


def test_a_star_with_an_isolated_vertex():
    L = laplacian(202, np.zeros(200, int), np.arange(1, 201))
    b = sides(L, 1)
    x = schurwalk.solve(L, b).x
    assert residuals(L, x, b) <= 1e-8 and x[201] == 0


def test_machine_epsilon_on_the_diagonal_is_still_a_laplacian():
    L = random_graph(5, 8, 0, decades=0)
    b = sides(L, 1)
    np.testing.assert_allclose(
        schurwalk.solve(5 * L + np.finfo(float).eps * sp.eye_array(5), b).x, pinv(5 * L) @ b, 1e-6
    )
    nudged = (5 * L).toarray()
    np.fill_diagonal(nudged, np.nextafter(nudged.diagonal(), np.inf))
    with warned("unbalanced"):
        assert not schurwalk.solve(nudged, np.ones(5)).x.any()


@pytest.mark.parametrize("side", [3, 1000])
def test_a_small_shift_is_not_singular(side):
    M = gallery.grid((side, side)) + 1e-6 * sp.eye_array(side**2)
    np.testing.assert_allclose(schurwalk.solve(M, np.ones(side**2)).x, 1e6, rtol=1e-6)


def test_a_stiff_block_leaves_its_inputs_alone():
    M = (1e8 * random_graph(300, 600, 0) + sp.eye_array(300)).tocsr()
    B = sides(M, 5)
    before = M.copy(), B.copy()
    assert residuals(M, schurwalk.solve(M, B).x, B).max() <= 1e-8
    assert (before[0] != M).nnz == 0 and np.array_equal(B, before[1])


def test_a_zero_column_in_a_block():
    L = gallery.grid((20, 20))
    B = sides(L, 8) * (np.arange(8) != 3)
    result = schurwalk.solve(L, B)
    assert not result.x[:, 3].any() and np.isfinite(result.x).all() and result.converged.all()


def test_int64_indices_and_counts_past_32_bits():
    L = gallery.grid((20, 20))
    wide = L.copy()
    wide.indices, wide.indptr = L.indices.astype(np.int64), L.indptr.astype(np.int64)
    b = sides(L, 1)
    assert np.array_equal(schurwalk.solve(wide, b).x, schurwalk.solve(L, b).x)
    # Entries are only ever indexed within a partition, so the cut is where 2³¹ could overflow.
    loads = (np.full(1000, 2**22, np.uint32) for _ in range(4))
    assert balanced_bounds(loads, 4000 * 2**22, 8, 4000) == list(range(0, 4001, 500))


def test_lobpcg_on_three_clusters():
    clusters = sp.block_diag([random_graph(100, 900, seed, decades=1) for seed in range(3)])
    L = (clusters + laplacian(300, [0, 100], [150, 250])).tocsr()
    start, M = np.random.default_rng(0).standard_normal((300, 2)), schurwalk.factorize(L).aspreconditioner()
    values, _ = scipy.sparse.linalg.lobpcg(L, start, M=M, Y=np.ones((300, 1)), largest=False, tol=1e-7, maxiter=25)
    np.testing.assert_allclose(np.sort(values), scipy.linalg.eigvalsh(L.toarray())[1:3], rtol=1e-6)


def test_one_column_misses_and_the_batch_goes_on(cli, here):
    """Across a bridge of 1e-13, a unit current needs potentials that float64 cannot tell apart."""
    halves = sp.block_diag([random_graph(200, 300, seed) for seed in range(2)])
    L = halves + laplacian(400, [0], [399], [1e-13])
    B = sides(L, 40)
    B[:, 17] = np.eye(400)[5] - np.eye(400)[395]
    (here / "g.txt").write_text(edge_lines(L))
    np.save("b.npy", B)
    assert "The worst is column 17" in cli("solve", "g.txt", "b.npy", "-o", "x.npy", "--rtol", "1e-8", status=3).stderr
    assert np.flatnonzero(residuals(L, np.load("x.npy"), B) > 1e-8).tolist() == [17]
    assert json.loads((here / "x.npy.report.json").read_text())["converged"].count(False) == 1
    cli("solve", "g.txt", "b.npy", "-o", "x.npy", "--rtol", "1e-8", status=3)
    # Without a stated rtol, a right answer is not called a miss. Its residual is still told.
    assert "leaves a residual" in cli("solve", "g.txt", "b.npy", "-o", "y.npy").stderr
    assert np.subtract(*np.load("y.npy")[[5, 395], 17]) == pytest.approx(1e13, rel=1e-6)


def test_rows_short_by_rounding_are_solved_as_given():
    M = random_graph(300, 500, 0) + sp.diags_array(1.0 * (np.arange(300) == 7))
    M.data = np.array([float(f"{value:.7g}") for value in M.data])
    b = np.ones(300)
    assert M.sum(axis=1).min() < -1e-7
    np.testing.assert_allclose(schurwalk.solve(M, b).x, np.linalg.solve(M.toarray(), b), rtol=1e-7)


def test_a_float32_laplacian_is_a_laplacian():
    L = random_graph(300, 500, 0)
    b = sides(L, 1)
    np.testing.assert_allclose(schurwalk.solve(L.astype(np.float32), b).x, pinv(L) @ b, atol=1e-4)


def test_kind_overrides():
    M = np.array([[2.0, -1], [-1, 1]])
    assert schurwalk.solve(M, [1, -1]).x == pytest.approx([0, -1], abs=1e-7)
    with warned("diagonal", "kind: laplacian"):
        assert schurwalk.solve(M, [1, -1], kind="laplacian").x == pytest.approx([0.5, -0.5])
    with pytest.raises(InputError, match="no negative weights"):
        schurwalk.factorize(M, kind="adjacency")


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0, np.nan], [np.nan, 0]], "row 0.*column 1 is nan"),
        ([[np.inf, -1], [-1, 1]], "inf"),
        ([[1, 2, -1], [2, 1, 0], [-1, 0, 2]], "indefinite.*minres"),
        ([[0, 1, -1], [1, 0, 0], [-1, 0, 0]], "indefinite: row 0.*no weight may be negative"),
        ([[1, -2], [-2, 1]], "indefinite.*negative eigenvalue"),
        ([[3, -1], [-1, -3]], "indefinite.*differ in sign"),
        ([[0, -1], [-1, 0]], "indefinite: row 0 has a zero diagonal"),
        ([[4, -1, -1], [-2, 4, -1], [-1, -1, 4]], "not symmetric.*gmres"),
        ([[2, -1, 0], [0, 2, -1], [0, -1, 2]], r"not symmetric: entry \(0, 1\) is -1.0, but \(1, 0\) is 0"),
        (np.zeros((2, 3)), "square"),
        (np.eye(2) * 1j, "real"),
        ("no/such.mtx", "no such file"),
    ],
)
def test_refused_matrices(matrix, message):
    with pytest.raises(InputError, match=message):
        schurwalk.factorize(matrix)


def test_ground_in_every_form(here):
    L, ground = random_graph(250, 300, 1, connected=False), np.zeros(250)
    ground[[3, 90]] = 0.5, 2
    M = L + sp.diags_array(ground)
    b = sides(M, 2)
    (here / "ground.csv").write_text("node,siemens\n90,2\n3,0.5\n")
    np.save("ground.npy", ground)
    for given in (ground, {90: 2, 3: 0.5}, ([3, 90], [0.5, 2]), "ground.csv", "ground.npy"):
        np.testing.assert_allclose(schurwalk.solve(L, b, 1e-12, ground=given).x, pinv(M) @ b, atol=1e-7)
    np.testing.assert_allclose(schurwalk.solve(L, np.ones(250), ground=0.25).x, 4, rtol=1e-6)
    with pytest.raises(InputError, match="vertex 3 is -1"):
        schurwalk.factorize(L, ground={3: -1})


@pytest.mark.parametrize("partition_edges", [None, 100])
def test_fixed_values_give_the_harmonic_interpolation(tmp_path, partition_edges):
    L, random = random_graph(400, 700, 2).toarray(), np.random.default_rng(0)
    fixed, free = np.split(random.permutation(400), [30])

    def exact(values, B):
        x = np.empty((400, 3))
        x[fixed], x[free] = (
            values,
            np.linalg.solve(L[np.ix_(free, free)], B[free] - L[np.ix_(free, fixed)] @ values),
        )
        return x

    first, second, B = random.random((30, 3)), random.random((30, 3)), random.random((400, 3))
    schurwalk.factorize(L, tmp_path, fixed=(fixed, first), partition_edges=partition_edges)
    chain = schurwalk.open_chain(tmp_path)
    np.testing.assert_allclose(chain.solve(rtol=1e-11).x, exact(first, 0 * B), atol=1e-8)
    np.testing.assert_allclose(
        chain.solve(B, 1e-11, fixed=dict(zip(fixed, second, strict=True))).x, exact(second, B), atol=1e-7
    )
    with pytest.raises(InputError, match="they differ at vertex"):
        chain.solve(fixed={int(free[0]): 1})
    with pytest.raises(InputError, match="2 right-hand sides, but 3 columns"):
        chain.solve(B[:, :2])
    with pytest.raises(InputError, match="another fixed"):
        schurwalk.factorize(L, tmp_path, fixed=(fixed, second))


def test_fixed_and_ground_from_the_command_line(cli, here):
    (here / "g.txt").write_text("a b\nb c\nc d\nx y\n")
    (here / "fixed.txt").write_text("a 3\nd 0\n")
    cli("solve", "g.txt", "--fixed", "fixed.txt", "-o", "x.npy")
    assert np.load("x.npy") == pytest.approx([3, 2, 1, 0, 0, 0])
    cli("solve", "g.txt", "--fixed", "fixed.txt", "--ground", "1", "-o", "x.npy")
    assert np.load("x.npy") == pytest.approx([3, 9 / 8, 3 / 8, 0, 0, 0])
