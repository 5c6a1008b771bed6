"""The task `sparsify`: Spielman and Srivastava's sampling by leverage scores, with the result's error measured."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..doubts import warn
from ..errors import InputError, plural
from ..model.graph import Graph, find_components
from ..model.vertices import Vertices
from ..options import Fraction
from ..outputs.delivery import Delivery
from ..outputs.names import TABLES, suffix_of
from ..outputs.writers import write_matrix_market, write_table
from ..runtime import costs
from ..runtime.slicing import slices
from ..session import Session
from ..solver.factorized import Factorized
from ..solver.goal import Goal
from ..solver.projections import fill_projections
from ..solver.spectrum import tridiagonal_values
from ..stages.graphs.symmetrize import row_sums
from ..stages.split import sample_by_leverage
from ..stages.support.arrays import Array, MatrixRows, trimmed
from ..stages.support.bits import SPARSIFY, stream
from ..stages.vectors.products import multiply_column
from ..store.arrays import ArraySet
from ..store.store import Store
from ..store.workspace import Workspace
from .base import Done, Setting, Task, Work, check_edge_list
from .estimates import Estimates

# This many projections give the leverage scores to about 20%. That is enough, as the sample's error is measured.
_PROJECTIONS = 48
# After this many Lanczos steps, the estimates lie inside the spectrum by a few hundredths of its width.
_STEPS = 24
# To allow for that, a sample's measured error must be at most this fraction of epsilon.
_MARGIN = 0.93
# A sample that misses is drawn again, this much denser.
_DENSER = 1.5
# Leverage scores are at least 1e-30, so this keeps every edge already.
_LEAST_EPSILON = 1e-15


class SparsifyTask(Task):
    """A sample of the edges, reweighted, whose Laplacian is within `epsilon` of the graph's."""

    suffixes = ".mtx", *TABLES
    inputs = ()

    epsilon: Fraction = 0.5

    def check_graph(self, session: Session) -> None:
        check_sparsifiable(session.graph)
        check_edge_list(self.out, session.graph)

    def prepare(self, setting: Setting) -> Work:
        return Work(
            self._write, columns=_PROJECTIONS, solves=_PROJECTIONS, other_seconds=costs.sparsifier(setting.edges)
        )

    def _write(self, session: Session, delivery: Delivery) -> Done:
        """Draw the sample, and write it as a matrix or as an edge list."""
        factorized = session.factorized
        vertices = factorized.vertices
        with factorized.workspace.progress.stage("sparsify"):
            steps = delivery.work.with_steps(factorized.workspace, factorized.operators.digest())
            sample = sparsified(steps, factorized, self.epsilon)
            graph = sample.graph
            path = delivery.staged(self.out)
            if suffix_of(path) == ".mtx":
                entries = graph.edges + graph.vertices
                write_matrix_market(path, graph.vertices, entries, sample.lower(), _ids_of_rows(vertices))
            else:
                batches = ([vertices.labels(u), vertices.labels(v), weight] for u, v, weight, _ in graph.upper_edges())
                write_table(path, ["source", "target", "weight"], batches)
        kept = f"{graph.edges:,} of {plural(factorized.graph.edges, 'edge')}"
        return Done(f"{kept}; epsilon is about {sample.epsilon:.2g}, for an aim of {self.epsilon:g}", None)


def _ids_of_rows(vertices: Vertices) -> Iterator[str]:
    """Comments for a Matrix Market file, whose rows count from 1."""
    if vertices.ids.first == 0:
        yield "row 1 is vertex 0, and so on"
    elif vertices.ids.first != 1:
        for span in slices(vertices.count):
            for row, label in enumerate(vertices.labels(np.arange(span.start, span.stop)), span.start + 1):
                yield f"row {row} is vertex {label}"


class Sample(NamedTuple):
    """A sampled graph S. `epsilon` is the estimate of the least ε with e^−ε L ≼ S ≼ (1 + ε) L."""

    graph: Graph
    epsilon: float

    def lower(self) -> Iterator[list[Array]]:
        """The rows, columns and values of the matrix's lower triangle, in batches."""
        graph = self.graph
        for (rows, _), edges, span in zip(graph.rows(), graph.upper_edges(), graph.spans, strict=True):
            own = np.arange(span.start, span.stop)
            diagonal = np.empty(span.stop - span.start)
            row_sums(rows, diagonal)
            if graph.grounded:
                diagonal += graph.per_vertex.read("ground", span.start, span.stop)
            yield [own, own, diagonal]
            yield [edges.target.astype(np.int64), edges.source.astype(np.int64), -edges.weight]

    def matrix(self) -> Any:
        """The whole matrix as a SciPy CSR array, which has `epsilon` as an attribute."""
        import scipy.sparse

        row, column, value = map(np.concatenate, zip(*self.lower(), strict=True))
        lower = scipy.sparse.csr_array((value, (row, column)), (self.graph.vertices,) * 2)
        matrix = (lower + scipy.sparse.tril(lower, -1).T).tocsr()
        matrix.epsilon = self.epsilon
        return matrix


def check_sparsifiable(graph: Graph) -> None:
    """Refuse a graph whose sample could not stand for what the users gave."""
    graph.require_plain("sparsifiers")
    if graph.fixed or graph.ids.joined:
        raise InputError("sparsify takes no fixed vertices, perfect grounds or zero resistances")


