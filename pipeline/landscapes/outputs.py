"""A job's files, under Circuitscape's names."""

import contextlib
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..circuits.currents import Flows
from ..circuits.dipoles import pairs_of
from ..errors import InputError
from ..formats.paths import absolute
from ..model.vertices import Vertices
from ..outputs.delivery import Delivery
from ..outputs.guards import Protected
from ..outputs.writers import text_output, write_rows
from ..rasters.cells import on_cells
from ..rasters.files import check_raster_output, write_raster
from ..rasters.layers import Layer, masked
from ..rasters.source import Landscape
from ..stages.support.arrays import Array
from ..store import disk
from .settings import Settings

# A branch is listed above this current. Under the other, a logarithm would show only the solver's error.
_LISTED_CURRENT, _NO_CURRENT = 1e-6, 1e-10


class Outputs:
    """Which files are wanted, and how each is staged in the job's `delivery`. `land` is None for a network."""

    def __init__(self, settings: Settings, land: Landscape | None, store: str | None, scratch: str | None) -> None:
        on = settings.on
        advanced = settings.scenario == "advanced"
        self._settings = settings
        self._land = land
        self.path = settings.output("output_file")
        self._log = settings.output("log_file") if settings.has_file("log_file") else None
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
        protected = Protected(store=store and absolute(store)).including(*settings.read)
        self.delivery = Delivery([self.path, *filter(None, [self._log])], protected, scratch, resumes=True)
        for path in settings.read:
            if self._may_write(path):
                raise InputError(f"{path} is both an output and another file of this run; choose another output_file")

    def _may_write(self, path: str) -> bool:
        """Whether one of this job's maps or tables could have that name."""
        base = os.path.normcase(os.path.realpath(self._base))
        kinds = ["resistances(_3columns)?"]
        kinds += [r"(cum|max)_curmap"] if self.summed else []
        kinds += [r"(curmap|(node|branch)_currents)(_-?\d+)*"] if self.each else []
        kinds += [r"(voltmap|voltages)(_-?\d+)*"] if self.voltages else []
        ending = re.escape(self._suffix if self._land else ".txt")
        name = rf"{re.escape(base)}_({kinds[0]}\.out|({'|'.join(kinds[1:])}){ending})"
        return re.fullmatch(name, os.path.normcase(os.path.realpath(path))) is not None

    @property
    def any_maps(self) -> bool:
        return self.voltages or self.each or self.sums

    @contextlib.contextmanager
    def _staging(self, ending: str) -> Iterator[str]:
        """The path to write for BASE and an ending. The file is then synced, as a job that resumes skips it."""
        staged = Path(self.delivery.staged(self.path)).with_name(os.path.basename(self._base) + ending)
        yield str(staged)
        disk.sync(staged)

    def _table(self, name: str, delimiter: str, batches: Iterable[list[Any]]) -> None:
        with self._staging(name) as path, text_output(path) as file:
            for columns in batches:
                write_rows(file, columns, delimiter)

    def settings(self) -> None:
        Path(self.delivery.staged(self.path)).write_bytes(str(self._settings).encode())

    def log(self, lines: list[str]) -> None:
        if self._log:
            Path(self.delivery.staged(self._log)).write_bytes("".join(f"{line}\n" for line in lines).encode())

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
        with self._staging(name + self._suffix) as path:
            write_raster(path, [layer], np.float32 if self._single else np.float64)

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
