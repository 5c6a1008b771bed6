"""A sample between the electrodes of one axis: the inlet at 1 V on its first face, and the outlet at 0 on its last.

An electrode is not a vertex. Each cell that touches one gets a ground, with the conductance of half a cell, and the
inlet's volt becomes a current into its cells. So all axes share the graph's rows, and differ only in their grounds.

The conductance is taken as the power that the potentials dissipate. The true potentials minimise that power, so its
error is the square of the solve's error in the L-norm. It also avoids finding a small current as the difference of two
large ones.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..circuits.currents import Meter
from ..circuits.flux import flux_in_cells
from ..circuits.potentials import Differences, Entries, Injections, Potentials
from ..factorization.builder import build
from ..ingest.weights import weight_range
from ..model.graph import Graph, per_vertex
from ..options import ChainOptions, SolveOptions
from ..solver.factorized import Factorized
from ..solver.goal import Outcome
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet
from ..store.workspace import Workspace
from .sample import Face, Sample

# This is about the least relative residual that float64 can reach.
_FINEST_RTOL = 1e-15


def axis_stage(axis: int) -> str:
    """The name under which the store keeps the chain and the result of an axis."""
    return f"axis-{axis}"


class Contacts(NamedTuple):
    """The `row` of each cell that touches an electrode, and the `conductance` of the half cell between them."""

    row: Array
    conductance: Array

    def only(self, wanted: Array) -> "Contacts":
        return Contacts(self.row[wanted], self.conductance[wanted])


@dataclass(frozen=True)
class Measured:
    """The manifest of an axis: the sample's `conductance`, and an estimate of its relative `error`.

    `rtol` is the tolerance that was asked for. `outcomes` has the outcome of the solve that gave the conductance, and
    is empty if no path leads through the sample.
    """

    conductance: float
    error: float
    rtol: float | None
    outcomes: list[Outcome]


@dataclass(frozen=True)
class _Grounds:
    """The manifest of the fields in which an axis's graph differs from the image's."""

    per_vertex: ArraySet
    scale: float
    decades: float


class _Solved(NamedTuple):
    """A new `column` of the potentials, the `conductance` that it gives, and the relative `error` of that."""

    column: int
    conductance: float
    error: float


class AxisCircuit:
    """The circuit of a sample along one axis.

    Only the components that reach both faces are connected to the electrodes. The others carry no current, and float.
    """

    def __init__(self, workspace: Workspace, graph: Graph, sample: Sample, axis: int, options: ChainOptions) -> None:
        self._workspace = workspace.under(axis_stage(axis))
        self._graph = graph
        self._axis = axis
        self._options = options
        inlet = self._contacts(sample.inlets[axis])
        outlet = self._contacts(sample.outlets[axis])
        component = graph.per_vertex.read("component")
        through = np.intersect1d(component[inlet.row], component[outlet.row])
        self._inlet = inlet.only(np.isin(component[inlet.row], through))
        self._outlet = outlet.only(np.isin(component[outlet.row], through))

    def measure(self, rtol: float | None, flux: Array | None) -> Measured:
        """Build this axis's chain, and find the conductance between the electrodes.

        If `flux` is given, it is filled with the current per area, and has a row for each vertex and a column for each
        axis.
        """
        if not len(self._inlet.row):
            if flux is not None:
                flux[...] = 0
            return Measured(0.0, 0.0, rtol, [])
        graph = self._between_electrodes()
        factorized = Factorized(self._workspace, graph, build(self._workspace, graph, self._options), self._options)
        potentials = Potentials(self._workspace, factorized, SolveOptions(rtol=rtol), frames=True)
        allowed = potentials.goal.max_error or 0
        solved = self._solve(potentials, None)
        if not solved.error <= allowed:
            # Good conductors at the inlet can take most of the solve's norm, and leave the rest too coarse.
            solved = self._solve(potentials, _FINEST_RTOL)
        if flux is not None:
            self._fill_flux(Meter(potentials).voltages(Differences.of([solved.column]), None), flux)
        outcome = potentials.outcomes[solved.column]._replace(converged=bool(solved.error <= allowed))
        return Measured(solved.conductance, solved.error, rtol, [outcome])

    def _contacts(self, face: Face) -> Contacts:
        """The contacts between the conducting cells of a face and the electrode on it."""
        grid = self._graph.ids.grid
        assert grid is not None
        half_cell = grid.sides[self._axis] / 2
        return Contacts(face.cells.read("row"), face.cells.read("value") * (grid.face_areas[self._axis] / half_cell))

    def _between_electrodes(self) -> Graph:
        """The image's graph with the contacts as its grounds. They are saved, so that a resumed run can read them."""
        store = self._workspace.store
        if (grounds := store.read("electrodes", _Grounds)) is None:
            grounds = self._grounds()
            store.commit("electrodes", grounds)
        return replace(self._graph, per_vertex=grounds.per_vertex, scale=grounds.scale, decades=grounds.decades)

    def _grounds(self) -> _Grounds:
        """Save each vertex's conductance to the electrodes, and find the range of the weights with those."""
        graph = self._graph
        arena = self._workspace.arena
        ground = arena.zeros(graph.vertices, np.float64)
        for contacts in (self._inlet, self._outlet):
            ground[contacts.row] += contacts.conductance
        lightest = math.inf
        heaviest = 0.0
        if graph.edges:
            # On a logarithmic scale, the range of the weights is centred on 1 / scale.
            spread = 10 ** (graph.known_decades / 2)
            lightest = 1 / spread / graph.scale
            heaviest = spread / graph.scale
        weights = weight_range(lightest, heaviest, ground)
        arrays = per_vertex(graph.per_vertex.read("component"), graph.per_vertex.length("share"), ground, arena)
        return _Grounds(self._workspace.store.save("electrodes/vertices", arrays), weights.scale, weights.decades)

    def _solve(self, potentials: Potentials, rtol: float | None) -> _Solved:
        """Solve for one volt between the electrodes, and take the conductance from the power."""
        inlet = self._inlet
        outlet = self._outlet
        driven = Injections(1, inlet.row, np.zeros(len(inlet.row), np.int64), inlet.conductance)
        (column,), (at_faces,) = potentials.solve(driven, Entries(np.append(inlet.row, outlet.row)[None]), rtol)
        at_inlet, at_outlet = np.split(at_faces, [len(inlet.row)])
        in_contacts = np.sum(inlet.conductance * (1 - at_inlet) ** 2) + np.sum(outlet.conductance * at_outlet**2)
        power = float(Meter(potentials).power(column) + in_contacts)
        # The power is too high by the squared L-norm of the error, and the solve gives that norm relative to √(bᵀx).
        excess = potentials.outcomes[column].error ** 2 * abs(float(np.sum(inlet.conductance * at_inlet)))
        return _Solved(int(column), conductance=power, error=excess / power if power > 0 else math.inf)

    def _fill_flux(self, x: Array, flux: Array) -> None:
        """Write the current per area in each cell for the potentials x, including what flows through the contacts."""
        grid = self._graph.ids.grid
        assert grid is not None
        flux_in_cells(self._graph, x[:, None], flux[:, None], self._workspace.arena)
        # A cell's flux is the mean over its two faces, and the outer ones are no edges of the graph.
        per_face = 1 / (2 * grid.face_areas[self._axis])
        flux[self._inlet.row, self._axis] += per_face * self._inlet.conductance * (1 - x[self._inlet.row])
        flux[self._outlet.row, self._axis] += per_face * self._outlet.conductance * x[self._outlet.row]
