"""The chain: a factorized graph, and all that can be asked of it."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, TypeVar, Unpack, cast

import numpy as np

from .columns.right_hand_sides import open_columns
from .doubts import accepting, keeping, warn
from .errors import InputError, plural
from .keywords import Location, UpdateKeywords, public
from .model.graph import size_in_words
from .model.level import level_table
from .model.whole_rows import Links, whole_edges
from .opening import Earlier, Origin, opened
from .options import (
    GraphOptions,
    Options,
    PathText,
    Projections,
    Samples,
    SolveOptions,
    TextOptions,
    split_options,
)
from .outputs.delivery import Delivery
from .outputs.names import BY_VERTEX, TABLES, check_suffix, suffix_of
from .rasters.cells import as_image
from .rasters.terminals import pairs_given, sensors_of
from .runtime.costs import Size
from .runtime.forecast import BUILD, INGEST
from .runtime.showing import showing
from .session import Session
from .solver.factorized import Factorized
from .solver.goal import Quality
from .solver.results import SolveResult
from .stages.support.arrays import Array, LevelInfo
from .store.workspace import Workspace
from .tasks import flows
from .tasks.base import Setting
from .tasks.currents import chosen_pairs, pair_currents
from .tasks.eigenvectors import EigenOptions, Eigenpairs, checked_problem, eigenpairs
from .tasks.logdet import LogDeterminant, LogdetOptions, log_determinant
from .tasks.problem import Problem
from .tasks.resistances import between, of_edges
from .tasks.sample import SampleOptions, noise_problem
from .tasks.solving import Wanted, solve_problem
from .tasks.variances import Variances, VariancesOptions, estimate_variances

Method = TypeVar("Method", bound=Callable[..., Any])


class _Counts(Options):
    projections: Projections | None = None
    sample: Samples | None = None


class _Files(Options):
    out: PathText | None = None
    currents: PathText | None = None
    flux: PathText | None = None


def _with_accepted_warnings(method: Method) -> Method:
    """Make a method of `Chain` show none of the warnings that were accepted when the chain was made."""

    @functools.wraps(method)
    def call(chain: "Chain", *arguments: Any, **keywords: Any) -> Any:
        with accepting(chain._origin.accept):
            return method(chain, *arguments, **keywords)

    return cast(Method, call)


class Chain:
    """An approximate Cholesky factorization. Get one from `factorize` or `open_chain`.

    Any number of threads may solve with one chain, and so may processes that are forked from this one. A chain with
    a store can be pickled: the pickle holds the store's path, and opens it again.

    Examples
    --------
    >>> import schurwalk
    >>> chain = schurwalk.factorize(schurwalk.gallery.grid((4, 5)))
    >>> len(chain.vertices), chain.components, chain.levels[0].edges
    (20, 1, 31)
    """

    def __init__(self, factorized: Factorized, origin: Origin, reuse: str = "") -> None:
        self._reuse = reuse
        self._factorized = factorized
        self._origin = origin
        self._workspace = factorized.workspace
        self._graph = factorized.graph
        self._factor = factorized.factor
        self._vertices = factorized.vertices

    def __reduce__(self) -> tuple[Any, ...]:
        location = self._workspace.store.location
        if location is None:
            raise InputError(
                "a chain without a store cannot be pickled, as it lives in this process's memory and scratch file. "
                "Build it with factorize(A, store=PATH), or share it among threads."
            )
        return _unpickled, (location, self._origin, self._factorized.operators.digest())

    def __copy__(self) -> "Chain":
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> "Chain":
        """A chain never changes, so it serves as its own copy."""
        return self

    @cached_property
    def vertices(self) -> Array:
        """The vertices' ids, in the order of the rows of right-hand sides and solutions."""
        nodes = self._origin.nodes
        if nodes is not None and self._vertices.named:
            return np.fromiter(nodes, object, len(nodes))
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
        size = size_in_words(self._graph.vertices, self._graph.edges)
        levels = plural(len(self._factor.levels), "level")
        return f"<schurwalk.Chain: {size}, {levels}, preset {self._factorized.options.preset}>"

    def __str__(self) -> str:
        ending = "is solved exactly" if self._factor.exact else "is well conditioned, and stands as its diagonal"
        lines = [
            repr(self),
            level_table(self._factor.levels),
            f"The factor has {self.factor_entries:,} entries. The last level {ending}.",
        ]
        if self._graph.recognised:
            lines.append(f"The matrix: {self._graph.recognised}.")
        if self._reuse:
            lines.append(f"The update {self._reuse}.")
        return "\n".join(lines)

    @public
    @_with_accepted_warnings
    def solve(
        self,
        B: Any = None,
        rtol: float | None = None,
        *,
        epsilon: float | None = None,
        maxiter: int | None = None,
        fixed: Any = None,
        x0: Any = None,
        out: Location | None = None,
        at: Any = None,
        pairs: Any = None,
        currents: Location | None = None,
        flux: Location | None = None,
        progress: bool | None = None,
    ) -> SolveResult:
        """Solve L x = b for each column b of B. x has mean zero on each component without a ground.

        Parameters
        ----------
        B
            (n,) or (n, k), real or complex: a NumPy, SciPy, Zarr or Dask array; a mapping, Series or data frame by
            id; or a path. A sparse one stays sparse. Optional with fixed vertices.
        rtol
            The bound on ‖b − Lx‖₂/‖b‖₂. It is 1e-8 unless `epsilon` is given. That default is relaxed where even the
            exact x, rounded to float64, would miss it. A value that you give is a hard bound.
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
        at
            Ids, or a file of them. The result then has only their rows, in that order. Sparse sources at fewer
            sensors take only one solve for each sensor.
        pairs
            In the place of B: for each pair of ids, one ampere from the first to the second.
        currents, flux
            With `out`, files for each vertex's current, and for the signed flux.
        progress
            Show what is being done, and the time left.

        Returns
        -------
        SolveResult
            The solutions `x`, and for each column whether it has `converged`.

        Examples
        --------
        >>> import schurwalk
        >>> chain = schurwalk.factorize(schurwalk.gallery.grid((3,)))
        >>> result = chain.solve([1, 0, -1])
        >>> print(result.x.round(6) + 0, result.converged)
        [ 1.  0. -1.] True
        >>> chain.solve(pairs=[(0, 2), (2, 0)], at=[0]).x.round(6)
        array([[ 1., -1.]])
        """
        (options,) = split_options({"rtol": rtol, "epsilon": epsilon, "maxiter": maxiter}, SolveOptions)
        (files,) = split_options({"out": out, "currents": currents, "flux": flux}, _Files)
        if files.out is None and (files.currents or files.flux):
            raise InputError("currents and flux are files that go with out. For an array, use chain.flux(x).")
        with self._showing(progress, "solve"):
            setting = Setting.of(self._graph, self._workspace, self._factorized.options)
            problem = Problem.of(setting, TextOptions(), rhs=B, pairs=pairs, fixed=fixed, x0=x0)
            sensors = None if at is None else sensors_of(at, self._vertices, TextOptions())
            wanted = Wanted(sensors, files.currents, files.flux)
            answers_by_id = at is not None or suffix_of(files.out or "") in TABLES
            if not (problem.columns.by_id or (B is None and answers_by_id)):
                self._warn_of_order()
            return self._solve_problem(problem, options, wanted, files.out, inputs=(B, pairs, fixed, x0, at))

    def _solve_problem(
        self, problem: Problem, options: SolveOptions, wanted: Wanted, out: str | None, inputs: tuple[Any, ...]
    ) -> SolveResult:
        """Into memory, or into the file `out`. No result may replace one of the `inputs`."""
        if out is None:
            return solve_problem(self._factorized, problem, options, wanted, None).result
        paths = [path for path in (out, wanted.currents, wanted.flux) if path]
        for path in paths:
            check_suffix(path, BY_VERTEX)
        wanted.check_graph(self._graph)
        wanted.check(out, problem, self._vertices)
        protected = self._origin.protected.including(*inputs)
        with Delivery(paths, protected, self._workspace.arena.scratch) as delivery, delivery.publishing():
            return solve_problem(self._factorized, problem, options, wanted, delivery).result

    @contextlib.contextmanager
    def _showing(self, wanted: bool | None, call: str) -> Iterator[None]:
        progress = self._workspace.progress
        with showing(progress, wanted, call):
            progress.set_graph_size(Size(self._graph.vertices, self._graph.edges, self._workspace.arena.limit))
            yield

    def _warn_of_order(self) -> None:
        """Warn if the order of the graph's rows is in doubt. A result whose rows count by position calls this."""
        if self._origin.order_doubt:
            warn("order", self._origin.order_doubt)

    @public
    def update(self, A: Any, store: Location | None = None, **options: Unpack[UpdateKeywords]) -> "Chain":
        """A chain for a graph on the same vertices, with other weights, other grounds or some new edges.

        It gives the answers that `factorize(A, store, **options)` would, and this chain stays as it is. While the
        weights are near those that this chain was sampled from, it serves the new one as its preconditioner.

        Parameters
        ----------
        A
            Whatever `factorize` takes.
        store
            A folder or URL for the new chain, other than this one's.
        **options
            Those of `factorize`. The graph's, such as `ground` and `fixed`, must be given again. The chain's and the
            resources are this chain's by default, and the two chains then share one budget and their workers.

        Returns
        -------
        Chain
            The new one. Printing it says how much was kept.

        Examples
        --------
        >>> import schurwalk
        >>> L = schurwalk.gallery.grid((3,))
        >>> schurwalk.factorize(L).update(2 * L).solve([1, 0, -1]).x.round(6) + 0
        array([ 0.5,  0. , -0.5])
        """
        earlier = Earlier(self._factorized, self._origin.resources)
        keywords = {"accept": self._origin.accept, **options, "store": store}
        with opened("update", A, keywords, earlier=earlier) as (session, origin):
            for key in self._origin.boundary_keys:
                if key not in options and key not in origin.boundary_keys:
                    meant = f"If that is meant, give {key}=None."
                    warn("unused", f"this chain was built with {key}, and its update has none. {meant}")
            session.workspace.progress.expect({INGEST: 1, BUILD: 1})
            return Chain(session.factorized, origin, session.reuse)

    def quality(self) -> Quality:
        """Measure how well the chain approximates its matrix, by Lanczos iteration.

        Returns
        -------
        smallest, largest
            Estimates of the extreme eigenvalues of the preconditioned matrix. The pair also has their ratio as
            `condition`, and as `delta` the least δ for which both lie between e^−δ and e^δ.

        Examples
        --------
        A small graph is eliminated exactly.

        >>> import schurwalk
        >>> round(schurwalk.factorize(schurwalk.gallery.grid((5, 5))).quality().condition, 3)
        1.0
        """
        return self._factorized.quality

    @public
    @_with_accepted_warnings
    def aspreconditioner(self) -> Any:
        """The chain as a preconditioner for SciPy's iterations.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            An approximation of L⁺ that is symmetric, and positive definite on the range of L.

        Examples
        --------
        >>> import numpy as np, scipy.sparse.linalg, schurwalk
        >>> L = schurwalk.gallery.grid((50, 50))
        >>> M = schurwalk.factorize(L).aspreconditioner()
        >>> x, failure = scipy.sparse.linalg.cg(L, L @ np.arange(2500.0), M=M, maxiter=20)
        >>> failure
        0
        """
        from scipy.sparse.linalg import LinearOperator

        n = self._graph.vertices
        self._warn_of_order()

        def apply(given: Array) -> Array:
            if np.iscomplexobj(given):
                return apply(given.real) + 1j * apply(given.imag)
            columns = np.asarray(given).reshape(n, 1) if given.ndim == 1 else np.asarray(given)
            return self._factorized.precondition(columns).reshape(given.shape)

        return LinearOperator((n, n), apply, apply, apply, np.float64, apply)

    @public
    @_with_accepted_warnings
    def resistances(self, pairs: Any, rtol: float | None = None, *, progress: bool | None = None) -> Array:
        """The effective resistance between each pair of vertices.

        Parameters
        ----------
        pairs
            Pairs of ids, or a file of them. On a raster, they may be pairs of points.
        rtol
            That of the solves, 1e-8 by default.
        progress
            Show what is being done, and the time left.

        Returns
        -------
        numpy.ndarray
            A value for each pair. It is `inf` where no path joins the two. One that rounding puts out of reach is
            NaN, with a warning.

        Examples
        --------
        >>> import schurwalk
        >>> square = schurwalk.factorize(schurwalk.gallery.grid((2, 2)))
        >>> square.resistances([(0, 1), (0, 3)]).round(6)
        array([0.75, 1.  ])
        """
        (options,) = split_options({"rtol": rtol}, SolveOptions)
        rows = pairs_given(pairs, self._vertices, TextOptions())
        with self._showing(progress, "resistances"):
            found = between(self._workspace.working(stored=False), self._factorized, options, rows)
        return next(found.batches).resistance

    @public
    @_with_accepted_warnings
    def currents(
        self,
        among: Any = None,
        *,
        pairs: Any = None,
        sample: int | None = None,
        rtol: float | None = None,
        maximum: bool = False,
        edges: bool = False,
        progress: bool | None = None,
    ) -> Array:
        """Drive one ampere between each of some pairs of vertices, and sum the current through every vertex.

        Exactly one of `among`, `pairs` and `sample` says which pairs.

        Parameters
        ----------
        among
            Terminals, all of whose pairs count: ids, points of a raster, or a file of them.
        pairs
            The pairs themselves.
        sample
            How many pairs to draw at random.
        rtol
            That of the solves, 1e-8 by default.
        maximum
            Give the largest current of any pair, in place of the sum.
        edges
            Give the sum for each edge of `edge_list()`, in place of the vertices.
        progress
            Show what is being done, and the time left.

        Returns
        -------
        numpy.ndarray
            A value for each vertex or edge. That of a raster's vertices has its shape.

        Examples
        --------
        Between opposite corners of a square, half of the current takes each way.

        >>> import schurwalk
        >>> schurwalk.factorize(schurwalk.gallery.grid((2, 2))).currents(among=[0, 3]).round(6)
        array([1. , 0.5, 0.5, 1. ])
        """
        options, asked = split_options({"rtol": rtol, "sample": sample}, SolveOptions, _Counts)
        if maximum and edges:
            raise InputError("maximum is for vertices, so it does not go with edges")
        rows = chosen_pairs(self._vertices, TextOptions(), self._factorized.options.seed, among, pairs, asked.sample)
        with self._showing(progress, "currents"):
            summed, _ = pair_currents(self._workspace.working(stored=False), self._factorized, options, rows, edges)
        if edges:
            # The last batch has the edges of fixed vertices, which `edge_list` lacks.
            batches: list[Any] = list(summed.on_edges())[:-1] or [np.empty((3, 0))]
            u, v, current = map(np.concatenate, zip(*batches, strict=True))
            return current[np.lexsort((v, u))]
        return self._shaped(summed.at_vertices(maximum))

    @public
    @_with_accepted_warnings
    def eigenvectors(
        self,
        k: int,
        normalized: bool = False,
        *,
        mass: Any = None,
        rtol: float | None = None,
        maxiter: int | None = None,
        progress: bool | None = None,
    ) -> Eigenpairs:
        """The k least eigenvalues of A v = λ M v beyond the null space, and their eigenvectors.

        Parameters
        ----------
        k
            How many pairs.
        normalized
            Give those of D^-½ A D^-½, where D is the diagonal of A.
        mass
            M, which is the identity by default: a positive value for each vertex, in any form that a right-hand side
            can have, or a sparse positive definite matrix. It may be a path. Fixed vertices' entries do not count.
        rtol
            The bound on each pair's residual ‖Av − λMv‖, over the largest of the values. It is 1e-6 by default.
        maxiter
            The most iterations, 2000 by default.
        progress
            Show what is being done, and the time left.

        Returns
        -------
        values, vectors
            The values rise, and the vectors are columns with vᵀMv = 1. The pair also has the attributes `residual`,
            `iterations` and `converged`. A pair has converged if its residual meets `rtol`, and its value is right to
            100 times that share of itself, however faint it is.

        Examples
        --------
        >>> import schurwalk
        >>> chain = schurwalk.factorize(schurwalk.gallery.grid((3,)))
        >>> chain.eigenvectors(2).values.round(6)
        array([1., 3.])
        >>> chain.eigenvectors(2, mass=[0.5, 1, 0.5]).values.round(6)
        array([2., 4.])
        """
        (options,) = split_options({"k": k, "normalized": normalized, "rtol": rtol, "maxiter": maxiter}, EigenOptions)
        self._warn_of_order()
        with self._showing(progress, "eigenvectors"):
            problem = checked_problem(self._graph, self._vertices, self._workspace, options, mass, TextOptions())
            found = eigenpairs(self._factorized, problem, options, self._workspace.local().store)
        return Eigenpairs(found.values, self._shaped(found.vectors), found.residual, found.converged, found.iterations)

    def _shaped(self, values: Array) -> Array:
        """A copy of some values for each vertex. That of a raster has its shape."""
        return as_image(self._vertices, values) if self._graph.ids.grid else np.array(values)

    @public
    @_with_accepted_warnings
    def logdet(self, probes: int = 16, *, seed: int = 0, progress: bool | None = None) -> LogDeterminant:
        """The logarithm of the determinant, and its standard error.

        One vertex of each component without a ground is left out, and so are fixed vertices. For a Laplacian, it is
        therefore the logarithm of the weighted count of spanning trees. With up to 2,000 vertices it is exact.

        Parameters
        ----------
        probes
            How many random vectors to average over. Each takes about as long as a solve.
        seed
            Fixes those vectors.
        progress
            Show what is being done, and the time left.

        Returns
        -------
        value, error
            The estimate, and its standard error, which is 0 where the value is exact.

        Examples
        --------
        >>> import math, schurwalk
        >>> value, error = schurwalk.factorize(schurwalk.gallery.grid((3, 3))).logdet()
        >>> round(math.exp(value))
        192
        """
        (options,) = split_options({"probes": probes, "seed": seed}, LogdetOptions)
        with self._showing(progress, "logdet"):
            return log_determinant(self._factorized, options)

    @public
    @_with_accepted_warnings
    def sample(
        self,
        k: int,
        seed: int = 0,
        *,
        rtol: float | None = None,
        out: Location | None = None,
        progress: bool | None = None,
    ) -> Array | None:
        """Gaussian vectors with the mean 0 and the covariance A⁺. Each takes one solve.

        Parameters
        ----------
        k
            How many. The first ones are the same however many follow.
        seed
            Fixes the vectors.
        rtol
            That of the solves, 1e-8 by default.
        out
            A file for the vectors, which then never are in memory together. A repeated call resumes.
        progress
            Show what is being done, and the time left.

        Returns
        -------
        numpy.ndarray or None
            Its shape is (n, k), or that of a raster with a last axis of k. It is 0 at fixed vertices. With `out`, the
            result is None.

        Examples
        --------
        >>> import schurwalk
        >>> samples = schurwalk.factorize(schurwalk.gallery.grid((2,)), ground=[1, 0]).sample(4000)
        >>> samples.var(axis=1).round()
        array([1., 2.])
        """
        options, files = split_options({"k": k, "seed": seed, "rtol": rtol, "out": out}, SampleOptions, _Files)
        problem = noise_problem(self._graph, options)
        if suffix_of(files.out or "") not in TABLES:
            self._warn_of_order()
        with self._showing(progress, "sample"):
            return self._solve_problem(problem, options.solving, Wanted(), files.out, inputs=()).x

    @public
    @_with_accepted_warnings
    def variances(self, samples: int = 256, *, seed: int = 0, progress: bool | None = None) -> Variances:
        """The diagonal of A⁺, which is the variance of `sample` at each vertex, and each entry's standard error.

        Parameters
        ----------
        samples
            How many solves to average over. A graph with no more vertices than that gets exact values.
        seed
            Fixes the random currents behind them.
        progress
            Show what is being done, and the time left.

        Returns
        -------
        values, errors
            Each has a value for each vertex, or the shape of a raster.

        Examples
        --------
        >>> import schurwalk
        >>> values, errors = schurwalk.factorize(schurwalk.gallery.grid((3,)), ground=[1, 0, 0]).variances()
        >>> values.round(6)
        array([1., 2., 3.])
        """
        (options,) = split_options({"samples": samples, "seed": seed}, VariancesOptions)
        self._warn_of_order()
        with self._showing(progress, "variances"):
            table, _ = estimate_variances(self._factorized, options, self._workspace.local().store)
        return Variances(*map(self._shaped, table.T))

    @public
    def edge_list(self, fixed: bool = False) -> tuple[Array, Array, Array]:
        """The graph's edges, in the order of all results that have a value for each edge.

        That order is the upper triangle of the matrix, row by row.

        Parameters
        ----------
        fixed
            Whether to list the edges at fixed vertices too.

        Returns
        -------
        source, target, weight
            The ids of both ends of each edge, and its conductance.

        Examples
        --------
        >>> import schurwalk
        >>> source, target, weight = schurwalk.factorize(2 * schurwalk.gallery.grid((3,))).edge_list()
        >>> print(source, target, weight)
        [0 1] [1 2] [2. 2.]
        """
        self._graph.require_plain("edges")
        if fixed and self._graph.fixed:
            flows.check_graph_for_flux(self._graph)
            u, v, weight = Links.joined(list(whole_edges(self._graph)))
        else:
            u, v, weight, _ = (np.concatenate(column) for column in zip(*self._graph.upper_edges(), strict=True))
        return self.vertices[u], self.vertices[v], weight

    @public
    @_with_accepted_warnings
    def flux(self, x: Any) -> Array:
        """The signed current along each edge, for some potentials.

        Parameters
        ----------
        x
            The potentials, in any form that a solution or a right-hand side can have, a path too.

        Returns
        -------
        numpy.ndarray
            weight · (x[source] − x[target]) for each edge of `edge_list(fixed=True)`, and each column of x.

        Examples
        --------
        >>> import schurwalk
        >>> chain = schurwalk.factorize(schurwalk.gallery.grid((3,)), fixed={0: 1, 2: 0})
        >>> chain.flux(chain.solve().x)
        array([0.5, 0.5])
        """
        flows.check_graph_for_flux(self._graph)
        potentials = open_columns(x, self._vertices, self._workspace, TextOptions(), "x", are_potentials=True)
        flux = np.empty((self._graph.edges, potentials.count))
        flows.edge_flux(self._graph, potentials, flux, self._workspace.arena)
        return potentials.shaped(flux)

    @public
    @_with_accepted_warnings
    def leverage_scores(self, projections: int | None = None, *, progress: bool | None = None) -> Array:
        """Each edge's weight times its effective resistance, which is its chance to be in a random spanning tree.

        Parameters
        ----------
        projections
            How many random projections the estimates rest on, at least 128 by default. Each estimate is within about
            √(2/projections) of itself. A graph with fewer vertices than that default gets exact values.
        progress
            Show what is being done, and the time left.

        Returns
        -------
        numpy.ndarray
            A value for each edge of `edge_list()`.

        Examples
        --------
        >>> import schurwalk
        >>> schurwalk.factorize(schurwalk.gallery.grid((2, 2))).leverage_scores().round(6)
        array([0.75, 0.75, 0.75, 0.75])
        """
        (asked,) = split_options({"projections": projections}, _Counts)
        with self._showing(progress, "leverage_scores"):
            found = of_edges(self._workspace.working(stored=False), self._factorized, SolveOptions(), asked.projections)
        weight = np.concatenate([edges.weight for edges in self._graph.upper_edges()])
        return weight * np.concatenate([batch.resistance for batch in found.batches])

    def close(self) -> None:
        """Stop a cluster that `scheduler` started, or leave one that it joined. Later solves use threads.

        Examples
        --------
        >>> import contextlib, schurwalk
        >>> with contextlib.closing(schurwalk.factorize(schurwalk.gallery.grid((3,)))) as chain:
        ...     chain.resistances([(0, 2)]).round(6)
        array([2.])
        """
        self._workspace.runner.drop_kept()
        self._workspace.runner.close()


def reopen(store: str, origin: Origin) -> Chain:
    """The chain of a finished store."""
    with (
        Session(store, None, GraphOptions(), {}, Workspace.open(origin.resources)) as session,
        accepting(origin.accept),
    ):
        return Chain(session.factorized, origin)


def _unpickled(store: str, origin: Origin, digest: str) -> Chain:
    """Open a pickled chain's store again.

    It works on threads: a cluster belongs to the process that started it, and this may be one of its workers.
    """
    resources = origin.resources.model_copy(update={"scheduler": "threads"})
    # Whoever made the chain has seen its warnings.
    with keeping([]):
        chain = reopen(store, origin._replace(resources=resources))
    if chain._factorized.operators.digest() != digest:
        raise InputError(f"the store {store} has been built anew since this chain was pickled; use open_chain")
    return chain
