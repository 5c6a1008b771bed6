"""A block's job on its way to a team of workers, and what the members then ask of the client.

A job may name things that only the client has: an array of right-hand sides, a file that the workers cannot see, or
the array that is to hold the solutions. Those stay behind, and their rows travel a few megabytes at a time.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..columns.streams import Gather, Source, picked
from ..columns.transfer import MESSAGE_BYTES
from ..runtime.mailbox import WorkerTeam
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from .block import Job


class RowsWanted(NamedTuple):
    """A member needs some `rows` of a block's right-hand sides, or of its guess."""

    columns: range
    is_guess: bool
    rows: slice


class RowsSolved(NamedTuple):
    """A member has the `values` for some `places` of a block's `Gather`."""

    columns: range
    places: slice
    values: Array


def done_for_member(errand: RowsWanted | RowsSolved, job: Job) -> Array | None:
    """Carry out a member's request in the client, which has the whole `job`.

    Returns the rows that the member wants, or None if it has delivered rows of the solutions.
    """
    if isinstance(errand, RowsSolved):
        assert isinstance(job.sink, Gather)
        job.sink.x[errand.places] = errand.values
        return None
    source = job.guess if errand.is_guess else job.source
    assert source is not None
    block = np.empty((errand.rows.stop - errand.rows.start, len(errand.columns)))
    source.fill(errand.rows, block)
    return block


def for_travel(job: Job) -> Job:
    """A copy of the job that can be sent to workers. It lacks the sources and the array that stay in the client."""
    sink = Gather(np.empty((0, 0)), rows=job.sink.rows) if isinstance(job.sink, Gather) else job.sink
    return job._replace(source=_for_travel(job.source), guess=job.guess and _for_travel(job.guess), sink=sink)


def on_arrival(job: Job, columns: range, team: WorkerTeam) -> Job:
    """Complete a job that a member has received. The whole team calls this.

    A source that some member cannot read is replaced by requests to the client, and so is a `Gather`.
    """

    def reached(source: Source, is_guess: bool) -> Source:
        if all(team.all_gather(source.is_at_hand is not None and source.is_at_hand())):
            return source
        return source._replace(fill=partial(_fill_from_client, team, columns, is_guess))

    sink = _ToClient(team, columns, job.sink.rows) if isinstance(job.sink, Gather) else job.sink
    source = reached(job.source, is_guess=False)
    return job._replace(source=source, guess=job.guess and reached(job.guess, is_guess=True), sink=sink)


def _for_travel(source: Source) -> Source:
    return source if source.is_at_hand else source._replace(fill=_left_behind)


def _left_behind(rows: slice, block: Array) -> None:
    raise AssertionError("this source is in the client")


def _message_rows(columns: range) -> int:
    return MESSAGE_BYTES // (8 * len(columns))


def _fill_from_client(team: WorkerTeam, columns: range, is_guess: bool, rows: slice, block: Array) -> None:
    for span in slices(len(block), _message_rows(columns)):
        wanted = slice(rows.start + span.start, rows.start + span.stop)
        block[span] = team.ask_client(RowsWanted(columns, is_guess, wanted))


class _ToClient(NamedTuple):
    """A sink that stands in for the client's `Gather`, and sends it the `wanted` rows. None stands for all rows."""

    team: WorkerTeam
    columns: range
    wanted: Array | None
    granule: int = 1

    def write(self, rows: slice, block: Array) -> None:
        places, values = picked(self.wanted, rows, block)
        for span in slices(len(values), _message_rows(self.columns)):
            these = slice(places.start + span.start, places.start + span.stop)
            # Waiting for the answer keeps messages from piling up.
            self.team.ask_client(RowsSolved(self.columns, these, values[span]))

    def close(self) -> list[Any]:
        return []
