"""Building a chain from a graph. What an earlier run has finished in the store is skipped.

1. See whether the diagonal alone is a good enough chain (`early_stop.py`). If so, that is all.
2. For a split by leverage, estimate the scores with a chain of a subgraph (section 6).
3. Choose the partitions of the first round (`order/`).
4. Split the edges, and eliminate level by level (`splitting.py` and `rounds.py`): Algorithm 1, BlockCholesky.
5. Assemble the levels' rows into the factor (`assembly.py`).
"""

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
# The stages that a store keeps once its chain is built.
FINISHED_STAGES = "input", "factor", "levels", "last-solve", "logdet", "sample", "axis-0", "axis-1", "axis-2"
# A stage whose name begins with one of these shows that a build is past its ordering.
_AFTER_ORDER = "leverage", "sketch", "split", "round"


def build(
    workspace: Workspace,
    graph: Graph,
    options: ChainOptions,
    shared: SharedRound | None = None,
    ordered: Partitions | None = None,
) -> Factor:
    """Build the chain of a graph, and return its factor. What the store has of it is not built again.

    `shared` lets variants of one graph share their first round. If `ordered` is given, it has the first round's
    partitions, and none are searched for.
    """
    units = costs.builds_with_copies(LevelSettings.of(options, graph).copies)
    if stored := workspace.store.read("factor", Factor):
        workspace.progress.skip(BUILD, units)
        return stored
    with workspace.progress.working(BUILD, units):
        return _build(workspace, graph, options, shared, ordered)


def _build(
    workspace: Workspace, graph: Graph, options: ChainOptions, shared: SharedRound | None, ordered: Partitions | None
) -> Factor:
    """Build what the store lacks of the chain, and commit its factor."""
    store = workspace.store
    # Rows go into `factor` long before its manifest does. Without this mark, that would look like damage.
    store.commit("building", {})
    factor = None
    if options.stop_early and ordered is None and not _has_begun(store):
        factor = _diagonal_chain(workspace, graph, options)
    if factor is None:
        factor = _sampled_chain(workspace, graph, options, shared, ordered)
    finish(workspace, factor)
    workspace.progress.say(f"assembled: {plural(len(factor.levels), 'level')}, {factor.entries:,} entries")
    return factor


def _diagonal_chain(workspace: Workspace, graph: Graph, options: ChainOptions) -> Factor | None:
    """The diagonal as the whole chain, or None if the graph needs levels."""
    progress = workspace.progress
    # For the forecast: the probe fails at once on most graphs that need levels, so one that lasts is likely to be the
    # whole build.
    with progress.stage("probe"), progress.part(BUILD, share=0, rest=costs.PROBING):
        factor = diagonal_factor(workspace.under("factor"), graph, options.seed)
        if factor:
            progress.say("the graph is well conditioned: its diagonal is the whole chain")
    return factor


def _sampled_chain(
    workspace: Workspace, graph: Graph, options: ChainOptions, shared: SharedRound | None, ordered: Partitions | None
) -> Factor:
    """Run the rounds of elimination, and assemble their factor."""
    progress = workspace.progress
    settings = LevelSettings.of(options, graph)
    eliminator = Eliminator(workspace, settings, options.last_level, chain=True, shared=shared)
    rounds, last = eliminator.run(partial(splitter_of, workspace, graph, settings, ordered=ordered))
    with progress.stage("assembly"), progress.part(BUILD, costs.ASSEMBLY, rest=0):
        last_names = eliminator.keep_edges(len(rounds), last, label=None)
        if last_names:
            earlier_names = [names for done in rounds for names in done.kept_levels]
            workspace.store.commit("levels", KeptLevels([*earlier_names, last_names]))
        factor = assemble(workspace.under("factor"), graph, settings, rounds, last)
        if graph.signed:
            factor = _with_least_eigenvalue(workspace, graph, options, factor)
    return factor


def _with_least_eigenvalue(workspace: Workspace, graph: Graph, options: ChainOptions, factor: Factor) -> Factor:
    """The factor with the measured least eigenvalue of the preconditioned matrix, which error estimates need.

    This is for a matrix with negative weights, for which the chain has positive ones.
    """
    jacobi_steps = options.steps(len(factor.levels) - 1)
    operators = Operators(graph, factor, jacobi_steps, workspace.arena)
    smallest = workspace.runner.call("probe", partial(least_eigenvalue, operators, options.seed))
    return replace(factor, smallest=smallest)


def _has_begun(store: Store) -> bool:
    """Whether an earlier run has begun to order the graph or to make its levels."""
    return "order" in store.stages() or has_levels(store)


def has_levels(store: Store) -> bool:
    """Whether an unfinished build has got further than the ordering."""
    return any(stage.startswith(_AFTER_ORDER) for stage in store.stages())


def finish(workspace: Workspace, factor: Factor) -> None:
    """Commit the factor as the store's own, and delete the stages that led to it."""
    with workspace.progress.stage("assembly"):
        workspace.store.commit("factor", factor)
        tidy(workspace.store)


def tidy(store: Store) -> None:
    """Delete the stages that only a build needs."""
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
    """Prepare for the first round: estimate leverage scores if they are wanted, and choose the partitions.

    `kept` has the rows of the terminals of a Schur complement. Partitions that are `ordered` already are used as given.
    """
    leverage = None
    if settings.options.split == "leverage" and not graph.signed:
        leverage = _leverage_sketch(workspace, graph, settings)
    terminals = np.empty(0, np.int64) if kept is None else kept
    partitions = ordered or partitions_of(workspace, graph, settings)
    if settings.is_large:
        # The first round's tasks are the largest, and each reads its rows only once.
        for rows in (*graph.parts, *partitions.parts, graph.per_vertex):
            rows.release()
    return Splitter(partitions, settings, leverage, terminals)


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
        factor = build(inner, subgraph, fast)
        factorized = Factorized(inner, subgraph, factor, fast)
        goal = factorized.goal(SolveOptions(epsilon=_SKETCH_ERROR), entries=False)

        workspace.store.remove("sketch")
        stage = workspace.under("sketch")
        solved = sketch(stage, factorized.operators, goal, settings.stream(PROJECT), options.projections)
        if not all(outcome.converged for outcome in outcomes_of(solved)):
            workspace.progress.say("leverage: rounding hides the scores, so every edge gets the most copies")
            solved = []

        components = {name: subgraph.per_vertex.read(name) for name in ("component", "share")}
        manifest = Sketch([block.taken for block in solved], stage.store.save("vertices", components))
        workspace.store.commit("sketch", manifest)
        workspace.store.remove("leverage")
    return manifest
