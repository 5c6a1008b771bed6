"""How wide a block of right-hand sides is, and which of its vectors stay in memory."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from .operators import Operators

WIDTHS = 16, 12, 8, 4, 1
# Reading the chain costs a block as much as this many columns do.
_CHAIN_COLUMNS = 4
# So many threads on one block are as fast as this power of their number.
_SHARING = 0.6


class Sizes(NamedTuple):
    """What the choice depends on. `chain` is the bytes in memory of what an iteration reads, and `stored` on disk.

    `reduced` is the vertices that exact levels leave, `part` those of the largest partition, and `part_bytes` its rows.
    If the graph is not `local`, a product needs its whole vector in memory.
    """

    vertices: int
    reduced: int
    coarse: int
    part: int
    part_bytes: int
    chain: int
    stored: int
    local: bool

    @classmethod
    def of(cls, operators: Operators) -> "Sizes":
        sets, parts = operators.streamed(), operators.own
        rows = [rows for group in operators.factor.groups for rows in group.rows] + [
            part.reduced_rows for part in parts
        ]
        return cls(
            vertices=sum(part.count for part in parts),
            reduced=sum(part.count - part.exact for part in parts),
            coarse=operators.coarse_vertices,
            part=max(part.count for part in parts),
            part_bytes=max(arrays.bytes for arrays in rows),
            chain=sum(arrays.bytes for arrays in sets),
            stored=sum(arrays.size or arrays.bytes for arrays in sets),
            local=bool(operators.factor.parts),
        )


@dataclass(frozen=True)
class BlockLayout:
    """`at_once` blocks, each on `threads`, with the vectors `resident`, and `held` bytes of the chain in memory.

    `traffic` is the bytes that one column moves to and from the disk in an iteration. Unless it `fits`, even the
    vectors that are read at random go to files.
    """

    width: int
    at_once: int
    threads: int
    resident: frozenset[str]
    held: int
    traffic: float
    fits: bool


# For a block whose own vectors are hardly used.
STREAMED = BlockLayout(1, 1, 1, frozenset(), 0, 0.0, True)


def _vectors(sizes: Sizes, precise: bool) -> list[tuple[str, int, int]]:
    """Each vector's bytes a column, and those read and written in an iteration. w has the currents."""
    working, count = (8 if precise else 4) * sizes.reduced, 8 * sizes.reduced
    return [
        ("w", working * sizes.local, 2 * working * sizes.local),
        ("q", count, 2 * count),
        ("p", working, 2 * working),
        ("r", count, 2 * count),
        ("x", 8 * sizes.vertices, 2 * count),
        ("b", 8 * sizes.vertices, 0),
    ]


def _layout(sizes: Sizes, width: int, at_once: int, threads: int, room: int, precise: bool) -> BlockLayout:
    lanes = width * at_once
    # The coarse vector, in float64 for the last check. Each thread has a partition's rows and four of its vectors.
    room -= 8 * sizes.coarse * lanes + at_once * threads * (3 * sizes.part_bytes // 2 + 36 * sizes.part * width)
    fits, resident, traffic = room >= 0, set(), 0.0
    # A graph without locality reads p at random.
    for name, size, moved in sorted(_vectors(sizes, precise), key=lambda found: sizes.local or found[0] != "p"):
        # b is read only at the start and the end.
        needed = size * lanes
        if needed + (0 if moved else sizes.chain) <= room or (name == "p" and not sizes.local):
            resident.add(name)
            room -= needed
            fits &= room >= 0
        else:
            traffic += moved
    traffic += 2 * sizes.stored * max(0.0, 1 - max(room, 0) / max(sizes.chain, 1)) / width
    return BlockLayout(width, at_once, threads, frozenset(resident), max(room, 0), traffic, fits)


def choose_layout(sizes: Sizes, columns: int, workers: int, room: int, precise: bool) -> BlockLayout:
    """The least traffic; among equals the quickest turns of blocks, and then a block for each worker."""
    choices = []
    for at_once in sorted({1, max(1, min(workers, columns))}):
        share = -(-columns // at_once)
        widest = min((width for width in WIDTHS if width >= share), default=WIDTHS[0])
        for width in (width for width in WIDTHS if width <= widest):
            together = max(1, min(at_once, -(-columns // width)))
            choices.append(_layout(sizes, width, together, workers // together, room, precise))

    def cost(layout: BlockLayout) -> tuple[Any, ...]:
        padding = -(-max(columns, 1) // layout.width) * layout.width / max(columns, 1)
        together = layout.width * layout.at_once
        time = -(-columns // together) * (layout.width + _CHAIN_COLUMNS) / (layout.at_once * layout.threads**_SHARING)
        return (0, layout.traffic * padding, time, -layout.at_once) if layout.fits else (1, together)

    return min(choices, key=cost)
