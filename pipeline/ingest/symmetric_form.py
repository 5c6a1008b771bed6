"""Making a matrix symmetric, with a positive diagonal, by steps that change no solution.

- Each row is multiplied by the sign of its diagonal.
- A *boundary row* has only its diagonal, though other rows refer to it. It states the value of its unknown, so the
  entries in its column move to the right-hand side.
- If the rest is still not symmetric, each row gets a factor, from the ratios of mirrored entries along a spanning
  forest. All other pairs must agree with those factors, or the matrix is refused.

`AsGiven` records these steps, so that a solve can do the same to its right-hand sides.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..doubts import Doubt
from ..errors import InputError, indefinite, plural
from ..model.graph import AsGiven
from ..stages.graphs import row_scales
from ..stages.graphs import symmetrize as kernels
from ..stages.graphs.components import separate
from ..stages.support.arrays import Array, MatrixRows, trimmed
from ..store.arrays import ArraySet, in_turn
from ..store.buckets import Bucket, Buckets, buckets_for, load_buckets
from ..store.store import Store
from ..store.workspace import Workspace
from .finishing import zero_diagonal
from .first_pass import GraphOutline
from .rows import ASYMMETRY, SummedRows, entries_where, row_of_entries, save_rows

# Beside both diagonals, an entry under so many roundings is noise, whatever its sign.
_NOISE = 8
# Factors are tied by heavy entries first, as light ones may have lost their digits to cancellation. Each pass
# takes the entries that are at least this share of their diagonal.
_SHARES = 1e-3, 1e-8, 0.0
# A factor is a product along a path, so it has more rounding than an entry. Scaled pairs may differ by so many.
_DRIFT = 1000
# Users are told of a relative difference beyond this.
_NOTABLE = 1e-10
_UNSYMMETRIC = (
    "and no scaling of its rows makes it so. schurwalk solves symmetric systems; use scipy.sparse.linalg.gmres or "
    "spsolve. If it is a directed graph, give its adjacency matrix."
)


class _Pairs(NamedTuple):
    """Mirrored entries: `out` is at (`row`, `column`) and `back` opposite, each times the sign of its diagonal."""

    row: Array
    column: Array
    out: Array
    back: Array


class _Entries(NamedTuple):
    """All the `_Pairs` of a partition, in rows that begin at `start`.

    The `inner` ones touch no boundary row, and the `kept` ones are no noise either.
    """

    start: Array
    row: Array
    column: Array
    out: Array
    back: Array
    inner: Array
    kept: Array

    def pairs(self, wanted: Array) -> _Pairs:
        return _Pairs(self.row[wanted], self.column[wanted], self.out[wanted], self.back[wanted])


class _BoundaryEntries(NamedTuple):
    """The entries in the columns of boundary rows, as `AsGiven.boundary` has them."""

    row: Array
    column: Array
    weight: Array
    diagonal: Array


class _Mismatch(NamedTuple):
    """The `worst` relative difference within a pair, and an `error` that names a pair if that is too much."""

    worst: float
    error: InputError | None


def symmetric_form(
    workspace: Workspace, outline: GraphOutline, sent: list[Buckets], mirrored: bool
) -> list[SummedRows]:
    """The rows of a system's symmetric form, from the lines that were `sent` to each partition.

    It sets `outline.given`. If the lines are `mirrored`, each stands for both directions.
    """
    tasks = [
        partial(_both_ways, workspace.store, span, buckets_for(sent, part), mirrored)
        for part, span in enumerate(outline.spans)
    ]
    with np.errstate(all="ignore"):
        parts = workspace.runner.map("symmetrize", tasks)
        return _Form(workspace.store, outline, parts).rows()


def _both_ways(store: Store, span: slice, received: list[Bucket], mirrored: bool) -> ArraySet:
    """The task that saves a partition's rows with both entries of each pair, `out` and `back`, and their signs."""
    batches = load_buckets(received)
    allocate = store.arena.allocate
    count = span.stop - span.start
    rows, diagonal, _ = kernels.symmetrize(batches, span.start, count, kernels.OUT, 0.0, allocate)
    transposed, _, _ = kernels.symmetrize(batches, span.start, count, kernels.BACK, 0.0, allocate)
    start, column, out = trimmed(rows)
    back = trimmed(transposed).weight
    if mirrored:
        np.copyto(out, back, where=out == 0)
        back = out
    return store.save_temporary({"start": start, "column": column, "out": out, "back": back, "diagonal": diagonal})


