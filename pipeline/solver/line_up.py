"""How a cluster's workers are divided into teams, which take the blocks of a batch side by side.

A team of one sends no messages, but must hold the whole chain, and needs a block of its own. A larger team holds more,
and its columns share each reading of the chain. The choice is the one with the least estimated time.
"""

from typing import NamedTuple

from ..operators.layout import BlockLayout, Sizes, choose_layout
from ..operators.operators import Operators
from ..operators.precision import Precision

# A member needs this many partitions, or this many bytes of the chain. With less, it would mostly wait for messages.
_LEAST_PARTITIONS = 4
_LEAST_BYTES = 40e6
# A team of m members is m ** _SHARING times as fast as one worker.
_SHARING = 0.85
# A byte from the disk takes as long as this many bytes of the chain take in a pass of one column.
_DISK_COST = 3


class LineUp(NamedTuple):
    """A division of `members` workers into a number of `teams`.

    Each team solves `at_once` blocks at a time, which have `width` columns.
    """

    teams: int
    members: int
    width: int
    at_once: int

    @property
    def team_sizes(self) -> list[int]:
        """The number of members in each team. These differ by at most one."""
        return [(self.members + team) // self.teams for team in range(self.teams)]


def line_up(operators: Operators, columns: int, workers: int, threads: int, room: int, precision: Precision) -> LineUp:
    """Choose the teams that are estimated to solve a number of `columns` soonest, preferring those that fit in memory.

    Each of the `workers` has this number of `threads`, and `room` bytes of memory.
    """
    sizes = Sizes.of(operators)
    largest = largest_team(operators, sizes)
    choices = []
    for teams in range(1, min(workers, columns) + 1):
        members = min(workers, teams * largest)
        size = members // teams
        share = sizes.shared_among(size)
        columns_each = -(-columns // teams)
        # A larger team's members must all make the same calls in the same order.
        layout = choose_layout(share, columns_each, threads, room, precision, side_by_side=members == teams)
        cost = not layout.fits, _time(layout, share, columns_each, size, len(operators.partitions)), -teams
        choices.append((cost, LineUp(teams, members, layout.width, layout.at_once)))
    return min(choices)[1]


def largest_team(operators: Operators, sizes: Sizes) -> int:
    """The most members among which this chain is worth sharing. It is 1 unless the first round was local."""
    partitions = len(operators.local)
    return max(1, partitions // _LEAST_PARTITIONS, min(partitions, int(sizes.chain / _LEAST_BYTES)))


def _time(layout: BlockLayout, share: Sizes, columns: int, size: int, partitions: int) -> float:
    """Estimate how long a team of `size` members takes for one iteration of all its `columns`.

    The unit is the time that a pass of one column takes for one byte of the chain.
    """
    largest_share = -(-partitions // size) * size / partitions
    in_memory = layout.duration(columns) * share.chain * largest_share * size ** (1 - _SHARING)
    on_disk = layout.turns(columns) * layout.at_once * layout.width * layout.traffic
    return in_memory + _DISK_COST * on_disk
