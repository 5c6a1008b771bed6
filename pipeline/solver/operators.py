"""A graph and its factor as linear operators on blocks of vectors."""

from collections.abc import Callable, Sequence
from concurrent.futures import wait
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..model.factor import Factor
from ..model.graph import Graph
from ..runtime.arena import Arena
from ..runtime.runner import checkpoint, thread_pool
from ..stages import apply_cholesky
from ..stages.support.arrays import Array, FactorRows, MatrixRows
from ..stages.vectors import updates
from ..stages.vectors.updates import Vectors

T = TypeVar("T")


class _Part(NamedTuple):
    rows: FactorRows
    first: int


class Operators:
    """Arrays are mapped and checked on first use, in whichever process that is."""

    def __init__(self, graph: Graph, factor: Factor, steps: int, arena: Arena) -> None:
        self.graph, self.factor, self.steps, self.arena = graph, factor, steps, arena
        self.threads = 1

    def __reduce__(self) -> tuple[Any, ...]:
        return Operators, (self.graph, self.factor, self.steps, self.arena)

    @cached_property
    def _matrix(self) -> list[tuple[MatrixRows, int]]:
        return list(self.graph.rows())

    @cached_property
    def _levels(self) -> list[tuple[list[_Part], list[_Part]]]:
        """Each level's partitions, and those among them with edges inside F."""
        levels, first = [], 0
        for level in self.factor.rows:
            parts = []
            for saved in level:
                parts.append(_Part(FactorRows(**saved.load()), first))
                first += len(saved["outer_start"]) - 1
            levels.append((parts, [part for part in parts if len(part.rows.inner)]))
        return levels

    def vectors(self, width: int, precision: Any, x: Array, r: Array) -> tuple[Vectors, list[Array]]:
        """Working vectors in the preconditioner's precision, with the spare ones that Jacobi steps need."""
        shape = self.graph.vertices, width
        work, z, p, *spare = (self.arena.allocate(shape, precision) for _ in range(3 if self.steps == 1 else 5))
        return Vectors(x, r, p, work, z), spare

    def shared_by(self, threads: int) -> "Operators":
        """The same operators, with each pass spread over threads. That changes no byte of a result."""
        shared = Operators(self.graph, self.factor, self.steps, self.arena)
        vars(shared).update(_matrix=self._matrix, _levels=self._levels, threads=threads)
        return shared

    def _each(self, work: Callable[..., T], parts: Sequence[Any], worth_sharing: bool = True) -> list[T]:
        """`work(rows, first)` for independent partitions."""

        def run(share: Sequence[Any]) -> list[T]:
            results = []
            for part in share:
                checkpoint()
                results.append(work(*part))
            return results

        threads = min(self.threads, len(parts))
        if threads < 2 or not worth_sharing:
            return run(parts)
        cuts = [len(parts) * thread // threads for thread in range(threads + 1)]
        others = [thread_pool(self.threads - 1, "helper").submit(run, parts[a:b]) for a, b in pairwise(cuts[1:])]
        try:
            results = run(parts[: cuts[1]])
        finally:
            wait(others)
        return results + [result for other in others for result in other.result()]

    def _sweep(self, kernel: Callable[..., None], vectors: Vectors, scalars: Array, *flags: bool) -> Array:
        ground, position = self.graph.ground, self.factor.order["position"]
        lanes = lanes_of(vectors.p)

        def work(rows: MatrixRows, first: int) -> Array:
            total = np.zeros((1, len(lanes)))
            kernel(rows, first, ground, position, vectors, scalars[None], total, lanes, *flags)
            return total[0]

        return sum(self._each(work, self._matrix), np.zeros(len(lanes)))

    def turn(self, vectors: Vectors, beta: Array) -> Array:
        """p = z + β p. Returns pᵀ L p."""
        if self.threads == 1:
            return self._sweep(updates.turn, vectors, beta, True, True)
        self._sweep(updates.turn, vectors, beta, True, False)
        return self._sweep(updates.turn, vectors, beta, False, True)

    def advance(self, vectors: Vectors, alpha: Array) -> Array:
        """x += α p and r −= α L p. Returns ‖r‖²."""
        return self._sweep(updates.advance, vectors, alpha)

    def residual(self, b: Array, x: Array, r: Array) -> None:
        for rows, first in self._matrix:
            checkpoint()
            updates.true_residual(rows, first, self.graph.ground, b, x, r, lanes_of(b))

    def project(self, block: Array, active: Array) -> Array:
        """Remove the means of floating components from the active columns; return the norm removed."""
        component, share = self.graph.component, self.graph.share
        removed = np.zeros((1, block.shape[1]))
        if share.any():
            sums, mask = (
                self.arena.zeros((len(share), block.shape[1]), np.float64),
                active[None].astype(float),
            )
            updates.project(block, component, share, mask, sums, removed, lanes_of(block))
        return np.sqrt(removed[0])

    def load(self, r: Array, work: Array) -> None:
        updates.scatter(r, self.factor.order["position"], work, lanes_of(r))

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

        def gather(rows: FactorRows, first: int) -> None:
            apply_cholesky.backward(rows, first, inverse, work, z, lanes)

        def finish(rows: FactorRows, first: int) -> None:
            apply_cholesky.finish_backward(rows, first, inverse, work, previous, z, lanes)

        for parts, coupled in reversed(self._levels):
            self._each(gather, parts[::-1], len(parts) > 2)
            previous = self._jacobi(coupled, work, spare)
            self._each(finish, coupled, len(coupled) > 4)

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
    updates.dot(a, b, product, lanes_of(a))
    return product[0]
