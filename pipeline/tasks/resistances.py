"""The task `resistances`: by solving, for pairs and among terminals, and by projection, for every edge."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pydantic

from ..circuits.dipoles import DipoleSolver, pairs_of, solves_for
from ..circuits.potentials import Potentials
from ..errors import plural
from ..options import Fraction, PathText, Projections, SolveOptions, exactly_one
from ..outputs.delivery import Delivery
from ..outputs.names import TABLES
from ..outputs.writers import write_table
from ..rasters.terminals import pairs_given, terminals_of
from ..runtime import costs
from ..runtime.slicing import row_slices
from ..session import Session
from ..solver.factorized import Factorized
from ..solver.goal import DEFAULT_RTOL, Outcome
from ..solver.results import result_of, warn_of_misses
from ..stages.support.arrays import Array
from ..store.workspace import Workspace
from .base import Done, Setting, Task, Work, saved_share
from .estimates import Estimates

# The default for a large graph. See `default_projections`.
_LEAST_PROJECTIONS = 128


class ResistancesTask(Task):
    """The resistances of the listed `pairs`, of all pairs `among` some terminals, or of all `edges`."""

    suffixes = TABLES
    inputs = "pairs", "among"

    pairs: PathText | None = None
    among: PathText | None = None
    edges: bool = False
    projections: Projections | None = None
    rtol: Fraction | None = None

    @pydantic.model_validator(mode="after")
    def _one_mode(self) -> "ResistancesTask":
        exactly_one(self, "pairs", "among", "edges")
        if self.projections and not self.edges:
            raise ValueError("projections go with edges")
        return self

    def check_graph(self, session: Session) -> None:
        session.graph.require_plain("resistances")

    def prepare(self, setting: Setting) -> Work:
        vertices = setting.vertices
        if self.pairs:
            pairs = pairs_given(self.pairs, vertices, self)
            write = partial(self._write, partial(between, pairs=pairs), vertices.labels)
            return self._work(write, solves=solves_for(pairs), lines=len(pairs))
        if self.among:
            terminals = terminals_of(self.among, vertices, self, "among")
            count = len(terminals.rows)
            find = partial(among, terminals=terminals.rows)
            write = partial(self._write, find, partial(terminals.labels, vertices))
            return self._work(write, solves=count - 1, lines=math.comb(count, 2))
        write = partial(self._write, partial(of_edges, projections=self.projections), vertices.labels)
        projections = self.projections or _LEAST_PROJECTIONS
        return self._work(write, solves=projections, lines=setting.edges, columns=projections)

    def _work(self, write: Callable[[Session, Delivery], Done], solves: int, lines: int, columns: int = 0) -> Work:
        """The `Work` that makes `solves` solves, keeps `columns` vectors on disk, and writes `lines` lines."""
        finished = partial(saved_share, self.out, solves)
        return Work(write, columns=columns, solves=solves, other_seconds=costs.table(3 * lines), finished=finished)

    def _write(
        self, find: Callable[..., "Resistances"], labels: Callable[[Array], Any], session: Session, delivery: Delivery
    ) -> Done:
        """Write the table of the resistances that `find` gives. `labels` turns rows into the users' ids."""
        factorized = session.factorized
        with factorized.workspace.progress.stage("resistances"):
            steps = delivery.work.with_steps(factorized.workspace, factorized.operators.digest())
            found = find(steps, factorized, SolveOptions(rtol=self.rtol))
            batches = ([labels(batch.source), labels(batch.target), batch.resistance] for batch in found.batches)
            write_table(delivery.staged(self.out), ["source", "target", "resistance"], batches)
        description = f"exact to rtol {self.rtol or DEFAULT_RTOL:g}, from {plural(len(found.outcomes), 'solve')}"
        if found.projections:
            description = (
                f"estimates from {plural(found.projections, 'projection')}, "
                f"with a standard deviation of up to {math.sqrt(2 / found.projections):.0%}"
            )
        return Done(description, result_of(found.outcomes, None))


class Batch(NamedTuple):
    """Some lines of the result: for each pair, the rows of its two ends and the resistance between them."""

    source: Array
    target: Array
    resistance: Array


@dataclass(frozen=True)
class Resistances:
    """Some resistances, and the outcomes of the solves behind them. One that failed is NaN.

    `projections` is 0 if they are exact to the tolerance of the solves.
    """

    batches: Iterator[Batch]
    outcomes: list[Outcome]
    projections: int = 0


def between(workspace: Workspace, factorized: Factorized, options: SolveOptions, pairs: Array) -> Resistances:
    """The resistance of each of some pairs of rows, in their order."""
    solver = DipoleSolver(Potentials(workspace, factorized, options, frames=False))
    resistance = solver.between(pairs).resistance
    batch = Batch(pairs[:, 0], pairs[:, 1], resistance)
    failed = int(np.isnan(resistance).sum())
    return Resistances(iter([batch]), solver.judged(failed))


def among(workspace: Workspace, factorized: Factorized, options: SolveOptions, terminals: Array) -> Resistances:
    """The resistance of each unordered pair of terminals, from one solve for each terminal."""
    solver = DipoleSolver(Potentials(workspace, factorized, options, frames=False))
    count = len(terminals)
    rows = factorized.vertices.representatives(terminals)
    if len(np.unique(rows)) < count:
        # Some terminals are one vertex, which only `between` allows for.
        return between(workspace, factorized, options, terminals[np.column_stack(np.triu_indices(count, 1))])
    table = solver.among(rows)

    def batches() -> Iterator[Batch]:
        for i, j in pairs_of(count):
            yield Batch(terminals[i], terminals[j], table[i, j])

    failed = sum(int(np.isnan(table[i, j]).sum()) for i, j in pairs_of(count))
    return Resistances(batches(), solver.judged(failed))


def default_projections(rank: int) -> int:
    """The default number q of projections, for a Laplacian of the given `rank`.

    An edge's relative error is about √(2/q), and that of the sum of leverage scores is about √(2/(q·rank)). A small
    graph gets more projections, to keep the second at 0.5%.
    """
    return max(_LEAST_PROJECTIONS, math.ceil(80_000 / max(rank, 1)))


def of_edges(
    workspace: Workspace, factorized: Factorized, options: SolveOptions, projections: int | None
) -> Resistances:
    """Every edge's resistance, estimated from random projections. By default, a small graph gets exact values."""
    graph = factorized.graph
    graph.require_plain("resistances")
    if projections is None:
        projections = default_projections(graph.vertices - graph.components)
        if graph.vertices <= projections:
            pairs = np.concatenate([np.column_stack([edges.source, edges.target]) for edges in graph.upper_edges()])
            return between(workspace, factorized, options, pairs.astype(np.int64))
    estimates = Estimates(workspace, factorized, projections)
    warn_of_misses(estimates.outcomes, estimates.goal, graph.decades)

    def batches() -> Iterator[Batch]:
        for (rows, first), edges in zip(graph.rows(), graph.upper_edges(), strict=True):
            estimate = estimates.resistances(rows, first)[edges.entries]
            for span in row_slices(len(estimate)):
                yield Batch(edges.source[span], edges.target[span], estimate[span])

    return Resistances(batches(), estimates.outcomes, projections)
