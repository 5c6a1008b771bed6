"""Solves against random projections of the edges. They measure the chain, and estimate resistances."""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np

from ..columns.loading import LoadedSides
from ..columns.streams import Source
from ..columns.units import UsersScale
from ..errors import indefinite
from ..model.graph import Graph
from ..operators.operators import Operators
from ..operators.precision import FLOAT64, Precision
from ..stages.split import project_edges
from ..stages.support.arrays import Array, MatrixRows
from ..stages.support.bits import PROBE, stream
from ..store.arrays import ArraySet
from ..store.store import Store
from ..store.workspace import Workspace
from .batch import SavedBlock, solve_saved
from .block import Job
from .goal import Goal, Quality
from .history import History
from .planning import prepared
from .runs import RunSetup
from .stopping import Targets

_LANCZOS = Goal(1e-14, None, 150)
# A random vector has about 1/√n of each eigenvector, so none stays unseen at this residual.
_THOROUGH = Goal(1e-9, None, 10_000)
# The value that stands for the least eigenvalue of W L if that could not be measured.
UNMEASURED = 1e-14


class Spectrum(NamedTuple):
    """What one run of conjugate gradients has shown of W L.

    `converged` says whether the run reached its `rtol`, and `indefinite` whether it met a direction of negative energy.
    """

    quality: Quality
    converged: bool
    indefinite: bool


def fill_projections(graph: Graph, seed: np.uint64, column: int, rows: slice, block: Array) -> None:
    """Fill a `block` with some `rows` of random right-hand sides, from the one with the number `column` on.

    Each is a sum over the edges of a current ±√w between the edge's ends, where w is its weight. Their covariance is L,
    so they weigh all eigenvectors of W L alike.
    """
    block[:] = 0
    for part, (first, last) in zip(graph.parts, itertools.pairwise(graph.bounds), strict=True):
        if rows.start <= first < rows.stop:
            ground = graph.per_vertex.read("ground", first, last)
            mine = block[first - rows.start : last - rows.start]
            project_edges(MatrixRows(**part.load()), first, ground, seed, column, mine)


def measure_spectrum(
    operators: Operators, source: Source, goal: Goal, precision: Precision, known: float = 1.0
) -> Spectrum:
    """Estimate the extreme eigenvalues of W L, by solving for the one column of a `source`.

    Conjugate gradients are the Lanczos process on W L, so one run is enough. `known` is what the run's stopping rule is
    to assume of the least eigenvalue. A small value makes it more patient.
    """
    operators, layout = prepared(operators, 1, operators.threads, precision)
    history = History(1)
    with np.errstate(all="ignore"):
        b = LoadedSides(operators, source, 1, 1, layout.resident.sides)
        targets = Targets(
            goal=goal,
            columns=b.size > 0,
            users_scale=UsersScale(b.size, np.ones(1)),
            aim=1.0,
            size=b.size,
            slack=b.slack,
            smallest=np.full(1, known),
            solution_peak=np.zeros(1),
        )
        _, run = RunSetup(operators, layout, precision, history).solve(b, targets)
        least_residual = min([*history.curve, *(run.measures.norm / b.size)])
    found = run.spectra[0] or Quality(1.0, 1.0)
    if operators.has_exact_levels:
        found = Quality(min(found.smallest, 1.0), max(found.largest, 1.0))
    return Spectrum(found, bool(least_residual <= (goal.rtol or 0)), bool(run.indefinite[0]))


def measure_quality(operators: Operators, seed: int) -> Quality:
    source = Source(partial(fill_projections, operators.graph, stream(seed, PROBE), 0))
    return measure_spectrum(operators, source, _LANCZOS, FLOAT64).quality


def least_eigenvalue(operators: Operators, seed: int) -> float:
    """Measure the least eigenvalue of W L for a matrix with negative weights, and refuse one that is indefinite.

    The chain has positive edges in place of the negative ones, so this eigenvalue can be tiny. The result is at most 1,
    and is `UNMEASURED` if the run does not converge.
    """
    source = Source(partial(fill_projections, operators.graph, stream(seed, PROBE), 0))
    spectrum = measure_spectrum(operators, source, _THOROUGH, FLOAT64, UNMEASURED)
    if spectrum.indefinite:
        raise indefinite("the matrix", "conjugate gradients met a direction of negative energy")
    if not spectrum.converged:
        return UNMEASURED
    return min(max(spectrum.quality.smallest, UNMEASURED), 1.0)


def sketch(
    workspace: Workspace, operators: Operators, goal: Goal, seed: np.uint64, projections: int
) -> list[SavedBlock]:
    """Solve for a number of random `projections` of the edges, and save each block's potentials in the store."""

    def job(store: Store, span: range) -> Job:
        source = Source.portable(partial(fill_projections, operators.graph, seed, span.start))
        return Job(source, _Saving(store, operators.graph.vertices, len(span)))

    return solve_saved(workspace, operators, goal, projections, job)


class _Saving:
    """A sink that saves all the rows of a block as one array, since estimates read those at random."""

    def __init__(self, store: Store, vertices: int, columns: int) -> None:
        self.granule = max(vertices, 2)
        self._store = store
        self._shape = vertices, columns
        # Only the member of a team that gets the rows needs room for them.
        self._x: Array | None = None if vertices else np.empty(self._shape)

    def write(self, rows: slice, block: Array) -> None:
        if self._x is None:
            self._x = self._store.arena.allocate(self._shape, np.float64)
        self._x[rows] = block

    def close(self) -> list[ArraySet]:
        return [] if self._x is None else [self._store.save("taken", {"sketch": self._x})]
