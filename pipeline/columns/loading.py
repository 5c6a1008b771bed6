"""A block of right-hand sides in a solve's own units, and its solutions back in the users'.

The matrix is scaled to weights around 1, and each column of b to a largest entry near 1, both by powers of two, which
lose no digit. On a floating component b must sum to zero, so its mean is taken away there. Kernels apply the scale and
the means as they read b, which therefore stays as it came.
"""

import math

import numpy as np

from ..operators.component_sums import ComponentSums
from ..operators.components import Components
from ..operators.matrix import Matrix
from ..operators.operators import Operators
from ..operators.partitions import Partition
from ..operators.vectors import Vector
from ..runtime.slicing import slices
from ..runtime.team import Tally
from ..stages.support.arrays import NO_INDEX, Array, SideRows
from ..stages.vectors import blocks, products
from .streams import Sink, Source
from .transfer import Transfer

# From this many decades of weights on, spreading the rounding error of b's sum over the vertices would swamp x.
_SWAMPING_DECADES = 15
# A sum below this fraction of b's 1-norm counts as rounding error.
_ROUNDED_SUM = 8 * float(np.finfo(np.float64).eps)
# If the means make up more than this fraction of b's norm, they are subtracted a second time.
_MOSTLY_MEAN = 0.99
# No sum of entries below this can overflow.
_LARGEST_ENTRY = 2.0**960
# Powers of two within this range are normal numbers, and so are their inverses.
_LARGEST_EXPONENT = 1020
# Entries within this many powers of two from 1 can be squared and summed.
_SAFE_EXPONENT = 400
# So many rows of a block make a temporary of 2 MB.
_FEW_ROWS = 1 << 14


