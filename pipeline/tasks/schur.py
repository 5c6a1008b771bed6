"""The task `schur`: the Schur complement onto some terminals, either exact or sampled by Algorithm 6, ApproxSchur.

ApproxSchur eliminates level after level as a build does, but never a terminal, until only the terminals are left.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..circuits import kron
from ..errors import InputError, SchurwalkError, plural
from ..factorization.builder import build, splitter_of
from ..factorization.rounds import Eliminator
from ..factorization.settings import LevelSettings
from ..model.graph import Graph
from ..model.level import Level
from ..model.vertices import Vertices
from ..options import ChainOptions, FractionOrZero, PathText
from ..outputs.delivery import Delivery
from ..outputs.names import TABLES, suffix_of
from ..outputs.writers import write_matrix_market, write_table
from ..rasters.terminals import terminals_of
from ..runtime import costs
from ..runtime.forecast import BUILD
from ..session import Session
from ..solver.factorized import Factorized
from ..solver.results import SolveResult, result_of
from ..stages.support.arrays import Array
from ..store.arrays import checksum
from ..store.manifests import digest
from ..store.workspace import Workspace
from .base import Done, Setting, Task, Work, check_edge_list

MAX_COPIES = 10**6
# If sampling disconnects the terminals, it is tried up to `_ATTEMPTS` times in all, each time with `_MORE_COPIES` times
# as many copies.
_ATTEMPTS = 3
_MORE_COPIES = 4


class SchurTask(Task):
    """The Schur complement onto the `terminals`, with a spectral error of about `epsilon`. For 0 it is exact."""

    suffixes = ".mtx", *TABLES
    inputs = ("terminals",)
    needs_chain = False

    terminals: PathText
    epsilon: FractionOrZero = 0.2

    def check_graph(self, session: Session) -> None:
        check_edge_list(self.out, session.graph)

    def prepare(self, setting: Setting) -> Work:
        rows = terminals_of(self.terminals, setting.vertices, self, "terminals").rows
        if self.epsilon == 0:
            kron.check_size(len(rows), setting.workspace.budget)
            return Work(partial(self._write, rows), solves=len(rows), builds=1)
        copies = copies_for(self.epsilon, setting.vertices.count, len(rows), setting.options.walks)
        return Work(partial(self._write, rows), builds=costs.builds_with_copies(copies))

    def _write(self, rows: Array, session: Session, delivery: Delivery) -> Done:
        """Reduce the graph onto the terminals' `rows`, and write the result."""
        vertices = session.vertices
        with session.workspace.progress.stage("schur"):
            reduced = reduce(session.writable(), session.graph, session.options, rows, self.epsilon, delivery)
            _write_complement(delivery.staged(self.out), reduced.matrix, vertices, rows)
        return Done(f"{plural(len(rows), 'terminal')}, {reduced.method}", reduced.solves)


def _write_complement(path: str, matrix: Any, vertices: Vertices, terminals: Array) -> None:
    """Write a Matrix Market file with the ids in its comments, or else an edge list."""
    import scipy.sparse

    if suffix_of(path) == ".mtx":
        lower = scipy.sparse.tril(matrix, 0, "coo")
        ids = (f"row {row} is vertex {label}" for row, label in enumerate(vertices.labels(terminals), 1))
        write_matrix_market(path, len(terminals), lower.nnz, [[lower.row, lower.col, lower.data]], ids)
    else:
        lower = scipy.sparse.tril(matrix, -1, "coo")
        columns = [vertices.labels(terminals[lower.col]), vertices.labels(terminals[lower.row]), -lower.data]
        write_table(path, ["source", "target", "weight"], [columns])


@dataclass(frozen=True)
class _Begun:
    """The manifest that marks the stage of a Schur complement as begun. `copies` is 0 for an exact complement."""

    copies: int


@dataclass(frozen=True)
class Reduced:
    """The Schur complement, a SciPy CSR array in the order of the terminals, and how it was found."""

    matrix: Any
    method: str
    solves: SolveResult | None = None


def copies_for(epsilon: float, vertices: int, terminals: int, walks: str) -> int:
    """Into how many copies each edge is split, for an error of about `epsilon`.

    The error falls as 1/√copies. docs/method.md has the measurements behind the constants.
    """
    spread = 2 * math.log(vertices + 1) if walks == "independent" else 2 + math.log(terminals) / 3
    least = math.sqrt(spread / MAX_COPIES)
    if epsilon < least:
        raise InputError(
            f"epsilon: {epsilon:g} would need more copies of each edge than the limit, {MAX_COPIES:,}; "
            f"here it must be above {least:.2g}"
        )
    return math.ceil(spread / epsilon**2)


def reduce(
    workspace: Workspace,
    graph: Graph,
    options: ChainOptions,
    terminals: Array,
    epsilon: float,
    delivery: Delivery | None = None,
) -> Reduced:
    """The Schur complement of `graph` onto some rows, with an error of about `epsilon`. For 0 it is exact.

    It resumes from the workspace's store. The solves of an exact one resume from a `delivery`'s work folder too.
    """
    graph.require_plain("Schur complements")
    vertices = Vertices(graph.ids, graph.vertices, workspace.arena)
    terminals = vertices.representatives(terminals)
    _check_terminals(graph, vertices, terminals)
    if epsilon == 0:
        return _exact(workspace, graph, options, terminals, delivery)
    return _approximate(workspace, graph, options, terminals, epsilon)


