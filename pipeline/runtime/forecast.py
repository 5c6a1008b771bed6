"""Estimating the time that a run still needs.

Work is of three kinds, each counted in its own units: ingests, builds, and the columns of solves. `costs.py` says how
long a unit takes on a reference machine. A *pace* is the time that work takes here, as a multiple of that. It begins as
a guess, which the measured pace gradually replaces.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

INGEST = "ingest"
BUILD = "build"
SOLVE = "solve"
# The guess at a kind's pace weighs as much as measuring this fraction of its work, or this many seconds if less.
_GUESS_SHARE = 0.05
_LONGEST_GUESS = 10.0
# The guess at the machine's pace weighs as much as measuring for this many seconds.
_GUESS_SECONDS = 2.0
# The time of an ingest depends on the format more than on the machine, so it says less of the other kinds.
_WEIGHT_OF_INGEST = 0.3
# Work that ends at less than this fraction of its units was probably resumed, so it does not change `usual`.
_LEAST_WHOLE = 0.6
# Between two reports the time left counts down, but not below this share of what the last one gave.
_LEAST_COUNTDOWN = 0.5


class TimeLeft(NamedTuple):
    """The `seconds` that a run still needs. Unless it `is_whole`, some work is not known yet, and is left out."""

    seconds: float
    is_whole: bool


@dataclass
class _Account:
    """What is known of one kind of work."""

    # The guess at the seconds that one unit takes.
    unit_seconds: float
    # The units that are still to begin.
    to_begin: float = 0.0
    # The units that are done, and the seconds that were spent on those.
    done: float = 0.0
    spent: float = 0.0
    # The units that the latest such work really took, for each one that was announced. Work to come is scaled by it.
    usual: float = 1.0


@dataclass
class _Running:
    """The work that is running now, which is a number of `units` of one `kind`."""

    kind: str
    units: float
    # The clock's time when they began, and at their last report.
    began: float
    reported: float
    # The shares of them that are done and left, which need not add to 1.
    done: float = 0.0
    left: float = 1.0


class _Measured(NamedTuple):
    """The seconds that the work done so far has `taken`, and those that were `expected` for it."""

    taken: float
    expected: float


class Forecast:
    """Keeps account of a run's work, and estimates the time that is left. Any thread may call it.

    Until `size` is called, the `unit_seconds` only say how the kinds compare.
    """

    def __init__(self, clock: Callable[[], float], unit_seconds: dict[str, float]) -> None:
        self._clock = clock
        self._lock = threading.Lock()
        self._accounts = {kind: _Account(seconds) for kind, seconds in unit_seconds.items()}
        self._running: _Running | None = None
        self._is_sized = False
        self._is_whole = True
        # The seconds of coming work that is of none of the kinds, and the time at which the last work of a kind ended.
        self._other_seconds = 0.0
        self._idle_since = clock()

    def size(self, unit_seconds: dict[str, float]) -> None:
        """Take the seconds for a unit of each kind, now that the graph's size is known."""
        with self._lock:
            self._is_sized = True
            for kind, seconds in unit_seconds.items():
                self._accounts[kind].unit_seconds = seconds

    def expect(self, units: dict[str, float], other_seconds: float = 0.0, is_whole: bool = True) -> None:
        """Announce all that is still to begin: the `units` of each kind, and `other_seconds` of work of no kind.

        Unless this `is_whole`, more will follow that is not known yet.
        """
        with self._lock:
            for kind, account in self._accounts.items():
                account.to_begin = units.get(kind, 0.0)
            self._other_seconds = other_seconds
            self._idle_since = self._clock()
            self._is_whole = is_whole

    def skip(self, kind: str, units: float) -> None:
        """Take `units` of one kind off the work that is still to begin."""
        with self._lock:
            account = self._accounts[kind]
            account.to_begin = max(account.to_begin - units, 0.0)

    def begin(self, kind: str, units: float) -> None:
        """Start the clock on `units` of the expected work of one kind."""
        self.skip(kind, units)
        with self._lock:
            now = self._clock()
            self._other_seconds = max(self._other_seconds - (now - self._idle_since), 0.0)
            self._running = _Running(kind, units, now, now)

    def report(self, done: float, left: float) -> None:
        """Say which shares of the running work are `done` and `left`."""
        with self._lock:
            if running := self._running:
                running.done = done
                running.left = left
                running.reported = self._clock()

    def end(self, share_done: float) -> None:
        """The running work has ended. `share_done` is the share of it that this run has done itself."""
        with self._lock:
            self._idle_since = self._clock()
            if running := self._running:
                account = self._accounts[running.kind]
                account.done += running.units * share_done
                account.spent += self._idle_since - running.began
                if share_done >= _LEAST_WHOLE:
                    account.usual = share_done
            self._running = None

    def time_left(self) -> TimeLeft | None:
        """The present estimate, or None while there is nothing to go by."""
        with self._lock:
            machine = self._pace_of_machine()
            if machine is None:
                return None
            seconds = sum(
                self._seconds_for(kind, account.to_begin * account.usual, machine)
                for kind, account in self._accounts.items()
            )
            other = self._other_seconds * machine
            if running := self._running:
                as_reported = self._seconds_for(running.kind, running.units * running.left, machine)
                since_report = self._clock() - running.reported
                seconds += max(as_reported - since_report, _LEAST_COUNTDOWN * as_reported)
            else:
                idle = self._clock() - self._idle_since
                other = max(other - idle, _LEAST_COUNTDOWN**2 * other)
            return TimeLeft(seconds + other, self._is_whole)

    def _measured(self, kind: str) -> _Measured:
        """The taken and expected seconds of the finished work of one kind, including what the running work reports."""
        account = self._accounts[kind]
        done = account.done
        spent = account.spent
        running = self._running
        if running and running.kind == kind:
            done += running.units * running.done
            spent += running.reported - running.began
        if not done:
            return _Measured(taken=0.0, expected=0.0)
        return _Measured(taken=spent, expected=done * account.unit_seconds)

    def _pace_of_machine(self) -> float | None:
        """The ratio of the time taken to the time expected, over all kinds. None while there is nothing to go by."""
        taken = expected = _GUESS_SECONDS if self._is_sized else 0.0
        for kind in self._accounts:
            weight = _WEIGHT_OF_INGEST if kind == INGEST else 1.0
            measured = self._measured(kind)
            taken += weight * measured.taken
            expected += weight * measured.expected
        return taken / expected if expected else None

    def _seconds_for(self, kind: str, units: float, machine: float) -> float:
        """The time for so many `units`, at a pace between the one measured for their kind and the `machine`'s."""
        wanted = units * self._accounts[kind].unit_seconds
        if not wanted:
            return 0.0
        taken, expected = self._measured(kind)
        guessed = min(_GUESS_SHARE * (wanted + expected), _LONGEST_GUESS)
        return wanted * (taken + machine * guessed) / (expected + guessed)
