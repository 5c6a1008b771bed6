"""The time that a run still needs.

Work is of three kinds, each counted in its own units: ingests, builds, and the columns of solves. `costs.py` says how
long a unit takes on one machine. As work gets done, its own pace takes the place of that guess.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

INGEST, BUILD, SOLVE = "ingest", "build", "solve"
# The guess at a kind's pace counts as much as a measurement of this share of its work, or of so many seconds.
_GUESS_SHARE = 0.05
_LONGEST_GUESS = 10.0
# The guess at the machine's pace counts as much as a measurement of so many seconds.
_GUESS_SECONDS = 2.0
# The time of an ingest depends on the format more than on the machine, so it says less of the other kinds.
_WEIGHT_OF_INGEST = 0.3
# Work that comes to less than this share of a unit was resumed, and says nothing of the size of the next.
_LEAST_WHOLE = 0.6
# Between two reports the time left counts down, but not below this share of what the last one gave.
_LEAST_COUNTDOWN = 0.5


class TimeLeft(NamedTuple):
    """Unless it `is_whole`, some work is not known yet, and is left out."""

    seconds: float
    is_whole: bool


@dataclass
class _Account:
    """Of one kind of work: the units still `to_begin`, those `done`, and the seconds `spent` on those.

    Work that was announced as one unit has turned out to be `usual` units.
    """

    unit_seconds: float
    to_begin: float = 0.0
    done: float = 0.0
    spent: float = 0.0
    usual: float = 1.0


@dataclass
class _Running:
    """So many `units` that have begun. As shares of those, some are `done` and some `left`, which need not add to 1."""

    kind: str
    units: float
    began: float
    reported: float
    done: float = 0.0
    left: float = 1.0


class Forecast:
    """Any thread may call it. Until it `is_sized`, the `unit_seconds` only say how the kinds compare."""

    def __init__(self, clock: Callable[[], float], unit_seconds: dict[str, float]) -> None:
        self._clock = clock
        self._lock = threading.Lock()
        self._accounts = {kind: _Account(seconds) for kind, seconds in unit_seconds.items()}
        self._running: _Running | None = None
        self._is_sized = False
        self._is_whole = True
        # The work of no kind that is to come, and since when none of any kind has been running.
        self._other_seconds = 0.0
        self._idle_since = clock()

    def size(self, unit_seconds: dict[str, float]) -> None:
        with self._lock:
            self._is_sized = True
            for kind, seconds in unit_seconds.items():
                self._accounts[kind].unit_seconds = seconds

    def expect(self, units: dict[str, float], other_seconds: float = 0.0, is_whole: bool = True) -> None:
        """All that is still to begin."""
        with self._lock:
            for kind, account in self._accounts.items():
                account.to_begin = units.get(kind, 0.0)
            self._other_seconds = other_seconds
            self._idle_since = self._clock()
            self._is_whole = is_whole

    def skip(self, kind: str, units: float) -> None:
        """Some of the expected work has been done by an earlier run."""
        with self._lock:
            account = self._accounts[kind]
            account.to_begin = max(account.to_begin - units, 0.0)

    def begin(self, kind: str, units: float) -> None:
        self.skip(kind, units)
        with self._lock:
            now = self._clock()
            self._other_seconds = max(self._other_seconds - (now - self._idle_since), 0.0)
            self._running = _Running(kind, units, now, now)

    def report(self, done: float, left: float) -> None:
        """As shares of the work that is running."""
        with self._lock:
            if running := self._running:
                running.done = done
                running.left = left
                running.reported = self._clock()

    def end(self, share_done: float) -> None:
        """`share_done` is that of the running work which this run has done itself."""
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
        """None while there is nothing to go by."""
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
                seconds += max(as_reported - (self._clock() - running.reported), _LEAST_COUNTDOWN * as_reported)
            else:
                other = max(other - (self._clock() - self._idle_since), _LEAST_COUNTDOWN**2 * other)
            return TimeLeft(seconds + other, self._is_whole)

    def _measured(self, kind: str) -> tuple[float, float]:
        """The seconds that a kind of work has taken, and those that were expected for it."""
        account = self._accounts[kind]
        done = account.done
        spent = account.spent
        if (running := self._running) and running.kind == kind:
            done += running.units * running.done
            spent += running.reported - running.began
        return (spent, done * account.unit_seconds) if done else (0.0, 0.0)

    def _pace_of_machine(self) -> float | None:
        """How many times as long as expected all work takes."""
        taken = expected = _GUESS_SECONDS if self._is_sized else 0.0
        for kind in self._accounts:
            weight = _WEIGHT_OF_INGEST if kind == INGEST else 1.0
            seconds, expected_seconds = self._measured(kind)
            taken += weight * seconds
            expected += weight * expected_seconds
        return taken / expected if expected else None

    def _seconds_for(self, kind: str, units: float, machine: float) -> float:
        wanted = units * self._accounts[kind].unit_seconds
        taken, expected = self._measured(kind)
        guessed = min(_GUESS_SHARE * (wanted + expected), _LONGEST_GUESS)
        return wanted * (taken + machine * guessed) / (expected + guessed) if wanted else 0.0
