"""Cutting the users' rows into slabs, and finding where each slab's rows belong in the partitions of a solve.

A *slab* is some consecutive rows of a block, in the users' order, that are read or written together. Each member of a
team takes one run of consecutive rows, and goes through it slab by slab. It groups a slab's rows by partition, and each
group is a *stretch* of that partition's rows.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..operators.operators import Operators
from ..runtime.runner import stop_if_abandoned
from ..runtime.slicing import slices
from ..stages.graphs import cells
from ..stages.support.arrays import NO_INDEX, Array


class Stretch(NamedTuple):
    """The rows of a slab that belong to one `partition`.

    `span` is where they are in the grouped slab. `rows` is where they are among the partition's rows, when those are
    kept in the users' order.
    """

    partition: int
    rows: slice
    span: slice


class Slab(NamedTuple):
    """Some consecutive `rows` in the users' order, and how they are grouped by partition.

    `places` has each row's index after the grouping, and is empty if the grouping moves no row. `stretches` lists the
    groups under the rank of the member that has their partitions.
    """

    rows: slice
    places: Array
    stretches: dict[int, list[Stretch]]


def run_of_rows(operators: Operators, possible_ends: Array) -> slice:
    """The consecutive rows, in the users' order, that this member reads or writes.

    A run begins and ends at one of the `possible_ends`, which rise from 0 to the number of vertices. Where partitions
    are ranges of the users' rows, it matches the member's own partitions as closely as possible.
    """
    vertices = operators.graph.vertices
    cuts = []
    for share in operators.shares[1:]:
        ideal = operators.partitions[share.start].first
        nearest = np.abs(possible_ends - ideal).argmin()
        cuts.append(int(possible_ends[nearest]))
    if len(possible_ends) <= 2:
        # The rows cannot be divided, so the leader takes them all.
        cuts = [vertices] * len(cuts)
    bounds = [0, *cuts, vertices]
    rank = operators.team.rank
    return slice(bounds[rank], bounds[rank + 1])


def slabs_in_turn(operators: Operators, run: slice, wanted_rows: int) -> Iterator[Slab]:
    """Yield the slabs of this member's `run`. The whole team calls this, and every member gets equally many slabs.

    A slab has as many of the input's partitions as fit in `wanted_rows`, and at least one. A member whose run has fewer
    slabs than another's ends with empty ones.
    """
    spans = _spans(operators.graph.bounds, run, wanted_rows)
    turns = max(operators.team.all_gather(len(spans)))
    filled = _rows_before(operators, run)
    member_of = [rank for rank, share in enumerate(operators.shares) for _ in share]
    for rows in spans:
        stop_if_abandoned()
        places, offsets = _grouped(operators, rows)
        stretches: dict[int, list[Stretch]] = {}
        for index in np.flatnonzero(np.diff(offsets)).tolist():
            begin, end = offsets[index : index + 2].tolist()
            stretch = Stretch(index, slice(filled[index], filled[index] + end - begin), slice(begin, end))
            stretches.setdefault(member_of[index], []).append(stretch)
            filled[index] += end - begin
        yield Slab(rows, places, stretches)
    for _ in range(turns - len(spans)):
        yield Slab(slice(run.stop, run.stop), NO_INDEX, {})


def is_reordered(operators: Operators) -> bool:
    """Whether the build put the vertices in a new order. If not, a solve's partitions are ranges of the users' rows."""
    return bool(operators.local and operators.factor.order)


def _spans(bounds: list[int], run: slice, wanted_rows: int) -> list[slice]:
    """Cut a run into slabs at the input's partition `bounds`. Only a slab of one partition may exceed `wanted_rows`."""
    ends = [bound for bound in bounds if run.start < bound < run.stop] + [run.stop]
    cuts = [run.start]
    for end, following in itertools.pairwise(ends):
        if following - cuts[-1] > wanted_rows:
            cuts.append(end)
    return [slice(begin, end) for begin, end in itertools.pairwise([*cuts, run.stop]) if begin < end]


def _rows_before(operators: Operators, run: slice) -> list[int]:
    """For each partition, how many of its rows are in the runs of earlier members."""
    team = operators.team
    counts = np.zeros(len(operators.partitions), np.int64)
    # No run comes after the last member's.
    if team.rank + 1 < team.size:
        for span in slices(run.stop - run.start, 1 << 20):
            counts += _group_sizes(operators, slice(run.start + span.start, run.start + span.stop))
    earlier = team.all_gather(counts)[: team.rank]
    return sum(earlier, np.zeros_like(counts)).tolist()


def _group_sizes(operators: Operators, rows: slice) -> Array:
    """How many of some rows each partition has."""
    _, offsets = _grouped(operators, rows)
    return np.diff(offsets)


def _grouped(operators: Operators, rows: slice) -> tuple[Array, Array]:
    """Group some of the users' rows by partition.

    Returns each row's index after the grouping, or an empty array if no row moves, and the offsets at which the
    partitions' groups begin and end.
    """
    partitions = operators.partitions
    order = operators.factor.order
    if order is None or not is_reordered(operators):
        bounds = [partition.first for partition in partitions] + [operators.graph.vertices]
        return NO_INDEX, np.clip(bounds, rows.start, rows.stop) - rows.start
    places = operators.arena.allocate(rows.stop - rows.start, np.uint32)
    places[:] = order.read("partition", rows.start, rows.stop)
    counts = sum(np.bincount(places[span], minlength=len(partitions)) for span in slices(len(places)))
    offsets = np.append(0, np.cumsum(counts))
    cells.rank_in_groups(places, offsets.copy(), places)
    return places, offsets
