"""The processes that share one solve. Each runs the same loop on its own partitions, and they meet in these calls.

Every member must make the same calls in the same order. All calls are built from `send` and `receive`, which
`mailbox.py` provides on Dask's workers. A team of one process never needs those, so for it the calls cost nothing.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from ..stages.support.arrays import Array

Value = TypeVar("Value")
# Gathers and broadcasts follow a tree in which a member has this many children, so that none talks to all others.
_BRANCHES = 4


class Team:
    """The `size` workers that solve a block together, of which this process is member `rank`.

    Member 0 leads: it does what only one must do.
    """

    def __init__(self, size: int = 1, rank: int = 0) -> None:
        self.size = size
        self.rank = rank
        self.leads = rank == 0
        self._parent = (rank - 1) // _BRANCHES
        first_child = _BRANCHES * rank + 1
        self._children = range(first_child, min(first_child + _BRANCHES, size))

    def send(self, receiver: int, value: Any) -> None:
        """Start a copy of a value on its way to another member, without waiting for it to arrive."""
        raise NotImplementedError

    def receive(self, sender: int) -> Any:
        """Wait for the next value from another member."""
        raise NotImplementedError

    def exchange(self, outgoing: Mapping[int, Any], senders: Iterable[int]) -> dict[int, Any]:
        """Send each value to the member that is its key, and return one from each of the `senders`.

        A member may be among its own receivers and senders. Its value is then not copied.
        """
        for receiver, value in outgoing.items():
            if receiver != self.rank:
                self.send(receiver, value)
        return {sender: outgoing[sender] if sender == self.rank else self.receive(sender) for sender in senders}

    def deliver(self, outgoing: Mapping[int, Value]) -> dict[int, Value]:
        """An `exchange` in which no member knows beforehand who has something for it."""
        receivers_of = self.all_gather(set(outgoing))
        senders = [sender for sender, receivers in enumerate(receivers_of) if self.rank in receivers]
        return self.exchange(outgoing, senders)

    def gather(self, value: Value) -> list[Value]:
        """The leader gets every member's value, by rank. The others get an empty list."""
        by_rank = {self.rank: value}
        for child in self._children:
            by_rank |= self.receive(child)
        if self.leads:
            return [by_rank[rank] for rank in range(self.size)]
        self.send(self._parent, by_rank)
        return []

    def broadcast(self, value: Value) -> Value:
        """Everyone gets the leader's value."""
        if not self.leads:
            value = self.receive(self._parent)
        for child in self._children:
            self.send(child, value)
        return value

    def all_gather(self, value: Value) -> list[Value]:
        """Everyone gets every member's value, by rank."""
        return self.broadcast(self.gather(value))

    def concatenate(self, items: list[Value]) -> list[Value]:
        """Everyone gets all members' items, by rank."""
        return [item for theirs in self.all_gather(items) for item in theirs]

    def in_turn(self, change: Callable[[Array], None], array: Array) -> None:
        """Apply each member's `change` to the leader's `array`, in the order of their ranks.

        `change` works in place. Afterwards, every member's `array` holds the final result.
        """
        if not self.leads:
            array[...] = self.receive(self.rank - 1)
        change(array)
        if self.size == 1:
            return
        self.send((self.rank + 1) % self.size, array)
        result: Any = self.receive(self.size - 1) if self.leads else None
        array[...] = self.broadcast(result)


class Tally:
    """The partial results of a pass, one (rows, width) array for each segment, and their sum or maximum over the team.

    The segments are always added in their own order, so a sum has the same bits however the threads and members shared
    the pass. Every member must ask for a total or a maximum at the same point.
    """

    def __init__(self, team: Team, segments: int, rows: int, width: int) -> None:
        self._team = team
        self._table = np.zeros((segments, rows, width))

    def of(self, segment: int) -> Array:
        """The (rows, width) numbers of one segment, which start at zero. Only its own member may change them."""
        return self._table[segment]

    def total(self) -> Array:
        total, _ = self.total_and_largest()
        return total

    def largest(self) -> Array:
        _, largest = self.total_and_largest()
        return largest

    def total_and_largest(self) -> tuple[Array, Array]:
        """The sum and the maximum over all segments, each of the shape (rows, width). Every member gets both."""
        table = self._table if self._team.size == 1 else self._table_of_all()
        found: Any = None
        if self._team.leads:
            # `sum` adds pairwise for some shapes, which changes the last bits. `cumsum` always adds in order.
            total = table.cumsum(axis=0)[-1]
            found = total, table.max(axis=0)
        return self._team.broadcast(found)

    def _table_of_all(self) -> Array:
        """On the leader, the table with every member's segments filled in."""
        filled = np.flatnonzero(self._table.any(axis=(1, 2)))
        table = np.zeros(self._table.shape)
        for segments, numbers in self._team.gather((filled, self._table[filled])):
            table[segments] = numbers
        return table
