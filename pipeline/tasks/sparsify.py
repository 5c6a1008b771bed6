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

# Scores within a fifth are enough, as the sample is measured anyway.
_PROJECTIONS = 48
# Lanczos estimates lie inside the spectrum, after so many steps by a few hundredths of its width.
_STEPS, _MARGIN = 24, 0.93
# A sample that misses is drawn again, this much denser.
_DENSER = 1.5
# Leverage scores are at least 1e-30, so this keeps every edge already.
_LEAST_EPSILON = 1e-15


class SparsifyTask(Task):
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
    """`epsilon` is the estimate of the least ε with e^−ε L ≼ S ≼ (1 + ε) L."""

    graph: Graph
    epsilon: float

    def lower(self) -> Iterator[list[Array]]:
        """The rows, columns and values of the matrix's lower triangle."""
        graph = self.graph
        for (rows, _), (u, v, weight, _), span in zip(graph.rows(), graph.upper_edges(), graph.spans, strict=True):
            own, diagonal = np.arange(span.start, span.stop), np.empty(span.stop - span.start)
            row_sums(rows, diagonal)
            yield [
                own,
                own,
                diagonal + (graph.per_vertex.read("ground", span.start, span.stop) if graph.grounded else 0),
            ]
            yield [v.astype(np.int64), u.astype(np.int64), -weight]

    def matrix(self) -> Any:
        import scipy.sparse

        row, column, value = map(np.concatenate, zip(*self.lower(), strict=True))
        lower = scipy.sparse.csr_array((value, (row, column)), (self.graph.vertices,) * 2)
        matrix = (lower + scipy.sparse.tril(lower, -1).T).tocsr()
        matrix.epsilon = self.epsilon
        return matrix


def check_sparsifiable(graph: Graph) -> None:
    graph.require_plain("sparsifiers")
    if graph.fixed or graph.ids.joined:
        raise InputError("sparsify takes no fixed vertices, perfect grounds or zero resistances")


def sparsified(workspace: Workspace, factorized: Factorized, epsilon: float) -> Sample:
    """It ends at the latest when every edge is kept."""
    graph, store, seed = factorized.graph, workspace.store, factorized.options.seed
    estimates = Estimates(workspace, factorized, _PROJECTIONS)
    if not all(outcome.converged for outcome in estimates.outcomes):
        warn("rounding", "rounding hides the leverage scores of this graph, so every edge is kept")
        return Sample(graph, 0.0)
    tasks = [
        partial(_leverage, store, estimates, part, first)
        for part, first in zip(graph.parts, graph.bounds, strict=False)
    ]
    scores = workspace.runner.map("leverage", tasks)
    rate = _rate(graph.vertices, epsilon)
    for attempt in itertools.count():
        draw = partial(_sample, store, rate * _DENSER**attempt, stream(seed, SPARSIFY, attempt))
        parts = workspace.runner.map(
            "sample", [partial(draw, *given) for given in zip(graph.parts, graph.bounds, scores, strict=False)]
        )
        sample = replace(graph, parts=parts, edges=sum(part.length("weight") for part in parts) // 2)
        if sample.edges == graph.edges and all(
            rate * _DENSER**attempt * s.read("leverage").min(initial=1) >= 1 for s in scores
        ):
            return Sample(graph, 0.0)
        whole = find_components(parts, graph.bounds, store.arena)[1] == graph.components
        if whole and (reached := _distance(factorized, estimates.goal, sample, attempt)) <= _MARGIN * epsilon:
            break
        workspace.progress.say("the sample missed epsilon; drawing a denser one")
        store.discard(parts)
    return Sample(sample, reached)


def _rate(vertices: int, epsilon: float) -> float:
    """A degree's error has a variance of about 1/(2·rate), and the worst of n is √(2 ln n) deviations off."""
    return (2 + 1.2 * math.log(vertices + 1)) / math.expm1(-max(epsilon, _LEAST_EPSILON)) ** 2


def _leverage(store: Store, estimates: Estimates, part: ArraySet, first: int) -> ArraySet:
    rows = MatrixRows(**part.load())
    leverage = (estimates.resistances(rows, first) * rows.weight).clip(1e-30)
    return store.save_temporary(store.arena.adopt({"leverage": leverage}, {"leverage": np.float32}))


def _sample(store: Store, rate: float, seed: np.uint64, part: ArraySet, first: int, scores: ArraySet) -> ArraySet:
    rows = MatrixRows(**part.load())
    kept = MatrixRows(*(store.arena.allocate(len(array), array.dtype) for array in rows))
    sample_by_leverage(rows, first, scores.read("leverage"), rate, seed, kept)
    return store.save_temporary(store.arena.adopt(trimmed(kept)._asdict()))


def _distance(factorized: Factorized, goal: Goal, sample: Graph, attempt: int) -> float:
    """By the Lanczos process on L⁺S, in the inner product of L. Each step is a solve."""
    graph = factorized.graph
    v, lv, before, u = factorized.workspace.arena.zeros((4, graph.vertices, 1), np.float64)
    fill_projections(graph, stream(factorized.options.seed, SPARSIFY, attempt, 1), 0, slice(0, graph.vertices), u)
    diagonal, beside = list[float](), list[float]()
    for step in range(_STEPS):
        v[:], lv, before = u, before, lv
        if not factorized.solve_in_place(v, goal).converged:
            return math.inf
        # L v is made anew, or else rounding in the null space would grow with each step.
        beside.append(math.sqrt(max(_multiply(graph, v, lv), 0)))
        if step and beside[-1] < 1e-6:
            beside.pop()
            break
        v /= beside[-1]
        lv /= beside[-1]
        diagonal.append(_multiply(sample, v, u))
        for span in slices(len(u)):
            u[span] -= diagonal[-1] * lv[span] + beside[-1] * before[span]
    low, high = tridiagonal_values(np.array(diagonal), np.array(beside[1:]))[[0, -1]]
    return max(-math.log(low), high - 1, 0.0) if low > 0 else math.inf


def _multiply(graph: Graph, x: Array, image: Array) -> float:
    """Returns xᵀLx."""
    energy = 0.0
    for (rows, first), span in zip(graph.rows(), graph.spans, strict=True):
        ground = graph.per_vertex.read("ground", span.start, span.stop)
        energy += multiply_column(rows, ground, x, first, image[span])
    return energy
