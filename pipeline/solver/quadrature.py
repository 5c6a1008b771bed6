"""The trace of log A, for A = F⁻¹ L F⁻ᵀ, by stochastic Lanczos quadrature (Ubaru, Chen and Saad, 2017).

For a probe z of random signs, zᵀ log(A) z is that trace on average. A few Lanczos steps from z give the nodes and the
weights of a Gauss rule for that product. A good factor leaves A near the identity, so the probes differ little.

A has a row for each finite pivot that the exact levels leave. The other split values are zero throughout.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..operators.matrix import Frame, Inlet, ReducedMatrix
from ..operators.operators import Operators
from ..operators.partitions import Partition
from ..operators.split_factor import split_factor
from ..operators.substitution import JacobiSeries, Substitution
from ..operators.vectors import Vector
from ..runtime.threads import for_each
from ..stages.support.arrays import Array
from ..stages.vectors import probes

# A probe ends when the error of its rule is at most this fraction of the scatter among probes, plus this much a row.
_SHARE_OF_SCATTER = 2e-3
_LEAST_ERROR_A_ROW = 1e-14
_MOST_STEPS = 500
# A is symmetric, and two of its products that show otherwise by more than this have been spoilt by rounding.
_MOST_ASYMMETRY = 1e-5


class Probe(NamedTuple):
    """One probe's estimate `value` of zᵀ log(A) z, which is too large by up to about `bias`.

    `steps` is the number of its Lanczos steps, and `linear` is zᵀ (A − I) z. `scatter` is an upper estimate of the
    standard deviation of the values of different probes. If rounding has spoilt the probe, its bias is infinite.
    """

    value: float
    linear: float
    scatter: float
    bias: float
    steps: int


def pivots_by_segment(operators: Operators) -> Iterator[tuple[int, Array]]:
    """Each segment of a vector of split values, and the pivots of its rows."""
    for partition in operators.local:
        yield partition.index, partition.group.pivots.read("pivot")
    for group in operators.later.groups:
        for piece in group.pieces:
            yield piece.segment, group.pivots.read("pivot", piece.span.start, piece.span.stop)


def run_probes(
    operators: Operators, seed: np.uint64, columns: range, width: int, resident: float, report: Callable[[int], None]
) -> list[Probe]:
    """Run the probes with the numbers `columns` as one block, and call `report` with the number of each step.

    A probe's result does not depend on which others are in its block.
    """
    lanczos = _Lanczos(operators, width, resident)
    rows = lanczos.start(seed, columns.start)
    if not rows:
        return [Probe(0.0, 0.0, 0.0, 0.0, 0)] * len(columns)
    diagonal = np.empty((_MOST_STEPS, width))
    beside = np.empty((_MOST_STEPS, width))
    found: dict[int, Probe] = {}
    for step in range(1, _MOST_STEPS + 1):
        report(step)
        diagonal[step - 1], beside[step - 1], asymmetry = lanczos.advance()
        for column in set(range(len(columns))) - set(found):
            probe = _gauss_rule(diagonal[:step, column], beside[:step, column], rows)
            if not (asymmetry[column] <= _MOST_ASYMMETRY and math.isfinite(probe.bias)):
                found[column] = Probe(0.0, 0.0, 0.0, math.inf, step)
            elif step == _MOST_STEPS or probe.bias <= _SHARE_OF_SCATTER * probe.scatter + _LEAST_ERROR_A_ROW * rows:
                found[column] = probe
        if len(found) == len(columns):
            break
    return [found[column] for column in range(len(columns))]


def _gauss_rule(diagonal: Array, beside: Array, rows: int) -> Probe:
    """Evaluate the Gauss rule of a tridiagonal Lanczos matrix, for a probe whose ‖z‖² is `rows`.

    `beside` has the entries next to the `diagonal`, and then the one that the next step would add.

    The bias is the squared residual that conjugate gradients would have on A y = z. The rule's error is that times a
    factor which grows with the logarithm of A's condition, and is below 1 for a usual chain. An eigenvalue near 0
    that the rule has not yet seen keeps it large.
    """
    steps = len(diagonal)
    if not np.isfinite([diagonal, beside]).all():
        return Probe(0.0, 0.0, 0.0, math.inf, steps)
    nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside[:-1], -1))
    weights = vectors[0] ** 2
    logarithms = np.log(nodes)
    mean = weights @ logarithms
    residual = beside[-1] * (vectors[0] * vectors[-1] / nodes).sum()
    return Probe(
        value=float(rows * mean),
        linear=float(rows * (diagonal[0] - 1)),
        scatter=float(np.sqrt(2 * rows * weights @ (logarithms - mean) ** 2)),
        bias=float(rows * residual**2) if nodes[0] > 0 else math.inf,
        steps=steps,
    )


class _Lanczos:
    """The three-term recurrence on a block. The vectors are not normalised: their norms are kept beside them."""

    def __init__(self, operators: Operators, width: int, resident: float) -> None:
        substitution = Substitution(operators, width, np.float64, JacobiSeries.triangular(operators.jacobi_steps))
        self._operators = operators
        self._matrix = ReducedMatrix(operators)
        self._factor = split_factor(operators, substitution, resident)
        self._lanes = (0,) * width
        self._current = Vector(operators.arena, self._factor.room, width, np.float64, resident)
        self._previous = Vector(operators.arena, self._factor.room, width, np.float64, resident)
        # Between steps, this is a copy of the current vector, which the factor may overwrite.
        self._image = Vector(operators.arena, self._factor.room, width, np.float64, resident)
        self._norm = np.ones(width)
        self._previous_norm = np.full(width, np.inf)

    def start(self, seed: np.uint64, first_column: int) -> int:
        """Draw the probes. Returns how many rows A has."""
        rows = 0
        for segment, pivot in pivots_by_segment(self._operators):
            signs = self._current.blank(segment)
            probes.draw_signs(seed, segment, first_column, signs)
            roots = np.flatnonzero(np.isinf(pivot))
            signs[roots] = 0
            rows += len(pivot) - len(roots)
            self._current.write(segment, signs)
            self._image.write(segment, signs)
        self._norm[:] = math.sqrt(rows)
        return rows

    def advance(self) -> tuple[Array, Array, Array]:
        """Take one step of the Lanczos process.

        Returns the next entry on the Lanczos matrix's diagonal, the next beside it, and how asymmetric A seemed.
        """
        self._factor.round_trip(self._image, self._multiply, self._image, self._matrix)
        products = self._factor.tally(rows=2)

        def measure(segment: int) -> None:
            own = [rows[: self._factor.lengths[segment]] for rows in self._segments(segment)]
            probes.lanczos_products(*own, products.of(segment), self._lanes)

        self._each_segment(measure)
        with_current, with_previous = products.total()
        diagonal = with_current / self._norm**2
        # After the first step, the current vector's norm is the last entry beside the diagonal.
        beside = np.where(np.isinf(self._previous_norm), 0.0, self._norm)
        asymmetry = np.abs(with_previous / (self._norm * self._previous_norm) - beside)
        factors = np.array([1 / self._norm, -diagonal / self._norm, -beside / self._previous_norm])
        squares = self._factor.tally()

        def combine(segment: int) -> None:
            image, current, previous = self._segments(segment)
            own = slice(0, self._factor.lengths[segment])
            probes.lanczos_step(factors, image[own], current[own], previous[own], squares.of(segment), self._lanes)
            self._image.write(segment, image)
            self._previous.write(segment, previous)

        self._each_segment(combine)
        self._current, self._previous = self._previous, self._current
        self._previous_norm = self._norm
        self._norm = np.sqrt(squares.total()[0])
        return diagonal, self._norm, asymmetry

    def _multiply(self, partition: Partition, potentials: Frame, currents: Inlet) -> None:
        self._matrix.multiply_roughly(partition, potentials, currents, np.empty((2, len(self._lanes))))

    def _segments(self, segment: int) -> list[Array]:
        return [vector.read(segment) for vector in (self._image, self._current, self._previous)]

    def _each_segment(self, work: Callable[[int], None]) -> None:
        for_each(work, range(len(self._factor.lengths)), self._operators.threads)
