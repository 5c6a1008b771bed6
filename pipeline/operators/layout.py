"""How wide a block of right-hand sides is, and how much of its vectors and of the chain stays in memory.

A wider block shares each reading of the chain among more columns. But the coarse array and each thread's partition must
be in memory, and both grow with the width.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..runtime.arena import Arena
from .holding import read_each_iteration, read_twice
from .operators import Operators
from .precision import FLOAT64, Precision

# Kernels are compiled for each width, so there are few. The width 2 serves only where the disk has no room for 4.
WIDTHS = 16, 12, 8, 4, 1
_WIDTHS_ON_A_SHORT_DISK = 16, 12, 8, 4, 2, 1
# In memory, reading the chain costs a block as much time as this many columns do.
_CHAIN_COLUMNS = 4
# So many threads on one block are as fast as this power of their number.
_SHARING = 0.8
# Layouts whose traffic is within this factor count as equal. Over a wide range of sizes, all widths move nearly the
# same bytes, and the widest is then the quickest, as it decodes the chain least often.
_NEARLY_EQUAL = 1.1
# A solve takes about so many iterations. Outside them it reads or writes b 6 times, and x 9 times.
_ITERATIONS = 16
_SIDE_MOVES = 6 / _ITERATIONS
_SOLUTION_MOVES = 9 / _ITERATIONS


class Sizes(NamedTuple):
    """What the choice depends on."""

    vertices: int
    # The vertices that exact levels leave, those that the first round leaves, and those in all halos together.
    reduced: int
    coarse: int
    halos: int
    # The vertices of the largest partition, and the bytes of its matrix and its rows of the factor.
    partition: int
    partition_bytes: int
    # What an iteration reads of the chain: its bytes in memory, and the bytes that it takes from a disk.
    chain: int
    chain_traffic: int
    # Without locality, a product needs its whole vector in memory.
    local: bool

    @classmethod
    def of(cls, operators: Operators) -> "Sizes":
        """The sizes of the share of a chain that this process works on."""
        own = operators.own
        sets = read_each_iteration(operators)
        pieces = [piece.rows for group in operators.later.groups for piece in group.pieces]
        largest_rows = max(arrays.bytes for arrays in pieces + [part.group.sets[1] for part in operators.own_local])
        return cls(
            vertices=sum(partition.count for partition in own),
            reduced=sum(partition.count - partition.exact for partition in own),
            coarse=operators.rims.rows + operators.later.working_rows,
            halos=sum(partition.halo for partition in own),
            partition=max((partition.count + partition.halo for partition in own), default=0),
            partition_bytes=largest_rows + max((partition.reduced_arrays.bytes for partition in own), default=0),
            chain=sum(arrays.bytes for arrays in sets),
            chain_traffic=sum(arrays.size or arrays.bytes for arrays in sets + read_twice(operators)),
            local=bool(operators.local),
        )

    def shared_among(self, members: int) -> "Sizes":
        """About those of one member of a team, from those of the whole chain."""
        if members == 1:
            return self
        return self._replace(
            vertices=self.vertices // members,
            reduced=self.reduced // members,
            # A member also has an array to work in.
            coarse=2 * self.coarse // members,
            halos=self.halos // members,
            chain=self.chain // members,
            chain_traffic=self.chain_traffic // members,
        )


class Residence(NamedTuple):
    """The share of each kind of vector that stays in memory."""

    halos: float
    iteration: float
    solution: float
    sides: float


@dataclass(frozen=True)
class BlockLayout:
    """`at_once` blocks of `width` columns, each on `threads`, with `held` bytes of the chain in memory.

    `traffic` is the bytes that one column moves to and from the disk in an iteration, and `disk` the most that the
    blocks take there. Unless it `fits` in memory, even the arrays that are read at random go to files.
    """

    width: int
    at_once: int
    threads: int
    resident: Residence
    held: int
    traffic: float
    disk: float
    fits: bool

    def turns(self, columns: int) -> int:
        """How many times `at_once` blocks must be solved, one after the other, for so many columns."""
        return -(-columns // (self.width * self.at_once))

    def duration(self, columns: int) -> float:
        """How long so many columns take in memory, where one column alone on one thread takes 1."""
        return self.turns(columns) * (self.width + _CHAIN_COLUMNS) / (1 + _CHAIN_COLUMNS) / self.threads**_SHARING

    def spare_residence(self, arena: Arena, rows: int) -> float:
        """The share in memory of a vector that only hard problems need, and which the layout therefore leaves out."""
        return 1.0 if 2 * self.at_once * rows * self.width * 8 < arena.free() else 0.0

    def widened(self, arena: Arena, rows: int, precision: Precision) -> "BlockLayout":
        """For an iteration in float64 on so many rows, where this layout was made for another `precision`."""
        same_bytes = self.resident.iteration * precision.iteration_bytes / FLOAT64.iteration_bytes
        # Each row then has about four values of float64.
        resident = max(same_bytes, self.spare_residence(arena, 4 * rows))
        return replace(self, resident=self.resident._replace(iteration=resident))


class _Room:
    """Bytes that are handed out until there are none."""

    def __init__(self, size: float) -> None:
        self.left = max(size, 0.0)

    def take(self, wanted: float) -> float:
        """Hand out as many of the `wanted` bytes as are left, and return their share of the wanted ones."""
        taken = min(wanted, self.left)
        self.left -= taken
        return taken / wanted if wanted else 1.0


def _working_bytes(sizes: Sizes, width: int, threads: int, precision: Precision) -> int:
    """What one block must have in memory. The peak comes with a true residual, which needs x and b in float64."""
    working = precision.working_bytes
    at_random = sizes.coarse * (working if sizes.local else working + 8)
    each_thread = sizes.partition_bytes + sizes.partition * width * (working + 2 * 8)
    return at_random * width + threads * each_thread


def layout_of(sizes: Sizes, width: int, at_once: int, threads: int, room: int, precision: Precision) -> BlockLayout:
    """Divide `room` bytes of memory, which go first to what would be moved most often."""
    columns = width * at_once
    needed = at_once * _working_bytes(sizes, width, threads, precision)
    spare = _Room(room - needed)
    # A diagonal keeps its roots in the place of halos.
    halos = precision.working_bytes * (sizes.halos if sizes.local else sizes.vertices / width)
    iteration = precision.iteration_bytes * sizes.reduced
    # With exact levels, the iteration has an x of its own.
    own_rows = sizes.reduced + sizes.halos if sizes.reduced < sizes.vertices else 0
    solution = 8 * (sizes.vertices + sizes.halos + own_rows)
    sides = 8 * sizes.vertices
    # The textbook iteration reads and writes x each time, and reads the first round twice.
    solution_moves = _SOLUTION_MOVES if precision.split else 2
    chain_traffic = sizes.chain_traffic if precision.split else 1.5 * sizes.chain_traffic

    resident_halos = spare.take(columns * halos)
    resident_iteration = spare.take(columns * iteration)
    held_chain = spare.take(sizes.chain)
    resident = Residence(
        resident_halos, resident_iteration, spare.take(columns * solution), spare.take(columns * sides)
    )
    traffic = (
        2 * halos * (1 - resident.halos)
        + 2 * iteration * (1 - resident.iteration)
        + solution_moves * solution * (1 - resident.solution)
        + _SIDE_MOVES * sides * (1 - resident.sides)
        + chain_traffic * (1 - held_chain) / width
    )
    streamed = (
        halos * (1 - resident.halos)
        + iteration * (1 - resident.iteration)
        + solution * (1 - resident.solution)
        + sides * (1 - resident.sides)
    )
    # A checkpoint stays until the next is whole. It has x and p, and of the textbook iteration r too.
    checkpoint = solution + iteration * (1 / 4 if precision.split else 1 / 2)
    disk = columns * (streamed + checkpoint) if traffic else 0.0
    held = round(held_chain * sizes.chain + spare.left)
    return BlockLayout(width, at_once, threads, resident, held, traffic, disk, fits=needed <= room)


def choose_layout(
    sizes: Sizes,
    columns: int,
    workers: int,
    room: int,
    precision: Precision,
    short_disk: float = math.inf,
    side_by_side: bool = True,
) -> BlockLayout:
    """Of the layouts with nearly the least traffic, the quickest, and then the one with the most blocks at once.

    It has `room` bytes of memory. If the disk is too short for that layout, `short_disk` is the bytes that it has free.
    Unless blocks may be `side_by_side`, all the `workers` share one.
    """
    columns = max(columns, 1)
    widths: tuple[int, ...] = WIDTHS if short_disk == math.inf else _WIDTHS_ON_A_SHORT_DISK
    choices = []
    for most_at_once in sorted({1, min(workers, columns) if side_by_side else 1}):
        columns_each = -(-columns // most_at_once)
        widest = min((width for width in widths if width >= columns_each), default=widths[0])
        for width in widths[widths.index(widest) :]:
            at_once = min(most_at_once, -(-columns // width))
            choices.append(layout_of(sizes, width, at_once, workers // at_once, room, precision))

    fitting = [layout for layout in choices if layout.fits and layout.disk <= short_disk]
    if not fitting:
        return min(choices, key=lambda layout: layout.width * layout.at_once)

    def traffic(layout: BlockLayout) -> float:
        blocks = -(-columns // layout.width)
        return layout.traffic * blocks * layout.width

    least_traffic = min(map(traffic, fitting))
    frugal = [layout for layout in fitting if traffic(layout) <= _NEARLY_EQUAL * least_traffic]
    return min(frugal, key=lambda layout: (layout.duration(columns), -layout.at_once))
