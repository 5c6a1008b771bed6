"""How a cluster's workers are divided into teams, which take the blocks of a batch side by side.

A team of one sends no messages, but must hold the whole chain, and needs a block of its own. A larger team holds more,
and its columns share each reading of the chain. The choice is the one with the least estimated time.
"""

from typing import NamedTuple

from ..operators.layout import BlockLayout, Sizes, choose_layout
from ..operators.operators import Operators
from ..operators.precision import Precision

# A member needs so many partitions, or so many bytes of the chain. With less, it would mostly wait for messages.
_LEAST_PARTITIONS = 4
_LEAST_BYTES = 40e6
# So many members are as fast as this power of their number.
_SHARING = 0.85
# A byte from the disk takes as long as this many bytes of the chain take in a pass of one column.
_DISK_COST = 3


class LineUp(NamedTuple):
    """So many `teams`, each of which solves `at_once` blocks of some `width`. Together they have `members` workers."""

    teams: int
    members: int
    width: int
    at_once: int

    @property
    def team_sizes(self) -> list[int]:
        """The number of members in each team. These differ by at most one."""
        return [(self.members + team) // self.teams for team in range(self.teams)]


def line_up(operators: Operators, columns: int, workers: int, threads: int, room: int, precision: Precision) -> LineUp:
    """For so many `workers`, each of which has so many `threads`, and `room` bytes of memory."""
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
    """The most members that can share this chain to some gain. One without a local first round cannot be shared."""
    partitions = len(operators.local)
    return max(1, partitions // _LEAST_PARTITIONS, min(partitions, int(sizes.chain / _LEAST_BYTES)))


def _time(layout: BlockLayout, share: Sizes, columns: int, size: int, partitions: int) -> float:
    """The time of one iteration of all a team's `columns`. Its unit is the time to read one byte of the chain."""
    largest_share = -(-partitions // size) * size / partitions
    in_memory = layout.duration(columns) * share.chain * largest_share * size ** (1 - _SHARING)
    on_disk = layout.turns(columns) * layout.at_once * layout.width * layout.traffic
    return in_memory + _DISK_COST * on_disk
