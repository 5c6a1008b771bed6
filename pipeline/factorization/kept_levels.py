"""`keep_levels: all`: each level's edges as plain lists, by the input's rows, for other tools to read."""

from dataclasses import dataclass
from typing import Any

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


def save_edges(
    store: Store,
    name: str,
    settings: LevelSettings,
    source: Array,
    target: Array,
    rows: LevelRows | Cut,
    vertices: Array,
    eliminated: Array,
) -> str:
    """Save each edge of the entries `source` to `target` once. Returns the group's path."""
    once = source < target
    arrays = {"source": source[once], "target": target[once], "copies": rows.copies[once]}
    arrays["weight"] = rows.weight[once].astype(np.float64) / settings.scale
    store.save(name, arrays | {"vertices": vertices, "eliminated": eliminated})
    return store.prefix + name


def save_level(
    store: Store, name: str, settings: LevelSettings, level: Level, label: ArraySet | None, part: int
) -> str:
    """A partition of a level, of which nothing is eliminated without a `label`."""
    rows, own = LevelRows(**level.parts[part].load()), level.origins[part].read("row")
    target, proper = np.full(len(rows.neighbour), settings.vertices, np.uint32), rows.neighbour < level.vertices
    target[proper] = look_up(level.origins, "row", level.bounds, rows.neighbour[proper])
    taken = label["label"][level.bounds[part] : level.bounds[part + 1]] > label["label"][-1] if label else slice(0)
    return save_edges(store, name, settings, np.repeat(own, np.diff(rows.start)), target, rows, own, own[taken])


class PartKeeper:
    """Saves the levels of one partition, whose vertices have the input's rows `row`. `names` lists the groups."""

    def __init__(self, store: Store, settings: LevelSettings, part: int, row: Array) -> None:
        self._store, self._settings, self._row = store, settings, np.append(row, np.uint32(settings.vertices))
        self._prefix, self.names = f"round-{settings.place[0]}-part-{part}", list[str]()

    def level(self, edges: VertexRows, taken: Array) -> None:
        row = self._row
        ends = np.repeat(row[edges.vertices], np.diff(edges.rows.start)), row[edges.rows.neighbour]
        self._save(len(self.names), np.minimum(*ends), np.maximum(*ends), edges.rows, row[edges.vertices], row[taken])

    def cut(self, cut: Cut, targets: Array) -> None:
        self._save("cut", self._row[cut.row], targets, cut, cut.row[:0], cut.row[:0])

    def _save(self, what: int | str, *arrays: Any) -> None:
        self.names.append(save_edges(self._store, f"{self._prefix}-{what}", self._settings, *arrays))
