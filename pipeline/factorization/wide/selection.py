"""Choosing a level's F, by Algorithm 3 (5DDSubset) or greedily, and laying out the next level's partitions.

One task sweeps a *run* of consecutive partitions. It cannot know what the other runs take, so it assumes that its
neighbours in them are in F, which costs a few vertices along its borders. The runs depend only on the level, and not on
the workers.
"""

import itertools
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...model.level import Level
from ...runtime.arena import Arena
from ...runtime.budget import partition_count
from ...runtime.slicing import even_runs
from ...stages import five_dd
from ...stages.support.arrays import Array, LevelRows
from ...stages.support.bits import SELECT
from ...store.arrays import ArraySet, in_turn
from ...store.ledger import Ledger
from ...store.pieces import Column, Stacked, save_in_pieces
from ...store.store import Store
from ..order.patches import even_cuts
from ..settings import LevelSettings

# Greedy selection counts all degrees from this one on as the same.
_TOP_DEGREE = 4096
# `assign_labels` sorts vertices into so many groups: F by degree, and then C.
_LABEL_GROUPS = 64
# A level of up to this many times a partition's size is not cut. One local round then finishes it, and that round's
# single task has the memory to itself.
_LAST_PARTITION = 2
# Two limits on the fraction of a level's entries that join two partitions. Below the first, it costs little to keep
# such edges out of F. Above the second, most vertices would be on the border of their run, so one task sweeps all.
_FEW_CROSSING = 0.15
_MOSTLY_CROSSING = 0.5
# A run has at least this many partitions. On a 3D grid, that costs the wide rounds 5% more work than a single run. Runs
# of half the length would cost 14%.
_PARTITIONS_A_RUN = 64
# If the runs together take less than this fraction of the vertices, one task chooses again for the whole level. That
# happens if the heavy edges join different runs.
_LEAST_TAKEN = 0.05
# Each partition is cut into this many stretches of rows, and the next level's partitions consist of whole stretches.
_STRETCHES = 32


class RowRun(NamedTuple):
    """The rows `begin:end` of a partition."""

    part: int
    begin: int
    end: int


@dataclass(frozen=True)
class Selection:
    """A level's choice of F, and the layout of the next level.

    `label` numbers C from 0, then the ground, then F. The vertices of F in the old partition p have the labels
    `taken[p]:taken[p + 1]`. `bounds` cuts C into the next level's partitions, and `sources` lists for each of those the
    old rows that hold its vertices. If `confined`, no walk leaves its partition.
    """

    label: ArraySet
    taken: list[int]
    bounds: list[int]
    sources: list[list[RowRun]]
    confined: bool


class _Stretch(NamedTuple):
    """Some `rows` of a partition. `left` counts those that are in C, and `load` is that plus their entries."""

    rows: RowRun
    left: int
    load: int


class _Chosen(NamedTuple):
    """What one run has chosen.

    Its `label` numbers the run's own C from 0, and then its own F. `taken` counts the vertices of F in each of its
    partitions.
    """

    label: ArraySet
    taken: list[int]
    stretches: list[_Stretch]


