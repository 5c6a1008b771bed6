"""Teams whose members are threads of this process, so that any number of them is quick to start."""

import pickle
import queue
from concurrent.futures import ThreadPoolExecutor

from schurwalk.runtime.mailbox import letter_of
from schurwalk.runtime.team import Team

_FAILED = letter_of(RuntimeError("another member has failed"))


class ThreadTeam(Team):
    """`lines[sender][receiver]` is a queue of letters. `sent_bytes` counts those of this member."""

    def __init__(self, lines, rank):
        super().__init__(len(lines), rank)
        self.lines = lines
        self.sent_bytes = 0

    def send(self, receiver, value):
        letter = letter_of(value)
        self.sent_bytes += len(letter)
        self.lines[self.rank][receiver].put(letter)

    def receive(self, sender):
        letter = self.lines[sender][self.rank].get(timeout=120)
        if letter is _FAILED:
            raise pickle.loads(letter)
        return pickle.loads(letter)


def in_team(size, work):
    """Each member's result of `work(team)`, by rank. No letter may be left unread."""
    lines = [[queue.SimpleQueue() for _ in range(size)] for _ in range(size)]
    failures = []

    def member(rank):
        try:
            return work(ThreadTeam(lines, rank))
        except BaseException as failure:
            failures.append(failure)
            for line in lines[rank]:
                line.put(_FAILED)

    with ThreadPoolExecutor(size) as pool:
        results = list(pool.map(member, range(size)))
    if failures:
        raise failures[0]
    assert all(line.empty() for from_one in lines for line in from_one)
    return results
