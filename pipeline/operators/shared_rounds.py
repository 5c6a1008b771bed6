"""The rounds after the first, shared among the members of a team, with the very bytes that one process would get.

Each piece of the factor has an *owner*, which keeps its split values. The rounds are taken in steps of two kinds.

- The groups of a local round do not touch. So each owner borrows all that its groups name, and substitutes alone. The
  last rounds, which have a single piece each, are one such step of one member.
- The pieces of a wide level add to the same vertices. `overlap.py` shares those.

Pieces, like partitions, follow the graph's order, and so do their owners. So while a round has a piece for each member,
most of what a member borrows is at home with itself.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..runtime.team import Tally
from ..stages.support.arrays import Array
from .borrowing import Borrowing, WorkingRows, set_aside
from .groups import Group
from .later_rounds import LaterRounds
from .overlap import overlap_of
from .rims import Homes

if TYPE_CHECKING:
    from .substitution import SplitSink, SplitSource, Substitution

Step = tuple[LaterRounds, Borrowing]


class SharedRounds(LaterRounds):
    """One member's part of all the later `rounds`. The whole team makes and uses it together.

    `loads` has the bytes of the chain that each member reads for the first round. `jacobi_steps` is the number of
    Jacobi steps in a wide level.
    """

    def __init__(self, rounds: list[list[Group]], homes: Homes, loads: Sequence[int], jacobi_steps: int) -> None:
        super().__init__([])
        self._arena = homes.arena
        self._steps = list(_steps(rounds, homes, np.array(loads), jacobi_steps))
        for part, borrowing in self._steps:
            self.groups += part.groups
            self.segments |= part.segments
            self.working_rows = max(self.working_rows, borrowing.rows + part.working_rows)

    def forward(self, substitution: "Substitution", currents: Array, sink: "SplitSink", energies: Tally) -> None:
        for part, borrowing in self._steps:
            working = self._arena.zeros((borrowing.rows, currents.shape[1]), currents.dtype)
            borrowing.currents_in.fetch(currents, working)
            part.forward(substitution, working, sink, energies)
            borrowing.currents_out.give_back(working, currents)
            del working

    def backward(self, substitution: "Substitution", source: "SplitSource", potentials: Array) -> None:
        for part, borrowing in reversed(self._steps):
            working = self._arena.zeros((borrowing.rows, potentials.shape[1]), potentials.dtype)
            borrowing.potentials_in.fetch(potentials, working)
            part.backward(substitution, source, working)
            borrowing.potentials_out.give_back(working, potentials)
            del working


def _steps(rounds: list[list[Group]], homes: Homes, loads: Array, jacobi_steps: int) -> Iterator[Step]:
    """Give the later rounds' pieces to their owners, and yield this member's part of each step.

    Every member computes the same owners. A member's entry of `loads` grows with each whole group that it gets, and the
    last rounds go to the member with the least load.
    """
    rank = homes.team.rank
    # The rounds up to the last that has more than one piece are shared.
    shared = 0
    for count, groups in enumerate(rounds, start=1):
        if len(groups) > 1 or len(groups[0].pieces) > 1:
            shared = count
    for groups in rounds[:shared]:
        if len(groups[0].pieces) > 1:
            (level,) = groups
            owners = _owners([piece.rows.bytes for piece in level.pieces], loads.copy())
            yield overlap_of(level, owners, homes, jacobi_steps)
        else:
            owners = _owners([group.bytes for group in groups], loads)
            own = [group for group, owner in zip(groups, owners, strict=True) if owner == rank]
            yield _whole_groups([own] if own else [], homes)
    last_rounds = rounds[shared:]
    yield _whole_groups(last_rounds if loads.argmin() == rank else [], homes)


def _owners(sizes: list[int], loads: Array) -> list[int]:
    """The member for each of a round's pieces, whose `sizes` are then added to the members' `loads`.

    Lay the pieces end to end, and the members evenly along them. A piece goes to the member at its middle, or, if it
    spans several members, to the one of those with the least load.
    """
    ends = np.cumsum([0, *sizes]) * len(loads) / sum(sizes)
    owners = []
    for (begin, end), size in zip(itertools.pairwise(ends.tolist()), sizes, strict=True):
        spanned = range(round(begin), round(end)) or [int((begin + end) / 2)]
        owner = min(spanned, key=lambda member: loads[member])
        loads[owner] += size
        owners.append(owner)
    return owners


def _whole_groups(rounds: list[list[Group]], homes: Homes) -> Step:
    """A step in which this member substitutes alone through the groups in `rounds`.

    It must own those groups, and no other member's groups of the same step may touch them.
    """
    groups = [group for own in rounds for group in own]
    eliminated = np.concatenate([np.empty(0, np.uint32), *(group.positions for group in groups)])
    neighbours = (piece.rows.read("outer") for group in groups for piece in group.pieces)
    working = WorkingRows(homes, itertools.chain([eliminated], neighbours))
    # A group's neighbours come after all the rows of its round.
    passed_on = working.positions[len(eliminated) :]
    to_neighbours = working.route(passed_on)
    borrowing = Borrowing(
        rows=len(working.positions),
        currents_in=working.route(working.positions),
        currents_out=to_neighbours,
        potentials_in=to_neighbours,
        potentials_out=working.route(eliminated),
    )
    return LaterRounds([[_renumbered(group, working) for group in own] for own in rounds]), borrowing


def _renumbered(group: Group, working: WorkingRows) -> Group:
    """A copy of a group that refers to the rows of a `working` array, instead of to coarse positions."""
    pieces = []
    for piece in group.pieces:
        arrays = piece.rows.load()
        for side in {"outer", "inner"} & arrays.keys():
            arrays[side] = working.rows_of(arrays[side])
        pieces.append(replace(piece, rows=set_aside(arrays, piece.rows.arena)))
    return replace(group, pieces=pieces, first=int(np.searchsorted(working.positions, group.first)))
