"""The eigenproblem L y = λ B y of a graph, and what its methods have in common."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..model.graph import Graph
from ..runtime.slicing import slices
from ..stages.graphs.symmetrize import row_sums
from ..stages.support.arrays import Array
from .mass import Mass

# Rounding y to float64 and multiplying it by L leaves a residual of a few epsilons times L's diagonal times y.
_ROUNDING = 4 * float(np.finfo(np.float64).eps)
# This many numbers make a temporary of 2 MB.
_TEMPORARY = 1 << 18


class Residuals(NamedTuple):
    """For each pair, ‖L y − λ B y‖ in the norm of B's inverse diagonal, and how far rounding can change that norm."""

    norm: Array
    rounding: Array


def check_symmetric(graph: Graph) -> None:
    if graph.given and not graph.given.symmetric:
        raise InputError(f"eigenvectors need a symmetric matrix of one sign, but {graph.recognised}")


class Eigenproblem:
    """The problem L y = λ B y, with the operations on dense columns that its methods share.

    `mass` is B. A row whose mass is 0 is not an unknown, and is 0 in every vector. `rank` is the number of eigenvalues
    outside the null space.
    """

    def __init__(self, graph: Graph, mass: Mass) -> None:
        self.graph = graph
        self.arena = mass.arena
        self.mass = mass
        # The mass of each component without a ground, whose constants are the null space, and else 0.
        self._floating_mass = self.arena.zeros(len(graph.share), np.float64)
        for span in graph.spans:
            component = graph.per_vertex.read("component", span.start, span.stop)
            np.add.at(self._floating_mass, component, mass.row_sums[span])
        self._floating_mass[graph.share == 0] = 0
        self.rank = int(np.count_nonzero(mass.diagonal)) - int(np.count_nonzero(self._floating_mass))

    def stretches(self, columns: int) -> Iterator[slice]:
        """Cut the rows into slices so short that a temporary with this number of `columns` stays small."""
        return slices(self.graph.vertices, max(1, _TEMPORARY // columns))

    def inner_products(self, left: Array, right: Array) -> Array:
        """leftᵀ B right."""
        sums = np.zeros((left.shape[1], right.shape[1]))
        weighted = self.mass.times(right)
        for span in self.stretches(max(sums.shape)):
            sums += left[span].T @ weighted(span)
        return sums

    def reorder(self, vectors: Array, order: Array) -> None:
        """Reorder columns in place, so that column i becomes what column `order[i]` was."""
        for span in self.stretches(len(order)):
            vectors[span] = vectors[span][:, order]

    def largest_value(self) -> float:
        """Estimate the largest eigenvalue from the diagonals of L and B, within a factor of 2 if B is diagonal."""
        largest = 0.0
        for span, _, diagonal in self._partitions():
            mass = self.mass.diagonal[span]
            largest = max(largest, float((diagonal[mass > 0] / mass[mass > 0]).max(initial=0)))
        return largest

    def remove_null_space(self, vectors: Array) -> None:
        """In place, take the weighted mean of each floating component out of each column."""
        component = self.graph.component
        for column in vectors.T:
            means = self.arena.zeros(len(self._floating_mass), np.float64)
            for span in self.stretches(1):
                np.add.at(means, component[span], self.mass.row_sums[span] * column[span])
            np.divide(means, self._floating_mass, out=means, where=self._floating_mass > 0)
            means[self._floating_mass == 0] = 0
            for span in self.stretches(1):
                column[span] = np.where(self.mass.diagonal[span] > 0, column[span] - means[component[span]], 0)

    def residuals(self, values: Array, vectors: Array) -> Residuals:
        """The residuals of some B-normalised vectors, from one pass over the graph."""
        # The residuals are scaled as the solver scales L, so that their squares do not overflow.
        unit = self.graph.scale
        squares = np.zeros(len(values))
        diagonal_squares = np.zeros(len(values))
        weighted = self.mass.times(vectors)
        for span, weights, diagonal in self._partitions():
            for part in slices(len(diagonal), max(1, _TEMPORARY // len(values))):
                rows = slice(span.start + part.start, span.start + part.stop)
                mass = self.mass.diagonal[rows, None]
                own = diagonal[part, None] * vectors[rows]
                residual = own - weights[part] @ vectors - values * weighted(rows)
                factor = np.divide(unit, np.sqrt(mass), out=np.zeros_like(mass), where=mass > 0)
                squares += np.square(factor * residual).sum(axis=0)
                diagonal_squares += np.square(factor * own).sum(axis=0)
        return Residuals(np.sqrt(squares) / unit, _ROUNDING * np.sqrt(diagonal_squares) / unit)

    def dense_pairs(self, count: int, vectors: Array) -> Array:
        """Find the `count` least eigenpairs with LAPACK's dense solver. Fills in `vectors`, and returns the values.

        This is faster than LOBPCG if a large fraction of all pairs is wanted.
        """
        import scipy.linalg

        unknown = self.mass.diagonal > 0
        root = np.sqrt(self.mass.diagonal[unknown])
        place = np.cumsum(unknown) - 1
        matrix = self.arena.zeros((len(root), len(root)), np.float64)
        for span, weights, diagonal in self._partitions():
            entries = weights.tocoo()
            matrix[place[span][entries.row], place[entries.col]] = -entries.data
            own = place[span][unknown[span]]
            matrix[own, own] = diagonal[unknown[span]]
        matrix /= root
        matrix /= root[:, None]
        # Rounding could mix the null space with the faintest vectors, so it is moved above all the others.
        component = self.graph.component[unknown]
        floating = self._floating_mass[component]
        null = np.divide(
            self.mass.row_sums[unknown] / root, np.sqrt(floating), out=np.zeros_like(root), where=floating > 0
        )
        above = 2 * max(np.abs(row).sum() for row in matrix) / self.mass.least
        for span in slices(len(root), max(1, _TEMPORARY // len(root))):
            matrix[span] += above * np.where(component[span, None] == component, null[span, None] * null, 0)
        # Bisection finds some values faster than divide and conquer finds all, up to about an eighth of them.
        method: dict[str, Any] = {"driver": "gvd" if self.mass.entries else "evd"}
        if 8 * count < len(root):
            method = {"subset_by_index": (0, count - 1)}
        if self.mass.entries:
            method |= {"b": self._dense_mass(place, root).T, "overwrite_b": True}
        values, found = scipy.linalg.eigh(matrix.T, overwrite_a=True, check_finite=False, **method)
        found = found[:, :count]
        found /= root[:, None]
        vectors[~unknown] = 0
        vectors[unknown] = found
        return values[:count]

    def _dense_mass(self, place: Array, root: Array) -> Array:
        """A B that is not diagonal as a dense matrix, scaled on both sides by the inverse `root` of its diagonal.

        `place` gives each vertex's row in that matrix.
        """
        matrix = self.arena.zeros((len(root), len(root)), np.float64)
        for batch in self.mass.entries:
            np.add.at(matrix, (place[batch.read("row")], place[batch.read("column")]), batch.read("value"))
        matrix /= root
        matrix /= root[:, None]
        return matrix

    def _partitions(self) -> Iterator[tuple[slice, Any, Array]]:
        """Yield each partition's span of rows, its edge weights as a SciPy array, and its part of L's diagonal."""
        from scipy.sparse import csr_array

        graph = self.graph
        for (rows, _), span in zip(graph.rows(), graph.spans, strict=True):
            diagonal = np.empty(span.stop - span.start)
            row_sums(rows, diagonal)
            if graph.grounded:
                diagonal += graph.per_vertex.read("ground", span.start, span.stop)
            yield span, csr_array((rows.weight, rows.neighbour, rows.start), (len(diagonal), graph.vertices)), diagonal
