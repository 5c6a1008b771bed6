"""Building a chain from a graph: split, eliminate level by level, assemble. Finished stages are skipped."""

from functools import partial

from ..model.factor import Factor
from ..model.graph import Graph
from ..model.level import Level
from ..options import ChainOptions, check
from ..solver.batch import outcomes_of
from ..solver.goal import Goal
from ..solver.operators import Operators
from ..solver.projections import measure_quality, sketch
from ..solver.results import warn_of_misses
from ..stages.support.arrays import Array
from ..stages.support.bits import PROJECT
from ..store.store import EXCHANGE
from ..store.workspace import Workspace
from .assembly import assemble
from .early_stop import diagonal_factor
from .elimination import eliminate
from .settings import LevelSettings
from .splitting import Sketch, split, subsampled

# Leverage scores need only be right within a constant factor.
_SKETCH_ERROR = 1e-2


def build(workspace: Workspace, graph: Graph, options: ChainOptions) -> Factor:
    if stored := workspace.store.read("factor", Factor):
        return stored
    factor, mine = None, workspace.under("factor")
    workspace.store.remove("factor")
    if options.stop_early and not {"split", "sketch"} & set(workspace.store.stages()):
        with workspace.progress.stage("probe"):
            factor = diagonal_factor(mine, graph, options.seed)
        if factor is None:
            workspace.store.remove("factor")
        else:
            workspace.progress.say("the graph is well conditioned: its diagonal is the whole chain")
    if factor is None:
        settings = LevelSettings.of(options, graph.vertices, graph.partition)
        first = partial(first_level, workspace, graph, settings)
        steps, last = eliminate(workspace, settings, first, options.last_level)
        with workspace.progress.stage("assembly"):
            factor = assemble(mine, graph, steps, last)
    with workspace.progress.stage("assembly"):
        workspace.store.commit("factor", factor)
        mine.store.discard_temporary()
        tidy(workspace, options)
    workspace.progress.say(f"assembled: {len(factor.levels)} levels, {factor.entries:,} entries")
    return factor


def tidy(workspace: Workspace, options: ChainOptions) -> None:
    """Solving needs only the input and the factor."""
    kept = ("input", "factor", *(("split", "level", "sketch") if options.keep_levels == "all" else ()))
    for stage in workspace.store.stages():
        if not stage.startswith(kept) and stage != EXCHANGE:
            workspace.store.remove(stage)


def first_level(workspace: Workspace, graph: Graph, settings: LevelSettings, kept: Array | None = None) -> Level:
    return split(workspace, graph, settings, partial(_leverage_sketch, workspace, graph, settings), kept)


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
        operators = Operators(
            subgraph, build(inner, subgraph, check(ChainOptions, {"seed": options.seed ^ 1})), 1, workspace.arena
        )
        quality = workspace.runner.call("quality", partial(measure_quality, operators, options.seed))
        goal = Goal(None, _SKETCH_ERROR, 2000, quality=quality)
        workspace.store.remove("sketch")
        mine = workspace.under("sketch")
        solved = sketch(mine, operators, goal, settings.stream(PROJECT), options.projections)
        warn_of_misses(outcomes_of(solved), goal)
        components = {name: subgraph.per_vertex[name] for name in ("component", "share")}
        manifest = Sketch([block.taken for block in solved], mine.store.save("vertices", components))
        workspace.store.commit("sketch", manifest)
        workspace.store.remove("leverage")
    return manifest
