"""How long work takes, in seconds on two cores of the machine of docs/benchmarks.md.

The rates of ingest, build and solve are from grids, rasters, meshes and networks of 10 to 15 million edges, with ample
budgets and with 700 MB. Those for cells, flux, currents, sparsifiers and tables are rough guesses. `plan` scales all of
them by a probe of the machine that it runs on, and a run by its own pace.
"""

from typing import NamedTuple

from .forecast import BUILD, INGEST, SOLVE

_NANOSECOND = 1e-9
# In nanoseconds for each edge: an ingest, the part of it that follows the reading, and a usual build.
_INGEST = 220
_AFTER_READING = 120
_BUILD = 1000
# In nanoseconds for one column of a wide block.
_COLUMN_AN_EDGE = 25
_COLUMN_A_VERTEX = 70
# The fixed cost of a batch, in columns. The chain must be read whether the batch has one column or many.
_BATCH_COLUMNS = 5
# The bytes of a chain and of one block's vectors.
_SOLVE_BYTES_AN_EDGE = 55
_SOLVE_BYTES_A_VERTEX = 340
# How many times as long a solve takes, and the later rounds of a build, if none of those bytes fit in memory.
_STREAMED_SOLVE = 5
_STREAMED_ROUNDS = 2.2

# The steps of a build, as fractions of a usual build's time.
ORDERING = 0.17
FIRST_ROUND = 0.6
ASSEMBLY = 0.06
PROBING = 0.3
# The fraction of the edges that the first round leaves is about this many times the fraction of vertices on a rim.
_EDGES_LEFT_A_RIM = 4


class Size(NamedTuple):
    """A graph's numbers of vertices and edges, and the bytes of memory, `room`, that are available for it."""

    vertices: int
    edges: int
    room: float = float("inf")

    @property
    def streamed(self) -> float:
        """How near a solve's time is to that of one without memory: 0 if everything fits, and 1 if nothing does.

        It is the square of the fraction that does not fit, because the first bytes that are held save the most time.
        """
        wanted = _SOLVE_BYTES_AN_EDGE * self.edges + _SOLVE_BYTES_A_VERTEX * self.vertices
        return max(1 - self.room / max(wanted, 1), 0.0) ** 2


def unit_seconds(size: Size) -> dict[str, float]:
    """The seconds of one ingest, of one usual build, and of one column of a large batch."""
    edges = max(size.edges, 1)
    column = _COLUMN_AN_EDGE * edges + _COLUMN_A_VERTEX * size.vertices
    return {
        INGEST: _NANOSECOND * _INGEST * edges,
        BUILD: _NANOSECOND * _BUILD * edges,
        SOLVE: _NANOSECOND * column * (1 + (_STREAMED_SOLVE - 1) * size.streamed),
    }


def unsized_unit_seconds() -> dict[str, float]:
    """`unit_seconds` for a typical graph of unknown size. Only the ratios of the values mean anything."""
    return unit_seconds(Size(vertices=1, edges=3))


def batch_units(columns: float, batches: int = 1) -> float:
    """The work of solving for `columns` right-hand sides in some `batches`, in columns of a large batch."""
    return columns + _BATCH_COLUMNS * batches if columns else 0.0


def builds_with_copies(copies: float) -> float:
    """The work of a build that splits each edge into this many `copies`, as a multiple of a usual build."""
    return max(1.0, copies / 3) ** 0.6


def whole_build(size: Size, is_flat: bool) -> float:
    """The work of building a graph's chain, as a multiple of a usual build.

    A graph that `is_flat` has short rims, so it needs no ordering, and leaves little to the later rounds.
    """
    if is_flat:
        return FIRST_ROUND + later_rounds(0.15)
    return ORDERING + FIRST_ROUND + later_rounds(0.35) * (1 + (_STREAMED_ROUNDS - 1) * size.streamed)


def after_first_round(rim: float | None) -> float:
    """The work that follows the first round, as a fraction of a usual build.

    `rim` is the fraction of the vertices that are on a rim, or None if that is not known.
    """
    return later_rounds(0.35 if rim is None else min(_EDGES_LEFT_A_RIM * rim, 0.55))


def later_round(edges: float, is_local: bool) -> float:
    """The work of one later round, as a fraction of a usual build.

    `edges` is the number of edges that the round begins with, as a fraction of the graph's.
    """
    return edges * (0.45 if is_local else 0.11)


def later_rounds(edges: float) -> float:
    """The work of all remaining rounds and the assembly, as a fraction of a usual build.

    `edges` is as in `later_round`. The work grows faster than `edges`, because a denser level also shrinks more slowly.
    """
    return ASSEMBLY + edges * (0.4 + 1.9 * min(edges, 1))


def after_reading(edges: int) -> float:
    """The seconds of an ingest that remain once its input has been read."""
    return _NANOSECOND * _AFTER_READING * edges


def reading_cells(cells: int) -> float:
    """The seconds for reading the cells of an image."""
    return _NANOSECOND * 20 * cells


def flux(edges: int, components: float) -> float:
    """The seconds of a pass over the edges that computes this many `components`, or columns, of flux."""
    return _NANOSECOND * edges * (60 + 40 * components) if components else 0.0


def currents(edges: int, pairs: int, solves: int) -> float:
    """The seconds of the pass that sums the currents of all `pairs`, from the saved solutions of `solves` columns."""
    return _NANOSECOND * edges * (0.6 * pairs + 4 * solves)


def sparsifier(edges: int) -> float:
    """The seconds for sampling the edges, measuring the sample, and writing it."""
    return _NANOSECOND * 1000 * edges


def table(values: float) -> float:
    """The seconds for writing this many numbers as text."""
    return _NANOSECOND * 120 * values
