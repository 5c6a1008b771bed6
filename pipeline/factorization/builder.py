"""Building a chain from a graph: split, eliminate level by level, assemble. Finished stages are skipped."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..errors import plural
from ..model.factor import Factor
from ..model.graph import Graph
from ..operators.operators import Operators
from ..options import ChainOptions, SolveOptions, check
from ..runtime import costs
from ..runtime.forecast import BUILD
from ..solver.batch import outcomes_of
from ..solver.factorized import Factorized
from ..solver.projections import least_eigenvalue, sketch
from ..stages.support.arrays import Array
from ..stages.support.bits import PROJECT
from ..store.store import EXCHANGE, Store
from ..store.workspace import Workspace
from .assembly import assemble
from .early_stop import diagonal_factor
from .kept_levels import KeptLevels
from .local.sharing import SharedRound
from .order.partitions import Partitions, partitions_of
from .rounds import Eliminator
from .settings import LevelSettings
from .splitting import Sketch, Splitter, subsampled

# Leverage scores need only be right within a constant factor.
_SKETCH_ERROR = 1e-2
FINISHED_STAGES = "input", "factor", "levels", "last-solve", "logdet", "sample", "axis-0", "axis-1", "axis-2"
_AFTER_ORDER = "leverage", "sketch", "split", "round"


def build(
    workspace: Workspace,
    graph: Graph,
    options: ChainOptions,
    shared: SharedRound | None = None,
    ordered: Partitions | None = None,
) -> Factor:
    """The chain of a graph, whose rows may be `ordered` already. What the store has of it is not built again."""
    units = costs.builds_with_copies(LevelSettings.of(options, graph).copies)
    if stored := workspace.store.read("factor", Factor):
        workspace.progress.skip(BUILD, units)
        return stored
    with workspace.progress.working(BUILD, units):
        return _build(workspace, graph, options, shared, ordered)


def _build(
    workspace: Workspace, graph: Graph, options: ChainOptions, shared: SharedRound | None, ordered: Partitions | None
) -> Factor:
    store = workspace.store
    progress = workspace.progress
    # Rows go into `factor` long before its manifest does. Without this mark, that would look like damage.
    store.commit("building", {})
    factor, mine = None, workspace.under("factor")
    if options.stop_early and not (ordered or "order" in store.stages() or has_levels(store)):
        # This ends at once on a graph that needs levels. Any other is likely to need no more than this.
        with progress.stage("probe"), progress.part(BUILD, share=0, rest=costs.PROBING):
            if factor := diagonal_factor(mine, graph, options.seed):
                progress.say("the graph is well conditioned: its diagonal is the whole chain")
    if factor is None:
        settings = LevelSettings.of(options, graph)
        eliminator = Eliminator(workspace, settings, options.last_level, chain=True, shared=shared)
        rounds, last = eliminator.run(partial(splitter_of, workspace, graph, settings, ordered=ordered))
        with progress.stage("assembly"), progress.part(BUILD, costs.ASSEMBLY, rest=0):
            if names := eliminator.keep(len(rounds), last, None):
                store.commit("levels", KeptLevels([*(found for done in rounds for found in done.kept_levels), names]))
            factor = assemble(mine, graph, settings, rounds, last)
            if graph.signed:
                operators = Operators(graph, factor, options.steps(len(factor.levels) - 1), workspace.arena)
                factor = replace(
                    factor, smallest=workspace.runner.call("probe", partial(least_eigenvalue, operators, options.seed))
                )
    finish(workspace, factor)
    progress.say(f"assembled: {plural(len(factor.levels), 'level')}, {factor.entries:,} entries")
    return factor


def has_levels(store: Store) -> bool:
    """Whether an unfinished build has got further than the ordering."""
    return any(stage.startswith(_AFTER_ORDER) for stage in store.stages())


def finish(workspace: Workspace, factor: Factor) -> None:
    """Make the factor that of the store."""
    with workspace.progress.stage("assembly"):
        workspace.store.commit("factor", factor)
        tidy(workspace.store)


def tidy(store: Store) -> None:
    """Solving needs only the input and the factor."""
    for stage in store.stages():
        if stage not in (*FINISHED_STAGES, EXCHANGE):
            store.remove(stage)


def splitter_of(
    workspace: Workspace,
    graph: Graph,
    settings: LevelSettings,
    kept: Array | None = None,
    ordered: Partitions | None = None,
) -> Splitter:
    found = (
        _leverage_sketch(workspace, graph, settings)
        if settings.options.split == "leverage" and not graph.signed
        else None
    )
    terminals = np.empty(0, np.int64) if kept is None else kept
    partitions = ordered or partitions_of(workspace, graph, settings)
    if settings.is_large:
        # The first round's tasks are the largest, and each reads its rows only once.
        for rows in (*graph.parts, *partitions.parts, graph.per_vertex):
            rows.release()
    return Splitter(partitions, settings, found, terminals)


def _leverage_sketch(workspace: Workspace, graph: Graph, settings: LevelSettings) -> Sketch:
    """Section 6: subsample, build a `fast` chain of the subgraph, and solve for random projections."""
    if stored := workspace.store.read("sketch", Sketch):
        return stored
    options = settings.options
    with workspace.progress.stage("leverage"):
        workspace.progress.say(
            f"leverage: a chain for {options.projections} projections, with K = {options.subsample:g}"
        )
        inner = workspace.under("leverage")
        subgraph = subsampled(inner, graph, settings)
        fast = check(ChainOptions, {"seed": options.seed ^ 1})
        factorized = Factorized(inner, subgraph, build(inner, subgraph, fast), fast)
        goal = factorized.goal(SolveOptions(epsilon=_SKETCH_ERROR), entries=False)
        workspace.store.remove("sketch")
        mine = workspace.under("sketch")
        solved = sketch(mine, factorized.operators, goal, settings.stream(PROJECT), options.projections)
        if not all(outcome.converged for outcome in outcomes_of(solved)):
            workspace.progress.say("leverage: rounding hides the scores, so every edge gets the most copies")
            solved = []
        components = {name: subgraph.per_vertex.read(name) for name in ("component", "share")}
        manifest = Sketch([block.taken for block in solved], mine.store.save("vertices", components))
        workspace.store.commit("sketch", manifest)
        workspace.store.remove("leverage")
    return manifest