def select(ledger: Ledger, settings: LevelSettings, level: Level, depth: int) -> Selection:
    """Choose the F of the `level` that has `depth` others before it, and cut the rest into the next partitions."""
    is_greedy = settings.options.select == "greedy"
    confined = len(level.parts) == 1 or (is_greedy and level.crossing < _FEW_CROSSING * level.entries)

    def choose(runs: list[range]) -> list[_Chosen]:
        tasks = [partial(_choose, ledger.store, settings, level, depth, confined, run) for run in runs]
        return ledger.map(f"level {depth} select", tasks, _Chosen)

    whole = [range(len(level.parts))]
    has_locality = is_greedy and level.crossing < _MOSTLY_CROSSING * level.entries
    runs = even_runs(len(level.parts), max(len(level.parts) // _PARTITIONS_A_RUN, 1))
    chosen = choose(runs if has_locality else whole)
    if len(chosen) > 1 and sum(sum(run.taken) for run in chosen) < _LEAST_TAKEN * level.vertices:
        chosen = choose(whole)

    counts = [count for run in chosen for count in run.taken]
    terminals = level.vertices - sum(counts)
    label = save_in_pieces(ledger.workspace, "label", {"label": _level_labels(chosen, terminals)})
    first_taken = list(itertools.accumulate(counts, initial=terminals + 1))
    stretches = [stretch for run in chosen for stretch in run.stretches]
    bounds, sources = _next_partitions(settings, level, stretches)
    return Selection(label, first_taken, bounds, sources, confined)


def _choose(store: Store, settings: LevelSettings, level: Level, depth: int, confined: bool, run: range) -> _Chosen:
    """The task that chooses F within a `run` of partitions, and labels their vertices."""
    arena = store.arena
    first = level.bounds[run.start]
    spans = [slice(level.bounds[part] - first, level.bounds[part + 1] - first) for part in run]
    vertices = spans[-1].stop
    room = arena.allocate(vertices + five_dd.OUTSIDE, settings.dtype)
    room[:] = five_dd.FREE
    if settings.options.select == "greedy":
        _take_greedily(level, run, confined, room, arena)
    else:
        _take_at_random(level, settings, depth, room, arena)

    taken = [five_dd.count_taken(room[span]) for span in spans]
    terminals = vertices - sum(taken)
    label = arena.allocate(vertices, np.uint32)
    stretches = []
    for part, span, taken_before in zip(run, spans, itertools.accumulate(taken, initial=0), strict=False):
        start = level.parts[part].read("start")
        first_in_c = span.start - taken_before
        first_in_f = terminals + taken_before
        cursor = np.empty(_LABEL_GROUPS, np.int64)
        five_dd.assign_labels(start, room[span], first_in_c, first_in_f, cursor, label[span])
        for rows in even_runs(span.stop - span.start, _STRETCHES):
            left, load = five_dd.count_left(start[rows.start :], label[span][rows.start : rows.stop], terminals)
            stretches.append(_Stretch(RowRun(part, rows.start, rows.stop), left, load))
    return _Chosen(store.save_temporary({"label": label}), taken, stretches)


def _take_greedily(level: Level, run: range, confined: bool, room: Array, arena: Arena) -> None:
    """Mark an F in `room`, among the vertices whose degree is at most a little above the median.

    Low degrees go first, as they add the fewest edges and the least variance. The others wait for a later level.
    """
    counts = np.zeros((len(run), _TOP_DEGREE + 1), np.int64)
    for part, count in zip(run, counts, strict=True):
        five_dd.count_degrees(level.parts[part].read("start"), level.origins[part].read("kept"), count)
    running = np.cumsum(counts.sum(axis=0))
    median = int(np.searchsorted(running, running[-1] / 2))
    most = median + median // 6 + 1
    # Neighbours in other runs count as being in F. But if `confined`, the later of two runs takes no vertex on their
    # border, so the earlier one can count those as free.
    room[five_dd.EARLIER] = np.finfo(room.dtype).max
    room[five_dd.LATER] = five_dd.FREE if confined else room[five_dd.EARLIER]
    where = five_dd.Run(level.bounds[run.start], level.vertices)
    parts = in_turn(level.parts[run.start : run.stop])
    for part, saved, count in zip(run, parts, counts[:, : most + 1], strict=True):
        rows = LevelRows(**saved.load())
        order = arena.allocate(count.sum(), np.uint32)
        kept = level.origins[part].read("kept")
        five_dd.order_by_degree(rows.start, kept, _TOP_DEGREE, np.cumsum(count) - count, order)
        five_dd.take_greedily(rows, level.bounds[part], order, confined, where, room)


def _take_at_random(level: Level, settings: LevelSettings, depth: int, room: Array, arena: Arena) -> None:
    """Algorithm 3: F is the dominant ones of a random twentieth of the vertices. Draw anew until it has a fortieth."""
    kept = np.concatenate([origins.read("kept") for origins in level.origins])
    eligible = level.vertices - int(np.count_nonzero(kept))
    candidate = arena.allocate(level.vertices + 1, np.bool_)
    for attempt in itertools.count():
        seed = settings.stream(SELECT, depth, attempt)
        five_dd.draw_candidates(kept, eligible, max(1, eligible // 20), seed, candidate)
        taken = sum(five_dd.take_dominant(rows, first, candidate, room) for rows, first in level.rows())
        if 40 * taken > eligible:
            return


class _Shift(NamedTuple):
    """What to add to a run's own labels to get the level's. Those below `terminals` are of C, and the others of F."""

    terminals: int
    of_terminals: int
    of_taken: int


def _level_labels(chosen: list[_Chosen], terminals: int) -> Column:
    """The labels of the whole level. The last is the ground's."""
    own_labels = Stacked([run.label for run in chosen], "label")
    shifts = []
    taken_before = 0
    for run, first in zip(chosen, own_labels.bounds, strict=False):
        own_terminals = run.label.length("label") - sum(run.taken)
        first_in_c = first - taken_before
        first_in_f = terminals + 1 + taken_before
        shifts.append(_Shift(own_terminals, of_terminals=first_in_c, of_taken=first_in_f - own_terminals))
        taken_before += sum(run.taken)
    return Column(np.uint32, len(own_labels) + 1, partial(_shifted, own_labels, shifts, terminals))


def _shifted(own_labels: Stacked, shifts: list[_Shift], ground: int, span: slice) -> Array:
    """A `span` of the level's labels, made from those of the runs that it touches."""
    labels = np.full(span.stop - span.start, ground, np.uint32)
    for shift, (first, last) in zip(shifts, itertools.pairwise(own_labels.bounds), strict=True):
        begin = max(first, span.start)
        end = min(last, span.stop)
        if begin < end:
            own = own_labels.read(slice(begin, end))
            added = np.where(own < shift.terminals, np.uint32(shift.of_terminals), np.uint32(shift.of_taken))
            labels[begin - span.start : end - span.start] = own + added
    return labels


def _next_partitions(
    settings: LevelSettings, level: Level, stretches: list[_Stretch]
) -> tuple[list[int], list[list[RowRun]]]:
    """Cut C into the next level's partitions. Returns their bounds, and the rows of this level that each takes."""
    left_before = np.cumsum([0, *(stretch.left for stretch in stretches)])
    terminals = int(left_before[-1])
    # Each end of a copy in F starts a walk, and F has about a half (greedy) or a twentieth (random) of all ends.
    walking = level.multi_edges / (1 if settings.options.select == "greedy" else 10)
    parts = partition_count(max(level.entries, walking) + terminals, settings.partition)
    if settings.local and level.entries + terminals <= _LAST_PARTITION * settings.partition:
        parts = 1
    loads = np.array([stretch.load for stretch in stretches])
    cuts = [0]
    for cut in even_cuts(loads, parts).tolist():
        # No partition may be empty.
        if left_before[cuts[-1]] < left_before[cut] < terminals:
            cuts.append(cut)
    cuts.append(len(stretches))
    runs = [stretch.rows for stretch in stretches]
    sources = [_joined(runs[begin:end]) for begin, end in itertools.pairwise(cuts)]
    return left_before[cuts].tolist(), sources


def _joined(runs: list[RowRun]) -> list[RowRun]:
    """Merge runs of rows that follow each other into one run for each partition."""
    joined = []
    for part, group in itertools.groupby(runs, key=lambda run: run.part):
        of_part = list(group)
        joined.append(RowRun(part, of_part[0].begin, of_part[-1].end))
    return joined
