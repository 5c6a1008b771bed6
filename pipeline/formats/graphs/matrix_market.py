"""Matrix Market files: as a graph, and as an array of values such as right-hand sides."""

import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...model.graph import MAX_VERTICES
from ...options import GraphOptions, TextOptions
from ...runtime.arena import Arena
from ...stages.support.arrays import Array
from ..edges import Edges, EdgeStream
from ..paths import files_in
from ..text.chunks import TextFile
from ..text.fields import Scanner
from .counted import SizeLine
from .objects import check_columns, check_square

_BANNER = re.compile(
    r"%%?\s*matrixmarket\s+matrix\s+(?P<layout>coordinate|array)"
    r"\s+(?P<field>real|double|integer|unsigned-integer|pattern|complex)"
    r"\s+(?P<symmetry>general|symmetric|skew-symmetric|hermitian)"
)
# No compression packs more lines than this into a byte.
_MOST_ENTRIES_A_BYTE = 10**6


class _Entries(NamedTuple):
    """A batch of stored entries, with rows and columns counted from 1. A pattern has no `value`."""

    row: Array
    column: Array
    value: Array | None
    place: Callable[[int], str]


def _find_banner(file: TextFile) -> tuple[int, str]:
    """The number and the text of the line that names the format, or else of the first line that is not blank."""
    head, _ = file.head()
    filled = [(number, line.strip()) for number, line in enumerate(head, 1) if line.strip()]
    for number, line in filled:
        if "matrixmarket" in line.lower():
            return number, line
    return filled[0] if filled else (1, "")


class _MatrixMarket:
    """An open Matrix Market file: the form and the size that its header states, and a reader of its entries."""

    def __init__(self, file: TextFile, options: TextOptions, arena: Arena) -> None:
        self.file = file
        self._scanner = Scanner(file, arena, " ", options.decimal)
        self.banner_line, self.banner = _find_banner(file)
        form = _BANNER.fullmatch(self.banner.lower())
        if not form or (form["layout"], form["field"]) == ("array", "pattern"):
            raise self.unusable("a Matrix Market banner such as '%%MatrixMarket matrix coordinate real general'")
        self.dense = form["layout"] == "array"
        self.field = form["field"]
        self.symmetry = form["symmetry"]
        self.size_line = SizeLine(file, "%", after=self.banner_line)
        if self.dense:
            self.rows, self.columns = self.size_line.counts(self.size_line.words, 2, 2, "rows columns")
            self.count = self._dense_count()
        else:
            counts = self.size_line.counts(self.size_line.words, 3, 3, "rows columns entries")
            self.rows, self.columns, self.count = counts

    def unusable(self, expected: str) -> InputError:
        """The error for a banner that is not the `expected` one."""
        return InputError(
            f"{self.file.path}, line {self.banner_line}: expected {expected}, but found {self.banner!r:.80}"
        )

    def entries(self) -> Iterator[_Entries]:
        """The stored entries in batches: exactly as many as the header declares, unless only a piece is read."""
        first_value = 0 if self.dense else 2
        value_fields = {"pattern": 0, "complex": 2}.get(self.field, 1)
        width = first_value + value_fields
        batches = self._scanner.rows(self.size_line.number + 1, "%")
        if not self.file.piece:
            batches = self.size_line.limited(batches, self.count, "entry", "entries")
        seen = 0
        for lines in batches:
            lines.expect(width, width)
            if self.dense:
                row, column = self._dense_places(seen, len(lines))
            else:
                row, column = lines.integers(0), lines.integers(1)
            seen += len(lines)
            value = None if self.field == "pattern" else lines.numbers(first_value)
            if value is not None and self.field == "complex":
                value = value + 1j * lines.numbers(first_value + 1)
            yield _Entries(row, column, value, lines.place)

    @property
    def _first_below_diagonal(self) -> int:
        """How far below the diagonal a stored column of a dense triangle begins."""
        return 1 if self.symmetry == "skew-symmetric" else 0

    def _dense_count(self) -> int:
        """How many entries a dense file stores: all of them, or those of the lower triangle."""
        if self.symmetry == "general":
            return self.rows * self.columns
        longest = self.rows - self._first_below_diagonal
        return longest * (longest + 1) // 2

    def _dense_places(self, first: int, count: int) -> tuple[Array, Array]:
        """The rows and columns, from 1, of the entries `first:first + count` of a dense file.

        The file lists its entries column by column. Unless the matrix is general, it lists only the lower triangle.
        """
        index = np.arange(first, first + count)
        if self.symmetry == "general":
            return index % self.rows + 1, index // self.rows + 1
        longest = self.rows - self._first_below_diagonal
        starts = np.append(0, np.cumsum(longest - np.arange(min(longest, first + count))))
        column = np.searchsorted(starts, index, side="right") - 1
        return index - starts[column] + column + self._first_below_diagonal + 1, column + 1


