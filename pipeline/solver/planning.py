"""Fitting a batch of right-hand sides into memory: the layout of its blocks, and which columns each block takes."""

from collections.abc import Sequence

from ..operators.holding import held_bytes, hold
from ..operators.layout import BlockLayout, Sizes, choose_layout
from ..operators.operators import Operators
from ..operators.precision import Precision
from ..runtime.arena import Arena


def usable_bytes(arena: Arena) -> int:
    """The bytes that a solve may plan with in an empty arena. An eighth is left for the gaps between arrays."""
    return arena.limit * 7 // 8


def room_for_blocks(operators: Operators) -> int:
    """The bytes of this process's arena that a solve can have, for its vectors and for the chain."""
    arena = operators.arena
    # Small arrays are held outside the arena, so the chain may have more bytes than are in use.
    used_by_others = max(arena.limit - arena.free() - held_bytes(operators), 0)
    return usable_bytes(arena) - used_by_others


def prepared(
    operators: Operators, columns: int, workers: int, precision: Precision, side_by_side: bool = True
) -> tuple[Operators, BlockLayout]:
    """Choose a layout for a number of `columns` in this process's free memory, and load what fits of the chain.

    Returns the operators for one block, and the layout. Those operators have the block's share of the `workers`
    threads, which is all of them unless blocks may run `side_by_side`.
    """
    if operators.local:
        # A build leaves the input's rows in memory. They are not needed, as local partitions have their own.
        for rows in operators.graph.parts:
            rows.release()
    arena = operators.arena
    room = room_for_blocks(operators)
    sizes = Sizes.of(operators)
    layout = choose_layout(sizes, columns, workers, room, precision, side_by_side=side_by_side)
    if layout.disk and layout.disk > (free_disk := arena.free_disk()):
        layout = choose_layout(sizes, columns, workers, room, precision, free_disk, side_by_side)
    hold(operators.on_threads(workers), layout.held)
    return operators.on_threads(layout.threads), layout


def blocks_of(columns: Sequence[int], width: int) -> list[range]:
    """Cut the rising numbers `columns` into ranges of at most `width` consecutive ones."""
    blocks: list[range] = []
    for column in columns:
        if blocks and blocks[-1].stop == column and len(blocks[-1]) < width:
            blocks[-1] = range(blocks[-1].start, column + 1)
        else:
            blocks.append(range(column, column + 1))
    return blocks
