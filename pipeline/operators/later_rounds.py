"""The rounds after the first, as one process substitutes through them. `shared_rounds.py` does that for a team."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from ..runtime.team import Tally
from ..runtime.threads import for_each
from ..stages.support.arrays import Array
from .groups import Group

if TYPE_CHECKING:
    from .substitution import SplitSink, SplitSource, Substitution


class LaterRounds:
    """Substitutes through some `rounds`, in one array that has a row for each vertex that they refer to.

    `groups` lists the groups that this process reads, and `segments` the segments of split values that it keeps.
    `working_rows` is the largest number of rows that it allocates at one time, in addition to the coarse array.
    """

    def __init__(self, rounds: list[list[Group]]) -> None:
        self.groups = [group for groups in rounds for group in groups]
        self.segments = {piece.segment for group in self.groups for piece in group.pieces}
        self.working_rows = 0
        self._rounds = rounds

    def forward(self, substitution: "Substitution", currents: Array, sink: "SplitSink", energies: Tally) -> None:
        """Turn the `currents` of a coarse array into split values."""

        def substitute(group: Group) -> None:
            substitution.forward(group, currents, sink, energies)

        _each_group(self._rounds, substitute, Group.prefetch, substitution.threads)

    def backward(self, substitution: "Substitution", source: "SplitSource", potentials: Array) -> None:
        """Fill in the `potentials` of a coarse array from split values."""

        def substitute(group: Group) -> None:
            substitution.backward(group, source, potentials)

        def prefetch(group: Group) -> None:
            group.prefetch()
            source.prefetch(group.pieces[0].segment)

        _each_group([groups[::-1] for groups in self._rounds[::-1]], substitute, prefetch, substitution.threads)


def _each_group(
    rounds: list[list[Group]], work: Callable[[Group], None], prefetch: Callable[[Group], None], threads: int
) -> None:
    """Do `work` on every group, round by round. The groups of a round are independent, so threads share them."""
    for index, groups in enumerate(rounds):
        if index + 1 < len(rounds):
            prefetch(rounds[index + 1][0])
        for_each(work, groups, threads, prefetch)
