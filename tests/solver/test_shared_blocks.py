"""A block that a team shares has the very bytes that one process gets. The members here are threads."""

import numpy as np
import pytest
import scipy.sparse as sp
from dense import residuals, sides
from large import count_as_large
from teams import in_team

import schurwalk
from schurwalk import gallery
from schurwalk.columns import transfer
from schurwalk.columns.streams import Gather, Source
from schurwalk.columns.translation import needs_translation
from schurwalk.operators.holding import read_each_iteration
from schurwalk.operators.layout import Sizes, layout_of
from schurwalk.operators.operators import Operators
from schurwalk.options import SolveOptions
from schurwalk.solver.block import Job, precision_for, solve_block

BAR = gallery.grid((60, 10, 10), "random", contrast=10)
STRIP = gallery.grid((400, 12), "random", contrast=100)


def with_stated_values(L, rows):
    """As finite-element codes write fixed vertices: their rows are those of the identity."""
    free = np.ones(L.shape[0])
    free[rows] = 0
    return sp.csr_array(sp.diags_array(free) @ L + sp.diags_array(1 - free))


CASES = {
    "wide levels": (BAR, {"partition_edges": 1500}),
    "wide levels, three steps of Jacobi": (BAR, {"partition_edges": 1500, "jacobi_steps": 3}),
    "wide levels, Richardson": (BAR, {"partition_edges": 1500, "iteration": "richardson", "copies": 8}),
    "wide levels, badly scaled": (gallery.grid((60, 10, 10), "random", contrast=1e22), {"partition_edges": 1500}),
    "ordered, fixed vertices": (gallery.grid((70, 70), shuffle=True), {"fixed": {3: 1.0, 4000: -2.0}}),
    "many components": (sp.block_diag([STRIP, *[gallery.grid((7, 5))] * 60, STRIP]), {}),
    "scaled rows, apart": (sp.diags_array(np.arange(1.0, 4810)) @ sp.block_diag([STRIP, gallery.grid((3, 3))]), {}),
    "scaled rows, grounded": (sp.diags_array(np.arange(1.0, 4801)) @ (STRIP + sp.eye_array(4800)), {}),
    "stated values": (with_stated_values(STRIP, [0, 2500, 4799]), {}),
}


def solved_in_team(chain, b, size, guess=None, room=10**9):
    """The solutions, the leader's outcomes, and each member's operators."""
    factorized = chain._factorized
    whole = factorized.operators
    goal = factorized.goal(SolveOptions())
    x = np.full(b.shape, np.nan)
    fixed = whole.graph.fixed and np.repeat(whole.graph.fixed["value"], b.shape[1], axis=1)
    job = Job(Source.of(b), Gather(x), is_translated=needs_translation(whole.graph, fixed), fixed_values=fixed)
    job = job._replace(guess=None if guess is None else Source.of(guess))

    def work(team):
        operators = Operators(whole.graph, whole.factor, whole.jacobi_steps, whole.arena, team)
        layout = layout_of(Sizes.of(operators), b.shape[1], 1, 1, room, precision_for(operators, goal))
        return solve_block(operators, layout, goal, range(b.shape[1]), job, None).outcomes, operators

    outcomes, operators = zip(*in_team(size, work), strict=True)
    return x, outcomes[0], operators


@pytest.mark.filterwarnings("ignore::schurwalk.SchurwalkWarning")
@pytest.mark.parametrize("name", CASES)
def test_any_team_gets_the_same_bytes(name):
    A, options = CASES[name]
    chain = schurwalk.factorize(A, **{"partition_edges": 1200} | options)
    if name.startswith("wide"):
        assert any(len(groups[0].pieces) > 1 and groups[0].inner_edges for groups in chain._factorized.operators.rounds)
    b = sides(A, 1)
    alone = chain.solve(b)
    for size in (2, 5):
        x, (outcome,), _ = solved_in_team(chain, b, size)
        assert np.array_equal(x, alone.x)
        assert (outcome.residual, outcome.max_error) == (alone.residual[0], alone.max_error[0])
    guess = chain.solve(b, 1e-3).x
    assert np.array_equal(solved_in_team(chain, b, 3, guess)[0], chain.solve(b, x0=guess).x)


@pytest.mark.parametrize("shuffle", [False, True])
def test_a_large_graph_that_is_streamed_in_small_messages(monkeypatch, shuffle):
    count_as_large(monkeypatch)
    monkeypatch.setattr(transfer, "MESSAGE_BYTES", 1)
    L = gallery.grid((60, 10, 10), shuffle=shuffle)
    chain = schurwalk.factorize(L, partition_edges=1500)
    b = sides(L, 4)
    x, _, _ = solved_in_team(chain, b, 3, room=0)
    assert np.array_equal(x, chain.solve(b).x)
    assert residuals(L, x, b).max() <= 1e-8


def test_members_hold_their_shares_and_send_only_their_borders():
    L = gallery.grid((240, 240))
    chain = schurwalk.factorize(L, partition_edges=2000)
    whole = sum(arrays.bytes for arrays in read_each_iteration(chain._factorized.operators))
    _, (outcome,), members = solved_in_team(chain, sides(L, 1), 4)
    for operators in members:
        assert sum(arrays.bytes for arrays in read_each_iteration(operators)) < 0.3 * whole
        # This counts b, x and the making of the routes too. Its share of x alone has 2 bytes for each vertex.
        assert operators.team.sent_bytes / outcome.iterations < 1.5 * L.shape[0]
