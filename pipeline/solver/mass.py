"""The matrix B of an eigenproblem L y = λ B y, in the graph's own unknowns y.

The users' vectors are v = diag(`factors`) y, so B is their mass matrix M scaled on both sides by those factors. A fixed
vertex is not an unknown, and a row that is joined to another adds its mass to that one. Both then have a mass of 0.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..model.graph import Graph
from ..model.vertices import Vertices
from ..runtime.arena import Arena
from ..runtime.slicing import slices
from ..stages.graphs.symmetrize import row_sums
from ..stages.support.arrays import Array
from ..stages.vectors.panels import add_entries_times
from ..store.arrays import ArraySet, checksum
from ..store.manifests import digest


@dataclass(frozen=True)
class Mass:
    """The mass matrix B, which is either lumped (diagonal) or consistent (with entries off the diagonal)."""

    arena: Arena
    # B's diagonal D.
    diagonal: Array
    row_sums: Array
    # For some rows, gives the factors that turn y into the users' v.
    factors: Callable[[slice], Array]
    # All entries of a consistent B, in batches with the arrays `row`, `column` and `value`. A lumped B has none.
    entries: list[ArraySet] = field(default_factory=list)
    # The eigenvalues of D⁻¹B lie between about `least` and `largest`.
    least: float = 1.0
    largest: float = 1.0

    @property
    def is_identity(self) -> bool:
        return not self.entries and self.diagonal.min() == self.diagonal.max() == 1

    def digest(self) -> str:
        """A hash that changes if B does."""
        return digest([checksum(self.diagonal), *(checksum(*batch.load().values()) for batch in self.entries)])

    def times(self, vectors: Array) -> Callable[[slice], Array]:
        """A function that gives some rows of B times the `vectors`, for as long as those do not change."""
        if not self.entries:
            return lambda rows: vectors[rows] * self.diagonal[rows, None]
        return times_entries(self.entries, vectors, self.arena).__getitem__


def times_entries(entries: list[ArraySet], vectors: Array, arena: Arena) -> Array:
    """Multiply `vectors` by the sparse matrix that has these batches of `entries`."""
    product = arena.zeros(vectors.shape, np.float64)
    for batch in entries:
        add_entries_times(batch.read("row"), batch.read("column"), batch.read("value"), vectors, product)
    return product


def lumped_mass(graph: Graph, vertices: Vertices, users_masses: Array | None) -> Mass:
    """The diagonal mass matrix with `users_masses` for the rows, or with ones. `users_masses` is overwritten."""
    given = graph.as_given
    diagonal = vertices.arena.allocate(graph.vertices, np.float64) if users_masses is None else users_masses
    for span in slices(graph.vertices):
        diagonal[span] = given.right(span) ** 2 * (1.0 if users_masses is None else users_masses[span])
    if joined := graph.ids.joined:
        np.add.at(diagonal, joined["into"], diagonal[joined["row"]])
        diagonal[joined["row"]] = 0
    if graph.fixed:
        diagonal[graph.fixed["row"]] = 0
    return Mass(vertices.arena, diagonal, diagonal, given.right)


def degrees_as_mass(graph: Graph, vertices: Vertices) -> Mass:
    """The mass matrix for the normalized Laplacian, which has the weighted degrees on its diagonal.

    They are scaled as the solver scales L, so that no product overflows.
    """
    diagonal = vertices.arena.allocate(graph.vertices, np.float64)
    for (rows, _), span in zip(graph.rows(), graph.spans, strict=True):
        row_sums(rows, diagonal[span])
        if graph.grounded:
            diagonal[span] += graph.per_vertex.read("ground", span.start, span.stop)
    diagonal *= graph.scale
    if graph.fixed:
        diagonal[graph.fixed["row"]] = 0
    return Mass(
        vertices.arena, diagonal, diagonal, lambda span: np.sqrt(diagonal[span] / vertices.group_sizes(span).clip(1))
    )
