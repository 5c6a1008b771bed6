"""The chain: a factorized graph, and all that can be asked of it."""

import os
from functools import cached_property
from typing import Any

import numpy as np

from .errors import InputError, plural, warn
from .formats.uploads import staged
from .formats.writers import TABLES, check_output, refuse_overwriting, suffix_of
from .model.level import level_table
from .options import Count, Options, SolveOptions, TextOptions, local_path, split_options
from .rasters.cells import as_image
from .rasters.terminals import pairs_given
from .solver.factorized import Factorized
from .solver.goal import Quality
from .solver.output import FORMATS
from .solver.results import SolveResult
from .stages.support.arrays import Array, LevelInfo
from .tasks.currents import chosen_pairs, pair_currents
from .tasks.eigenvectors import EigenOptions, Eigenpairs, eigenpairs
from .tasks.resistances import between, of_edges
from .tasks.solve import Problem, solve_problem


class _Counts(Options):
    projections: Count | None = None
    sample: Count | None = None


class Chain:
    """An approximate Cholesky factorization. Get one from `factorize` or `open_chain`.

    Any number of threads may solve with one chain.
    """

    def __init__(self, factorized: Factorized, nodes: list[Any] | None = None, order_doubt: str | None = None) -> None:
        self._factorized, self._nodes, self._order_doubt = factorized, nodes, order_doubt
        self._workspace, self._graph, self._factor = factorized.workspace, factorized.graph, factorized.factor
        self._vertices = factorized.vertices

    @cached_property
    def vertices(self) -> Array:
        """The vertices' ids, in the order of the rows of right-hand sides and solutions."""
        if self._nodes is not None and self._vertices.named:
            return np.fromiter(self._nodes, object, len(self._nodes))
        return self._vertices.array()

    @property
    def levels(self) -> list[LevelInfo]:
        """The levels, from the graph itself to the last one."""
        return list(self._factor.levels)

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
            f"{plural(len(self._factor.levels), 'level')}, preset {self._factorized.options.preset}>"
        )

    def __str__(self) -> str:
        ending = "is solved exactly" if self._factor.exact else "is well conditioned, and stands as its diagonal"
        footer = f"The factor has {self.factor_entries:,} entries. The last level {ending}."
        footer += f"\nThe matrix: {self._graph.recognised}." * bool(self._graph.recognised)
        return f"{self!r}\n{level_table(self._factor.levels)}\n{footer}"

    def solve(
        self,
        B: Any = None,
        rtol: float | None = None,
        *,
        epsilon: float | None = None,
        maxiter: int | None = None,
        fixed: Any = None,
        x0: Any = None,
        out: str | os.PathLike[str] | None = None,
    ) -> SolveResult:
        """Solve L x = b for each column b of B. x has mean zero on each component without a ground.

        Parameters
        ----------
        B
            (n,) or (n, k), real or complex: a NumPy, SciPy, Zarr or Dask array; a mapping, Series or data frame by
            id; or a path. Optional with fixed vertices.
        rtol
            The bound on ‖b − Lx‖₂/‖b‖₂. It is 1e-8 unless `epsilon` is given.
        epsilon
            The bound on ‖x − L⁺b‖_L/‖L⁺b‖_L. Richardson iteration always has one: by default, `rtol`.
        maxiter
            The most iterations of a column, 2000 by default.
        fixed
            New values for the vertices that were fixed when the chain was built.
        x0
            A guess to start from, in any form that B can have.
        out
            A file for the solutions, which then never are in memory together. A repeated call resumes.
        """
        (options,) = split_options({"rtol": rtol, "epsilon": epsilon, "maxiter": maxiter}, SolveOptions)
        if out is None:
            return self._solve(B, fixed, x0, options, None)
        refuse_overwriting(local_path(out), B, fixed, x0)
        with staged(local_path(out), self._workspace.arena.scratch) as path:
            check_output(path, FORMATS)
            return self._solve(B, fixed, x0, options, path)

    def _solve(self, B: Any, fixed: Any, x0: Any, options: SolveOptions, path: str | None) -> SolveResult:
        problem = Problem.of(self._workspace, self._graph, B, fixed, x0, TextOptions())
        problem.check_output(path or "", self._graph)
        by_id = problem.columns.by_id or (B is None and suffix_of(path or "") in TABLES)
        if self._order_doubt and not by_id:
            warn(self._order_doubt)
        return solve_problem(self._factorized, problem, options, path)

    def quality(self) -> Quality:
        """Lanczos estimates of the extreme eigenvalues of the preconditioned Laplacian."""
        return self._factorized.quality

    def aspreconditioner(self) -> Any:
        """W ≈ L⁺ as a SciPy `LinearOperator`: symmetric, and positive definite on the range of L."""
        from scipy.sparse.linalg import LinearOperator

        n = self._graph.vertices
        if self._order_doubt:
            warn(self._order_doubt)

        def apply(given: Array) -> Array:
            if np.iscomplexobj(given):
                return apply(given.real) + 1j * apply(given.imag)
            columns = np.asarray(given).reshape(n, 1) if given.ndim == 1 else np.asarray(given)
            return self._factorized.precondition(columns).reshape(given.shape)

        return LinearOperator((n, n), apply, apply, apply, np.float64, apply)

    def resistances(self, pairs: Any, rtol: float | None = None) -> Array:
        """The effective resistance of each pair of ids, `inf` where no path joins them. `pairs` may be a file.

        One that rounding puts out of reach is NaN, with a warning.
        """
        (options,) = split_options({"rtol": rtol}, SolveOptions)
        rows = pairs_given(pairs, self._vertices, TextOptions())
        return next(between(self._workspace.working(stored=False), self._factorized, options, rows).batches).resistance

    def currents(
        self,
        among: Any = None,
        *,
        pairs: Any = None,
        sample: int | None = None,
        rtol: float | None = None,
        maximum: bool = False,
        edges: bool = False,
    ) -> Array:
        """Drive one ampere between each pair, and sum each vertex's current. That of a raster has its shape.

        Parameters
        ----------
        among, pairs, sample
            One of: terminals, for all their pairs; the pairs themselves; or how many to draw at random.
        maximum
            The largest current of any pair, in place of the sum.
        edges
            The sum for each edge of `edge_list()`, in place of the vertices.
        """
        options, asked = split_options({"rtol": rtol, "sample": sample}, SolveOptions, _Counts)
        if maximum and edges:
            raise InputError("maximum is for vertices, so it does not go with edges")
        rows = chosen_pairs(self._vertices, TextOptions(), self._factorized.options.seed, among, pairs, asked.sample)
        flows, _ = pair_currents(self._workspace.working(stored=False), self._factorized, options, rows, edges)
        if edges:
            # The last batch has the edges of fixed vertices, which `edge_list` lacks.
            batches: list[Any] = list(flows.on_edges())[:-1] or [np.empty((3, 0))]
            u, v, current = map(np.concatenate, zip(*batches, strict=True))
            return current[np.lexsort((v, u))]
        found = flows.at_vertices(maximum)
        return as_image(self._vertices, found) if self._graph.ids.grid else found.copy()

    def eigenvectors(
        self, k: int, normalized: bool = False, *, rtol: float | None = None, maxiter: int | None = None
    ) -> Eigenpairs:
        """The k least eigenvalues beyond the null space, rising, and their eigenvectors as orthonormal columns.

        The pair also has each one's `residual`, ‖Lv − λv‖₂ over the largest of the values, and whether that has
        `converged` to `rtol`, 1e-6 by default. With `normalized` they are those of D^-½ L D^-½.

        >>> import schurwalk
        >>> values, vectors = schurwalk.factorize(schurwalk.gallery.grid((3,))).eigenvectors(2)
        >>> values.round(6)
        array([1., 3.])
        """
        keys = {"k": k, "normalized": normalized, "rtol": rtol, "maxiter": maxiter}
        if self._order_doubt:
            warn(self._order_doubt)
        found = eigenpairs(self._factorized, *split_options(keys, EigenOptions))
        vectors = as_image(self._vertices, found.vectors) if self._graph.ids.grid else np.array(found.vectors)
        return Eigenpairs(found.values, vectors, found.residual, found.converged, found.iterations)

    def edge_list(self) -> tuple[Array, Array, Array]:
        """The ids of both ends of each edge, and its weight: the upper triangle, row by row."""
        self._graph.require_plain("edges")
        u, v, weight, _ = (np.concatenate(column) for column in zip(*self._graph.upper_edges(), strict=True))
        return self.vertices[u], self.vertices[v], weight

    def leverage_scores(self, projections: int | None = None) -> Array:
        """Weight times effective resistance for each edge of `edge_list()`.

        They are estimates from at least 128 random projections, each within about √(2/projections) of itself.
        A graph with fewer vertices than that default gets exact ones.
        """
        (asked,) = split_options({"projections": projections}, _Counts)
        found = of_edges(self._workspace.working(stored=False), self._factorized, SolveOptions(), asked.projections)
        weight = np.concatenate([edges.weight for edges in self._graph.upper_edges()])
        return weight * np.concatenate([batch.resistance for batch in found.batches])

    def close(self) -> None:
        """Stop a cluster that `scheduler` started, or leave one that it joined. Later solves use threads."""
        self._workspace.runner.close()
