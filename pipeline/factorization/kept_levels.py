"""`keep_levels: all`: each level's edges as plain lists, by the input's rows, for other tools to read.

A level is saved in groups of arrays, as docs/store.md describes them. The ground is the row after the input's last.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..model.level import Level
from ..stages.graphs.rims import Cut
from ..stages.local_graph import VertexRows
from ..stages.support.arrays import Array, LevelRows
from ..store.arrays import ArraySet, look_up
from ..store.store import Store
from .settings import LevelSettings


@dataclass(frozen=True)
class KeptLevels:
    """The manifest of `levels`. Level k is the sum of the groups `parts[k]`."""

    parts: list[list[str]]


class _Entries(NamedTuple):
    """Entries of a level, with their ends as rows of the input. Each edge has exactly one with `source < target`."""

    source: Array
    target: Array
    weight: Array
    copies: Array


def save_partition(
    store: Store, name: str, settings: LevelSettings, level: Level, label: ArraySet | None, part: int
) -> str:
    """Save the edges of one partition of a saved level, and return the group's path.

    `label` tells which vertices the level eliminates. The last level has none.
    """
    rows = LevelRows(**level.parts[part].load())
    vertices = level.origins[part].read("row")
    target = np.full(len(rows.neighbour), settings.vertices, np.uint32)
    is_vertex = rows.neighbour < level.vertices
    target[is_vertex] = look_up(level.origins, "row", level.bounds, rows.neighbour[is_vertex])
    if label is None:
        eliminated = vertices[:0]
    else:
        first, last = level.bounds[part : part + 2]
        # The labels of F are those above the ground's.
        eliminated = vertices[label["label"][first:last] > label["label"][-1]]
    source = np.repeat(vertices, np.diff(rows.start))
    entries = _Entries(source, target, rows.weight, rows.copies)
    return _save_group(store, name, entries, settings.scale, vertices, eliminated)


class PartKeeper:
    """Saves the levels of one partition in a local round, and then its cut.

    `row` has the input's row of each of its vertices. `names` lists the paths of the groups that have been saved.
    """

    def __init__(self, store: Store, settings: LevelSettings, part: int, row: Array) -> None:
        self.names: list[str] = []
        self._store = store
        self._scale = settings.scale
        # The ground follows the partition's vertices.
        self._row = np.append(row, np.uint32(settings.vertices))
        self._prefix = f"round-{settings.round_number}-part-{part}"

    def save_level(self, edges: VertexRows, eliminated: Array) -> None:
        """Save the next level: its `edges` inside the partition, each listed once, and the vertices of its F."""
        row = self._row
        rows = edges.rows
        own_end = np.repeat(row[edges.vertices], np.diff(rows.start))
        other_end = row[rows.neighbour]
        entries = _Entries(np.minimum(own_end, other_end), np.maximum(own_end, other_end), rows.weight, rows.copies)
        self._save(str(len(self.names)), entries, row[edges.vertices], row[eliminated])

    def save_cut(self, cut: Cut, targets: Array) -> None:
        """Save the cut, whose neighbours are the rows `targets` of the input. It is part of each level."""
        no_vertices = cut.row[:0]
        entries = _Entries(self._row[cut.row], targets, cut.weight, cut.copies)
        self._save("cut", entries, vertices=no_vertices, eliminated=no_vertices)

    def _save(self, suffix: str, entries: _Entries, vertices: Array, eliminated: Array) -> None:
        path = _save_group(self._store, f"{self._prefix}-{suffix}", entries, self._scale, vertices, eliminated)
        self.names.append(path)


def _save_group(store: Store, name: str, entries: _Entries, scale: float, vertices: Array, eliminated: Array) -> str:
    """Save each edge once, with its weight in the input's units. Returns the group's path."""
    once = entries.source < entries.target
    arrays = {
        "source": entries.source[once],
        "target": entries.target[once],
        "copies": entries.copies[once],
        "weight": entries.weight[once].astype(np.float64) / scale,
        "vertices": vertices,
        "eliminated": eliminated,
    }
    store.save(name, arrays)
    return store.prefix + name
