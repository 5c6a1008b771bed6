"""`keep_levels: all`: each level's edges as plain lists, by the input's rows, for other tools to read."""

from dataclasses import dataclass

import numpy as np

from ..model.level import Level
from ..stages.graphs.rims import Cut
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
