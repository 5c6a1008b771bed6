"""Preconditioned conjugate gradients, as in any textbook. This is the iteration for graphs whose vectors fit in memory,
and for any problem that needs more than the 16 bits of `split_cg.py`. `operators/precision.py` chooses.

    r = b
    repeat
        z = W r
        β = ⟨r, z⟩ / (its last value)
        p = z + β p
        q = L p
        α = ⟨r, z⟩ / ⟨p, q⟩
        x += α p
        r −= α q

An iteration is two passes, one for each half of W = F⁻ᵀ F⁻¹, and the vector updates ride along. The first updates r and
substitutes forwards, which also gives ⟨r, z⟩ = ‖F⁻¹ r‖². The second substitutes backwards, updates x and p, and
multiplies. So x takes its step one pass after r does.

A block's columns share the passes and nothing else. One that is done gets α = 0, and keeps every bit of its x.
"""

from typing import NamedTuple

import numpy as np

from ..operators.layout import Residence
from ..operators.matrix import Frame, Inlet, Outlet, ReducedMatrix
from ..operators.partitions import Partition
from ..operators.sides import Sides
from ..operators.split_factor import SplitFactor
from ..operators.vectors import Vector
from ..runtime.team import Tally
from ..stages.support.arrays import NO_INDEX, Array
from ..stages.vectors import blocks, cg_steps, products
from .checkpoints import Checkpoints
from .stopping import Measures, Stopping

# A checkpoint moves about half as many bytes as an iteration does.
_ITERATIONS_A_CHECKPOINT = 6


class _Direction(NamedTuple):
    """For each column, what is known of the direction p before a step is taken along it."""

    # Whether the column takes that step at all.
    iterating: Array
    # ⟨r, z⟩, and the β that made p.
    energy: Array
    beta: Array
    # ⟨p, q⟩, which is pᵀLp.
    curvature: Array
    # pᵀW⁻¹p. The curvature divided by this is the Rayleigh quotient of W L at p.
    length: Array


def conjugate_gradients(system: "PreconditionedSystem", stopping: Stopping, checkpoints: Checkpoints) -> None:
    """Improve `system.x`, which starts at zero, until `stopping` ends every column."""
    if saved := checkpoints.restore(system.lasting_vectors, stopping):
        direction = _Direction(**saved)
        system.multiply()
    else:
        direction = _first_direction(system, stopping)
    iterations = 0
    while direction.iterating.any():
        direction = _iterate(system, stopping, direction)
        iterations += 1
        if checkpoints.is_saving and iterations % _ITERATIONS_A_CHECKPOINT == 0 and direction.iterating.any():
            system.save(checkpoints)
            checkpoints.commit(stopping, direction._asdict())


def _first_direction(system: "PreconditionedSystem", stopping: Stopping) -> _Direction:
    """Start the iteration from x = 0, with the direction p = W b."""
    zero = np.zeros(system.width)
    norm, energy = system.start()
    iterating = stopping.begin(norm, energy)
    _, _, curvature = system.turn_and_multiply(alpha=zero, beta=zero)
    return _Direction(iterating, energy, beta=zero, curvature=curvature, length=energy)


def _iterate(system: "PreconditionedSystem", stopping: Stopping, last: _Direction) -> _Direction:
    """Step along the `last` direction, and find the next."""
    alpha = last.energy / last.curvature
    iterating = stopping.without_breakdowns(last.iterating, alpha, last.curvature / last.length)
    alpha = np.where(iterating, alpha, 0.0)
    stopping.note_step(iterating, alpha, last.beta, energy_gained=alpha * last.energy)

    norm, energy = system.reduce_residual(alpha)
    beta = np.where(iterating, energy / last.energy, 0.0)

    # After what is likely the last step, the product is not needed.
    if may_end := stopping.residuals_suffice(iterating, norm):
        correction_peak, solution_peak = system.turn(alpha, beta)
        curvature = np.zeros(system.width)
    else:
        correction_peak, solution_peak, curvature = system.turn_and_multiply(alpha, beta)
    iterating = stopping.still_iterating(iterating, Measures(norm, energy, correction_peak, solution_peak))
    if may_end and iterating.any():
        curvature = system.multiply()
    return _Direction(iterating, energy, beta, curvature, length=energy + beta**2 * last.length)


