"""The calls in which a team's members meet."""

import numpy as np
import pytest
from teams import in_team

from schurwalk.runtime.team import Tally

# With 7 members, the tree of their messages has two levels.
SIZES = [1, 2, 7]


@pytest.mark.parametrize("size", SIZES)
def test_everyone_learns_all_values_in_order(size):
    def work(team):
        return team.all_gather(team.rank**2), team.broadcast(team.rank + 5), team.concatenate([team.rank] * team.rank)

    squares = [rank**2 for rank in range(size)]
    repeated = [rank for rank in range(size) for _ in range(rank)]
    assert in_team(size, work) == [(squares, 5, repeated)] * size


@pytest.mark.parametrize("size", SIZES)
def test_values_reach_members_that_do_not_expect_them(size):
    def work(team):
        return team.deliver({rank: (team.rank, rank) for rank in range(0, size, team.rank + 1)})

    for receiver, received in enumerate(in_team(size, work)):
        senders = [sender for sender in range(size) if receiver % (sender + 1) == 0]
        assert received == {sender: (sender, receiver) for sender in senders}


@pytest.mark.parametrize("size", SIZES)
def test_members_change_an_array_one_after_the_other(size):
    def work(team):
        def append_digit(number):
            number[:] = 10 * number + team.rank + 1

        number = np.zeros(1, int)
        team.in_turn(append_digit, number)
        return str(number[0])

    assert in_team(size, work) == ["1234567"[:size]] * size


@pytest.mark.parametrize("size", SIZES)
def test_a_sum_has_the_bits_of_a_plain_loop(size):
    numbers = np.random.default_rng(0).standard_normal(40) * np.logspace(-8, 8, 40)

    def work(team):
        tally = Tally(team, len(numbers), 1, 1)
        for segment in range(team.rank, len(numbers), size):
            tally.of(segment)[0] = numbers[segment]
        return [float(found[0, 0]) for found in tally.total_and_largest()]

    total = 0.0
    for number in numbers:
        total += number
    assert in_team(size, work) == [[total, numbers.max()]] * size
