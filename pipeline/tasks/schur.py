"""The task `schur`. Algorithm 6, ApproxSchur: the level loop with the terminals kept, until only they are left."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError, SchurwalkError, plural
from ..factorization.builder import splitter_of
from ..factorization.rounds import Eliminator
from ..factorization.settings import LevelSettings
from ..model.graph import Graph
from ..model.level import Level
from ..model.vertices import Vertices
from ..options import ChainOptions, Fraction, PathText
from ..outputs.delivery import Delivery
from ..outputs.names import TABLES, suffix_of
from ..outputs.writers import write_matrix_market, write_table
from ..rasters.terminals import terminals_of
from ..session import Session
from ..stages.support.arrays import Array
from ..store.arrays import checksum
from ..store.manifests import digest
from ..store.workspace import Workspace
from .base import Done, Setting, Task, Work, check_edge_list

MAX_COPIES = 10**6
_ATTEMPTS = 3


class SchurTask(Task):
    suffixes = ".mtx", *TABLES
    inputs = ("terminals",)
    needs_chain = False

    terminals: PathText
    epsilon: Fraction = 0.2

    def check_graph(self, session: Session) -> None:
        check_edge_list(self.out, session.graph)

    def prepare(self, setting: Setting) -> Work:
        rows = terminals_of(self.terminals, setting.vertices, self, "terminals").rows
        copies_for(self.epsilon, setting.vertices.count, len(rows), setting.options.walks)
        return Work(partial(self._write, rows))

    def _write(self, rows: Array, session: Session, delivery: Delivery) -> Done:
        import scipy.sparse

        labels = session.vertices.labels
        with session.workspace.progress.stage("schur"):
            reduced = reduce(session.writable(), session.graph, session.options, rows, self.epsilon)
            path = delivery.staged(self.out)
            if suffix_of(path) == ".mtx":
                lower = scipy.sparse.tril(reduced.matrix, 0, "coo")
                ids = (f"row {row} is vertex {label}" for row, label in enumerate(labels(rows), 1))
                write_matrix_market(path, len(rows), lower.nnz, [[lower.row, lower.col, lower.data]], ids)
            else:
                lower = scipy.sparse.tril(reduced.matrix, -1, "coo")
                columns = [labels(rows[lower.col]), labels(rows[lower.row]), -lower.data]
                write_table(path, ["source", "target", "weight"], [columns])
        description = (
            f"{plural(len(rows), 'terminal')}, an estimate aimed at epsilon {self.epsilon:g} "
            f"({reduced.copies:,} copies, {plural(reduced.levels, 'level')})"
        )
        return Done(description, None)


@dataclass(frozen=True)
class _Begun:
    """The manifest of a Schur complement's stage."""

    copies: int


@dataclass(frozen=True)
class Reduced:
    """The Schur complement, a SciPy CSR array in the order of the terminals."""

    matrix: Any
    copies: int
    levels: int


def copies_for(epsilon: float, vertices: int, terminals: int, walks: str) -> int:
    """The error falls as 1/√copies. docs/method.md has the measurements behind the constants."""
    spread = 2 * math.log(vertices + 1) if walks == "independent" else 2 + math.log(terminals) / 3
    least = math.sqrt(spread / MAX_COPIES)
    if epsilon < least:
        raise InputError(
            f"epsilon: {epsilon:g} would need more copies of each edge than the limit, {MAX_COPIES:,}; "
            f"here it must be above {least:.2g}"
        )
    return math.ceil(spread / epsilon**2)


def reduce(workspace: Workspace, graph: Graph, options: ChainOptions, terminals: Array, epsilon: float) -> Reduced:
    graph.require_plain("Schur complements")
    vertices = Vertices(graph.ids, graph.vertices, workspace.arena)
    terminals = vertices.standing(terminals)
    if len(twice := np.sort(terminals)[1:][np.diff(np.sort(terminals)) == 0]):
        raise InputError(f"zero resistances make two terminals one vertex, {vertices.label(twice[0])}; list only one")
    if graph.fixed and len(both := np.intersect1d(terminals, graph.fixed["row"])):
        raise InputError(f"the terminal {vertices.label(both[0])} is a fixed vertex")
    kept, asked = np.sort(terminals), LevelSettings.of(options, graph)
    copies = max(copies_for(epsilon, graph.vertices, len(terminals), options.walks), asked.copies)
    for _ in range(_ATTEMPTS):
        settings = replace(asked, copies=copies, cap=max(copies, asked.cap))
        stage = f"schur-{digest([checksum(kept), copies])}"
        # Without this mark, what is there is the rest of a removal that a kill cut short.
        if workspace.store.read(stage, _Begun) is None:
            workspace.store.remove(stage)
            workspace.store.commit(stage, _Begun(copies))
        mine = workspace.under(stage)
        eliminator = Eliminator(mine, settings, len(terminals), chain=False)
        rounds, last = eliminator.run(partial(splitter_of, mine, graph, settings, kept))
        matrix, parts = _matrix(last, terminals, graph.scale)
        workspace.store.remove(stage)
        if parts == _parts_expected(graph, terminals):
            return Reduced(matrix, copies, sum(len(done.levels) for done in rounds))
        workspace.progress.say(f"sampling with {copies:,} copies cut the terminals apart; trying more")
        copies *= 4
    raise SchurwalkError(
        f"sampling cut the terminals apart {_ATTEMPTS} times; use a smaller epsilon, or walks: coupled"
    )


def _parts_expected(graph: Graph, terminals: Array) -> int:
    """The ground is one part, and each floating component with a terminal another."""
    components = np.unique(graph.component[terminals])
    return 1 + int(np.count_nonzero(graph.share[components]))


def _matrix(level: Level, terminals: Array, scale: float) -> tuple[Any, int]:
    import scipy.sparse
    from scipy.sparse.csgraph import connected_components

    count = len(terminals)
    blocks = [
        scipy.sparse.csr_array(
            (rows.weight.astype(float) / scale, rows.neighbour, rows.start), (len(rows.start) - 1, count + 1)
        )
        for rows, _ in level.rows()
    ]
    weights = scipy.sparse.vstack([*blocks, scipy.sparse.csr_array((1, count + 1))], format="csr")
    parts = connected_components(weights, directed=False)[0]
    matrix = (scipy.sparse.diags_array(weights.sum(axis=1)) - weights).tocsr()
    row = np.concatenate([origins.read("row") for origins in level.origins])
    order = np.argsort(row)
    rank = order[np.searchsorted(row, terminals, sorter=order)]
    return matrix[rank][:, rank].sorted_indices(), parts