class _Form:
    """A matrix on its way to symmetry. `parts` are the results of `_both_ways`, and are read anew in each pass."""

    def __init__(self, store: Store, outline: GraphOutline, parts: list[ArraySet]) -> None:
        count = outline.bounds[-1]
        self._store = store
        self._outline = outline
        self._parts = parts
        self._label = outline.vertices(store.arena).label
        self._diagonal = store.arena.allocate(count, np.float64)
        self._is_boundary = store.arena.zeros(count, np.bool_)
        self._factor = store.arena.allocate(count, np.float64)
        self._factor[:] = 1
        for arrays, span in zip(in_turn(parts), outline.spans, strict=True):
            diagonal = arrays.read("diagonal")
            start = arrays.read("start")
            has_pairs = np.diff(start) > 0
            empty = has_pairs & (diagonal == 0)
            if empty.any():
                raise zero_diagonal(outline, self._label(span.start + empty.argmax()))
            self._diagonal[span] = diagonal
            # A boundary row is in some pair, but has no entry of its own in any.
            self._is_boundary[span] = has_pairs
            self._is_boundary[row_of_entries(start, span.start)[arrays.read("out") != 0]] = False

    def rows(self) -> list[SummedRows]:
        """Save the symmetric rows, and tell the outline how they were made. This can be called only once."""
        store = self._store
        outline = self._outline
        spans = outline.spans
        is_scaled = self._mismatch(ASYMMETRY * outline.precision).error is not None
        if is_scaled:
            self._scale_rows()
        rows = []
        boundary = []
        positive = 0
        noise = 0
        for part, entries in enumerate(self._entries()):
            symmetric = self._symmetric_weights(entries)
            excess = self._excess(entries, spans[part])
            adopted = MatrixRows(**store.arena.adopt(symmetric._asdict()))
            rows.append(save_rows(store, f"form-{part}", adopted, excess, plus_total=True))
            del adopted
            boundary.append(self._boundary_entries(entries))
            positive += int(np.count_nonzero(symmetric.weight < 0))
            noise += int(np.count_nonzero(entries.inner & ~entries.kept))
        self._record(is_scaled, boundary, positive, noise)
        return rows

    def _entries(self) -> Iterator[_Entries]:
        """Yield each partition's entries, in one pass over all of them."""
        noise = _NOISE * self._outline.precision
        for arrays, first in zip(in_turn(self._parts), self._outline.bounds, strict=False):
            start = arrays.read("start")
            column = arrays.read("column")
            row = row_of_entries(start, first)
            row_diagonal = self._diagonal[row]
            column_diagonal = self._diagonal[column]
            out = arrays.read("out") * np.sign(row_diagonal)
            back = arrays.read("back") * np.sign(column_diagonal)
            inner = ~(self._is_boundary[row] | self._is_boundary[column])
            # A pair with a Laplacian's signs is an edge, however light.
            is_real = (out < 0) & (back < 0)
            is_real |= np.abs(out / row_diagonal) > noise
            is_real |= np.abs(back / column_diagonal) > noise
            yield _Entries(start, row, column, out, back, inner, kept=inner & is_real)

    def _mismatch(self, tolerance: float) -> _Mismatch:
        """How far from symmetric the rows are with their present factors. It stops once that exceeds `tolerance`."""
        worst = 0.0
        for entries in self._entries():
            pairs = entries.pairs(entries.kept)
            apart = self._differences(pairs)
            worst = max(worst, apart.max(initial=0))
            if worst > tolerance:
                return _Mismatch(worst, self._asymmetry_error(pairs, int(apart.argmax())))
        return _Mismatch(worst, None)

    def _differences(self, pairs: _Pairs) -> Array:
        """The relative difference within each scaled pair, less what the rounding of its smaller diagonal hides."""
        factor = self._factor
        out = factor[pairs.row] * pairs.out
        back = factor[pairs.column] * pairs.back
        smaller_diagonal = np.minimum(self._scaled_diagonal(pairs.row), self._scaled_diagonal(pairs.column))
        apart = np.abs(out - back) - ASYMMETRY * self._outline.precision * smaller_diagonal
        return np.nan_to_num(apart / np.maximum(np.abs(out), np.abs(back)), nan=np.inf)

    def _scaled_diagonal(self, rows: Array) -> Array:
        return self._factor[rows] * np.abs(self._diagonal[rows])

    def _asymmetry_error(self, pairs: _Pairs, at: int) -> InputError:
        """The error for the pair `at` some place, with its entries as the user gave them."""
        name = self._outline.name
        row, column = pairs.row[at], pairs.column[at]
        u, v = self._label(row), self._label(column)
        out = float(pairs.out[at] * np.sign(self._diagonal[row]))
        back = float(pairs.back[at] * np.sign(self._diagonal[column]))
        if out == back and pairs.out[at] != pairs.back[at]:
            return indefinite(name, f"the diagonals of rows {u} and {v} differ in sign")
        return InputError(
            f"{name} is not symmetric: entry ({u}, {v}) is {out!r}, but ({v}, {u}) is {back!r}, {_UNSYMMETRIC}"
        )

    def _scale_rows(self) -> None:
        """Find the factors that make the rows symmetric, or refuse the matrix."""
        outline = self._outline
        parent = self._store.arena.allocate(len(self._factor), np.uint32)
        separate(parent)
        for share in _SHARES:
            for entries in self._entries():
                self._tie_factors(entries, share, parent)
        row_scales.resolve(parent, self._factor)
        worst, error = self._mismatch(max(_DRIFT * outline.precision, _NOTABLE))
        if error:
            raise error
        outline.notes.append("its rows are scaled")
        if worst > _NOTABLE:
            outline.warnings.append(
                Doubt(
                    "rounding",
                    f"{outline.name}: scaled rows are symmetric only to {worst:.1g} of an entry, and each pair takes "
                    "its mean. Residuals are those of that matrix. Assemble it in float64.",
                )
            )

    def _tie_factors(self, entries: _Entries, share: float, parent: Array) -> None:
        """Grow the forest of `parent`s by the pairs of one sign that are at least a `share` of both diagonals."""
        heavy = entries.kept & (entries.row < entries.column) & (np.sign(entries.out) == np.sign(entries.back))
        heavy &= np.abs(entries.out / self._diagonal[entries.row]) >= share
        heavy &= np.abs(entries.back / self._diagonal[entries.column]) >= share
        row, column, out, back = entries.pairs(heavy)
        row_scales.link(row, column, out, back, parent, self._factor)

    def _symmetric_weights(self, entries: _Entries) -> MatrixRows:
        """A partition's edges. The weight of each is minus the mean of its two scaled entries."""
        factor = self._factor
        weight = -0.5 * (factor[entries.row] * entries.out) - 0.5 * (factor[entries.column] * entries.back)
        return entries_where(MatrixRows(entries.start, entries.column, weight), entries.kept & (weight != 0))

    def _excess(self, entries: _Entries, span: slice) -> Array:
        """The scaled sum of each of the user's rows, which stays whatever is rounded or dropped as noise."""
        # The mask leaves out the columns of boundary rows.
        sums = np.bincount(entries.row - span.start, entries.out * entries.inner, minlength=span.stop - span.start)
        return (sums + np.abs(self._diagonal[span])) * self._factor[span]

    def _boundary_entries(self, entries: _Entries) -> _BoundaryEntries:
        """Those of a partition's entries that move to the right-hand side."""
        moved = ~entries.inner & (entries.out != 0)
        row, column = entries.row[moved], entries.column[moved]
        return _BoundaryEntries(
            row=row.astype(np.int64),
            column=column.astype(np.int64),
            weight=-np.sign(self._diagonal[row]) * entries.out[moved],
            diagonal=self._diagonal[column],
        )

    def _record(self, is_scaled: bool, boundary: list[_BoundaryEntries], positive: int, noise: int) -> None:
        """Set `outline.given` and add the notes. `positive` and `noise` count entries, which come in pairs."""
        is_mixed = bool(self._diagonal.min() < 0 < self._diagonal.max())
        is_negated = bool(self._diagonal.min() < 0 and not is_mixed)
        boundary_rows = int(np.count_nonzero(self._is_boundary))
        self._outline.given = AsGiven(
            negated=is_negated,
            signed=positive > 0,
            symmetric=not (is_scaled or is_mixed or boundary_rows),
            scales=self._save_factors(is_mixed) if is_scaled or is_mixed else None,
            boundary=self._save_boundary(boundary) if boundary_rows else None,
        )
        notes = self._outline.notes
        if is_negated:
            notes.append("it is negated")
        if is_mixed:
            notes.append("some of its rows are negated")
        if boundary_rows:
            notes.append(f"{plural(boundary_rows, 'row states', 'rows state')} a boundary value")
        if noise:
            notes.append(f"{plural(noise // 2, 'pair')} of entries at the level of rounding moved to the diagonal")
        if positive:
            notes.append(f"{plural(positive // 2, 'pair')} of entries off the diagonal with the diagonal's sign")

    def _save_factors(self, is_mixed: bool) -> ArraySet:
        """Save `AsGiven.scales`. If only some rows are negated, their factors carry the sign."""
        if is_mixed:
            np.negative(self._factor, out=self._factor, where=self._diagonal < 0)
        # The columns' factors are ones. They overwrite the diagonal, which is no longer needed.
        self._diagonal[:] = 1
        return self._store.save("row-scales", {"left": self._factor, "right": self._diagonal})

    def _save_boundary(self, by_partition: list[_BoundaryEntries]) -> ArraySet:
        """Save `AsGiven.boundary`."""
        entries = _BoundaryEntries._make(np.concatenate(arrays) for arrays in zip(*by_partition, strict=True))
        return self._store.save("boundary", self._store.arena.adopt(entries._asdict()))
