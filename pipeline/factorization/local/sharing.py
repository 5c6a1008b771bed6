"""Building many variants of one graph: a partition that is the same in all goes through the first round once."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...model.graph import Graph
from ...store.store import Store
from ..order.partitions import Partitions
from ..splitting import Splitter
from .tasks import LocalResult


class SharedRound:
    """For builds that are not stored. It changes no byte of their chains."""

    def __init__(self, graph: Graph) -> None:
        self._parts, self._results = set(graph.parts), dict[Any, LocalResult]()

    def results(
        self, splitter: Splitter, store: Store, run: Callable[[list[int]], list[LocalResult]]
    ) -> list[LocalResult]:
        """`run` does the partitions that are not known."""
        partitions, keys = splitter.partitions, {}
        for part, span in enumerate(itertools.pairwise(partitions.cuts)):
            # Leverage scores depend on the whole graph.
            if splitter.sketch is None and self._parts.issuperset(partitions.parts[slice(*span)]):
                keys[part] = part, splitter.settings, *partitions.bounds
        found = {part: self._results[key] for part, key in keys.items() if key in self._results}
        found = {part: _renumbered(result, partitions, part, store) for part, result in found.items()}
        left = [part for part in range(len(partitions.cuts) - 1) if part not in found]
        found.update(zip(left, run(left), strict=True))
        self._results |= {key: found[part] for part, key in keys.items()}
        return [found[part] for part in sorted(found)]


def _renumbered(result: LocalResult, partitions: Partitions, part: int, store: Store) -> LocalResult:
    """With the numbers that the components have in this variant."""
    assert result.part is not None
    position = result.part.vertex.read("position")
    component = store.arena.allocate(len(position), np.uint32)
    component[position] = partitions.per_vertex.read("component", *partitions.bounds[part : part + 2])
    vertex = store.save(f"vertex-{part}", {"component": component, "position": position})
    return replace(result, part=replace(result.part, vertex=vertex))
