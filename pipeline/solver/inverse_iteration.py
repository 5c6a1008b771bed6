"""Eigenvalues far below the largest, as those of faint bridges, to a small relative error.

A method that multiplies by L knows a value only to about 1e-16 of L's norm. The same values are the largest of L⁺B,
which the solver applies to full relative accuracy. So this is subspace iteration on L⁺B, with locking (Saad, Numerical
Methods for Large Eigenvalue Problems, chapter 5). Rounding in each step is relative to the faintest value that is left,
so the pairs are locked one scale after the other, and later steps are kept orthogonal to them.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..columns.streams import Gather, Source
from ..options import SolveOptions
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..stages.support.bits import EIGEN, stream
from .batch import outcomes_of, solve_columns
from .block import Job
from .eigenproblem import Eigenproblem
from .factorized import Factorized

_SOLVES = SolveOptions(rtol=1e-11)
# Steps that may go by without halving the error of the first pair that is left.
_PATIENCE = 8
# If an eigenvalue of L⁺B is below this fraction of the largest that is not locked, its vector is only the solver's
# error.
_DROWNED = 1e-7
# Locking a pair with a larger error than this would only mislead the later ones.
_SOME_DIGITS = 1e-2
# This many rows of a block make a temporary of 2 MB.
_FEW_ROWS = 1 << 14


class Refined(NamedTuple):
    """The refined eigenvalues in rising order, a bound on the relative error of each, and the number of steps taken."""

    values: Array
    error: Array
    steps: int


def refine(
    factorized: Factorized,
    problem: Eigenproblem,
    vectors: Array,
    wanted: int,
    tolerance: float,
    most_steps: int,
    report: Callable[[str], None],
) -> Refined:
    """Turn the first `wanted` columns of `vectors` into the least eigenvectors, in place.

    The columns are guesses at those, and the others speed the iteration up. A pair that could not be found at all
    has an infinite error.
    """
    values = np.zeros(wanted)
    errors = np.full(wanted, np.inf)
    random = np.random.default_rng(stream(factorized.options.seed, EIGEN, 0, 0, 1))
    locked = 0
    best = np.inf
    waited = 0
    steps = 0
    while locked < wanted and steps < most_steps:
        report(f"eigenvectors: refining, with {locked} of {wanted} faint values found")
        _orthonormalise(problem, vectors, locked, random)
        step = _step(factorized, problem, vectors[:, :locked], vectors[:, locked:])
        steps += 1
        if step is None:
            break
        error = (step.distance + step.noise)[: wanted - locked]
        values[locked:] = step.values[: wanted - locked]
        errors[locked:] = error
        if error[0] < best / 2:
            best = error[0]
            waited = 0
        else:
            waited += 1
        # A pair that can get no better is locked too, so that it does not drown the others.
        stalled = waited > _PATIENCE or (waited > 0 and step.distance[0] <= step.noise[0])
        if stalled and not error[0] < _SOME_DIGITS:
            break
        good = error <= (2 * error[0] if stalled else tolerance)
        if good[0]:
            newly = len(good) if good.all() else int(good.argmin())
            _orthonormalise(problem, vectors[:, : locked + newly], locked, random)
            locked += newly
            best = np.inf
    _orthonormalise(problem, vectors, locked, random)
    return Refined(values, errors, steps)


class _Step(NamedTuple):
    """The estimates of the eigenvalues after one step, in rising order.

    A true eigenvalue lies within the relative `distance` of each. The solves' errors can add `noise` to that distance.
    """

    values: Array
    distance: Array
    noise: Array


def _step(factorized: Factorized, problem: Eigenproblem, locked: Array, x: Array) -> _Step | None:
    """Apply L⁺B to the orthonormal columns `x`, and replace them by the best vectors that this gives.

    None if the solves overflowed.
    """
    y, solver_errors = _inverse_times(factorized, problem, x)
    _remove_span(problem, locked, y)
    projected = problem.inner_products(x, y)
    if not np.isfinite(projected).all():
        return None
    rising, rotation = np.linalg.eigh((projected + projected.T) / 2)
    inverse_values = rising[::-1]
    rotation = rotation[:, ::-1]
    clear = inverse_values > _DROWNED * abs(inverse_values[0])
    squares = np.zeros(x.shape[1])
    for span in problem.stretches(x.shape[1]):
        before = x[span] @ rotation
        after = y[span] @ rotation / inverse_values
        squares += problem.mass.diagonal[span] @ np.square(after - before)
        x[span] = np.where(clear, after, before)
    return _Step(
        values=np.where(inverse_values > 0, 1 / inverse_values, 0),
        distance=np.where(clear, np.sqrt(squares * problem.mass.largest), np.inf),
        noise=solver_errors @ np.abs(rotation) / np.abs(inverse_values),
    )


def _inverse_times(factorized: Factorized, problem: Eigenproblem, x: Array) -> tuple[Array, Array]:
    """L⁺ B x, and for each column a bound on the B-norm of its error."""
    y = problem.arena.allocate(x.shape, np.float64)

    def job(columns: range) -> Job:
        weighted = problem.mass.times(x[:, columns.start : columns.stop])

        def fill(rows: slice, block: Array) -> None:
            for span in slices(len(block), _FEW_ROWS):
                block[span] = weighted(slice(rows.start + span.start, rows.start + span.stop))

        return Job(Source(fill), Gather(y[:, columns.start : columns.stop]))

    goal = replace(factorized.goal(_SOLVES), strict=False)
    solved = solve_columns(factorized.workspace.local(), factorized.operators, goal, range(x.shape[1]), job)
    relative = np.array([outcome.max_error if goal.trusted else np.inf for outcome in outcomes_of(solved)])
    peaks = np.maximum(y.max(axis=0), -y.min(axis=0))
    problem.remove_null_space(y)
    return y, relative * peaks * np.sqrt(problem.mass.diagonal.sum() * problem.mass.largest)


def make_orthogonal(problem: Eigenproblem, vectors: Array, refined: int, doubtful: Array) -> None:
    """Make the columns of `vectors` orthonormal again, in place, after the first `refined` of them have changed.

    The less accurate columns are the ones that move. Those that were not refined are made orthogonal to those that
    were, and those in the mask `doubtful` to all others.
    """
    order = np.argsort(doubtful, kind="stable")
    best = int(np.count_nonzero(~doubtful[:refined]))
    sure = int(np.count_nonzero(~doubtful))
    problem.reorder(vectors, order)
    if sure > best:
        _remove_span(problem, vectors[:, :best], vectors[:, best:sure])
    _orthonormalise(problem, vectors, sure, np.random.default_rng(0))
    problem.reorder(vectors, np.argsort(order))


def _remove_span(problem: Eigenproblem, basis: Array, vectors: Array) -> None:
    """In place, make `vectors` B-orthogonal to an orthonormal `basis`. A second pass takes what rounding left."""
    for _ in range(2 if basis.size else 0):
        overlap = problem.inner_products(basis, vectors)
        for span in problem.stretches(max(overlap.shape)):
            vectors[span] -= basis[span] @ overlap


def _orthonormalise(problem: Eigenproblem, vectors: Array, first: int, random: np.random.Generator) -> None:
    """Apply Gram–Schmidt in the B inner product to the columns from `first` on, in place.

    A column that lies in the span of the null space and the earlier columns is replaced by a random one.
    """
    for index in range(first, vectors.shape[1]):
        column = vectors[:, index : index + 1]
        for attempt in range(2):
            if attempt:
                for span in problem.stretches(1):
                    column[span] = random.standard_normal(column[span].shape)
            before = problem.inner_products(column, column)[0, 0]
            problem.remove_null_space(column)
            _remove_span(problem, vectors[:, :index], column)
            after = problem.inner_products(column, column)[0, 0]
            if after > _DROWNED**2 * before:
                break
        column /= np.sqrt(after)
