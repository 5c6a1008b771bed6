"""A job's files, under Circuitscape's names."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ..circuits.currents import Flows
from ..circuits.dipoles import pairs_of
from ..errors import InputError
from ..formats.writers import check_output, refuse_overwriting, text_output, write_rows
from ..model.vertices import Vertices
from ..rasters.cells import on_cells
from ..rasters.files import check_raster_output, write_raster
from ..rasters.layers import Layer, masked
from ..rasters.source import Landscape
from ..stages.support.arrays import Array
from ..store.folders import replacing
from .settings import Settings

# A branch is listed above this current. Under the other, a logarithm would show only the solver's error.
_LISTED_CURRENT, _NO_CURRENT = 1e-6, 1e-10


class Outputs:
    """Which files are wanted, and how each is written. `land` is None for a network."""

    def __init__(self, settings: Settings, land: Landscape | None) -> None:
        on, self._settings, self._land = settings.on, settings, land
        self.path, advanced = settings.output("output_file"), settings.scenario == "advanced"
        folder, name = os.path.split(self.path)
        self._base = os.path.join(folder, name.partition(".out")[0])
        self._suffix = ".tif" if on("write_as_tif") else ".asc.gz" if on("compress_grids") else ".asc"
        self.voltages, either = on("write_volt_maps"), on("write_cur_maps") or on("write_cum_cur_map_only")
        if land:
            self.each = either if advanced else on("write_cur_maps") and not on("write_cum_cur_map_only")
            self.sums = either and not advanced
            check_raster_output(self._base + self._suffix, land.grid)
        else:
            self.each, self.sums = on("write_cur_maps") or not advanced, on("write_cur_maps") and not advanced
        self.summed = ["total", "largest"][: 1 + on("write_max_cur_maps")] if land and self.sums else []
        self._single = settings.text("precision").lower() == "single" and settings.scenario == "pairwise"
        if not name or os.path.isdir(self.path):
            raise InputError(f"{settings.path}: output_file is the folder {self.path}, but should name a file")
        check_output(self._base + ".txt", [".txt"])
        self._checked(self.path)

    @property
    def any_maps(self) -> bool:
        return self.voltages or self.each or self.sums

    def _checked(self, path: str) -> str:
        refuse_overwriting(path, *self._settings.read)
        return path

    def _table(self, name: str, delimiter: str, batches: Iterable[list[Any]]) -> None:
        with text_output(self._checked(self._base + name)) as file:
            for columns in batches:
                write_rows(file, columns, delimiter)

    def settings(self) -> None:
        with replacing(Path(self.path)) as file:
            file.write(str(self._settings).encode())

    def resistances(self, ids: Array, results: Array) -> None:
        """A square table for pairs, and else a value for each id."""
        if results.ndim == 1:
            self._table("_resistances.out", " ", [[ids, results]])
            return
        self._table("_resistances.out", " ", [[[0], *ids[:, None]], [ids, *results.T]])
        self._table("_resistances_3columns.out", " ", ([ids[i], ids[j], results[i, j]] for i, j in pairs_of(len(ids))))

    def map(self, name: str, layer: Layer, currents: bool) -> None:
        on, land = self._settings.on, self._land
        assert land is not None
        if currents and on("log_transform_maps"):
            least = _NO_CURRENT * max(values.max() for _, values in layer.strips())
            layer = layer.mapped(lambda _, values: np.log10(np.where(values > least, values, np.nan)))
        if on("set_null_currents_to_nodata" if currents else "set_null_voltages_to_nodata"):
            layer = masked(layer, land.conductance)
        write_raster(
            self._checked(self._base + name + self._suffix), [layer], np.float32 if self._single else np.float64
        )

    def trial_voltages(self, tag: str, vertices: Vertices, voltage: Array, listed: Array | None) -> None:
        """In a network, only the rows that are `listed`."""
        if listed is None:
            self.map(f"_voltmap{tag}", on_cells(vertices, voltage, 0), False)
        else:
            self._table(f"_voltages{tag}.txt", "\t", [[vertices.labels(listed), voltage[listed]]])

    def trial_currents(self, tag: str, vertices: Vertices, flows: Flows, listed: Array | None) -> None:
        if listed is None:
            self.map(f"_curmap{tag}", on_cells(vertices, flows.at_vertices(), 0), True)
            return
        self._table(f"_node_currents{tag}.txt", "\t", [[vertices.labels(listed), flows.at_vertices()[listed]]])
        branches = ([array[found.current > _LISTED_CURRENT] for array in found] for found in flows.on_edges())
        labelled = ([vertices.labels(u), vertices.labels(v), current] for u, v, current in branches)
        self._table(f"_branch_currents{tag}.txt", "\t", labelled)
