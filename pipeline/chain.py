"""The chain: a factorized graph, and all that can be asked of it."""

import os
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .assembly import Factor
from .batch import WIDTHS, SolveResult, result_of, warn_of_misses, warn_of_projection
from .errors import InputError
from .formats.keyed import read_pairs
from .formats.writers import check_output
from .graph import Graph
from .level import PROJECT
from .options import ChainOptions, Count, Options, SolveOptions, TextOptions, deal
from .projections import measure_quality
from .resistances import Resistances, among, between, edge_batches, of_edges
from .site import Site
from .solutions import FORMATS
from .solver import Goal, Quality
from .solving import Problem, remember, solve_in_memory, solve_to_disk
from .stages.arrays import Array
from .stages.bits import stream
from .system import System
from .vertices import Vertices

DEFAULT_RTOL = 1e-8
# The solves behind estimated resistances add far less error than the projections do.
_PROJECTION_ERROR = 1e-3


class LevelInfo(NamedTuple):
    """A level's size, and how many of its vertices it eliminates. `multi_edges` counts every copy."""

    vertices: int
    edges: int
    eliminated: int
    multi_edges: int


class _Projections(Options):
    projections: Count | None = None


def level_table(levels: list[dict[str, int]]) -> str:
    lines = [f"{'level':>5} {'vertices':>13} {'edges':>15} {'eliminated':>13}"]
    lines += [
        f"{depth:>5} {v['vertices']:>13,} {v['edges']:>15,} {v['eliminated']:>13,}" for depth, v in enumerate(levels)
    ]
    return "\n".join(lines)


def refuse_overwriting(out: str, *inputs: Any) -> None:
    for given in inputs:
        if isinstance(given, str | os.PathLike) and os.path.realpath(given) == os.path.realpath(out):
            raise InputError(f"{out} is both an output and another file of this run; choose another name")


