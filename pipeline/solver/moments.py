"""The diagonal of L⁺ from random samples, with far less scatter than their mean squares have. See docs/statistics.md.

For random currents b with the covariance L, x = L⁺b has the covariance L⁺. Two things take scatter out of E[x²].

1. Given its neighbours, a vertex's potential has a known variance. So only that of m(x), the weighted mean of the
   neighbours, has to be sampled.
2. u = W b is close to x, and E[x uᵀ] = W. So Var m(x) = E[m(x) (m(x) − m(u))] + Var m(y), for any y with the covariance
   W. The first term is small, and needs solves. The second is large, but half a pass through the factor gives a y.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..columns.loading import LoadedSides
from ..columns.streams import Gather, Source
from ..columns.transfer import Transfer
from ..columns.units import users_masses
from ..operators.components import Components
from ..operators.matrix import Frame, Matrix
from ..operators.operators import Operators
from ..operators.partitions import Partition
from ..operators.preconditioner import Preconditioner
from ..operators.vectors import Vector
from ..runtime.progress import Progress
from ..stages.graphs.symmetrize import row_sums
from ..stages.support.arrays import Array
from ..stages.support.bits import VARIANCES, stream
from ..stages.vectors import probes
from ..stages.vectors.lanes import lanes_of
from .block import Job, precision_for, solve_block
from .goal import Goal, Outcome
from .planning import blocks_of, prepared
from .projections import fill_projections
from .snapshots import Snapshots

# With this many draws from the factor for each solve, both terms have about the same scatter and take about as long.
DRAWS_A_SOLVE = 16


class Estimate(NamedTuple):
    """A `table` with each vertex's variance and its standard error as two columns, and the `outcomes` of the solves."""

    table: Array
    outcomes: list[Outcome]


