"""Solutions as a solve holds them, for passes over the edges that come later.

A *frame* has all the rows that some partitions' matrices index: one partition's own and its halo's, or on a graph
without locality all rows.
"""

import numpy as np

from ..runtime.runner import checkpoint
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet, in_turn
from ..store.store import Store
from .layout import STREAMED
from .operators import Operators, Part
from .system import System
from .transfer import Gather, Transfer
from .units import placed
from .vectors import Vector


def framed_parts(operators: Operators) -> list[list[Part]]:
    return [[part] for part in operators.parts] if operators.factor.parts else [operators.parts]


def first_row(part: Part) -> int:
    """Where a partition's own rows begin in its frame."""
    return 0 if part.stored else part.first


def save_frames(store: Store, system: System, exponent: Array | None = None) -> list[ArraySet]:
    """Of `system.x`, in the users' units."""
    shared, frames, columns = system.published(system.x), [], system.columns
    for index, parts in enumerate(framed_parts(system.operators)):
        checkpoint()
        rows, _ = system.with_neighbours(parts[0], system.x, shared)
        x = store.arena.allocate((len(rows), columns), np.float64)
        np.ldexp(rows[:, :columns], (system.to_user() if exponent is None else exponent)[:columns], out=x)
        frames.append(store.save(f"frame-{index}", {"x": x}))
    return frames


def row_frames(store: Store, operators: Operators) -> list[ArraySet]:
    """Frames whose one column is each vertex's row in the input."""
    system = System(operators, STREAMED, 1, 1)

    rows = placed(operators, lambda span: np.arange(span.start, span.stop))
    for part in operators.parts:
        system.x.write(part, 0, rows.get(part))
    return save_frames(store, system, np.zeros(1, int))


def by_input_row(operators: Operators, found: list[ArraySet], name: str) -> Array:
    """One array from one for each frame, which has a value for each of the frame's own rows."""
    arena, transfer = operators.arena, Transfer(operators, 1)
    result = arena.allocate(operators.graph.vertices, np.float64)
    counts = [part.count for part in operators.parts]
    vector = Vector(arena, counts, [0] * len(counts), 1, np.float64, 4 * result.nbytes < arena.free())
    for parts, arrays in zip(framed_parts(operators), in_turn(found), strict=True):
        for part in parts:
            rows = arrays.read(name, first_row(part), first_row(part) + part.count)
            vector.write(part, 0, transfer.unplaced(part, rows[:, None]))
    transfer.unload(vector, 1, Gather(result[:, None]))
    return result
