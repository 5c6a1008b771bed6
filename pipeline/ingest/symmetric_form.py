"""Making a matrix symmetric, with a positive diagonal, by steps that change no solution.

Rows take the sign of their diagonal. Those that only state a value are cut loose. The others may get a factor each.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..doubts import Doubt
from ..errors import InputError, indefinite, plural
from ..model.graph import AsGiven
from ..model.vertices import Vertices
from ..stages.graphs import row_scales
from ..stages.graphs import symmetrize as kernels
from ..stages.graphs.components import separate
from ..stages.support.arrays import Array, MatrixRows, trimmed
from ..store.arrays import ArraySet, in_turn
from ..store.buckets import Bucket, Buckets, buckets_for, load_buckets
from ..store.store import Store
from ..store.workspace import Workspace
from .first_pass import GraphOutline
from .rows import ASYMMETRY, SummedRows, only, owners, save_rows

# Beside both diagonals, an entry under so many roundings is noise, whatever its sign.
_NOISE = 8
# Factors are tied by heavy entries first, as light ones may have lost their digits to cancellation.
_SHARES = 1e-3, 1e-8, 0.0
# A factor is a product along a path, so it has more rounding than an entry. Beyond the second bound, users are told.
_DRIFT, _NOTABLE = 1000, 1e-10
_UNSYMMETRIC = (
    "and no scaling of its rows makes it so. schurwalk solves symmetric systems; use scipy.sparse.linalg.gmres or "
    "spsolve. If it is a directed graph, give its adjacency matrix."
)


class _Entries(NamedTuple):
    """A partition's pairs: `out` in the `row`, and `back` in the column's, each times the sign of its diagonal.

    The `inner` ones touch no boundary row, and the `kept` ones are no noise either.
    """

    start: Array
    row: Array
    column: Array
    out: Array
    back: Array
    inner: Array
    kept: Array


def symmetric_form(
    workspace: Workspace, outline: GraphOutline, sent: list[Buckets], mirrored: bool
) -> list[SummedRows]:
    tasks = [
        partial(_both_ways, workspace.store, outline.bounds[part : part + 2], buckets_for(sent, part), mirrored)
        for part in range(len(outline.bounds) - 1)
    ]
    with np.errstate(all="ignore"):
        return _Form(workspace.store, outline, workspace.runner.map("symmetrize", tasks)).rows()


def _both_ways(store: Store, bounds: list[int], received: list[Bucket], mirrored: bool) -> ArraySet:
    batches, (first, last) = load_buckets(received), bounds
    (rows, diagonal, _), (turned, _, _) = (
        kernels.symmetrize(batches, first, last - first, rule, 0.0, store.arena.allocate)
        for rule in (kernels.OUT, kernels.BACK)
    )
    (start, column, out), back = trimmed(rows), trimmed(turned).weight
    if mirrored:
        np.copyto(out, back, where=out == 0)
    arrays = {"start": start, "column": column, "out": out, "back": out if mirrored else back, "diagonal": diagonal}
    return store.save_temporary(arrays)


class _Form:
    def __init__(self, store: Store, outline: GraphOutline, parts: list[ArraySet]) -> None:
        self._store, self._outline, self._parts, count = store, outline, parts, outline.bounds[-1]
        self._label = Vertices(outline.ids, count, store.arena).label
        self._diagonal, self._boundary = store.arena.allocate(count, np.float64), store.arena.zeros(count, np.bool_)
        self._factor = store.arena.allocate(count, np.float64)
        self._factor[:] = 1
        for arrays, first in zip(in_turn(parts), outline.bounds, strict=False):
            diagonal, start = arrays.read("diagonal"), arrays.read("start")
            mine, filled = slice(first, first + len(diagonal)), np.diff(start) > 0
            if (empty := filled & (diagonal == 0)).any():
                raise indefinite(outline.name, f"row {self._label(first + empty.argmax())} has a zero diagonal", True)
            self._diagonal[mine], self._boundary[mine] = diagonal, filled
            self._boundary[owners(start, first)[arrays.read("out") != 0]] = False

    def _entries(self) -> Iterator[_Entries]:
        noise = _NOISE * self._outline.precision
        for arrays, first in zip(in_turn(self._parts), self._outline.bounds, strict=False):
            start, column = arrays.read("start"), arrays.read("column")
            row = owners(start, first)
            mine, theirs = self._diagonal[row], self._diagonal[column]
            out, back = arrays.read("out") * np.sign(mine), arrays.read("back") * np.sign(theirs)
            inner = ~(self._boundary[row] | self._boundary[column])
            real = ((out < 0) & (back < 0)) | (np.abs(out / mine) > noise) | (np.abs(back / theirs) > noise)
            yield _Entries(start, row, column, out, back, inner, inner & real)

    def _mismatch(self, tolerance: float) -> tuple[float, InputError | None]:
        """The largest relative difference in a pair that its diagonals do not hide, and an error if it is too much."""
        worst, factor, name = 0.0, self._factor, self._outline.name
        for found in self._entries():
            row, column, out, back = (array[found.kept] for array in found[1:5])
            there, here = factor[row] * out, factor[column] * back
            size = np.minimum(*(factor[end] * np.abs(self._diagonal[end]) for end in (row, column)))
            apart = np.abs(there - here) - ASYMMETRY * self._outline.precision * size
            apart = np.nan_to_num(apart / np.maximum(np.abs(there), np.abs(here)), nan=np.inf)
            if (worst := max(worst, apart.max(initial=0))) > tolerance:
                at = apart.argmax()
                u, v = self._label(row[at]), self._label(column[at])
                a, b = (
                    float(out[at] * np.sign(self._diagonal[row[at]])),
                    float(back[at] * np.sign(self._diagonal[column[at]])),
                )
                if a == b and out[at] != back[at]:
                    return worst, indefinite(name, f"the diagonals of rows {u} and {v} differ in sign")
                return worst, InputError(
                    f"{name} is not symmetric: entry ({u}, {v}) is {a!r}, but ({v}, {u}) is {b!r}, {_UNSYMMETRIC}"
                )
        return worst, None

    def _scale_rows(self) -> None:
        outline, parent = self._outline, self._store.arena.allocate(len(self._factor), np.uint32)
        separate(parent)
        for share in _SHARES:
            for found in self._entries():
                heavy = found.kept & (found.row < found.column) & (np.sign(found.out) == np.sign(found.back))
                for values, end in ((found.out, found.row), (found.back, found.column)):
                    heavy &= np.abs(values / self._diagonal[end]) >= share
                row_scales.link(*(array[heavy] for array in found[1:5]), parent, self._factor)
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

    def rows(self) -> list[SummedRows]:
        store, outline, diagonal, factor = self._store, self._outline, self._diagonal, self._factor
        if scaled := self._mismatch(ASYMMETRY * outline.precision)[1] is not None:
            self._scale_rows()
        rows, couplings, positive, noise = [], [], 0, 0
        for part, found in enumerate(self._entries()):
            mine = slice(*outline.bounds[part : part + 2])
            weight = -0.5 * (factor[found.row] * found.out) - 0.5 * (factor[found.column] * found.back)
            kept = only(MatrixRows(found.start, found.column, weight), found.kept & (weight != 0))
            # The user's row sums stay, whatever is rounded or dropped.
            excess = np.bincount(found.row - mine.start, found.out * found.inner, mine.stop - mine.start)
            excess = (excess + np.abs(diagonal[mine])) * factor[mine]
            rows.append(save_rows(store, f"form-{part}", MatrixRows(**store.arena.adopt(kept._asdict())), excess, True))
            row, column, out = (array[~found.inner & (found.out != 0)] for array in found[1:4])
            couplings.append(
                (row.astype(np.int64), column.astype(np.int64), -np.sign(diagonal[row]) * out, diagonal[column])
            )
            positive += int(np.count_nonzero(kept.weight < 0))
            noise += int(np.count_nonzero(found.inner & ~found.kept))
        mixed, stated = diagonal.min() < 0 < diagonal.max(), int(np.count_nonzero(self._boundary))
        negated = bool(diagonal.min() < 0 and not mixed)
        outline.given = AsGiven(negated, positive > 0, not (scaled or mixed or stated))
        if scaled or mixed:
            np.negative(factor, out=factor, where=(diagonal < 0) & mixed)
            diagonal[:] = 1
            outline.given = replace(outline.given, scales=store.save("row-scales", {"left": factor, "right": diagonal}))
        if stated:
            arrays = dict(
                zip(
                    ("row", "column", "weight", "diagonal"),
                    map(np.concatenate, zip(*couplings, strict=True)),
                    strict=True,
                )
            )
            outline.given = replace(outline.given, boundary=store.save("boundary", store.arena.adopt(arrays)))
        recognised = {
            "it is negated": negated,
            "some of its rows are negated": mixed,
            f"{plural(stated, 'row states', 'rows state')} a boundary value": stated,
            f"{plural(noise // 2, 'pair')} of entries at the level of rounding moved to the diagonal": noise,
            f"{plural(positive // 2, 'pair')} of entries off the diagonal with the diagonal's sign": positive,
        }
        outline.notes += [note for note, holds in recognised.items() if holds]
        return rows
