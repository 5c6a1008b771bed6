"""The task `eigenvectors`: the least eigenpairs beyond the null space, plain, normalized, or with a mass."""

import math
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ..doubts import if_meant, warn
from ..errors import InputError, plural
from ..factorization.builder import build
from ..model.graph import Graph, per_vertex
from ..model.vertices import Vertices
from ..operators.operators import Operators
from ..options import ChainOptions, Count, Fraction, Options, PathText, TextOptions, check
from ..outputs.delivery import Delivery
from ..outputs.names import BY_VERTEX
from ..outputs.writers import write_report
from ..rasters.cells import write_by_vertex
from ..rasters.files import check_raster_output
from ..runtime import costs
from ..runtime.forecast import SOLVE
from ..session import Session
from ..solver.eigenproblem import Eigenproblem, check_symmetric
from ..solver.factorized import ERROR_FACTOR, Factorized
from ..solver.inverse_iteration import Refined, make_orthogonal, refine
from ..solver.lobpcg import Lobpcg, guard_count
from ..solver.mass import degrees_as_mass, lumped_mass
from ..solver.results import SolveResult
from ..solver.snapshots import Snapshots
from ..stages.support.arrays import Array
from ..store.manifests import digest
from ..store.store import Store
from ..store.workspace import Workspace
from .base import Done, Setting, Task, Work
from .masses import read_mass

# A rough guess, which only the estimates of time use.
_SOLVES_A_VECTOR = 8
_SHOWN = 8
# With at most so many vertices for each of LOBPCG's columns, LAPACK is faster, as measured on 400 to 2,500.
_DENSE_VERTICES_A_COLUMN = 40
# The solves that refine a tiny eigenvalue cannot guarantee a smaller relative error than this.
_LEAST_ERROR = 1e-7
# A residual within this factor of what rounding alone leaves cannot be made smaller.
_FLOOR_FACTOR = 8
# If a chain's largest resistance is more than `_WIDEST_CHAIN` times its least, LOBPCG works on a shifted L. The shift
# is `_SHIFT` times the largest eigenvalue.
_WIDEST_CHAIN = 1e15
_SHIFT = 1e-12


class EigenOptions(Options):
    k: Annotated[Count, Field(le=4096)]
    normalized: bool = False
    rtol: Fraction = 1e-6
    maxiter: Count = 2000


class Eigenpairs(tuple[Array, Array]):
    """The eigenvalues and eigenvectors, as a tuple that unpacks to `values, vectors`.

    Further attributes give each pair's relative `residual`, whether it `converged`, and the total of `iterations`.
    """

    values: Array
    vectors: Array
    residual: Array
    converged: Array
    iterations: int

    def __new__(cls, values: Array, vectors: Array, residual: Array, converged: Array, iterations: int) -> "Eigenpairs":
        pair = super().__new__(cls, (values, vectors))
        vars(pair).update(values=values, vectors=vectors, residual=residual, converged=converged, iterations=iterations)
        return pair

    def __getnewargs__(self) -> tuple[Any, ...]:
        return tuple(vars(self).values())


class EigenvectorsTask(Task, EigenOptions):
    suffixes = BY_VERTEX
    inputs = ("mass",)

    mass: PathText | None = None

    def check_graph(self, session: Session) -> None:
        self._problem(session)

    def _problem(self, session: Session) -> Eigenproblem:
        return checked_problem(session.graph, session.vertices, session.workspace, self, self.mass, self)

    def prepare(self, setting: Setting) -> Work:
        check_raster_output(self.out, setting.vertices.ids.grid, self.k)
        if self.k > setting.vertices.count:
            raise InputError(
                f"k is {self.k:,}, but this graph has {plural(setting.vertices.count, 'vertex', 'vertices')}"
            )
        return Work(self._write, columns=self.k, solves=_solves_like(self.k))

    def _write(self, session: Session, delivery: Delivery) -> Done:
        factorized = session.factorized
        with factorized.workspace.progress.stage("eigenvectors"):
            problem = self._problem(session)
            keys = [self.k, self.normalized, self.rtol, self.maxiter, factorized.options.seed]
            job = digest([factorized.operators.digest(), "eigenvectors", keys, problem.mass.digest()])
            steps = delivery.work.with_steps(factorized.workspace.local(), job)
            found = eigenpairs(factorized, problem, self, steps.store)
            path = delivery.staged(self.out)
            write_by_vertex(path, factorized.vertices, [f"v{column}" for column in range(self.k)], found.vectors)
            write_report(path, {name: getattr(found, name).tolist() for name in ("values", "residual", "converged")})
        shown = [f"{value:.6g}" for value in found.values[:_SHOWN]] + (["..."] if self.k > _SHOWN else [])
        result = SolveResult(None, np.full(self.k, found.iterations), found.residual, found.converged, None)
        return Done(f"{'normalized values' if self.normalized else 'values'} {', '.join(shown)}", result)


