"""Sampling a level's terminal walks, partition by partition, handing on the walks that cross."""

from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType

import numpy as np

from .level import ORDER, WALK, Level, Recipe
from .pieces import Mail, Parcel, Piece, Shelf, parcels, unwrap
from .selection import Selection
from .site import Site
from .stages import coupled_walks, terminal_walks
from .stages.arrays import Array, LevelRows
from .stages.shuffle import route
from .stages.walk_table import WalkTable, walk_table

# Fewer walks than this are finished by one task, which saves many nearly empty rounds.
_FEW_WALKS = 100_000


@dataclass(frozen=True)
class _Walker:
    """What the tasks of one level share. Its methods are the tasks."""

    shelf: Shelf
    recipe: Recipe
    chosen: Selection
    depth: int

    @property
    def sampler(self) -> ModuleType:
        return coupled_walks if self.recipe.options.walks == "coupled" else terminal_walks

    @property
    def ground(self) -> int:
        return self.chosen.bounds[-1]

    def start(self, part: int, piece: Piece, first: int) -> tuple[Piece, Piece | None, Mail, Mail]:
        """Returns F's rows, the table if walks may come back to it, the samples, and the walks that left."""
        allocate, label = self.shelf.arena.allocate, self.chosen.label["label"]
        order_seed, seed = self.recipe.stream(ORDER, self.depth), self.recipe.stream(WALK, self.depth)
        table, most = walk_table(LevelRows(**piece.load()), first, label, order_seed, allocate)
        samples, walks = allocate((most, 2), np.uint64), allocate((most, 4), np.uint64)
        mine = table, self.chosen.taken[part], self.ground
        ended, going = self.sampler.start_walks(*mine, seed, samples, walks)
        ended, left = self.sampler.continue_walks(*mine, walks[:going], samples, ended, walks)
        assert not (left and self.chosen.confined)
        eliminated = self.shelf.keep(f"eliminated-{part}", table.eliminated._asdict())
        posted = None if self.chosen.confined else self.shelf.post(table._asdict())
        return eliminated, posted, self._send_samples(samples[:ended]), self._send_walks(walks[:left])

    def resume(self, tables: dict[int, Piece], received: dict[int, list[Parcel]]) -> tuple[Mail, Mail]:
        """Continue walks until none is left in these partitions."""
        allocate = self.shelf.arena.allocate
        waiting = {part: unwrap(sent) for part, sent in received.items()}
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
                return self._send_samples(samples[:ended]), self._send_walks(leaving[:left])
            walks, offset = route(leaving[:left], np.array(self.chosen.taken), False, allocate)
            waiting = {int(p): [walks[offset[p] : offset[p + 1]]] for p in np.flatnonzero(np.diff(offset))}

    def _send_samples(self, samples: Array) -> Mail:
        return send(self.shelf, samples, self.chosen.bounds, both_ends=True)

    def _send_walks(self, walks: Array) -> Mail:
        return send(self.shelf, walks, self.chosen.taken, both_ends=False)


def send(shelf: Shelf, records: Array, bounds: list[int], both_ends: bool) -> Mail:
    if not len(records):
        return Mail(Piece({}, 0, shelf.arena), [0] * len(bounds))
    grouped, offset = route(records, np.array(bounds), both_ends, shelf.arena.allocate)
    return Mail(shelf.post({"records": grouped}), offset.tolist())


def sample(site: Site, recipe: Recipe, level: Level, chosen: Selection, depth: int) -> tuple[list[Piece], list[Mail]]:
    """F's rows, and the sampled edges addressed to the next level's partitions."""
    walker = _Walker(site.shelf, recipe, replace(chosen, sources=[]), depth)
    tasks = [partial(walker.start, p, piece, level.bounds[p]) for p, piece in enumerate(level.parts)]
    started = site.runner.map(f"level {depth} sample", tasks)
    tables = {part: table for part, (_, table, _, _) in enumerate(started) if table}
    samples, walks = [result[2] for result in started], [result[3] for result in started]
    while count := sum(mail.offset[-1] for mail in walks):
        received = {part: sent for part in tables if (sent := parcels(walks, part))}
        if count < min(_FEW_WALKS, recipe.partition):
            rounds = [partial(walker.resume, tables, received)]
        else:
            rounds = [partial(walker.resume, {p: tables[p]}, {p: sent}) for p, sent in received.items()]
        resumed = site.runner.map(f"level {depth} walk", rounds)
        samples += [ended for ended, _ in resumed]
        walks = [left for _, left in resumed]
    return [result[0] for result in started], samples
