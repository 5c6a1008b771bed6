"""How workers are divided into teams."""

import pytest

import schurwalk
from schurwalk import gallery
from schurwalk.operators.layout import Sizes
from schurwalk.operators.partitions import even_shares
from schurwalk.operators.precision import FLOAT32
from schurwalk.solver.line_up import line_up

PLENTY = 10**9


@pytest.fixture(scope="module")
def operators():
    found = schurwalk.factorize(gallery.grid((1600, 10)), partition_edges=600)._factorized.operators
    assert len(found.local) >= 32
    return found


def test_one_column_is_shared_among_all_and_many_among_none(operators):
    assert line_up(operators, 1, 8, 1, PLENTY, FLOAT32).team_sizes == [8]
    assert line_up(operators, 512, 8, 1, PLENTY, FLOAT32).team_sizes == [1] * 8


def test_teams_grow_until_they_hold_the_chain_and_a_block(operators):
    sizes = Sizes.of(operators)
    whole = sizes.chain + 16 * 48 * sizes.vertices
    found = line_up(operators, 512, 8, 1, int(0.6 * whole), FLOAT32)
    assert found.team_sizes == [2] * 4 and found.width == 16


def test_no_member_gets_too_few_partitions(operators):
    assert line_up(operators, 1, 100, 1, PLENTY, FLOAT32).team_sizes == [len(operators.local) // 4]


def test_a_chain_without_locality_is_not_shared():
    operators = schurwalk.factorize(gallery.grid((30, 30)), select="random", partition_edges=200)._factorized.operators
    assert line_up(operators, 2, 8, 1, PLENTY, FLOAT32).team_sizes == [1, 1]


def test_shares_leave_out_no_partition_and_no_member(operators):
    count = len(operators.local)
    for members in (2, 7, count - 1, count):
        shares = even_shares(operators.local, members)
        assert len(shares) == members and all(shares)
        assert [index for share in shares for index in share] == list(range(count))