def _solves_like(count: int) -> float:
    """The number of right-hand sides that take about as long to solve as `count` eigenpairs take to find."""
    return _SOLVES_A_VECTOR * (count + guard_count(count))


def checked_problem(
    graph: Graph, vertices: Vertices, workspace: Workspace, options: EigenOptions, mass: Any, text: TextOptions
) -> Eigenproblem:
    """Set up the eigenproblem, with the users' `mass` if they gave one, or with the degrees if it is `normalized`.

    It is refused if the matrix is not symmetric, or has fewer than k eigenvalues beyond its null space.
    """
    check_symmetric(graph)
    if options.normalized and mass is not None:
        raise InputError("normalized takes the degrees as the mass, so it goes with no other mass")
    if options.normalized:
        problem = Eigenproblem(graph, degrees_as_mass(graph, vertices))
    elif mass is None:
        problem = Eigenproblem(graph, lumped_mass(graph, vertices, None))
    else:
        problem = Eigenproblem(graph, read_mass(mass, graph, vertices, workspace, text))
    if options.k > problem.rank:
        raise InputError(
            f"k is {options.k:,}, but this graph has {plural(problem.rank, 'eigenvalue')} beyond its null space"
        )
    return problem


def eigenpairs(factorized: Factorized, problem: Eigenproblem, options: EigenOptions, store: Store) -> Eigenpairs:
    """Find the k least eigenpairs, and warn of any that did not converge. The vectors are allocated in the arena.

    LAPACK or LOBPCG first finds all of them, with an error that is small beside L's norm. LOBPCG keeps snapshots in the
    `store`. Eigenvalues that are too tiny for that accuracy are then refined by subspace iteration on L⁺.
    """
    graph = factorized.graph
    _warn_of_components(graph)
    count = options.k
    most_error = max(min(ERROR_FACTOR * options.rtol, math.sqrt(options.rtol)), _LEAST_ERROR)
    vectors = problem.arena.allocate((graph.vertices, count), np.float64)
    with np.errstate(all="ignore"):
        values, iterations = _first_pairs(factorized, problem, options, vectors, store)
        residuals = problem.residuals(values, vectors)
        # Some eigenvalue lies within the residual's norm, in B⁻¹, of each value.
        distance = (residuals.norm + residuals.rounding) / math.sqrt(problem.mass.least)
        error = np.where(values > 0, distance / values, np.inf)
        # The true error is usually far below that bound, but the part that is due to rounding is about as large as its
        # bound.
        rounded = residuals.rounding > max(options.rtol, _LEAST_ERROR) * values
        unsure = np.flatnonzero(rounded | ~(error <= most_error))
        if len(unsure) and iterations < options.maxiter:
            faint = slice(0, int(unsure[-1]) + 1)
            refined = _refine_first(factorized, problem, options, vectors, faint.stop, options.maxiter - iterations)
            values[faint] = np.where(refined.error < 1, refined.values, values[faint])
            error[faint] = refined.error
            iterations += refined.steps
            make_orthogonal(problem, vectors, faint.stop, ~(error <= most_error))
            residuals = problem.residuals(values, vectors)
        values = _rising(values, error <= most_error)
        residual = np.nan_to_num(residuals.norm / values[-1], nan=np.inf, posinf=np.inf)
    # As in a solve, the default tolerance yields to rounding.
    at_floor = (residuals.norm <= _FLOOR_FACTOR * residuals.rounding) & ("rtol" not in options.model_fields_set)
    converged = ((residual <= options.rtol) | at_floor) & (error <= most_error)
    if not converged.all():
        _warn_of_misses(options, iterations, residual[~converged], error[~converged])
    _to_users_vectors(problem, vectors)
    if options.normalized:
        values = values * graph.scale
    return Eigenpairs(values, factorized.vertices.copy_to_joined_rows(vectors), residual, converged, iterations)


def _first_pairs(
    factorized: Factorized, problem: Eigenproblem, options: EigenOptions, vectors: Array, store: Store
) -> tuple[Array, int]:
    """Find the least eigenpairs by LAPACK if the graph is small, and otherwise by LOBPCG.

    This fills in `vectors`, and returns the eigenvalues and the number of iterations.
    """
    size = problem.graph.vertices
    # LAPACK takes room for up to four matrices, and the arena is not asked for two of them.
    fits = 5 * 8 * size**2 < problem.arena.free()
    if fits and size <= _DENSE_VERTICES_A_COLUMN * (options.k + guard_count(options.k)):
        return problem.dense_pairs(options.k, vectors), 1
    workspace = factorized.workspace
    operators = factorized.operators
    shift = 0.0
    if factorized.factor.reach * factorized.factor.heaviest > _WIDEST_CHAIN:
        shift = _SHIFT * problem.largest_value()
        operators = _shifted(factorized, problem, shift)
    operators = operators.on_threads(workspace.runner.threads)
    method = Lobpcg(operators, options.k, problem.mass, factorized.options.seed)
    # The chain of a shifted matrix has partitions that depend on the budget.
    snapshots = Snapshots(operators, store.under("lobpcg"), operators.digest() if shift and store.folder else "")
    progress = workspace.progress

    def report(step: int, residual: float) -> None:
        progress.status(f"eigenvectors: iteration {step}, residual {residual:.1e}")
        gained = math.log(residual) / math.log(options.rtol) if residual > 0 else 1.0
        progress.mark_done(SOLVE, min(max(gained, 0.01 * min(step, 10)), 0.99))

    with progress.working(SOLVE, costs.batch_units(_solves_like(options.k))):
        values, iterations = method.run(options.rtol, options.maxiter, report, snapshots)
    method.write(vectors)
    return values - shift, iterations


