"""Building a chain from a graph: split, eliminate level by level, assemble. Finished stages are skipped."""

from functools import partial

from .assembly import Factor, assemble
from .batch import outcomes_of, warn_of_misses
from .easy import diagonal_factor
from .graph import Graph
from .level import PROJECT, Level, Recipe
from .levels import eliminate
from .options import ChainOptions, check
from .projections import measure_quality, sketch
from .site import Site
from .solver import Goal
from .splitting import Sketch, split, subsampled
from .stages.arrays import Array
from .system import System

# Leverage scores need only be right within a constant factor.
_SKETCH_ERROR = 1e-2


def build(site: Site, graph: Graph, options: ChainOptions) -> Factor:
    if manifest := site.store.read("factor"):
        return Factor(**manifest)
    factor, mine = None, site.under("factor")
    site.store.remove("factor")
    if options.stop_early and not {"split", "sketch"} & set(site.store.stages()):
        with site.progress.stage("probe"):
            factor = diagonal_factor(mine, graph, options.seed)
        if factor is None:
            site.store.remove("factor")
        else:
            site.progress.say("the graph is well conditioned: its diagonal is the whole chain")
    if factor is None:
        recipe = Recipe.of(options, graph.vertices, graph.partition)
        first = partial(first_level, site, graph, recipe)
        steps, last = eliminate(site, recipe, first, options.last_level)
        with site.progress.stage("assembly"):
            factor = assemble(mine, graph, steps, last)
    with site.progress.stage("assembly"):
        site.store.commit("factor", vars(factor))
        mine.shelf.discard_mail()
        tidy(site, options)
    site.progress.say(f"assembled: {len(factor.levels)} levels, {factor.entries:,} entries")
    return factor


def tidy(site: Site, options: ChainOptions) -> None:
    """Solving needs only the input and the factor."""
    kept = ("input", "factor", *(("split", "level", "sketch") if options.keep_levels == "all" else ()))
    for stage in site.store.stages():
        if not stage.startswith(kept) and stage != "scratch":
            site.store.remove(stage)


def first_level(site: Site, graph: Graph, recipe: Recipe, kept: Array | None = None) -> Level:
    return split(site, graph, recipe, partial(_leverage_sketch, site, graph, recipe), kept)


def _leverage_sketch(site: Site, graph: Graph, recipe: Recipe) -> Sketch:
    """Section 6: subsample, build a `fast` chain of the subgraph, and solve for random projections."""
    if manifest := site.store.read("sketch"):
        return manifest
    options = recipe.options
    with site.progress.stage("leverage"):
        site.progress.say(f"leverage: a chain for {options.projections} projections, with K = {options.subsample:g}")
        inner = site.under("leverage")
        subgraph = subsampled(inner, graph, recipe)
        system = System(
            subgraph, build(inner, subgraph, check(ChainOptions, {"seed": options.seed ^ 1})), 1, site.arena
        )
        quality = site.runner.call("quality", partial(measure_quality, system, options.seed))
        goal = Goal(None, _SKETCH_ERROR, 2000, quality=quality)
        site.store.remove("sketch")
        mine = site.under("sketch")
        solved = sketch(mine, system, goal, recipe.stream(PROJECT), options.projections)
        warn_of_misses(outcomes_of(solved), goal)
        components = {name: subgraph.per_vertex[name] for name in ("component", "share")}
        manifest = {
            "blocks": [block.taken for block in solved],
            "per_vertex": mine.shelf.keep("vertices", components),
        }
        site.store.commit("sketch", manifest)
        site.store.remove("leverage")
    return manifest
