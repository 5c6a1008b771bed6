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
from .stopping import Measures, Stopping


def richardson(
    matrix: Matrix, preconditioner: Preconditioner, b: Sides, x: Vector, z: Vector, stopping: Stopping, delta: float
) -> None:
    """Improve x, which starts at zero, until `stopping` ends every column. z is room for the correction W r."""
    measures = _correction(matrix, preconditioner, b, x, z)
    iterating = stopping.begin(measures.norm, measures.energy)
    alpha = np.ones(b.width)
    while iterating.any():
        _add_multiple(matrix, x, np.where(iterating, alpha, 0.0), z)
        # The step adds about α rᵀWr to the energy of x.
        stopping.note_step(iterating, alpha, np.zeros(b.width), energy_gained=alpha * measures.energy)
        measures = _correction(matrix, preconditioner, b, x, z)
        iterating = stopping.still_iterating(iterating, measures)
        alpha = np.full(b.width, 1 / math.cosh(delta))


def _correction(matrix: Matrix, preconditioner: Preconditioner, b: Sides, x: Vector, z: Vector) -> Measures:
    """z = W (b − L x)."""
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
    return Measures(np.sqrt(totals[products.SQUARES]), energy, peaks.largest()[0], largest[products.PEAK])


def _add_multiple(matrix: Matrix, x: Vector, factors: Array, z: Vector) -> None:
    matrix.operators.light_sweep(lambda partition: x.add_multiple(partition.index, factors, z), x, z)