class LoadedSides:
    """A block of right-hand sides, read from a source and ready to be solved.

    The block has `width` columns, of which the first `columns` are read and the others are zero. These attributes have
    an entry for each column. The users' b is 2^`exponent` times the scaled one. `size` is the norm of the scaled b
    without its means, and `removed` is the norm of the means as a fraction of b's whole norm. `slack` is the largest
    sum that was left on a component because it is only rounding, as a fraction of b's 1-norm there.
    """

    def __init__(self, operators: Operators, source: Source, columns: int, width: int, resident: float) -> None:
        self.columns = columns
        self.width = width
        self._operators = operators
        self._components = Components(operators)
        self._transfer = Transfer(operators, width)
        self._lanes = (0,) * width
        self._values = Matrix(operators).currents(width, resident)
        self.prefetch = self._values.prefetch

        sums, peaks, squares = self._read(source)
        self.exponent = np.frexp(peaks)[1].clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        self._factor = np.ldexp(np.ones((1, width)), -self.exponent)
        self._means = operators.arena.zeros((len(sums), width), np.float64)
        sums *= self._factor
        overflowing = peaks > _LARGEST_ENTRY
        if overflowing.any():
            # These columns are summed again, now that they are scaled. The means are still zero.
            np.copyto(sums, self._components.sums(self.centred_rows, width, self), where=overflowing)

        self._means = self._components.means_from(sums)
        self._full_means = self._means
        self.slack = np.zeros(width)
        if operators.graph.known_decades >= _SWAMPING_DECADES:
            self._leave_rounding(sums)

        removed = self._norms_of_means()
        self.size = self._norms_from(np.sqrt(squares) * self._factor[0], removed)
        self.removed = np.where(removed > 0, removed / np.hypot(self.size, removed), 0.0)
        mostly_mean = self.removed > _MOSTLY_MEAN
        if mostly_mean.any():
            self._project_again(mostly_mean)

    def rows(self, partition: Partition) -> SideRows:
        """A partition's rows of b as they came, with all that a kernel needs to scale and centre them."""
        return SideRows(self._values.read(partition.index), self._factor, self._means, self._components.of(partition))

    def centred_rows(self, partition: Partition) -> Array:
        """A copy of a partition's rows of b, with the scale and the means applied."""
        rows = self._operators.arena.allocate((partition.count, self.width), np.float64)
        products.residual_of_zero(self.rows(partition), rows, NO_INDEX, np.empty((2, self.width)), self._lanes)
        return rows

    def project_fully(self, columns: Array) -> None:
        """In the `columns` that a mask selects, also subtract the means that were left in b as `slack`."""
        np.copyto(self._means, self._full_means, where=columns)
        self.slack[columns] = 0

    def to_users(self) -> Array:
        """For each column, the exponent of the power of two that converts x to the users' units."""
        return self.exponent + round(math.log2(self._operators.graph.scale))

    def load_guess(self, guess: Source, x: Vector) -> None:
        """Read the users' `guess` into x, in the solve's order and units, and fill in the halos."""
        operators = self._operators
        loaded = Matrix(operators).currents(self.width, resident=0.0 if x.whole is None else 1.0)
        self._transfer.load(guess, self.columns, loaded)
        exponent = -self.to_users()

        def scale(partition: Partition) -> None:
            rows = loaded.read(partition.index)
            x.write(partition.index, np.ldexp(rows, exponent, out=rows))

        operators.light_sweep(scale, loaded)
        Matrix(operators).copy_to_halos(x)

    def unload(self, x: Vector, sink: Sink) -> Array:
        """Write x to a sink in the users' units and order, and return each column's largest magnitude.

        This overwrites x.
        """
        exponent = self.to_users()
        # A larger power of two is no float64, and only `ldexp` can apply it.
        beyond = np.where(np.abs(exponent) > _LARGEST_EXPONENT, exponent, 0)
        factors = np.ldexp(np.ones((1, self.width)), exponent - beyond)
        peaks = np.zeros((1, self.width))

        def take(rows: slice, block: Array) -> None:
            if beyond.any():
                np.ldexp(block, beyond, out=block)
            blocks.scale_columns(factors, block, peaks, self._lanes)
            sink.write(rows, block[:, : self.columns])

        self._transfer.unload(x, take, sink.granule)
        return np.max(self._operators.team.all_gather(peaks[0]), axis=0)

    def _read(self, source: Source) -> tuple[Array, Array, Array]:
        """Load b. Returns its sums over each component, and each column's largest magnitude and sum of squares."""
        graph = self._operators.graph
        sums = ComponentSums(self._operators, self.width)
        peaks = Tally(self._operators.team, len(graph.spans), 1, self.width)
        squares = Tally(self._operators.team, len(graph.spans), 1, self.width)

        def see(rows: slice, block: Array) -> None:
            component = NO_INDEX
            if self._components.several:
                component = graph.per_vertex.read("component", rows.start, rows.stop)
            # Sum by the input's partitions, so that the rounding depends on neither the budget nor the team.
            for index, span in graph.parts_in(rows):
                within = slice(span.start - rows.start, span.stop - rows.start)
                sums.add(block[within], component[within], peaks.of(index))
                blocks.add_squares(block[within], squares.of(index), self._lanes)

        self._transfer.load(source, self.columns, self._values, see)
        return sums.total(), peaks.largest()[0], squares.total()[0]

    def _norms_from(self, whole: Array, removed: Array) -> Array:
        """Each column's norm without its means, by Pythagoras from the norms of the `whole` and of what is `removed`.

        Where cancellation or the range of float64 would make that inexact, the norm comes from another pass over b.
        """
        is_exact = (np.abs(self.exponent) < _SAFE_EXPONENT) & (2 * removed <= whole)
        norms = np.sqrt((whole - removed) * (whole + removed))
        return norms if is_exact.all() else np.where(is_exact, norms, self._norms())

    def _norms(self) -> Array:
        """Each column's norm without its means, from a pass over b."""
        norms = self._operators.tally(self.width)

        def measure(partition: Partition) -> None:
            products.add_squares_of_sides(self.rows(partition), norms.of(partition.index), self._lanes)

        self._operators.light_sweep(measure, self)
        return np.sqrt(norms.total()[0])

    def _norms_of_means(self) -> Array:
        """For each column, the norm of the vector that has each component's mean at all its vertices."""
        share = self._components.share
        squares = np.zeros(self.width)
        for span in slices(len(share), _FEW_ROWS):
            sizes = np.divide(1, share[span], where=share[span] > 0, out=np.zeros(span.stop - span.start))
            squares += np.cumsum(self._means[span] ** 2 * sizes[:, None], axis=0)[-1]
        return np.sqrt(squares)

    def _leave_rounding(self, sums: Array) -> None:
        """Set the mean to zero on each component where the sum of b is only rounding, and record that as `slack`."""
        self._means = self._operators.arena.adopt({"means": self._full_means})["means"]
        for span in slices(len(sums), _FEW_ROWS):
            total = sums[span, blocks.TOTAL] + sums[span, blocks.LOST]
            imbalance = np.nan_to_num(np.abs(total) / sums[span, blocks.ONE_NORM])
            is_rounding = (imbalance <= _ROUNDED_SUM) & (self._means[span] != 0)
            self._means[span][is_rounding] = 0
            self.slack = np.maximum(self.slack, np.where(is_rounding, imbalance, 0).max(axis=0))

    def _project_again(self, columns: Array) -> None:
        """Centre the stored b in some `columns`, and compute new means from what is left.

        Subtracting a large mean leaves rounding errors that have a mean of their own. Subtracting that second mean is
        nearly exact.
        """

        def apply_means(partition: Partition) -> None:
            centred = self.centred_rows(partition)
            values = self._values.read(partition.index)
            np.copyto(values, centred, where=columns)
            self._values.write(partition.index, values)

        self._operators.light_sweep(apply_means, self)
        self._factor[:, columns] = 1
        np.copyto(self._full_means, self._components.means(self._values, columns), where=columns)
        self.project_fully(columns)
        self.size = np.where(columns, self._norms(), self.size)
