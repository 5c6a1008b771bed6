"""Algorithm 4 (TerminalWalks) on a level in partitions, with independent walks or with coupled ones.

One task for each partition starts the walks at its rows of F, and follows them as far as they stay in it. A walk that
reaches C at both ends becomes a sample, an edge of the next level. One that steps to a vertex of F in another partition
is handed on, and further passes of tasks continue those until none is left.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ...model.level import Level
from ...stages import coupled_walks, terminal_walks
from ...stages.graphs.shuffle import route
from ...stages.support.arrays import Array, LevelRows
from ...stages.support.bits import ORDER, WALK
from ...stages.walk_table import WalkTable, walk_table
from ...store.arrays import ArraySet
from ...store.buckets import Bucket, Buckets, buckets_for, into_buckets, load_buckets
from ...store.ledger import Ledger
from ...store.store import Store
from ..settings import LevelSettings
from .selection import Selection

# Fewer walks than this are finished by one task, which saves many nearly empty passes.
_FEW_WALKS = 100_000
# The words of the records that `stages/walk_table.py` describes.
_SAMPLE_WORDS = 2
_WALK_WORDS = 4


class _Walked(NamedTuple):
    """The sampled edges, and the walks that left their partition."""

    samples: Buckets
    walks: Buckets


class _Started(NamedTuple):
    """What a partition's first task made: its rows of F, and the samples and leaving walks that it sends on.

    Its `table` is saved only if walks can cross between partitions, for the tasks that continue those.
    """

    eliminated: ArraySet
    table: ArraySet | None
    walked: _Walked


@dataclass(frozen=True)
class _Walker:
    """What the tasks of one level share. Its methods are the tasks."""

    store: Store
    settings: LevelSettings
    chosen: Selection
    depth: int

    @property
    def sampler(self) -> ModuleType:
        """The module whose kernels start and continue the walks."""
        return coupled_walks if self.settings.options.walks == "coupled" else terminal_walks

    @property
    def ground(self) -> int:
        return self.chosen.bounds[-1]

    def start(self, part: int, saved: ArraySet, first: int) -> _Started:
        """Start the walks of a partition that begins at vertex `first`, and follow each until it ends or leaves."""
        allocate = self.store.arena.allocate
        label = self.chosen.label["label"]
        order_seed = self.settings.stream(ORDER, self.depth)
        walk_seed = self.settings.stream(WALK, self.depth)
        table, most_walks = walk_table(LevelRows(**saved.load()), first, label, order_seed, allocate)

        samples = allocate((most_walks, _SAMPLE_WORDS), np.uint64)
        walks = allocate((most_walks, _WALK_WORDS), np.uint64)
        first_label = self.chosen.taken[part]
        ended, going = self.sampler.start_walks(table, first_label, self.ground, walk_seed, samples, walks)
        ended, left = self.sampler.continue_walks(table, first_label, self.ground, walks[:going], samples, ended, walks)
        assert not (left and self.chosen.confined)

        eliminated = self.store.save(f"eliminated-{part}", table.eliminated._asdict())
        saved_table = None if self.chosen.confined else self.store.save_temporary(table._asdict())
        return _Started(eliminated, saved_table, self._send(samples[:ended], walks[:left]))

    def resume(self, tables: dict[int, ArraySet], received: dict[int, list[Bucket]]) -> _Walked:
        """Continue the walks that some partitions have `received`.

        With the table of one partition, those that leave it are handed on. With the `tables` of all, every walk is
        followed to its end.
        """
        allocate = self.store.arena.allocate
        waiting = {part: load_buckets(sent) for part, sent in received.items()}
        count = sum(len(walks) for batches in waiting.values() for walks in batches)
        samples = allocate((count, _SAMPLE_WORDS), np.uint64)
        leaving = allocate((count, _WALK_WORDS), np.uint64)
        ended = 0
        while True:
            left = 0
            for part, batches in waiting.items():
                table = WalkTable(**tables[part].load())
                first_label = self.chosen.taken[part]
                for walks in batches:
                    ended, more = self.sampler.continue_walks(
                        table, first_label, self.ground, walks, samples, ended, leaving[left:]
                    )
                    left += more
            if not left or len(tables) == 1:
                return self._send(samples[:ended], leaving[:left])
            walks, offset = route(leaving[:left], np.array(self.chosen.taken), False, allocate)
            receivers = np.flatnonzero(np.diff(offset)).tolist()
            waiting = {part: [walks[offset[part] : offset[part + 1]]] for part in receivers}

    def _send(self, samples: Array, walks: Array) -> _Walked:
        """Address each sample to the next level's partitions of its ends, and each walk to where it stands."""
        return _Walked(
            into_buckets(self.store, samples, self.chosen.bounds, both_ends=True),
            into_buckets(self.store, walks, self.chosen.taken, both_ends=False),
        )


def sample(
    ledger: Ledger, settings: LevelSettings, level: Level, chosen: Selection, depth: int
) -> tuple[list[ArraySet], list[Buckets]]:
    """Run all walks of a level. Returns F's rows, and the sampled edges addressed to the next level's partitions."""
    walker = _Walker(ledger.store, settings, replace(chosen, sources=[]), depth)
    tasks = [partial(walker.start, part, saved, level.bounds[part]) for part, saved in enumerate(level.parts)]
    at_once = ledger.workspace.budget.at_once(level.entries // len(tasks))
    started = ledger.map(f"level {depth} sample", tasks, _Started, at_once=at_once)

    tables = {part: begun.table for part, begun in enumerate(started) if begun.table}
    samples = [begun.walked.samples for begun in started]
    walks = [begun.walked.walks for begun in started]
    while _count(walks):
        # The list `samples` grows with each pass, so its length lets the ledger tell the passes apart.
        resumed = ledger.map(f"level {depth} walk", _next_pass(walker, tables, walks), _Walked, variant=len(samples))
        samples += [walked.samples for walked in resumed]
        walks = [walked.walks for walked in resumed]
    return [begun.eliminated for begun in started], samples


def _next_pass(walker: _Walker, tables: dict[int, ArraySet], walks: list[Buckets]) -> list[Callable[[], _Walked]]:
    """The tasks that continue some walks: one for each partition that receives any, or one for all if they are few."""
    received = {}
    for part in tables:
        if sent := buckets_for(walks, part):
            received[part] = sent
    if _count(walks) < min(_FEW_WALKS, walker.settings.partition):
        return [partial(walker.resume, tables, received)]
    return [partial(walker.resume, {part: tables[part]}, {part: sent}) for part, sent in received.items()]


def _count(walks: list[Buckets]) -> int:
    return sum(sent.offset[-1] for sent in walks)
