"""Whether a graph has the vertices of an earlier one."""

import numpy as np

from ...errors import InputError, plural
from ...model.vertices import Vertices
from ...runtime.slicing import slices


def check_same_vertices(old: Vertices, new: Vertices, is_matrix: bool, name: str) -> bool:
    """Raise `InputError` unless the `new` vertices are the `old` ones. Returns whether they are in the same order too.

    The rows of a plain matrix have no ids of their own, so if the new graph `is_matrix`, only their number counts.
    """
    if is_matrix and new.ids.first is not None and old.count == new.count:
        return True
    if difference := _difference(old, new):
        raise InputError(
            f"{name} has other vertices than the chain that is to be updated: {difference}. "
            "Only weights, grounds and edges may change; build this graph a chain of its own."
        )
    return _in_same_order(old, new)


def _difference(old: Vertices, new: Vertices) -> str | None:
    """One difference between two sets of vertices, in words, or None if they are the same."""
    old_grid = old.ids.grid
    new_grid = new.ids.grid
    if old_grid and new_grid and old_grid.shape != new_grid.shape:
        return f"its shape is {tuple(new_grid.shape)}, and was {tuple(old_grid.shape)}"
    if old.named != new.named:
        return "its ids are names, and were numbers" if new.named else "its ids are numbers, and were names"
    if _in_same_order(old, new):
        return None
    counts = ""
    if old.count != new.count:
        counts = f"it has {plural(new.count, 'vertex', 'vertices')}, not {old.count:,}, and "
    if stranger := _first_stranger(new, old):
        return f"{counts}{stranger} is new"
    if stranger := _first_stranger(old, new):
        return f"{counts}{stranger} is missing"
    return None if old.count == new.count else f"{counts}other cells are merged"


def _in_same_order(old: Vertices, new: Vertices) -> bool:
    if old.count != new.count:
        return False
    if old.ids.first is not None and new.ids.first is not None:
        return old.ids.first == new.ids.first
    for span in slices(old.count):
        rows = np.arange(span.start, span.stop)
        before = old.labels(rows)
        after = new.labels(rows)
        if not (before.equals(after) if old.named else np.array_equal(before, after)):
            return False
    return True


def _first_stranger(vertices: Vertices, others: Vertices) -> str | None:
    """The first of some vertices that the others lack, in words."""
    for span in slices(vertices.count):
        found = others.find(vertices.labels(np.arange(span.start, span.stop)))
        if found.min() < 0:
            return vertices.describe(span.start + int(found.argmin()))
    return None
