"""Preconditioned Richardson iteration, as Algorithm 5 of the paper has it:

    x = W b
    repeat  x += α W (b − L x),  with α = 2 / (e^−δ + e^δ)

All is float64, and each residual is the true one.
"""

import math

import numpy as np

from ..operators.matrix import Inlet, Matrix
from ..operators.partitions import Partition
from ..operators.preconditioner import Preconditioner
from ..operators.sides import Sides
from ..operators.vectors import Vector
from ..stages.support.arrays import Array
from ..stages.vectors import blocks, products
from ..stages.vectors.lanes import lanes_of
from .stopping import Estimate, Stopping, TrueResidual


def richardson(
    matrix: Matrix, preconditioner: Preconditioner, b: Sides, x: Vector, z: Vector, stopping: Stopping, delta: float
) -> None:
    """Improve x, which starts at zero, until `stopping` ends every column. z is room for the correction W r."""
    history = stopping.state.history
    residual, correction_peak = _correction(matrix, preconditioner, b, x, z)
    iterating = stopping.begin(residual)
    while iterating.any():
        alpha = np.where(history.iterations == 0, 1.0, 1 / math.cosh(delta))
        _add_multiple(matrix, x, np.where(iterating, alpha, 0.0), z)
        # The step adds about α rᵀWr to the energy of x.
        stopping.note_step(iterating, alpha, np.zeros(b.width), alpha * residual.energy)
        residual, correction_peak = _correction(matrix, preconditioner, b, x, z)
        exact = Estimate(residual.energy, residual.norm, correction_peak, residual.solution_peak)
        iterating = stopping.still_iterating(iterating, exact)
    stopping.unfinished(residual, lambda: correction_peak)


def _correction(
    matrix: Matrix, preconditioner: Preconditioner, b: Sides, x: Vector, z: Vector
) -> tuple[TrueResidual, Array]:
    """z = W (b − L x). Returns the residual, and the largest entry of each column of z."""
    norms = matrix.operators.tally(b.width, rows=2)
    peaks = matrix.operators.tally(b.width)
    frame_of = matrix.frames(x)

    def find_residual(partition: Partition, residual: Array) -> None:
        matrix.residual(partition, frame_of(partition), b.rows(partition), Inlet(residual), norms.of(partition.index))

    def keep_correction(partition: Partition, correction: Array) -> None:
        blocks.raise_peaks(correction, peaks.of(partition.index), lanes_of(correction))
        z.write(partition.index, correction)

    energy = preconditioner.forward(find_residual, x, matrix, b)
    preconditioner.backward(keep_correction)
    totals, largest = norms.total_and_largest()
    return TrueResidual(np.sqrt(totals[products.SQUARES]), energy, largest[products.PEAK]), peaks.largest()[0]


def _add_multiple(matrix: Matrix, x: Vector, factors: Array, z: Vector) -> None:
    matrix.operators.light_sweep(lambda partition: x.add_multiple(partition.index, factors, z), x, z)
