"""Building many variants of one graph: a partition that is the same in all goes through the first round once.

A task of a local round sees only its own partition, and draws its own random numbers. So its result holds for every
variant that has the same rows there, and the same settings and bounds.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...model.graph import Graph
from ...store.store import Store
from ..order.partitions import Partitions
from ..settings import LevelSettings
from ..splitting import Splitter
from .tasks import LocalResult


class _Key(NamedTuple):
    """What a task's result depends on, apart from its rows."""

    part: int
    settings: LevelSettings
    bounds: tuple[int, ...]


class SharedRound:
    """Remembers the first round's results for the partitions that variants have in common with a `graph`.

    It is for builds that are not stored, and changes no byte of their chains.
    """

    def __init__(self, graph: Graph) -> None:
        self._common_parts = set(graph.parts)
        self._known: dict[_Key, LocalResult] = {}

    def results(
        self, splitter: Splitter, store: Store, run: Callable[[list[int]], list[LocalResult]]
    ) -> list[LocalResult]:
        """The result of each partition of a variant. `run` is given the numbers of those that are not known."""
        partitions = splitter.partitions
        keys = self._keys(splitter)
        results = {
            part: _with_components(self._known[key], partitions, part, store)
            for part, key in keys.items()
            if key in self._known
        }
        unknown = [part for part in range(partitions.count) if part not in results]
        results.update(zip(unknown, run(unknown), strict=True))
        for part, key in keys.items():
            self._known[key] = results[part]
        return [results[part] for part in range(partitions.count)]

    def _keys(self, splitter: Splitter) -> dict[int, _Key]:
        """A key for each partition whose result other variants can use."""
        # Leverage scores depend on the whole graph.
        if splitter.sketch is not None:
            return {}
        partitions = splitter.partitions
        keys = {}
        for part, (begin, end) in enumerate(itertools.pairwise(partitions.cuts)):
            if self._common_parts.issuperset(partitions.parts[begin:end]):
                keys[part] = _Key(part, splitter.settings, tuple(partitions.bounds))
        return keys


def _with_components(result: LocalResult, partitions: Partitions, part: int, store: Store) -> LocalResult:
    """Adapt a partition's result from another variant to this one, whose components may have other numbers."""
    assert result.part is not None
    first, last = partitions.bounds[part : part + 2]
    position = result.part.vertex.read("position")
    component = store.arena.allocate(len(position), np.uint32)
    component[position] = partitions.per_vertex.read("component", first, last)
    vertex = store.save(f"vertex-{part}", {"component": component, "position": position})
    return replace(result, part=replace(result.part, vertex=vertex))