class Chain:
    """An approximate Cholesky factorization. Get one from `factorize` or `open_chain`.

    Any number of threads may solve with one chain.
    """

    def __init__(
        self, site: Site, graph: Graph, factor: Factor, options: ChainOptions, nodes: list[Any] | None
    ) -> None:
        self._site, self._graph, self._factor, self._options, self._nodes = (
            site,
            graph,
            factor,
            options,
            nodes,
        )
        self._system = System(graph, factor, options.steps(len(factor.levels) - 1), site.arena)
        self._vertices = Vertices(graph.ids, graph.vertices, site.arena)

    @cached_property
    def vertices(self) -> Array:
        """The vertices' ids, in the order of the rows of right-hand sides and solutions."""
        if self._nodes is not None and self._vertices.named:
            return np.fromiter(self._nodes, object, len(self._nodes))
        return self._vertices.array()

    @property
    def levels(self) -> list[LevelInfo]:
        """The levels, from the graph itself to the last one."""
        return [LevelInfo(**level) for level in self._factor.levels]

    @property
    def components(self) -> int:
        """How many connected components the graph has."""
        return self._graph.components

    @property
    def factor_entries(self) -> int:
        """The off-diagonal entries of the factor."""
        return self._factor.entries

    def __repr__(self) -> str:
        graph = self._graph
        return (
            f"<schurwalk.Chain: {graph.vertices:,} vertices, {graph.edges:,} edges, "
            f"{len(self._factor.levels)} levels, preset {self._options.preset}>"
        )

    def __str__(self) -> str:
        ending = "is solved exactly" if self._factor.exact else "is well conditioned, and stands as its diagonal"
        footer = f"The factor has {self.factor_entries:,} entries. The last level {ending}."
        return f"{self!r}\n{level_table(self._factor.levels)}\n{footer}"

    def solve(
        self,
        B: Any = None,
        rtol: float | None = None,
        *,
        epsilon: float | None = None,
        maxiter: int | None = None,
        fixed: Any = None,
        out: str | os.PathLike[str] | None = None,
    ) -> SolveResult:
        """Solve L x = b for each column b of B. x has mean zero on each component without a ground.

        Parameters
        ----------
        B
            (n,) or (n, k): a NumPy, SciPy, Zarr or Dask array, or a path. Optional with fixed vertices.
        rtol
            The bound on ‖b − Lx‖₂/‖b‖₂. It is 1e-8 unless `epsilon` is given.
        epsilon
            The bound on ‖x − L⁺b‖_L/‖L⁺b‖_L. Richardson iteration always has one: by default, `rtol`.
        maxiter
            The most iterations of a column, 2000 by default.
        fixed
            New values for the vertices that were fixed when the chain was built.
        out
            A file for the solutions, which then never are in memory together. A repeated call resumes.
        """
        (options,) = deal({"rtol": rtol, "epsilon": epsilon, "maxiter": maxiter}, SolveOptions)
        path = None if out is None else os.fspath(out)
        if path is not None:
            check_output(path, FORMATS)
            refuse_overwriting(path, B, fixed)
        return self._solve(Problem.of(self._site, self._graph, B, fixed, TextOptions()), options, path)

    def _solve(self, problem: Problem, options: SolveOptions, out: str | None) -> SolveResult:
        with self._site.progress.stage("solve"):
            x, goal = None, self._goal(options)
            if out is None:
                x, outcomes = solve_in_memory(self._site, self._system, goal, problem)
            else:
                outcomes = solve_to_disk(self._site, self._system, goal, problem, out)
        remember(self._site, outcomes)
        warn_of_projection(outcomes)
        warn_of_misses(outcomes, goal)
        return result_of(outcomes, x, problem.columns.single)

    def _goal(self, options: SolveOptions) -> Goal:
        richardson = self._options.iteration == "richardson"
        rtol = options.rtol or (None if options.epsilon else DEFAULT_RTOL)
        epsilon = options.epsilon or (rtol if richardson else None)
        return Goal(rtol, epsilon, options.maxiter, richardson, self.quality() if epsilon else None)

    def quality(self) -> Quality:
        """Lanczos estimates of the extreme eigenvalues of the preconditioned Laplacian."""
        return self._quality

    @cached_property
    def _quality(self) -> Quality:
        return self._site.runner.call("quality", partial(measure_quality, self._system, self._options.seed))

    def aspreconditioner(self) -> Any:
        """W ≈ L⁺ as a SciPy `LinearOperator`: symmetric, and positive definite on the range of L."""
        from scipy.sparse.linalg import LinearOperator

        n = self._graph.vertices

        def apply(given: Array) -> Array:
            if np.iscomplexobj(given):
                return apply(given.real) + 1j * apply(given.imag)
            columns = np.asarray(given).reshape(n, 1) if given.ndim == 1 else np.asarray(given)
            result = np.empty(columns.shape)
            width = 1 if columns.shape[1] == 1 else WIDTHS[1]
            for first in range(0, columns.shape[1], width):
                mine, block = (
                    columns[:, first : first + width],
                    self._site.arena.zeros((n, width), np.float64),
                )
                block[:, : mine.shape[1]] = mine
                result[:, first : first + width] = self._system.precondition(block)[:, : mine.shape[1]]
            return result.reshape(given.shape)

        return LinearOperator((n, n), apply, apply, apply, np.float64, apply)

    def resistances(self, pairs: Any, rtol: float | None = None) -> Array:
        """The effective resistance of each pair of ids, `inf` where no path joins them. `pairs` may be a file."""
        (options,) = deal({"rtol": rtol}, SolveOptions)
        if isinstance(pairs, str | os.PathLike):
            rows = read_pairs(os.fspath(pairs), self._vertices, TextOptions())
        else:
            try:
                ids = [end for u, v in pairs for end in (u, v)]
            except (TypeError, ValueError):
                raise InputError("pairs should be a sequence of (source, target), such as [(0, 1)]") from None
            rows = self._vertices.rows_of_objects(ids, "pairs").reshape(-1, 2)
        return next(self._resistances("pairs", rows, options).batches)[2]

    def edge_list(self) -> tuple[Array, Array, Array]:
        """The ids of both ends of each edge, and its weight: the upper triangle, row by row."""
        u, v, weight = (np.concatenate(column) for column in zip(*self._edges(), strict=True))
        return self.vertices[u], self.vertices[v], weight

    def leverage_scores(self, projections: int | None = None) -> Array:
        """Weight times effective resistance for each edge of `edge_list()`.

        They are estimates from at least 128 random projections, each within about √(2/projections) of itself.
        A graph with fewer vertices than that default gets exact ones.
        """
        (asked,) = deal({"projections": projections}, _Projections)
        found = self._resistances("edges", asked.projections, SolveOptions())
        weight = np.concatenate([weight for _, _, weight in self._edges()])
        return weight * np.concatenate([resistance for _, _, resistance in found.batches])

    def _edges(self) -> Iterator[tuple[Array, ...]]:
        return (batch[:3] for batch in edge_batches(self._system))

    def _resistances(self, mode: str, given: Any, options: SolveOptions) -> Resistances:
        with self._site.progress.stage("resistances"):
            site, goal = self._site.working(stored=False), self._goal(options)
            if mode == "edges":
                loose = self._goal(SolveOptions(epsilon=_PROJECTION_ERROR))
                seed = stream(self._options.seed, PROJECT, 1)
                found = of_edges(site, self._system, (goal, loose), seed, given)
                goal = loose if found.projections else goal
            else:
                find = between if mode == "pairs" else among
                found = find(site, self._system, goal, given)
        warn_of_misses(found.outcomes, goal)
        return found

    def close(self) -> None:
        """Stop a cluster that `scheduler` started, or leave one that it joined. Later solves use threads."""
        self._site.runner.close()