def read_matrix_market(file: TextFile, options: GraphOptions, arena: Arena) -> EdgeStream:
    """A square, real matrix as a graph."""
    matrix = _MatrixMarket(file, options, arena)
    if matrix.field == "complex" or matrix.symmetry not in ("general", "symmetric"):
        raise matrix.unusable("a Matrix Market banner for a real, integer or pattern matrix, general or symmetric")
    check_square((matrix.rows, matrix.columns), matrix.size_line.place)
    return EdgeStream(
        file.path,
        (Edges(*entries) for entries in matrix.entries()),
        vertices=matrix.rows,
        base=1,
        claim=matrix.size_line.place,
        matrix=True,
        mirrored=matrix.symmetry == "symmetric",
        pieces=1 if matrix.dense else file.pieces(),
        plausible=lambda lines: lines == matrix.count,
    )


def load_matrix_market(path: str, options: TextOptions, arena: Arena) -> Any:
    """A matrix of any shape: in the arena if the file is dense, and else as a SciPy CSC array. Repeats add up."""
    import scipy.sparse

    matrix = _MatrixMarket(TextFile(path, options.encoding), options, arena)
    shape = matrix.rows, matrix.columns
    place = matrix.size_line.place
    if matrix.symmetry != "general" and matrix.rows != matrix.columns:
        raise InputError(f"{place}: a {matrix.symmetry} matrix must be square, but its shape is {shape}")
    if matrix.rows > MAX_VERTICES or matrix.count > _MOST_ENTRIES_A_BYTE * files_in(path)["."]:
        raise InputError(f"{place}: this file cannot hold a matrix of the shape {shape}")
    check_columns(matrix.columns, matrix.count, place)
    dtype = np.complex128 if matrix.field == "complex" else np.float64
    triplets = _triplets(matrix)
    if matrix.dense:
        # In Fortran order, like the file.
        dense = arena.allocate(shape[::-1], dtype).T
        for row, column, value in triplets:
            dense[row, column] = value
        if matrix.symmetry == "skew-symmetric":
            np.fill_diagonal(dense, 0)
        return dense
    nothing = np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, dtype)
    row, column, value = (np.concatenate(parts) for parts in zip(nothing, *triplets, strict=True))
    return scipy.sparse.csc_array((value, (row, column)), shape)


def _triplets(matrix: _MatrixMarket) -> Iterator[tuple[Array, Array, Array]]:
    """Batches of the rows and columns, from 0, and the values of all entries, including those that symmetry implies."""
    for entries in matrix.entries():
        yield from _with_mirror_image(matrix, entries)


def _with_mirror_image(matrix: _MatrixMarket, entries: _Entries) -> Iterator[tuple[Array, Array, Array]]:
    """The rows and columns, from 0, and the values that some stored entries stand for."""
    row = entries.row - 1
    column = entries.column - 1
    outside = (row < 0) | (row >= matrix.rows) | (column < 0) | (column >= matrix.columns)
    if outside.any():
        at = int(outside.argmax())
        raise InputError(
            f"{entries.place(at)}: the entry ({entries.row[at]}, {entries.column[at]}) is outside the declared "
            f"{matrix.rows:,} rows and {matrix.columns:,} columns, which count from 1"
        )
    value = np.ones(len(row)) if entries.value is None else entries.value
    yield row, column, value
    if matrix.symmetry != "general":
        image = {"symmetric": value, "skew-symmetric": -value, "hermitian": value.conj()}[matrix.symmetry]
        off_diagonal = row != column
        yield column[off_diagonal], row[off_diagonal], image[off_diagonal]
