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
# A batch takes as long as so many further columns, as the chain is read for one column as for many.
_BATCH_COLUMNS = 5
# The bytes of a chain and of one block's vectors.
_SOLVE_BYTES_AN_EDGE = 55
_SOLVE_BYTES_A_VERTEX = 340
# A solve that can hold none of those takes so many times as long, and the later rounds of a build that many.
_STREAMED_SOLVE = 5
_STREAMED_ROUNDS = 2.2

# The steps of a build, as shares of a usual one. Its first round leaves about so many edges for each on a rim.
ORDERING = 0.17
FIRST_ROUND = 0.6
ASSEMBLY = 0.06
PROBING = 0.3
_EDGES_LEFT_A_RIM = 4


class Size(NamedTuple):
    """A graph's counts, and the bytes of memory that there is `room` for."""

    vertices: int
    edges: int
    room: float = float("inf")

    @property
    def streamed(self) -> float:
        """From 0 to 1, how much of its time a solve spends as if it had no memory. The first bytes held gain most."""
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
    """How the kinds compare on a usual graph."""
    return unit_seconds(Size(vertices=1, edges=3))


def batch_units(columns: float, batches: int = 1) -> float:
    """So many columns, in so many batches, as columns of a large batch."""
    return columns + _BATCH_COLUMNS * batches if columns else 0.0


def builds_with_copies(copies: float) -> float:
    """One build with so many copies of each edge, as builds with the default."""
    return max(1.0, copies / 3) ** 0.6


def whole_build(size: Size, is_flat: bool) -> float:
    """As a share of a usual one. A graph that `is_flat` has short rims, and so leaves little to the later rounds."""
    if is_flat:
        return FIRST_ROUND + later_rounds(0.15)
    return ORDERING + FIRST_ROUND + later_rounds(0.35) * (1 + (_STREAMED_ROUNDS - 1) * size.streamed)


def after_first_round(rim: float | None) -> float:
    """The share of a usual build that follows a first round with this share of its vertices on a rim."""
    return later_rounds(0.35 if rim is None else min(_EDGES_LEFT_A_RIM * rim, 0.55))


def later_round(edges: float, is_local: bool) -> float:
    """The share of a usual build that one round takes. `edges` are those of its level, over the graph's."""
    return edges * (0.45 if is_local else 0.11)


def later_rounds(edges: float) -> float:
    """Likewise, all rounds from that level on, and the assembly. A level that has more edges also loses them slower."""
    return ASSEMBLY + edges * (0.4 + 1.9 * min(edges, 1))


def after_reading(edges: int) -> float:
    return _NANOSECOND * _AFTER_READING * edges


def reading_cells(cells: int) -> float:
    return _NANOSECOND * 20 * cells


def flux(edges: int, components: float) -> float:
    """A pass over the edges for so many columns of results."""
    return _NANOSECOND * edges * (60 + 40 * components) if components else 0.0


def currents(edges: int, pairs: int, solves: int) -> float:
    """The pass that sums the currents of so many pairs, from so many saved solutions."""
    return _NANOSECOND * edges * (0.6 * pairs + 4 * solves)


def sparsifier(edges: int) -> float:
    """Sampling the edges, measuring the sample, and writing it."""
    return _NANOSECOND * 1000 * edges


def table(values: float) -> float:
    """Writing so many numbers as text."""
    return _NANOSECOND * 120 * values
