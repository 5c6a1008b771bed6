"""The level loop: Algorithm 1 (BlockCholesky), and Algorithm 6 (ApproxSchur) when vertices are kept."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .errors import plural
from .graph import trimmed
from .level import Level, Recipe, level_of, surveyed
from .pieces import Parcel, Piece, Shelf, parcels, unwrap
from .sampling import sample
from .selection import Selection, select
from .site import Site
from .stages.arrays import LevelRows
from .stages.merge import merge_level
from .store import Store


@dataclass(frozen=True)
class Step:
    """A finished level: its size, its labels and its rows of F, and the graph that is left."""

    summary: dict[str, int]
    label: Piece
    eliminated: list[Piece]


def stage_name(depth: int) -> str:
    return f"level-{depth:04d}"


def stored_levels(store: Store) -> Iterator[dict[str, Any]]:
    """The manifests of the finished levels, in order."""
    depth = 0
    while manifest := store.read(stage_name(depth)):
        yield manifest
        depth += 1


def eliminate(site: Site, recipe: Recipe, split: Callable[[], Level], vertices: int) -> tuple[list[Step], Level]:
    """Go on from the last stored level, or from `split()`, until no more than `vertices` are left."""
    manifests = list(stored_levels(site.store))
    steps = [Step(found["summary"], found["label"], found["eliminated"]) for found in manifests]
    if steps:
        site.progress.say(f"resuming after {plural(len(steps), 'finished level')}")
    level = Level(**manifests[-1]["next"]) if steps else split()
    with site.progress.stage("levels"):
        while level.vertices > vertices:
            name = stage_name(len(steps))
            site.store.remove(name)
            step, following = _step(site.under(name), recipe, level, len(steps))
            site.store.commit(name, vars(step) | {"next": vars(following)})
            site.shelf.under(name).discard_mail()
            if recipe.options.keep_levels != "all":
                site.store.discard(level.parts)
            site.progress.say(
                f"level {len(steps)}: {level.vertices:,} vertices, {level.edges:,} edges, "
                f"{step.summary['eliminated']:,} eliminated"
            )
            steps.append(step)
            level = following
    return steps, level


def _step(site: Site, recipe: Recipe, level: Level, depth: int) -> tuple[Step, Level]:
    chosen = site.runner.call(f"level {depth} select", partial(select, site.shelf, recipe, level, depth))
    eliminated, mail = sample(site, recipe, level, chosen, depth)
    tasks = []
    for part in range(len(chosen.bounds) - 1):
        sources = [(level.parts[old], level.bounds[old], begin, end) for old, begin, end in chosen.sources[part]]
        tasks.append(
            partial(
                _merge,
                site.shelf,
                recipe.cap,
                replace(chosen, sources=[]),
                part,
                sources,
                parcels(mail, part),
            )
        )
    merged = site.runner.map(f"level {depth} merge", tasks)
    following = level_of(merged, chosen.bounds, chosen.kept)
    return Step(level.summary(level.vertices - following.vertices), chosen.label, eliminated), following


def _merge(
    shelf: Shelf,
    cap: int,
    chosen: Selection,
    part: int,
    sources: list[tuple[Piece, int, int, int]],
    received: list[Parcel],
) -> tuple[Piece, tuple[int, int, int]]:
    old = []
    for piece, first, begin, end in sources:
        rows = LevelRows(**piece.load())
        old.append((rows._replace(start=rows.start[begin : end + 1]), first + begin))
    first, last = chosen.bounds[part : part + 2]
    label: np.ndarray = chosen.label["label"]
    merged = merge_level(old, label, first, last - first, unwrap(received), cap, shelf.arena.allocate)
    return surveyed(shelf, part, LevelRows(**trimmed(merged)), first, chosen.bounds[-1])
