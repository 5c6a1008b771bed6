"""The task `conductivity`: the effective conductivity and the tortuosity of an image, along one axis or all."""

import json
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator

from ..conduction.axis import AxisCircuit, Measured, axis_stage
from ..conduction.picture import plot_flux
from ..conduction.sample import Sample
from ..doubts import warn
from ..errors import InputError
from ..model.grid import Grid
from ..options import Fraction, Options, PathText
from ..outputs.delivery import Delivery
from ..outputs.names import ARRAYS, PLOTS, RASTERS
from ..outputs.writers import nulled
from ..rasters.cells import as_image
from ..rasters.picture import check_plot
from ..rasters.source import RasterSource
from ..runtime import costs
from ..runtime.forecast import BUILD
from ..session import Session
from ..solver.results import result_of
from ..stages.support.arrays import Array
from . import flows
from .base import Done, Setting, Task, Work


def _axis(value: Any) -> Any:
    """Validate the key `axis`, and convert a NumPy integer or a string of digits to an int."""
    if isinstance(value, np.integer) or (isinstance(value, str) and value.isdecimal()):
        value = int(value)
    if value != "all" and (type(value) is not int or value < 0):
        raise ValueError("should be 0, 1, 2 or all")
    return value


@dataclass(frozen=True)
class Conductivity:
    """What `schurwalk.conductivity` found. With `axis="all"`, the first three are arrays with an entry for each axis.

    Attributes
    ----------
    conductivity
        That of a uniform sample which would carry the same current. It is 0 if no path leads through the image.
    tortuosity
        The mean conductivity of all cells over the effective one.
    converged
        Whether the conductivity's estimated relative error is at most 100 times `rtol`.
    porosity
        The share of the cells that conduct.
    flux
        With `flux=True`, the current per area in each cell. The last axis has its components.
    """

    conductivity: Any
    tortuosity: Any
    converged: Any
    porosity: float
    flux: Any = None


class ConductivityOptions(Options):
    axis: Annotated[int | Literal["all"], BeforeValidator(_axis)] = 0
    rtol: Fraction | None = None
    out: PathText | None = None
    flux: PathText | None = None
    plot: PathText | None = None


