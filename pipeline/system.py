"""A graph and its factor as linear operators on blocks of vectors."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .assembly import Factor
from .graph import Graph
from .memory import Arena
from .runner import checkpoint
from .stages import apply_cholesky, iteration
from .stages.arrays import Array, FactorRows, MatrixRows
from .stages.iteration import Vectors


class _Part(NamedTuple):
    rows: FactorRows
    first: int


class System:
    """Pieces are mapped and checked on first use, in whichever process that is."""

    def __init__(self, graph: Graph, factor: Factor, steps: int, arena: Arena) -> None:
        self.graph, self.factor, self.steps, self.arena = graph, factor, steps, arena

    def __reduce__(self) -> tuple[Any, ...]:
        return System, (self.graph, self.factor, self.steps, self.arena)

    @cached_property
    def _matrix(self) -> list[tuple[MatrixRows, int]]:
        return list(self.graph.rows())

    @cached_property
    def _levels(self) -> list[tuple[list[_Part], list[_Part]]]:
        """Each level's partitions, and those among them with edges inside F."""
        levels, first = [], 0
        for pieces in self.factor.rows:
            parts = []
            for piece in pieces:
                parts.append(_Part(FactorRows(**piece.load()), first))
                first += len(piece["outer_start"]) - 1
            levels.append((parts, [part for part in parts if len(part.rows.inner)]))
        return levels

    def vectors(self, width: int, precision: Any, x: Array, r: Array) -> tuple[Vectors, list[Array]]:
        """Working vectors in the preconditioner's precision, with the spare ones that Jacobi steps need."""
        shape = self.graph.vertices, width
        work, z, p, *spare = (
            self.arena.allocate(shape, precision) for _ in range(3 if self.steps == 1 else 5)
        )
        return Vectors(x, r, p, work, z), spare

    def sweep(self, kernel: Callable[..., None], vectors: Vectors, scalars: Array) -> Array:
        """Run `turn` or `advance` over L; return the sum that it takes."""
        total, lanes = np.zeros((1, len(scalars))), (0,) * len(scalars)
        ground, position = self.graph.per_vertex["ground"], self.factor.order["position"]
        for rows, first in self._matrix:
            checkpoint()
            kernel(rows, first, ground, position, vectors, scalars.reshape(1, -1), total, lanes)
        return total[0]

    def residual(self, b: Array, x: Array, r: Array) -> None:
        for rows, first in self._matrix:
            checkpoint()
            iteration.true_residual(rows, first, self.graph.per_vertex["ground"], b, x, r, lanes_of(b))

    def project(self, block: Array, active: Array) -> Array:
        """Remove the means of floating components from the active columns; return the norm removed."""
        component, share = self.graph.per_vertex["component"], self.graph.per_vertex["share"]
        removed = np.zeros((1, block.shape[1]))
        if share.any():
            sums, mask = (
                self.arena.zeros((len(share), block.shape[1]), np.float64),
                active[None].astype(float),
            )
            iteration.project(block, component, share, mask, sums, removed, lanes_of(block))
        return np.sqrt(removed[0])

    def load(self, r: Array, work: Array) -> None:
        iteration.scatter(r, self.factor.order["position"], work, lanes_of(r))

    def forward(self, work: Array, spare: list[Array]) -> Array:
        """The first half of Algorithm 2, in place. Returns bᵀ W b for the b that `work` held."""
        energy, inverse, lanes = np.zeros((1, work.shape[1])), self.factor.order["inverse"], lanes_of(work)
        for parts, coupled in self._levels:
            checkpoint()
            previous = self._jacobi(coupled, work, spare)
            for rows, first in parts:
                apply_cholesky.forward(rows, first, inverse, work, previous, energy, lanes)
        return energy[0]

    def backward(self, work: Array, z: Array, spare: list[Array]) -> None:
        inverse, lanes = self.factor.order["inverse"], lanes_of(work)
        for parts, coupled in reversed(self._levels):
            checkpoint()
            for rows, first in reversed(parts):
                apply_cholesky.backward(rows, first, inverse, work, z, lanes)
            previous = self._jacobi(coupled, work, spare)
            for rows, first in coupled:
                apply_cholesky.finish_backward(rows, first, inverse, work, previous, z, lanes)

    def _jacobi(self, parts: list[_Part], b: Array, spare: list[Array]) -> Array:
        """All Jacobi steps but the last."""
        previous, inverse = b, self.factor.order["inverse"]
        for step in range(self.steps - 1 if parts else 0):
            for rows, first in parts:
                apply_cholesky.jacobi_step(rows, first, inverse, b, previous, spare[step % 2], lanes_of(b))
            previous = spare[step % 2]
        return previous

    def precondition(self, block: Array) -> Array:
        """W times a block, in float64, between projections onto the range of L. The block is overwritten."""
        every = np.ones(block.shape[1], bool)
        vectors, spare = self.vectors(block.shape[1], np.float64, block, block)
        self.project(block, every)
        self.load(block, vectors.work)
        self.forward(vectors.work, spare)
        self.backward(vectors.work, vectors.z, spare)
        np.take(vectors.z, self.factor.order["position"], axis=0, out=block, mode="clip")
        self.project(block, every)
        block *= self.graph.scale
        return block


def lanes_of(block: Array) -> tuple[int, ...]:
    return (0,) * block.shape[1]


def dot(a: Array, b: Array) -> Array:
    product = np.zeros((1, a.shape[1]))
    iteration.dot(a, b, product, lanes_of(a))
    return product[0]
