"""Starting from a guess, and complex right-hand sides."""

import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr
from dense import edge_lines, pinv, residuals, sides
from warned import warned

import schurwalk
from schurwalk import InputError, gallery

L = gallery.grid((25, 25), "random", contrast=100)


@pytest.mark.parametrize("partition_edges", [None, 200])
def test_a_good_guess_saves_iterations_and_a_bad_one_does_no_harm(partition_edges):
    chain, b = schurwalk.factorize(L, partition_edges=partition_edges), sides(L, 1)
    right, noise = pinv(L) @ b, np.random.default_rng(1).standard_normal((625, 1))
    guesses = np.hstack([right + 7, right + 1e-5 * noise, 0 * right, 1e12 * noise, 1e300 * np.sign(noise)])
    before, result = guesses.copy(), chain.solve(np.tile(b, 5), x0=guesses)
    assert result.converged.all() and np.abs(result.x - right).max() < 1e-6 * np.abs(right).max()
    assert result.iterations[0] == 0 and result.iterations[1] < 0.6 * result.iterations[2]
    assert np.array_equal(guesses, before) and not chain.solve(0 * b, x0=noise).x.any()
    with pytest.raises(InputError, match="1 right-hand side, but x0 has 5"):
        chain.solve(b, x0=guesses)


def test_a_guess_with_a_small_residual_can_still_be_wrong():
    A = gallery.grid((20, 20)) + sp.diags_array(1e16 * (np.arange(400) < 20))
    right = np.where(np.arange(400) < 20, 1, 2.0)
    assert schurwalk.solve(A, A @ right, x0=np.ones(400)).x == pytest.approx(right, abs=1e-5)


def test_complex_right_hand_sides(cli, here):
    B = sides(L, 11) + 1j * sides(L, 11, 1) * np.arange(11)
    chain, right = schurwalk.factorize(L), pinv(L) @ B
    for given in (B, np.asfortranarray(B), sp.csr_array(B), dask.array.from_array(B, (200, 4)), pd.DataFrame(B)):
        result = chain.solve(given)
        assert result.x == pytest.approx(right, abs=1e-5) and result.converged.shape == (11,)
        assert result.residual == pytest.approx(residuals(L, result.x, B), rel=1e-3)
    assert chain.solve(B[:, 3], x0=right[:, 3]).iterations == 0
    assert chain.solve(B[:, 3], x0=right[:, 3].real).x == pytest.approx(right[:, 3], abs=1e-5)
    assert schurwalk.solve(gallery.grid((3,)), {1: 2j}, fixed={0: 1, 2: 3}).x == pytest.approx([1, 2 + 1j, 3])
    (here / "g.txt").write_text(edge_lines(L))
    zarr.create_array("b.zarr", data=B, chunks=(100, 3))
    np.save("b.npy", B[:, 2])
    np.save("x0.npy", right[:, 2])
    cli("solve", "g.txt", "b.zarr", "-o", "x.zarr")
    assert " 0 iterations" in cli("solve", "g.txt", "b.npy", "-o", "x.npy", "--x0", "x0.npy").stdout
    cli("solve", "g.txt", "b.npy", "-o", "x.csv")
    table = pd.read_csv("x.csv")
    assert zarr.open_array("x.zarr")[:] == pytest.approx(right, abs=1e-5)
    for found in (np.load("x.npy"), (table.x_real + 1j * table.x_imag).to_numpy()):
        assert found == pytest.approx(right[:, 2], abs=1e-5)


@pytest.mark.parametrize("current", [1 + 0j, 1j])
def test_the_island_of_either_part_is_named(current):
    two_edges = sp.block_diag([gallery.grid((2,))] * 2)
    with warned("unbalanced", "hold vertex 2"):
        schurwalk.solve(two_edges, [0, 0, current, 0], accept="components")
