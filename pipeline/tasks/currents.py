"""The task `currents`: the current through each vertex and edge, summed over pairs that each carry one ampere."""

from functools import partial
from typing import Any

import numpy as np
import pydantic

from ..circuits.currents import Flows, Meter, judged_currents
from ..circuits.dipoles import DipoleSolver, solves_for
from ..circuits.potentials import Potentials
from ..doubts import warn
from ..errors import InputError, plural
from ..model.vertices import Vertices
from ..options import Fraction, PathText, Samples, SolveOptions, TextOptions, exactly_one
from ..outputs.delivery import Delivery
from ..outputs.names import BY_VERTEX, PLOTS, TABLES
from ..outputs.writers import write_table
from ..rasters.cells import write_by_vertex
from ..rasters.files import check_raster_output
from ..rasters.picture import check_plot, plot_currents
from ..rasters.terminals import pairs_given, terminals_of
from ..runtime import costs
from ..session import Session
from ..solver.factorized import Factorized
from ..solver.goal import Outcome
from ..solver.results import result_of
from ..stages.support.arrays import Array
from ..stages.support.bits import PAIRS, stream
from ..store.workspace import Workspace
from .base import Done, Setting, Task, Work, saved_share


class CurrentsTask(Task):
    """The pairs are listed in `pairs`, are all those `among` some terminals, or are a random `sample`."""

    suffixes = BY_VERTEX
    inputs = "pairs", "among"
    outputs = {"maximum": BY_VERTEX, "edge_currents": TABLES, "plot": PLOTS}

    pairs: PathText | None = None
    among: PathText | None = None
    sample: Samples | None = None
    rtol: Fraction | None = None
    maximum: PathText | None = None
    edge_currents: PathText | None = None
    plot: PathText | None = None

    @pydantic.model_validator(mode="after")
    def _one_mode(self) -> "CurrentsTask":
        exactly_one(self, "pairs", "among", "sample")
        return self

    def check_graph(self, session: Session) -> None:
        session.graph.require_plain("currents")

    def prepare(self, setting: Setting) -> Work:
        for path in filter(None, (self.out, self.maximum)):
            check_raster_output(path, setting.vertices.ids.grid)
        if self.plot:
            check_plot(self.plot)
        pairs = chosen_pairs(setting.vertices, self, setting.options.seed, self.among, self.pairs, self.sample)
        solves = solves_for(pairs)
        seconds = costs.currents(setting.edges, len(pairs), solves)
        finished = partial(saved_share, self.out, solves)
        return Work(
            partial(self._write, pairs), columns=solves, solves=solves, other_seconds=seconds, finished=finished
        )

    def _write(self, pairs: Array, session: Session, delivery: Delivery) -> Done:
        """Solve for the pairs, and write every output that is asked for."""
        factorized = session.factorized
        vertices = factorized.vertices
        title = f"summed over {plural(len(pairs), 'pair')}"
        with factorized.workspace.progress.stage("currents"):
            steps = delivery.work.with_steps(factorized.workspace, factorized.operators.digest())
            options = SolveOptions(rtol=self.rtol)
            flows, outcomes = pair_currents(steps, factorized, options, pairs, bool(self.edge_currents))
            if self.maximum:
                write_by_vertex(delivery.staged(self.maximum), vertices, ["current"], flows.at_vertices(largest=True))
            if self.edge_currents:
                batches = ([vertices.labels(u), vertices.labels(v), current] for u, v, current in flows.on_edges())
                write_table(delivery.staged(self.edge_currents), ["source", "target", "current"], batches)
            total = flows.at_vertices()
            if self.plot:
                plot_currents(delivery.staged(self.plot), vertices, total, f"Current, {title}")
            write_by_vertex(delivery.staged(self.out), vertices, ["current"], total)
        description = f"{title}, from {plural(len(outcomes), 'solve')}"
        if self.plot:
            description += f"; drawn in {self.plot}"
        return Done(description, result_of(outcomes, None))


def chosen_pairs(vertices: Vertices, text: TextOptions, seed: int, among: Any, pairs: Any, sample: int | None) -> Array:
    """The two rows of each pair, from whichever of `among`, `pairs` and `sample` is given."""
    if sum(given is not None for given in (among, pairs, sample)) != 1:
        raise InputError("currents need exactly one of among, pairs and sample")
    if pairs is not None:
        return pairs_given(pairs, vertices, text)
    if sample is not None:
        _require_two_terminals(vertices.count)
        return _random_pairs(vertices.count, sample, seed)
    rows = terminals_of(among, vertices, text, "among").rows
    _require_two_terminals(len(rows))
    return np.column_stack([rows[index] for index in np.triu_indices(len(rows), 1)])


def _require_two_terminals(count: int) -> None:
    if count < 2:
        raise InputError("currents need at least two terminals")


def _random_pairs(vertices: int, count: int, seed: int) -> Array:
    """Draw `count` pairs of two different rows, uniformly and independently."""
    random = np.random.default_rng(stream(seed, PAIRS))
    drawn = random.integers([vertices, vertices - 1], size=(count, 2))
    first, second = drawn.T
    # The second is drawn among the other rows, so it skips the first.
    np.add(second, 1, out=second, where=second >= first)
    return drawn


def pair_currents(
    workspace: Workspace, factorized: Factorized, options: SolveOptions, pairs: Array, edges: bool
) -> tuple[Flows, list[Outcome]]:
    """The currents of one ampere between each of the `pairs`, and the outcomes of the solves behind them.

    With `edges`, those along the edges are kept too. Warns of pairs that no path joins.
    """
    potentials = Potentials(workspace, factorized, options, frames=True)
    resistance, differences = DipoleSolver(potentials).between(pairs)
    apart = pairs[np.isinf(resistance)]
    if len(apart):
        one, other = map(factorized.vertices.describe, apart[0])
        warn(
            "island",
            f"no path joins {plural(len(apart), 'pair')} of {len(pairs):,}, such as {one} and {other}; "
            "those add no current",
        )
    flows = Meter(potentials).currents(differences, edges=edges, saved=True)
    return flows, judged_currents(potentials, differences)