class PreconditionedSystem:
    """The vectors of conjugate gradients on L x = b, and the passes over them. The `factor` is the preconditioner.

    x, r and q are float64. p and the split values F⁻¹ r have the type `dtype`, in which the factor computes. Only
    `start` reads b, and it does not touch x, so b and x may share their memory.
    """

    def __init__(
        self, matrix: ReducedMatrix, factor: SplitFactor, b: Sides, x: Vector, dtype: type, resident: Residence
    ) -> None:
        self.width = b.width
        self.x = x
        self._p = matrix.potentials(b.width, resident.iteration, dtype)
        self._r = matrix.currents(b.width, resident.iteration)
        self._q = matrix.currents(b.width, resident.iteration)
        self._split = Vector(matrix.operators.arena, factor.room, b.width, dtype, resident.iteration)
        # All that one iteration hands to the next, apart from q = L p.
        self.lasting_vectors = {"x": self.x, "p": self._p, "r": self._r}
        self._matrix = matrix
        self._factor = factor
        self._b = b
        self._operators = matrix.operators
        self._lanes = (0,) * b.width

    def start(self) -> tuple[Array, Array]:
        """r = b, and the first half of z = W r. Returns ‖r‖ and ⟨r, z⟩."""
        norms = self._operators.tally(self.width, rows=2)

        def copy(partition: Partition, inlet: Inlet) -> None:
            r = self._r.blank(partition.index)
            products.residual_of_zero(self._b.rows(partition), r, NO_INDEX, norms.of(partition.index), self._lanes)
            blocks.move(r, NO_INDEX, inlet.rows, inlet.places, len(r), self._lanes)
            self._r.write(partition.index, r)

        energy = self._factor.forward(copy, self._split, self._b)
        return np.sqrt(norms.total()[products.SQUARES]), energy

    def reduce_residual(self, alpha: Array) -> tuple[Array, Array]:
        """r −= α q, and the first half of z = W r. Returns ‖r‖ and ⟨r, z⟩."""
        squares = self._operators.tally(self.width)

        def update(partition: Partition, inlet: Inlet) -> None:
            index = partition.index
            r = self._r.read(index)
            cg_steps.reduce_residual(alpha[None], self._q.read(index), r, *inlet, squares.of(index), self._lanes)
            self._r.write(index, r)

        energy = self._factor.forward(update, self._split, self._r, self._q)
        return np.sqrt(squares.total()[0]), energy

    def turn(self, alpha: Array, beta: Array) -> tuple[Array, Array]:
        """The second half of z = W r, x += α p, and p = z + β p. Returns ‖z‖∞ and ‖x‖∞."""
        peaks = self._operators.tally(self.width, rows=2)

        def update(partition: Partition, z: Outlet) -> None:
            self._turn_rows(partition, z, alpha, beta, peaks)

        self._factor.backward(self._split, update, self._p, self.x)
        correction_peak, solution_peak = peaks.largest()
        return correction_peak, solution_peak

    def multiply(self) -> Array:
        """q = L p. Returns ⟨p, q⟩."""
        curvatures = self._operators.tally(self.width)
        frame_of = self._matrix.frames(self._p)

        def multiply_rows(partition: Partition) -> None:
            self._multiply_rows(partition, frame_of(partition), curvatures)

        self._operators.sweep(multiply_rows, self._p, self._matrix)
        return curvatures.total()[0]

    def turn_and_multiply(self, alpha: Array, beta: Array) -> tuple[Array, Array, Array]:
        """Do `turn` and then `multiply`. Returns ‖z‖∞, ‖x‖∞ and ⟨p, q⟩.

        If partitions have halos, this is one pass: each updates its own copy of p on its halo, and so need not wait for
        its neighbours.
        """
        if not self._operators.local:
            return *self.turn(alpha, beta), self.multiply()
        peaks = self._operators.tally(self.width, rows=2)
        curvatures = self._operators.tally(self.width)

        def update(partition: Partition, z: Outlet) -> None:
            p = self._turn_rows(partition, z, alpha, beta, peaks)
            self._multiply_rows(partition, Frame.of(p), curvatures)

        self._factor.backward(self._split, update, self._p, self.x, self._matrix)
        correction_peak, solution_peak = peaks.largest()
        return correction_peak, solution_peak, curvatures.total()[0]

    def save(self, checkpoints: Checkpoints) -> None:
        """Make the lasting vectors part of the next checkpoint."""

        def save_rows(partition: Partition) -> None:
            for name, vector in self.lasting_vectors.items():
                checkpoints.write(name, vector, partition.index, vector.read(partition.index))

        self._operators.sweep(save_rows, *self.lasting_vectors.values())

    def _turn_rows(self, partition: Partition, z: Outlet, alpha: Array, beta: Array, peaks: Tally) -> Array:
        """Step a partition's x along p, then make its next direction p = z + β p, and return that."""
        index = partition.index
        p = self._p.read(index)
        x = self.x.read(index)
        steps = alpha[None], beta[None].astype(p.dtype)
        for span, (rows, places) in z.stretches():
            cg_steps.step_and_turn(*steps, rows, places, p[span], x[span], peaks.of(index), self._lanes)
        self._p.write(index, p)
        self.x.write(index, x)
        return p

    def _multiply_rows(self, partition: Partition, p: Frame, curvatures: Tally) -> None:
        q = self._q.blank(partition.index)
        self._matrix.multiply(partition, p, q, curvatures.of(partition.index))
        self._q.write(partition.index, q)