class VarianceSums:
    """Estimates the variances by sampling.

    For each vertex, it keeps the sums of the samples of both terms and of their squares, in the solve's own order and
    units.
    """

    def __init__(self, operators: Operators, goal: Goal, samples: int, seed: int, progress: Progress) -> None:
        matrix = Matrix(operators)
        resident = 1.0 if 256 * operators.graph.vertices < operators.arena.limit else 0.0
        self._of_solves = matrix.currents(2, resident)
        self._of_draws = matrix.currents(2, resident)
        self._masses = users_masses(operators)
        # Blocks must be added to the sums in order, so there is one at a time, which all threads share.
        precision = precision_for(operators, goal)
        self._operators, self._layout = prepared(operators, samples, operators.threads, precision, side_by_side=False)
        self._matrix = Matrix(self._operators)
        self._components = Components(self._operators)
        self._goal = goal
        self._samples = samples
        self._seed = seed
        self._progress = progress

    def run(self, snapshots: Snapshots) -> Estimate:
        """Take the samples, resuming from the latest snapshot if there is one, and return the estimate."""
        vectors = {"solves": self._of_solves, "draws": self._of_draws}
        outcomes = []
        if saved := snapshots.restore(vectors):
            outcomes = [_outcome_of(row) for row in saved["outcomes"]]
            self._progress.say(f"resuming after {len(outcomes):,} of {self._samples:,} samples")
            self._progress.skip_columns(len(outcomes))
        left = range(len(outcomes), self._samples)
        with self._progress.solving(len(left)), np.errstate(all="ignore"):
            for block in blocks_of(left, self._layout.width):
                self._progress.status(f"variances: sample {block.start + 1:,} of {self._samples:,}")
                outcomes += self._solve(block)
                self._draw(range(DRAWS_A_SOLVE * block.start, DRAWS_A_SOLVE * block.stop))
                self._progress.block_reached(block, 1.0)
                snapshots.save_if_due(vectors, {"outcomes": np.array([_numbers_of(found) for found in outcomes])})
            return Estimate(self._table(), outcomes)

    def _solve(self, block: range) -> list[Outcome]:
        """Solve for a block of random currents, and add the solutions to the sums. The solutions are not kept."""
        graph = self._operators.graph
        source = Source(partial(fill_projections, graph, stream(self._seed, VARIANCES, 0), block.start))
        no_rows = Gather(np.empty((0, len(block))), rows=np.empty(0, np.int64))
        job = Job(source, no_rows, inspect=self._add_solutions)
        return solve_block(self._operators, self._layout, self._goal, block, job, None).outcomes

    def _add_solutions(self, b: LoadedSides, x: Vector) -> None:
        """Add a solved block's samples of the small term, m(x) (m(x) − m(u)), to the moments of each vertex."""
        preconditioner = Preconditioner.symmetric(self._operators, b.width, self._spare_residence)
        preconditioner.forward(lambda partition, currents: np.copyto(currents, b.centred_rows(partition)), b)
        u = self._matrix.potentials(b.width, self._spare_residence)
        preconditioner.backward(lambda partition, potentials: u.write(partition.index, potentials))
        del preconditioner
        means_of_x = self._means(x)
        means_of_u = self._means(u)
        frame_of_x = self._matrix.frames(x)
        frame_of_u = self._matrix.frames(u)
        # Multiplied by this, b has the solve's own scaled matrix as its covariance.
        unit = np.ldexp(math.sqrt(self._operators.graph.scale), b.exponent)

        def add(partition: Partition) -> None:
            of_x = self._neighbour_means(partition, frame_of_x(partition), means_of_x)
            of_u = self._neighbour_means(partition, frame_of_u(partition), means_of_u)
            difference = np.subtract(of_x, of_u, out=of_u)
            of_x *= unit
            difference *= unit
            _add_moments(self._of_solves, partition, of_x, difference, b.columns)

        self._operators.sweep(add, x, u, self._matrix, self._of_solves)

    def _draw(self, draws: range) -> None:
        """Draw vectors y with the covariance W, and add their samples of the large term, m(y)², to the sums."""
        width = self._layout.width
        resident = self._layout.resident.solution
        preconditioner = Preconditioner.symmetric(self._operators, width, resident)
        y = self._matrix.potentials(width, resident)
        for block in blocks_of(draws, width):
            preconditioner.draw(stream(self._seed, VARIANCES, 1), block.start)
            preconditioner.backward(lambda partition, potentials: y.write(partition.index, potentials))
            self._add_draws(y, len(block))

    def _add_draws(self, y: Vector, columns: int) -> None:
        means = self._means(y)
        frame_of = self._matrix.frames(y)

        def add(partition: Partition) -> None:
            of_y = self._neighbour_means(partition, frame_of(partition), means)
            _add_moments(self._of_draws, partition, of_y, of_y, columns)

        self._operators.sweep(add, y, self._matrix, self._of_draws)

    @property
    def _spare_residence(self) -> float:
        return self._layout.spare_residence(self._operators.arena, self._operators.graph.vertices)

    def _means(self, x: Vector) -> Array:
        """The means by which x is centred on each floating component."""
        if not self._components.any_floats:
            return self._operators.arena.zeros((len(self._components.share), x.width), np.float64)
        return self._components.means(x, np.ones(x.width, bool), self._masses)

    def _neighbour_means(self, partition: Partition, x: Frame, means: Array) -> Array:
        """m(x) on one partition: the weighted mean of each row's neighbours, less the mean of its component."""
        rows, ground, _ = partition.matrix()
        out = self._operators.arena.allocate((partition.count, x.values.shape[1]), np.float64)
        component = self._components.of(partition)
        probes.neighbour_means(rows, ground, x.values, x.span.start, means, component, out, lanes_of(out))
        return out

    def _table(self) -> Array:
        """Turn the sums into each vertex's variance and its standard error. That overwrites the sums."""
        graph = self._operators.graph

        def finish(partition: Partition) -> None:
            of_solves, error_of_solves = _mean_and_error(self._of_solves.read(partition.index), self._samples)
            of_draws, error_of_draws = _mean_and_error(
                self._of_draws.read(partition.index), DRAWS_A_SOLVE * self._samples
            )
            rows = self._of_solves.blank(partition.index)
            rows[:, 0] = self._local_variance(partition) + graph.scale * np.maximum(of_solves + of_draws, 0)
            rows[:, 1] = graph.scale * np.hypot(error_of_solves, error_of_draws)
            self._of_solves.write(partition.index, rows)

        self._operators.light_sweep(finish, self._of_solves, self._of_draws)
        table = self._operators.arena.allocate((graph.vertices, 2), np.float64)
        Transfer(self._operators, 2).unload(self._of_solves, Gather(table).write)
        return table

    def _local_variance(self, partition: Partition) -> Array:
        """Var x − Var m(x) on one partition, which needs no sampling.

        It is (1 − 2s) / degree, where s is the vertex's weight in the mean by which x was centred.
        """
        rows, ground, _ = partition.matrix()
        degree = np.empty(partition.count)
        row_sums(rows, degree)
        if len(ground):
            degree += ground
        if self._masses:
            share = self._masses.share[partition.component()] * self._masses.mass.read(partition.index)[:, 0]
        else:
            share = self._components.share[partition.component()]
        return np.where(degree > 0, (1 - 2 * share) / degree, 0.0)


def _add_moments(sums: Vector, partition: Partition, left: Array, right: Array, columns: int) -> None:
    rows = sums.read(partition.index)
    probes.add_moments(left, right, columns, rows)
    sums.write(partition.index, rows)


def _mean_and_error(moments: Array, count: int) -> tuple[Array, Array]:
    """Each row's mean and its standard error, from the sum of `count` values and the sum of their squares."""
    mean = moments[:, 0] / count
    variance = np.maximum(moments[:, 1] / count - mean**2, 0)
    return mean, np.sqrt(variance / (count - 1))


def _numbers_of(outcome: Outcome) -> list[float]:
    """The fields of an outcome that a snapshot keeps. `_outcome_of` reads them back."""
    return [outcome.iterations, outcome.residual, outcome.converged, outcome.error, outcome.max_error]


def _outcome_of(numbers: Array) -> Outcome:
    iterations, residual, converged, error, max_error = numbers.tolist()
    return Outcome(int(iterations), residual, bool(converged), error, max_error, 0.0, False, math.nan, [])
