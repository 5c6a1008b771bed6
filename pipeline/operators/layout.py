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
# When the chain is in memory, reading it takes a block as long as the arithmetic on this many columns.
_CHAIN_COLUMNS = 4
# With t threads, a block is solved t ** _SHARING times as fast as with one.
_SHARING = 0.8
# Layouts whose traffic is within this factor count as equal. Over a wide range of sizes, all widths move nearly the
# same bytes, and the widest is then the quickest, as it decodes the chain least often.
_NEARLY_EQUAL = 1.1
# The iterations of a typical solve. Outside them, a solve reads or writes b 6 times, and x 9 times.
_ITERATIONS = 16
_SIDE_MOVES = 6 / _ITERATIONS
_SOLUTION_MOVES = 9 / _ITERATIONS


class Sizes(NamedTuple):
    """The sizes of a graph and its chain on which the choice of a layout depends."""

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
        largest_rows = max(
            arrays.bytes for arrays in pieces + [part.group.pieces[0].rows for part in operators.own_local]
        )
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
        """Estimate the sizes for one member of a team, from these sizes of the whole chain."""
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
    """The fraction of each kind of vector that stays in memory. The rest is in the scratch file."""

    # The copies of the halos' potentials, or for a diagonal chain the inverse roots of its pivots.
    halos: float
    # The iteration's own vectors, such as the residual and the search direction.
    iteration: float
    # x.
    solution: float
    # b.
    sides: float


@dataclass(frozen=True)
class BlockLayout:
    """How the blocks of a batch use the threads, the memory and the disk."""

    # The number of columns in a block.
    width: int
    # The number of blocks that are solved at the same time.
    at_once: int
    # The number of threads that share each block.
    threads: int
    resident: Residence
    # The bytes that the chain may take in memory.
    held: int
    # The bytes that one column moves to and from the disk in an iteration.
    traffic: float
    # The most bytes that the blocks take on the disk.
    disk: float
    # Whether the arrays that are read at random fit in memory. If not, even they go to files.
    fits: bool

    def turns(self, columns: int) -> int:
        """How many times `at_once` blocks must be solved, one after the other, to cover this number of `columns`."""
        return -(-columns // (self.width * self.at_once))

    def duration(self, columns: int) -> float:
        """The estimated time for this number of `columns` in memory. One column alone on one thread takes 1."""
        return self.turns(columns) * (self.width + _CHAIN_COLUMNS) / (1 + _CHAIN_COLUMNS) / self.threads**_SHARING

    def spare_residence(self, arena: Arena, rows: int) -> float:
        """The fraction to keep in memory of an extra float64 vector, for which the layout has reserved no room.

        It is 1 if such a vector for each block takes less than half of the arena's free bytes, and otherwise 0.
        """
        return 1.0 if 2 * self.at_once * rows * self.width * 8 < arena.free() else 0.0

    def widened(self, arena: Arena, rows: int, precision: Precision) -> "BlockLayout":
        """Adapt this layout, which was made for `precision`, to an iteration in float64 on this number of `rows`."""
        same_bytes = self.resident.iteration * precision.iteration_bytes / FLOAT64.iteration_bytes
        # Each row then has about four values of float64.
        resident = max(same_bytes, self.spare_residence(arena, 4 * rows))
        return replace(self, resident=self.resident._replace(iteration=resident))


class _Room:
    """Bytes that are handed out until there are none."""

    def __init__(self, size: float) -> None:
        self.left = max(size, 0.0)

    def take(self, wanted: float) -> float:
        """Hand out as many of the `wanted` bytes as are left, and return what fraction of them that is."""
        taken = min(wanted, self.left)
        self.left -= taken
        return taken / wanted if wanted else 1.0


def _working_bytes(sizes: Sizes, width: int, threads: int, precision: Precision) -> int:
    """The bytes that one block must have in memory. A true residual needs the most, as its x and b are float64."""
    working = precision.working_bytes
    at_random = sizes.coarse * (working if sizes.local else working + 8)
    each_thread = sizes.partition_bytes + sizes.partition * width * (working + 2 * 8)
    return at_random * width + threads * each_thread


def layout_of(sizes: Sizes, width: int, at_once: int, threads: int, room: int, precision: Precision) -> BlockLayout:
    """The layout for a given width, number of blocks and number of threads, within `room` bytes of memory.

    Memory goes first to the data that would otherwise move to and from the disk most often.
    """
    columns = width * at_once
    needed = at_once * _working_bytes(sizes, width, threads, precision)
    spare = _Room(room - needed)
    # A diagonal chain has no halos, but keeps one inverse root for each vertex, which all columns share.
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
    # A checkpoint is kept until the next is complete. It has x and p, and in the textbook iteration also r.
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
    """Choose the layout for solving a number of `columns` with `workers` threads and `room` bytes of memory.

    Among the layouts that fit and have nearly the least disk traffic, the quickest wins, and then the one with the most
    blocks at once. If none fits, the one with the fewest columns at once is returned.

    If the disk has no room for the usual choice, the caller asks again with its free bytes as `short_disk`. Unless
    `side_by_side` is true, there is one block at a time, which all the threads share.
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