def _check_terminals(graph: Graph, vertices: Vertices, terminals: Array) -> None:
    """Refuse two terminals that zero resistances join into one vertex, and a terminal that is a fixed vertex."""
    rising = np.sort(terminals)
    twice = rising[1:][np.diff(rising) == 0]
    if len(twice):
        raise InputError(f"zero resistances make two terminals one vertex, {vertices.label(twice[0])}; list only one")
    if graph.fixed:
        fixed = np.intersect1d(terminals, graph.fixed["row"])
        if len(fixed):
            raise InputError(f"the terminal {vertices.label(fixed[0])} is a fixed vertex")


def _begin_stage(workspace: Workspace, terminals: Array, copies: int) -> Workspace:
    """The workspace in which this reduction is saved, with whatever an earlier run has finished of it."""
    stage = f"schur-{digest([checksum(terminals), copies])}"
    # Files without this mark are left over from a removal that was interrupted, and may be incomplete.
    if workspace.store.read(stage, _Begun) is None:
        workspace.store.remove(stage)
        workspace.store.commit(stage, _Begun(copies))
    return workspace.under(stage)


def _exact(
    workspace: Workspace, graph: Graph, options: ChainOptions, terminals: Array, delivery: Delivery | None
) -> Reduced:
    """The exact complement, by Kron reduction with a chain of the graph without its terminals."""
    kron.check_size(len(terminals), workspace.budget)
    stage = _begin_stage(workspace, np.ascontiguousarray(terminals), copies=0)
    interior = kron.Interior.of(stage, graph, terminals)

    def solver() -> tuple[Workspace, Factorized]:
        inner = interior.as_graph(graph)
        chain = stage.under("chain")
        factorized = Factorized(chain, inner, build(chain, inner, options), options)
        if delivery is None or workspace.store.folder is not None:
            return stage.under("solves"), factorized
        job = digest([factorized.operators.digest(), checksum(np.ascontiguousarray(terminals)), repr(options)])
        return delivery.work.with_steps(workspace, job), factorized

    matrix, outcomes = kron.kron_reduction(graph, terminals, interior, solver)
    stage.store.remove_all()
    return Reduced(matrix, f"exact, from {plural(len(outcomes), 'solve')}", result_of(outcomes, None))


def _approximate(
    workspace: Workspace, graph: Graph, options: ChainOptions, terminals: Array, epsilon: float
) -> Reduced:
    """ApproxSchur. If sampling cuts apart terminals that the graph joins, it starts again with more copies."""
    kept = np.sort(terminals)
    asked = LevelSettings.of(options, graph)
    copies = max(copies_for(epsilon, graph.vertices, len(terminals), options.walks), asked.copies)
    for _ in range(_ATTEMPTS):
        settings = replace(asked, copies=copies, cap=max(copies, asked.cap))
        stage = _begin_stage(workspace, kept, copies)
        eliminator = Eliminator(stage, settings, len(terminals), chain=False)
        with workspace.progress.working(BUILD, costs.builds_with_copies(copies)):
            rounds, last = eliminator.run(partial(splitter_of, stage, graph, settings, kept))
        matrix, components = _matrix(last, terminals, graph.scale)
        stage.store.remove_all()
        if components == _components_expected(graph, terminals):
            levels = plural(sum(len(done.levels) for done in rounds), "level")
            return Reduced(matrix, f"an estimate aimed at epsilon {epsilon:g} ({copies:,} copies, {levels})")
        workspace.progress.say(f"sampling with {copies:,} copies cut the terminals apart; trying more")
        copies *= _MORE_COPIES
    raise SchurwalkError(
        f"sampling cut the terminals apart {_ATTEMPTS} times; use a smaller epsilon, or walks: coupled"
    )


def _components_expected(graph: Graph, terminals: Array) -> int:
    """How many components the complement should have: the ground's, and each floating one with a terminal."""
    components = np.unique(graph.component[terminals])
    return 1 + int(np.count_nonzero(graph.share[components]))


def _matrix(level: Level, terminals: Array, scale: float) -> tuple[Any, int]:
    """The matrix of the last level, in the order of the terminals and the users' units, and its number of components.

    The ground counts as a vertex in that number.
    """
    import scipy.sparse
    from scipy.sparse.csgraph import connected_components

    # The ground is the last vertex, and has no row in the level.
    size = len(terminals) + 1
    blocks = [
        scipy.sparse.csr_array(
            (rows.weight.astype(float) / scale, rows.neighbour, rows.start), (len(rows.start) - 1, size)
        )
        for rows, _ in level.rows()
    ]
    weights = scipy.sparse.vstack([*blocks, scipy.sparse.csr_array((1, size))], format="csr")
    components = connected_components(weights, directed=False)[0]
    matrix = (scipy.sparse.diags_array(weights.sum(axis=1)) - weights).tocsr()
    input_row = np.concatenate([origins.read("row") for origins in level.origins])
    order = np.argsort(input_row)
    place = order[np.searchsorted(input_row, terminals, sorter=order)]
    return matrix[place][:, place].sorted_indices(), components
