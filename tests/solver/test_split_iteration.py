"""The iteration for large graphs: 16-bit vectors, reliable updates and checkpoints."""

import itertools
import os
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from dense import pinv, random_graph, residuals, sides
from extreme import TOLERANCE, trial
from large import count_as_large, shrink_arena
from warned import warned

import schurwalk
from schurwalk import gallery
from schurwalk.operators.precision import FLOAT64, INT16, precision_of
from schurwalk.runtime.arena import Arena
from schurwalk.solver import planning, split_cg
from schurwalk.solver.cg import PreconditionedSystem
from schurwalk.solver.split_system import SplitSystem

GRAPHS = {
    "exact levels": lambda: gallery.grid((70, 70), "random", contrast=100),
    "ordered, with wide rounds": lambda: gallery.grid((18, 18, 18), shuffle=True),
    "no locality": lambda: random_graph(1500, 6000, 0, decades=1),
    "diagonal": lambda: gallery.power_law(6000),
    "grounded and apart": lambda: sp.block_diag([gallery.grid((40, 40)), gallery.grid((9,) * 3) + sp.eye_array(729)]),
}
OPTIONS = {"partition_edges": 1500}


@pytest.fixture(autouse=True)
def large(monkeypatch):
    count_as_large(monkeypatch)


def mixed_sides(L):
    """Columns that end their cycles at different times: rough, a dipole, zero, and smooth."""
    n = L.shape[0]
    return np.column_stack([sides(L, 1), np.eye(1, n, 5).T - np.eye(1, n, 800).T, np.zeros(n), L @ np.arange(n) ** 2.0])


def count_calls(monkeypatch, name, failing_at=None, system=SplitSystem):
    calls, method = [], getattr(system, name)

    def counted(*arguments):
        calls.append(arguments)
        if len(calls) == failing_at:
            raise KeyboardInterrupt
        return method(*arguments)

    monkeypatch.setattr(system, name, counted)
    return calls


def test_an_estimate_that_is_lost_in_rounding_does_not_use_up_the_patience(monkeypatch):
    estimate = split_cg._estimate
    calls = itertools.count()

    def lost_at_first(sums, alpha):
        found = estimate(sums, alpha)
        if next(calls) == 0:
            return found._replace(norm=0 * found.norm, energy=0 * found.energy, correction_peak=0 * found.energy)
        return found

    monkeypatch.setattr(split_cg, "_estimate", lost_at_first)
    monkeypatch.setattr("schurwalk.solver.stopping._PATIENCE", 4)
    runs_in_float64 = count_calls(monkeypatch, "start", system=PreconditionedSystem)
    L = GRAPHS["ordered, with wide rounds"]()
    b = sides(L, 1)
    result = schurwalk.solve(L, b, **OPTIONS)
    assert residuals(L, result.x, b).max() <= 1e-8
    assert not runs_in_float64


@pytest.mark.parametrize("seed", range(8))
def test_matches_the_dense_pseudoinverse(seed):
    random = np.random.default_rng(seed)
    n = int(random.integers(210, 400))
    L = random_graph(n, int(n * 10 ** random.uniform(-0.3, 1)), seed, decades=3, connected=False)
    B = sides(L, 4, seed)
    result = schurwalk.solve(L, B, rtol=1e-12, seed=seed, last_level=10, partition_edges=[None, 60][seed % 2])
    assert result.converged.all()
    np.testing.assert_allclose(result.x, pinv(L) @ B, atol=1e-7)
    np.testing.assert_allclose(result.residual, residuals(L, result.x, B), atol=2e-15)


@pytest.mark.parametrize("name", GRAPHS)
def test_sixteen_bits_cost_few_iterations(name, monkeypatch):
    L = GRAPHS[name]()
    B = mixed_sides(L)
    chain = schurwalk.factorize(L, **OPTIONS)
    assert precision_of(chain._factorized.operators) is INT16
    packed = chain.solve(B)
    monkeypatch.undo()
    textbook = chain.solve(B)
    assert packed.converged.all() and residuals(L, packed.x[:, [0, 1, 3]], B[:, [0, 1, 3]]).max() <= 1e-8
    assert (packed.iterations <= textbook.iterations + 3).all()
    assert (np.abs(packed.x - textbook.x).max(axis=0) <= 2e-6 * np.abs(textbook.x).max(axis=0)).all()