def sparsified(workspace: Workspace, factorized: Factorized, epsilon: float) -> Sample:
    """Draw ever denser samples of the edges, until one measures within `epsilon` or keeps every edge for certain."""
    graph = factorized.graph
    store = workspace.store
    estimates = Estimates(workspace, factorized, _PROJECTIONS)
    if not all(outcome.converged for outcome in estimates.outcomes):
        warn("rounding", "rounding hides the leverage scores of this graph, so every edge is kept")
        return Sample(graph, 0.0)
    tasks = [
        partial(_leverage, store, estimates, part, first)
        for part, first in zip(graph.parts, graph.bounds, strict=False)
    ]
    scores = workspace.runner.map("leverage", tasks)
    first_rate = _rate(graph.vertices, epsilon)
    for attempt in itertools.count():
        rate = first_rate * _DENSER**attempt
        sample = _sampled_graph(workspace, graph, scores, rate, stream(factorized.options.seed, SPARSIFY, attempt))
        if sample.edges == graph.edges and _keeps_every_edge(rate, scores):
            return Sample(graph, 0.0)
        if _count_components(sample, store) == graph.components:
            reached = _distance(factorized, estimates.goal, sample, attempt)
            if reached <= _MARGIN * epsilon:
                break
        workspace.progress.say("the sample missed epsilon; drawing a denser one")
        store.discard(sample.parts)
    return Sample(sample, reached)


def _sampled_graph(workspace: Workspace, graph: Graph, scores: list[ArraySet], rate: float, seed: np.uint64) -> Graph:
    """One draw of the edges. `scores` has the leverage scores of each partition's entries."""
    tasks = [
        partial(_sample, workspace.store, rate, seed, part, first, part_scores)
        for part, first, part_scores in zip(graph.parts, graph.bounds, scores, strict=False)
    ]
    parts = workspace.runner.map("sample", tasks)
    entries = sum(part.length("weight") for part in parts)
    return replace(graph, parts=parts, edges=entries // 2)


def _keeps_every_edge(rate: float, scores: list[ArraySet]) -> bool:
    """Whether every edge stays for certain, and so keeps its weight."""
    return all(rate * part_scores.read("leverage").min(initial=1) >= 1 for part_scores in scores)


def _count_components(graph: Graph, store: Store) -> int:
    _, count = find_components(graph.parts, graph.bounds, store.arena)
    return count


def _rate(vertices: int, epsilon: float) -> float:
    """The factor from an edge's leverage score to its probability, in the first draw.

    A degree's error has a variance of about 1/(2·rate), and the worst of n is √(2 ln n) deviations off.
    """
    return (2 + 1.2 * math.log(vertices + 1)) / math.expm1(-max(epsilon, _LEAST_EPSILON)) ** 2


def _leverage(store: Store, estimates: Estimates, part: ArraySet, first: int) -> ArraySet:
    """Save the estimated leverage score of each entry of a partition, whose rows begin at `first`."""
    rows = MatrixRows(**part.load())
    leverage = (estimates.resistances(rows, first) * rows.weight).clip(1e-30)
    return store.save_temporary(store.arena.adopt({"leverage": leverage}, {"leverage": np.float32}))


def _sample(store: Store, rate: float, seed: np.uint64, part: ArraySet, first: int, scores: ArraySet) -> ArraySet:
    """Save the entries of a partition that one draw keeps, with their new weights."""
    rows = MatrixRows(**part.load())
    kept = MatrixRows._make(store.arena.allocate(len(array), array.dtype) for array in rows)
    sample_by_leverage(rows, first, scores.read("leverage"), rate, seed, kept)
    return store.save_temporary(store.arena.adopt(trimmed(kept)._asdict()))


def _distance(factorized: Factorized, goal: Goal, sample: Graph, attempt: int) -> float:
    """Estimate the `epsilon` of a `Sample` S from the extreme eigenvalues of L⁺S. It is infinite if a solve misses.

    The eigenvalues come from the Lanczos process in the inner product of L, in which each step is a solve.
    """
    graph = factorized.graph
    # The Lanczos vector v, the images under L of v and of the one before, and the next image before it is normalised.
    v, image, last_image, u = factorized.workspace.arena.zeros((4, graph.vertices, 1), np.float64)
    fill_projections(graph, stream(factorized.options.seed, SPARSIFY, attempt, 1), 0, slice(0, graph.vertices), u)
    alphas: list[float] = []
    betas: list[float] = []
    for step in range(_STEPS):
        v[:] = u
        image, last_image = last_image, image
        if not factorized.solve_in_place(v, goal).converged:
            return math.inf
        # L v is made anew, or else rounding in the null space would grow with each step.
        beta = math.sqrt(max(_multiply(graph, v, image), 0))
        if step > 0 and beta < 1e-6:
            break
        v /= beta
        image /= beta
        alpha = _multiply(sample, v, u)
        for span in slices(len(u)):
            u[span] -= alpha * image[span] + beta * last_image[span]
        alphas.append(alpha)
        betas.append(beta)
    # The first β only normalised the start.
    values = tridiagonal_values(np.array(alphas), np.array(betas[1:]))
    low, high = values[[0, -1]]
    return max(-math.log(low), high - 1, 0.0) if low > 0 else math.inf


def _multiply(graph: Graph, x: Array, image: Array) -> float:
    """Write L x into `image`, and return xᵀLx."""
    energy = 0.0
    for (rows, first), span in zip(graph.rows(), graph.spans, strict=True):
        ground = graph.per_vertex.read("ground", span.start, span.stop)
        energy += multiply_column(rows, ground, x, first, image[span])
    return energy