class ConductivityTask(ConductivityOptions, Task):  # type: ignore[misc]
    suffixes = (".json",)
    inputs = ()
    outputs = {"flux": (*ARRAYS, *RASTERS), "plot": PLOTS}
    needs_chain = False

    def axes_of(self, grid: Grid) -> list[int]:
        """The axes along which to measure. An axis that the image does not have is refused."""
        dimensions = len(grid.shape)
        if self.axis == "all":
            return list(range(dimensions))
        if self.axis >= dimensions:
            raise InputError(
                f"the image has the shape {tuple(grid.shape)}, and so no axis {self.axis}: its axes count from 0"
            )
        return [self.axis]

    def check_image(self, grid: Grid) -> None:
        """Refuse an axis or an output that does not suit the image's grid, before the image's cells are read."""
        axes = self.axes_of(grid)
        if self.flux:
            flows.check_cell_flux_output(self.flux, grid, len(axes))
        if self.plot:
            check_plot(self.plot)

    def prepare(self, setting: Setting) -> Work:
        grid = setting.vertices.ids.grid
        assert grid is not None
        axes = len(self.axes_of(grid))
        fluxes = axes if self.flux or self.plot else 0
        return Work(
            self._write,
            columns=axes + fluxes * len(grid.shape),
            solves=axes,
            batches=axes,
            builds=axes,
            kept_chains=axes,
            other_seconds=costs.reading_cells(grid.cells) + costs.flux(setting.edges, fluxes * len(grid.shape)),
            finished=partial(self._finished_share, self.axes_of(grid)),
        )

    def _finished_share(self, axes: list[int], session: Session) -> float:
        """The fraction of the `axes` whose chain is in the store. A build takes far longer than the solve after it."""
        store = session.workspace.store
        return sum(store.under(axis_stage(axis)).read("factor", object) is not None for axis in axes) / len(axes)

    def _write(self, session: Session, delivery: Delivery) -> Done:
        found, measured = self.measure(session, delivery, keep_flux=False)
        figures = zip(measured, np.ravel(found.conductivity), np.ravel(found.tortuosity), strict=True)
        lines = [f"axis {axis}: {value:.8g}, with a tortuosity of {ratio:.8g}" for axis, value, ratio in figures]
        outcomes = [outcome for along in measured.values() for outcome in along.outcomes]
        return Done("\n".join([*lines, f"porosity {found.porosity:.8g}"]), result_of(outcomes, None))

    def measure(
        self, session: Session, delivery: Delivery, keep_flux: bool
    ) -> tuple[Conductivity, dict[int, Measured]]:
        """Measure each axis, or read its result from the store, and stage the files that are wanted.

        Returns the figures for the user, which include the flux if `keep_flux` is set, and the record of each axis.
        """
        graph = session.graph
        grid = graph.ids.grid
        assert grid is not None and isinstance(session.source, RasterSource)
        axes = self.axes_of(grid)
        workspace = session.writable()
        with workspace.progress.stage("conductivity"):
            sample = Sample.of(workspace.store, session.source, session.graph_options)
            flux = None
            if keep_flux or self.flux or self.plot:
                flux = flows.room_for_cell_flux(graph, len(axes), workspace.arena)
            measured = {
                axis: self._along(session, sample, axis, None if flux is None else flux[:, index])
                for index, axis in enumerate(axes)
            }
            found = self._figures(grid, sample, measured)
            if self.out:
                _write_json(delivery.staged(self.out), self.axis if self.axis != "all" else axes, grid, found)
            if flux is None:
                return found, measured
            if sample.unit != 1:
                flux /= sample.unit
            if self.plot:
                plot_flux(delivery.staged(self.plot), session.vertices, flux, axes)
            flux = flux if self.axis == "all" else flux[:, 0]
            if self.flux:
                flows.write_cell_flux(delivery.staged(self.flux), session.vertices, flux)
            return replace(found, flux=as_image(session.vertices, flux) if keep_flux else None), measured

    def _along(self, session: Session, sample: Sample, axis: int, flux: Array | None) -> Measured:
        """Measure one axis, unless the store has it and no `flux` is wanted. Warns of no path, or no convergence."""
        workspace = session.writable()
        progress = workspace.progress
        measured = workspace.store.read(axis_stage(axis), Measured)
        if measured is None or measured.rtol != self.rtol or flux is not None:
            progress.say(f"axis {axis}: one volt between its outer faces")
            measured = AxisCircuit(workspace, session.graph, sample, axis, session.options).measure(self.rtol, flux)
            workspace.store.commit(axis_stage(axis), measured)
        else:
            progress.say(f"axis {axis} is in the store")
            progress.skip(BUILD, 1)
            progress.skip_columns(1)
        if not measured.outcomes:
            warn("island", f"no path leads through the image along axis {axis}, so its conductivity there is 0")
        elif not measured.outcomes[0].converged:
            warn(
                "not-converged",
                f"the conductivity along axis {axis} did not converge: it may be too high by {measured.error:.3g} of "
                "itself. Rounding in float64 puts a better one out of reach.",
            )
        return measured

    def _figures(self, grid: Grid, sample: Sample, measured: dict[int, Measured]) -> Conductivity:
        """Turn the conductances into conductivities and tortuosities, which are scalars unless `axis` is "all"."""
        effective = np.array([along.conductance * _length_over_area(grid, axis) for axis, along in measured.items()])
        tortuosity = np.divide(sample.mean_value, effective, out=np.full(len(effective), np.inf), where=effective > 0)
        converged = np.array([all(outcome.converged for outcome in along.outcomes) for along in measured.values()])
        if self.axis == "all":
            return Conductivity(effective / sample.unit, tortuosity, converged, sample.porosity)
        return Conductivity(effective.item() / sample.unit, tortuosity.item(), converged.item(), sample.porosity)


def _length_over_area(grid: Grid, axis: int) -> float:
    """The length of the whole sample along an axis, divided by the area of its cross-section."""
    layers = grid.shape[axis]
    return layers * grid.sides[axis] / (grid.cells // layers * grid.face_areas[axis])


def _write_json(path: str, axis: int | list[int], grid: Grid, found: Conductivity) -> None:
    """Write the figures as a JSON file. An infinite tortuosity is written as null, since JSON has no infinity."""
    document = {
        "axis": axis,
        "conductivity": nulled(np.asarray(found.conductivity).tolist()),
        "tortuosity": nulled(np.asarray(found.tortuosity).tolist()),
        "converged": np.asarray(found.converged).tolist(),
        "porosity": found.porosity,
        "shape": grid.shape,
        "spacing": grid.sides,
    }
    Path(path).write_bytes(json.dumps(document, indent=1).encode() + b"\n")