@pytest.mark.parametrize("name", GRAPHS)
def test_bytes_depend_on_neither_columns_nor_workers_nor_memory(name, monkeypatch):
    L = GRAPHS[name]()
    B = mixed_sides(L)
    chain = schurwalk.factorize(L, workers=1, **OPTIONS)
    together = chain.solve(B).x
    assert np.array_equal(np.column_stack([chain.solve(b).x for b in B.T]), together)
    shrink_arena(monkeypatch, 300_000)
    assert np.array_equal(schurwalk.solve(L, B, workers=3, **OPTIONS).x, together)


def test_a_short_disk_gets_narrower_blocks_and_the_same_bytes(monkeypatch):
    L = gallery.grid((100, 100))
    B = sides(L, 4)
    shrink_arena(monkeypatch, 500_000)
    # So small a chain is held outside the arena, and letting go of it would make no room there.
    monkeypatch.setattr(planning, "held_bytes", lambda _: 0)
    chain = schurwalk.factorize(L, workers=1, **OPTIONS)
    passes = count_calls(monkeypatch, "iterate")
    expected = chain.solve(B).x
    widths = [passes[-1][0].width]
    # A column takes about 45 bytes a vertex here.
    for free in (1_300_000, 0):
        monkeypatch.setattr(Arena, "free_disk", lambda _, free=free: free)
        assert np.array_equal(chain.solve(B).x, expected)
        widths.append(passes[-1][0].width)
    assert widths == [4, 2, 1]


def test_a_shared_solve_has_the_same_bytes(client, here, monkeypatch):
    shrink_arena(monkeypatch, 200_000)
    L = GRAPHS["exact levels"]()
    b = sides(L, 1)
    chain = schurwalk.factorize(L, **OPTIONS)
    chain.solve(b, out="x.npy")
    assert [len(team.workers) for team in chain._workspace.runner.kept.teams] == [2]
    assert np.array_equal(np.load("x.npy"), schurwalk.solve(L, b, scheduler="threads", **OPTIONS).x)


@pytest.mark.parametrize(("decades", "share"), [(12, 1.0), (30, 0.95), (200, 0.5)])
def test_badly_scaled_problems_against_extended_precision(decades, share):
    verdicts = [verdict for seed in range(9) for verdict in trial(decades, seed, workers=1)]
    assert max(verdict.error for verdict in verdicts if verdict.converged) <= TOLERANCE
    assert np.mean([verdict.converged for verdict in verdicts]) >= share


def test_uneven_weights_get_float64():
    L = gallery.grid((40, 40), "random", contrast=1e14)
    chain = schurwalk.factorize(L)
    assert precision_of(chain._factorized.operators) is FLOAT64
    assert chain.solve(sides(L, 1)).converged.all()


def test_limits_end_a_run():
    L = gallery.grid((40, 40), "random", contrast=100)
    b = sides(L, 1)
    with warned("not-converged", "maxiter"):
        assert schurwalk.solve(L, b, maxiter=3).iterations == [3]
    with warned("not-converged", "rounding in float64"):
        result = schurwalk.solve(L, b, rtol=1e-25)
    assert result.iterations[0] < 200 and residuals(L, result.x, b) < 1e-14


@pytest.fixture
def streamed(here, monkeypatch):
    """A chain that is not all in memory, a right-hand side, and the solution's bytes."""
    shrink_arena(monkeypatch, 150_000)
    L = GRAPHS["exact levels"]()
    # With one copy, it takes three cycles.
    chain, b = schurwalk.factorize(L, workers=1, copies=1, **OPTIONS), sides(L, 1)
    chain.solve(b, out="whole.npy")
    return chain, b


def interrupt(chain, b, monkeypatch, name, at, system=SplitSystem):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        count_calls(patch, name, at, system)
        chain.solve(b, out="x.npy")


