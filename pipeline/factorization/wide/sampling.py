"""Sampling a level's terminal walks, partition by partition, handing on the walks that cross."""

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

# Fewer walks than this are finished by one task, which saves many nearly empty rounds.
_FEW_WALKS = 100_000


class _Walked(NamedTuple):
    """The sampled edges, and the walks that left their partition."""

    samples: Buckets
    walks: Buckets


class _Started(NamedTuple):
    """F's rows, their table if walks may come back to it, and the first round."""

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
        return coupled_walks if self.settings.options.walks == "coupled" else terminal_walks

    @property
    def ground(self) -> int:
        return self.chosen.bounds[-1]

    def start(self, part: int, saved: ArraySet, first: int) -> _Started:
        allocate, label = self.store.arena.allocate, self.chosen.label["label"]
        order_seed, seed = self.settings.stream(ORDER, self.depth), self.settings.stream(WALK, self.depth)
        table, most = walk_table(LevelRows(**saved.load()), first, label, order_seed, allocate)
        samples, walks = allocate((most, 2), np.uint64), allocate((most, 4), np.uint64)
        mine = table, self.chosen.taken[part], self.ground
        ended, going = self.sampler.start_walks(*mine, seed, samples, walks)
        ended, left = self.sampler.continue_walks(*mine, walks[:going], samples, ended, walks)
        assert not (left and self.chosen.confined)
        eliminated = self.store.save(f"eliminated-{part}", table.eliminated._asdict())
        posted = None if self.chosen.confined else self.store.save_temporary(table._asdict())
        return _Started(eliminated, posted, self._send(samples[:ended], walks[:left]))

    def resume(self, tables: dict[int, ArraySet], received: dict[int, list[Bucket]]) -> _Walked:
        """Continue walks until none is left in these partitions."""
        allocate = self.store.arena.allocate
        waiting = {part: load_buckets(sent) for part, sent in received.items()}
        count = sum(len(walks) for batches in waiting.values() for walks in batches)
        samples, leaving = allocate((count, 2), np.uint64), allocate((count, 4), np.uint64)
        ended = 0
        while True:
            left = 0
            for part, batches in waiting.items():
                mine = WalkTable(**tables[part].load()), self.chosen.taken[part], self.ground
                for walks in batches:
                    ended, more = self.sampler.continue_walks(*mine, walks, samples, ended, leaving[left:])
                    left += more
            if not left or len(tables) == 1:
                return self._send(samples[:ended], leaving[:left])
            walks, offset = route(leaving[:left], np.array(self.chosen.taken), False, allocate)
            waiting = {int(p): [walks[offset[p] : offset[p + 1]]] for p in np.flatnonzero(np.diff(offset))}

    def _send(self, samples: Array, walks: Array) -> _Walked:
        return _Walked(
            into_buckets(self.store, samples, self.chosen.bounds, both_ends=True),
            into_buckets(self.store, walks, self.chosen.taken, both_ends=False),
        )


def sample(
    ledger: Ledger, settings: LevelSettings, level: Level, chosen: Selection, depth: int
) -> tuple[list[ArraySet], list[Buckets]]:
    """F's rows, and the sampled edges addressed to the next level's partitions."""
    walker = _Walker(ledger.store, settings, replace(chosen, sources=[]), depth)
    tasks = [partial(walker.start, p, saved, level.bounds[p]) for p, saved in enumerate(level.parts)]
    at_once = ledger.workspace.budget.at_once(level.entries // len(tasks))
    started = ledger.map(f"level {depth} sample", tasks, _Started, at_once=at_once)
    tables = {part: begun.table for part, begun in enumerate(started) if begun.table}
    samples = [begun.walked.samples for begun in started]
    walks = [begun.walked.walks for begun in started]
    while count := sum(sent.offset[-1] for sent in walks):
        received = {part: sent for part in tables if (sent := buckets_for(walks, part))}
        if count < min(_FEW_WALKS, settings.partition):
            rounds = [partial(walker.resume, tables, received)]
        else:
            rounds = [partial(walker.resume, {p: tables[p]}, {p: sent}) for p, sent in received.items()]
        resumed = ledger.map(f"level {depth} walk", rounds, _Walked, variant=len(samples))
        samples += [walked.samples for walked in resumed]
        walks = [walked.walks for walked in resumed]
    return [begun.eliminated for begun in started], samples
