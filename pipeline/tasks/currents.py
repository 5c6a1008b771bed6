"""The task `currents`: one ampere between each pair, and what flows through each vertex and edge in all."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pydantic

from ..circuits.currents import Flows, Meter, judged_currents
from ..circuits.dipoles import DipoleSolver
from ..circuits.potentials import Potentials
from ..errors import InputError, plural, warn
from ..formats.writers import TABLES, write_table
from ..model.vertices import Vertices
from ..options import Count, Fraction, PathText, SolveOptions, TextOptions, exactly_one
from ..rasters.cells import write_by_vertex
from ..rasters.files import ARRAYS, RASTERS, check_raster_output
from ..rasters.picture import PLOTS, check_plot, plot_currents
from ..rasters.terminals import pairs_given, terminals_of
from ..session import Session
from ..solver.factorized import Factorized
from ..solver.goal import Outcome
from ..solver.results import result_of
from ..stages.support.arrays import Array
from ..stages.support.bits import PAIRS, stream
from ..store.work_folder import work_folder
from ..store.workspace import Workspace
from .base import Done, Task

_FORMATS = (*ARRAYS, *TABLES, *RASTERS)


class CurrentsTask(Task):
    suffixes = _FORMATS
    inputs = "pairs", "among"
    outputs = {"maximum": _FORMATS, "edge_currents": TABLES, "plot": PLOTS}

    pairs: PathText | None = None
    among: PathText | None = None
    sample: Count | None = None
    rtol: Fraction | None = None
    maximum: PathText | None = None
    edge_currents: PathText | None = None
    plot: PathText | None = None

    @pydantic.model_validator(mode="after")
    def _one_mode(self) -> "CurrentsTask":
        exactly_one(self, "pairs", "among", "sample")
        return self

    def prepare(self, session: Session) -> Callable[[], Done]:
        session.graph.require_plain("currents")
        for path in filter(None, (self.out, self.maximum)):
            check_raster_output(path, session.graph.ids.grid)
        if self.plot:
            check_plot(self.plot)
        pairs = chosen_pairs(session.vertices, self, session.options.seed, self.among, self.pairs, self.sample)
        return lambda: self._write(session.factorized, pairs)

    def _write(self, factorized: Factorized, pairs: Array) -> Done:
        workspace, vertices = factorized.workspace, factorized.vertices
        with (
            workspace.progress.stage("currents"),
            work_folder(workspace, self.out, factorized.operators.digest) as mine,
        ):
            flows, outcomes = pair_currents(
                mine, factorized, SolveOptions(rtol=self.rtol), pairs, bool(self.edge_currents)
            )
            if self.maximum:
                write_by_vertex(self.maximum, vertices, ["current"], flows.at_vertices(largest=True))
            if self.edge_currents:
                batches = ([vertices.labels(u), vertices.labels(v), current] for u, v, current in flows.on_edges())
                write_table(self.edge_currents, ["source", "target", "current"], batches)
            total, title = flows.at_vertices(), f"summed over {plural(len(pairs), 'pair')}"
            if self.plot:
                plot_currents(self.plot, vertices, total, f"Current, {title}")
            write_by_vertex(self.out, vertices, ["current"], total)
        solves = plural(len(outcomes), "solve")
        return Done(f"{title}, from {solves}" + f"; drawn in {self.plot}" * bool(self.plot), result_of(outcomes, None))


def chosen_pairs(vertices: Vertices, text: TextOptions, seed: int, among: Any, pairs: Any, sample: int | None) -> Array:
    """Rows, by whichever of the three is given."""
    if sum(given is not None for given in (among, pairs, sample)) != 1:
        raise InputError("currents need exactly one of among, pairs and sample")
    if pairs is not None:
        return pairs_given(pairs, vertices, text)
    rows = terminals_of(among, vertices, text, "among").rows if sample is None else None
    if (vertices.count if rows is None else len(rows)) < 2:
        raise InputError("currents need at least two terminals")
    if rows is not None:
        return np.column_stack([rows[index] for index in np.triu_indices(len(rows), 1)])
    drawn = np.random.default_rng(stream(seed, PAIRS)).integers(
        [vertices.count, vertices.count - 1], size=(sample or 0, 2)
    )
    drawn[:, 1] += drawn[:, 1] >= drawn[:, 0]
    return drawn


def pair_currents(
    workspace: Workspace, factorized: Factorized, options: SolveOptions, pairs: Array, edges: bool
) -> tuple[Flows, list[Outcome]]:
    potentials = Potentials(workspace, factorized, options, frames=True)
    resistance, differences = DipoleSolver(potentials).between(pairs)
    if apart := int(np.isinf(resistance).sum()):
        warn(f"no path joins {plural(apart, 'pair')} of {len(pairs):,}; those add no current")
    return Meter(potentials).currents(differences, edges=edges, saved=True), judged_currents(potentials, differences)