def _shifted(factorized: Factorized, problem: Eigenproblem, shift: float) -> Operators:
    """The operators of L + shift · B, which has the same eigenvectors as L. Its chain is built here, and not stored.

    The graph's own chain magnifies the vectors of the tiniest eigenvalues so much that rounding would leave nothing of
    the others, and LOBPCG could miss some. If B is not diagonal, only its diagonal is added, so the pairs are then only
    near the right ones.
    """
    graph = factorized.graph
    workspace = factorized.workspace.local()
    ground = problem.arena.allocate(graph.vertices, np.float64)
    for span in graph.spans:
        # A row without mass is alone in its component, and any ground will do for it.
        ground[span] = shift * np.where(problem.mass.diagonal[span] > 0, problem.mass.diagonal[span], 1)
        if graph.grounded:
            ground[span] += graph.per_vertex.read("ground", span.start, span.stop)
    arrays = per_vertex(graph.component, len(graph.share), ground, problem.arena)
    shifted = replace(graph, per_vertex=workspace.store.save_temporary(arrays))
    options = check(ChainOptions, {"seed": factorized.options.seed, "stop_early": False})
    factor = build(workspace, shifted, options)
    # The constants of L's floating components are still to be left out.
    shifted = replace(graph, per_vertex=workspace.store.save_temporary(arrays | {"share": graph.share}))
    return Factorized(workspace, shifted, factor, options).operators


def _refine_first(
    factorized: Factorized, problem: Eigenproblem, options: EigenOptions, vectors: Array, count: int, most_steps: int
) -> Refined:
    """Refine the first `count` vectors in place, by subspace iteration.

    A few more columns speed the iteration up. They start as the next vectors, or at random if there are too few.
    """
    block = problem.arena.zeros((len(vectors), min(count + guard_count(count), problem.rank)), np.float64)
    known = min(block.shape[1], vectors.shape[1])
    block[:, :known] = vectors[:, :known]
    report = factorized.workspace.progress.status
    refined = refine(factorized, problem, block, count, options.rtol / 2, most_steps, report)
    vectors[:, :count] = block[:, :count]
    return refined


def _rising(values: Array, sure: Array) -> Array:
    """Clamp the eigenvalues so that they rise and are not negative. They are not sorted, so each keeps its vector.

    A value that is not `sure` is clamped between its sure neighbours. Sure values can be out of order only in their
    last digits.
    """
    next_sure = np.minimum.accumulate(np.where(sure, values, np.inf)[::-1])[::-1]
    return np.maximum.accumulate(np.minimum(values, next_sure).clip(0))


def _to_users_vectors(problem: Eigenproblem, vectors: Array) -> None:
    """Convert the eigenvectors to the users' unknowns, in place, and make the largest entry of each positive."""
    columns = np.arange(vectors.shape[1])
    largest = np.zeros(len(columns))
    for span in problem.stretches(len(columns)):
        rows = vectors[span]
        rows *= problem.mass.factors(span)[:, None]
        peaks = rows[np.abs(rows).argmax(axis=0), columns]
        largest = np.where(np.abs(peaks) > np.abs(largest), peaks, largest)
    vectors *= np.where(largest < 0, -1, 1)


def _warn_of_components(graph: Graph) -> None:
    if graph.components > 1:
        warn(
            "components",
            f"this graph has {graph.components:,} components. Each one without a ground has an eigenvalue of 0, which "
            f"is left out, so these vectors do not tell the components apart. {if_meant('components')}",
        )


def _warn_of_misses(options: EigenOptions, iterations: int, residual: Array, error: Array) -> None:
    """Warn of the eigenpairs that did not converge. `residual` and `error` have an entry for each of those."""
    cause = "it reached maxiter" if iterations >= options.maxiter else "it stopped improving"
    warn(
        "not-converged",
        f"{plural(len(residual), 'eigenpair')} of {options.k} did not converge to rtol {options.rtol:g}: {cause}, at a "
        f"residual of {residual.max():.3g} of the largest value. A value may be off by {error.max():.2g} of itself.",
    )
