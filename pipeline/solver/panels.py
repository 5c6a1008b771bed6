"""The tall matrices of LOBPCG, which need not fit in memory.

Each is stored as a list of *panels*. A panel is a `Vector` of a fixed width, and is worked on a partition at a time.
"""

import numpy as np

from ..columns.streams import Gather, Source
from ..columns.transfer import Transfer
from ..columns.units import masses_of
from ..operators.components import Components
from ..operators.holding import held_bytes, hold
from ..operators.layout import Sizes
from ..operators.matrix import Matrix
from ..operators.operators import Operators
from ..operators.partitions import Partition
from ..operators.preconditioner import Preconditioner
from ..operators.vectors import Vector
from ..stages.support.arrays import Array
from ..stages.vectors import panels as kernels
from .mass import Mass, times_entries

Panels = list[Vector]


class PanelSpace:
    """Makes `count` panels of `width` columns, and does the algebra on them.

    The memory that a pass does not need goes to as many panels as fit, and what remains goes to the chain.
    """

    def __init__(self, operators: Operators, width: int, count: int, mass: Mass) -> None:
        self.operators = operators
        self.width = width
        self._lanes = (0,) * width
        self._mass = mass
        self._diagonal = None if mass.is_identity else masses_of(operators, mass.diagonal.__getitem__)
        self._row_sums = masses_of(operators, mass.row_sums.__getitem__) if mass.entries else self._diagonal
        self._matrix = Matrix(operators)
        self._components = Components(operators)

        arena = operators.arena
        sizes = Sizes.of(operators)
        row_bytes = 8 * width
        panel_bytes = max(1, row_bytes * (sizes.vertices + sizes.halos))
        each_thread = sizes.partition_bytes + (count + 5) * row_bytes * sizes.partition
        reserved = operators.threads * each_thread + 2 * row_bytes * sizes.coarse + arena.limit // 8
        if mass.entries:
            # `weigh` needs two more copies of a panel.
            reserved += 2 * panel_bytes
        # The preconditioner has a vector of its own.
        if arena.free() < (count + 1) * panel_bytes + reserved:
            hold(operators, 0)
        fitting = max(0, arena.free() - reserved) // panel_bytes
        self._preconditioner = Preconditioner.plain(operators, width, resident=min(fitting, 1))
        self.panels = [self._matrix.potentials(width, resident=1.0 if at < fitting - 1 else 0.0) for at in range(count)]
        hold(operators, held_bytes(operators) + max(0, arena.free() - reserved))

    def mass(self, partition: Partition) -> Array:
        """B's diagonal on a partition, or an empty array if B is the identity."""
        return self._diagonal.mass.read(partition.index)[:, 0] if self._diagonal else np.empty(0)

    def centre(self, panel: Vector) -> None:
        """Make a panel B-orthogonal to the null space of L."""
        self._components.centre(panel, np.ones(self.width, bool), self._row_sums)

    def precondition(self, residuals: Vector, result: Vector) -> None:
        self._preconditioner.apply(residuals, result)

    def multiply(self, panel: Vector, image: Vector) -> None:
        """image = L · panel."""
        self._matrix.copy_to_halos(panel)
        frame_of = self._matrix.frames(panel)

        def multiply_rows(partition: Partition) -> None:
            rows = image.blank(partition.index)
            rows[partition.count :] = 0
            self._matrix.multiply(partition, frame_of(partition), rows, np.empty((1, self.width)))
            image.write(partition.index, rows)

        self.operators.sweep(multiply_rows, panel, self._matrix)

    def weigh(self, panel: Vector, weighed: Vector) -> None:
        """weighed = D⁻¹B · panel, where D is B's diagonal. For a diagonal B, the caller passes the same vector as both.

        B may couple rows that L does not, and halos lack those. So the product is taken in the order of the input.
        """
        if weighed is panel:
            return
        operators = self.operators
        diagonal = self._mass.diagonal
        transfer = Transfer(operators, self.width)
        operators.light_sweep(lambda partition: weighed.write(partition.index, panel.read(partition.index)), panel)
        whole = operators.arena.allocate((len(diagonal), self.width), np.float64)
        transfer.unload(weighed, Gather(whole).write)
        whole = times_entries(self._mass.entries, whole, operators.arena)
        loaded = self._matrix.currents(self.width, resident=0.0 if weighed.whole is None else 1.0)
        transfer.load(Source.of(whole), self.width, loaded)

        def divide(partition: Partition) -> None:
            rows = weighed.blank(partition.index)
            mass = self.mass(partition)[:, None]
            rows[:] = 0
            np.divide(loaded.read(partition.index), mass, out=rows[: partition.count], where=mass > 0)
            weighed.write(partition.index, rows)

        operators.light_sweep(divide, loaded)

    def inner_products(self, left: Panels, right: Panels, weighted: bool) -> Array:
        """leftᵀ right, or leftᵀ D right if `weighted`, where D is B's diagonal.

        If both sides have the same number of panels, the result must be symmetric, as half of it may be mirrored.
        """
        symmetric = len(left) == len(right) > 1
        shape = len(right), len(left) * self.width, self.width
        sums = self.operators.tally(self.width, rows=shape[0] * shape[1])

        def add_rows(partition: Partition) -> None:
            left_rows = _own_rows(left, partition)
            right_rows = left_rows if right is left else _own_rows(right, partition)
            mass = self.mass(partition) if weighted else np.empty(0)
            own_sums = sums.of(partition.index).reshape(shape)
            kernels.inner_products(left_rows, right_rows, mass, symmetric, own_sums, self._lanes)

        self.operators.sweep(add_rows, *left, *right)
        found = np.hstack(list(sums.total().reshape(shape)))
        return np.triu(found) + np.triu(found, 1).T if symmetric else found

    def recombine(self, panels: Panels, coefficients: Array, partition: Partition) -> tuple[Array, ...]:
        """On one partition, multiply the `panels`, side by side, by `coefficients`.

        The product overwrites as many of the first panels as it fills. Returns every panel's segment. Halos are left as
        they were.
        """
        segments = tuple(panel.read(partition.index) for panel in panels)
        count = coefficients.shape[1] // self.width
        own_rows = tuple(segment[: partition.count] for segment in segments)
        by_panel = np.array(np.hsplit(coefficients, count))
        kernels.recombine(own_rows, by_panel, np.empty((2 * count, self.width)), self._lanes)
        for panel, segment in zip(panels[:count], segments, strict=False):
            panel.write(partition.index, segment)
        return segments


def _own_rows(panels: Panels, partition: Partition) -> tuple[Array, ...]:
    return tuple(panel.read(partition.index, 0, partition.count) for panel in panels)