@pytest.mark.parametrize(("name", "at", "cycles"), [("iterate", 3, 0), ("iterate", 9, 1), ("reliable_update", 3, 2)])
def test_an_interrupted_block_goes_on_from_its_last_true_residual(streamed, monkeypatch, name, at, cycles):
    with monkeypatch.context() as patch:
        passes = count_calls(patch, "iterate")
        iterations = streamed[0].solve(streamed[1]).iterations
    # In the first pass of a cycle, no step is waiting.
    firsts = [index for index, (_, alpha, *_) in enumerate(passes) if not alpha.any()]
    interrupt(*streamed, monkeypatch, name, at)
    repeated = count_calls(monkeypatch, "iterate")
    assert streamed[0].solve(streamed[1], out="x.npy").iterations == iterations
    assert len(repeated) == len(passes) - firsts[cycles]
    assert Path("x.npy").read_bytes() == Path("whole.npy").read_bytes() and not os.path.exists("x.npy.partial")


UNFIT_FOR_SIXTEEN_BITS = {
    "exact levels": lambda: gallery.grid((70, 70), "random", contrast=1e10),
    "float64": lambda: gallery.grid((14, 14, 14), "random", contrast=1e15),
    "dense diagonal": lambda: gallery.power_law(6000, 80),
}


@pytest.mark.parametrize("name", UNFIT_FOR_SIXTEEN_BITS)
def test_the_textbook_iteration_goes_on_from_its_last_checkpoint(here, monkeypatch, name):
    shrink_arena(monkeypatch, 150_000)
    L = UNFIT_FOR_SIXTEEN_BITS[name]()
    b = sides(L, 1)
    chain = schurwalk.factorize(L, workers=1, copies=1, partition_edges=L.nnz // 12)
    assert precision_of(chain._factorized.operators) is not INT16
    with monkeypatch.context() as patch:
        steps = count_calls(patch, "reduce_residual", system=PreconditionedSystem)
        whole = chain.solve(b, out="whole.npy")
    interrupt(chain, b, monkeypatch, "reduce_residual", 8, PreconditionedSystem)
    repeated = count_calls(monkeypatch, "reduce_residual", system=PreconditionedSystem)
    assert chain.solve(b, out="x.npy").iterations == whole.iterations
    assert len(repeated) == len(steps) - 6
    assert Path("x.npy").read_bytes() == Path("whole.npy").read_bytes()


@pytest.mark.parametrize("fault", ["flipped bit", "missing file", "cut manifest", "other right-hand side"])
def test_a_checkpoint_that_does_not_hold_is_not_used(streamed, monkeypatch, fault):
    chain, b = streamed
    interrupt(chain, 3 * b if fault == "other right-hand side" else b, monkeypatch, "iterate", 9)
    files = [path for path in Path("x.npy.partial").glob("unfinished-0/**/*") if path.is_file()]
    largest = max((path for path in files if path.name != "zarr.json"), key=lambda path: path.stat().st_size)
    if fault == "flipped bit":
        data = bytearray(largest.read_bytes())
        data[100] ^= 1
        largest.write_bytes(data)
    elif fault == "missing file":
        largest.unlink()
    elif fault == "cut manifest":
        Path("x.npy.partial/unfinished-0/checkpoint/zarr.json").write_text("{")
    repeated = count_calls(monkeypatch, "iterate")
    assert chain.solve(b, out="x.npy").iterations == len(repeated)
    assert Path("x.npy").read_bytes() == Path("whole.npy").read_bytes()


def test_only_the_latest_checkpoint_takes_room(streamed, monkeypatch):
    sizes = []
    for at in (8, 7):
        interrupt(*streamed, monkeypatch, "iterate", at)
        files = itertools.filterfalse(Path.is_dir, Path("x.npy.partial").glob("unfinished-0/**/*"))
        sizes.append(sum(path.stat().st_size for path in files))
    assert 0 < sizes[0] < sizes[1] < 1.1 * sizes[0]
