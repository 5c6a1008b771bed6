"""A job's files, under Circuitscape's names.

The key output_file names BASE.out, which gets the job's settings. Each map and table is BASE with an ending.
"""

import contextlib
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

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

# A branch of a network is listed if its current is above this.
_LISTED_CURRENT = 1e-6
# Below this fraction of a map's largest current, a logarithm would show only the solver's error.
_NO_CURRENT = 1e-10


class Wanted(NamedTuple):
    """Which maps a job writes. For a network, they are tables."""

    # The voltages and the currents of each trial.
    voltages: bool
    currents: bool
    # The currents of all trials together.
    cumulative: bool
    # A raster's cumulative maps: "total" for the sum over the trials, and perhaps "largest" for the maximum.
    combined: list[str]

    @property
    def any_maps(self) -> bool:
        return self.voltages or self.currents or self.cumulative


def _wanted(settings: Settings) -> Wanted:
    """The maps that a job's switches ask for.

    Advanced mode has a single trial, and so nothing to add up. A pairwise job on a network always writes each pair's
    currents, and write_cur_maps then adds their sum.
    """
    advanced = settings.scenario == "advanced"
    voltages = settings.on("write_volt_maps")
    currents = settings.on("write_cur_maps")
    only_cumulative = settings.on("write_cum_cur_map_only")
    if settings.network:
        return Wanted(voltages, currents=currents or not advanced, cumulative=currents and not advanced, combined=[])
    any_currents = currents or only_cumulative
    if advanced or not any_currents:
        return Wanted(voltages, currents=any_currents, cumulative=False, combined=[])
    combined = ["total", "largest"] if settings.on("write_max_cur_maps") else ["total"]
    return Wanted(voltages, currents=not only_cumulative, cumulative=True, combined=combined)


def _map_suffix(settings: Settings) -> str:
    if settings.on("write_as_tif"):
        return ".tif"
    return ".asc.gz" if settings.on("compress_grids") else ".asc"


class Outputs:
    """Writes a job's files, to the paths that its `delivery` stages. `land` is None for a network.

    Making it checks that the files can be written, and that none would replace an input.
    """

    def __init__(self, settings: Settings, land: Landscape | None, store: str | None, scratch: str | None) -> None:
        self._settings = settings
        self._land = land
        self.path = settings.output("output_file")
        self._log = settings.output("log_file") if settings.has_file("log_file") else None
        folder, name = os.path.split(self.path)
        self._base = os.path.join(folder, name.partition(".out")[0])
        self._suffix = _map_suffix(settings)
        self.wanted = _wanted(settings)
        is_single = settings.text("precision").lower() == "single" and settings.scenario == "pairwise"
        self._dtype: type = np.float32 if is_single else np.float64

        if land:
            check_raster_output(self._base + self._suffix, land.grid)
        if not name or os.path.isdir(self.path):
            raise InputError(f"{settings.path}: output_file is the folder {self.path}, but should name a file")
        protected = Protected(store=store and absolute(store)).including(*settings.read)
        paths = [self.path, self._log] if self._log else [self.path]
        self.delivery = Delivery(paths, protected, scratch, resumes=True)
        for path in settings.read:
            if self._may_write(path):
                raise InputError(f"{path} is both an output and another file of this run; choose another output_file")

    def _may_write(self, path: str) -> bool:
        """Whether one of this job's maps or tables could have that name."""
        kinds = []
        if self.wanted.combined:
            kinds.append(r"(cum|max)_curmap")
        if self.wanted.cumulative and not self._land:
            kinds.append(r"(node|branch)_currents_cum")
        if self.wanted.currents:
            kinds.append(r"(curmap|(node|branch)_currents)(_-?\d+)*")
        if self.wanted.voltages:
            kinds.append(r"(voltmap|voltages)(_-?\d+)*")
        base = re.escape(os.path.normcase(os.path.realpath(self._base)))
        suffix = re.escape(self._suffix if self._land else ".txt")
        pattern = rf"{base}_(resistances(_3columns)?\.out|({'|'.join(kinds)}){suffix})"
        return re.fullmatch(pattern, os.path.normcase(os.path.realpath(path))) is not None

    @contextlib.contextmanager
    def _staging(self, ending: str) -> Iterator[str]:
        """Give the staged path of the file BASE + `ending`, and sync that file once it is written.

        A job that resumes does not write the file again, so it must be on the disk before the progress is saved.
        """
        staged = Path(self.delivery.staged(self.path)).with_name(os.path.basename(self._base) + ending)
        yield str(staged)
        disk.sync(staged)

    def _table(self, ending: str, delimiter: str, batches: Iterable[list[Any]]) -> None:
        """Write a text file from batches of lines, each of which is a list of columns."""
        with self._staging(ending) as path, text_output(path) as file:
            for columns in batches:
                write_rows(file, columns, delimiter)

    def settings(self) -> None:
        """Write the job's settings to its output_file."""
        Path(self.delivery.staged(self.path)).write_bytes(str(self._settings).encode())

    def log(self, lines: list[str]) -> None:
        """Write the job's log_file, if it names one."""
        if self._log:
            Path(self.delivery.staged(self._log)).write_bytes("".join(f"{line}\n" for line in lines).encode())

    def resistances(self, ids: Array, results: Array) -> None:
        """Write the results, which are a value for each id, or a square table that is also written pair by pair."""
        if results.ndim == 1:
            self._table("_resistances.out", " ", [[ids, results]])
            return
        header: list[Any] = [[0], *ids[:, None]]
        body = [ids, *results.T]
        self._table("_resistances.out", " ", [header, body])
        by_pair = ([ids[i], ids[j], results[i, j]] for i, j in pairs_of(len(ids)))
        self._table("_resistances_3columns.out", " ", by_pair)

    def map(self, name: str, layer: Layer, currents: bool) -> None:
        """Write a map to the file BASE + `name`, with the logarithms and no-data cells that the job's switches ask for.

        `currents` says whether `layer` holds currents or voltages.
        """
        assert self._land is not None
        if currents and self._settings.on("log_transform_maps"):
            least = _NO_CURRENT * max(values.max() for _, values in layer.strips())
            layer = layer.mapped(lambda _, values: np.log10(np.where(values > least, values, np.nan)))
        if self._settings.on("set_null_currents_to_nodata" if currents else "set_null_voltages_to_nodata"):
            layer = masked(layer, self._land.conductance)
        with self._staging(name + self._suffix) as path:
            write_raster(path, [layer], self._dtype)

    def trial_voltages(self, tag: str, vertices: Vertices, voltage: Array, listed: Array | None) -> None:
        """Write a trial's voltages, to a file whose name ends in `tag`.

        A network gets a table of the rows that are `listed`. For a raster, `listed` is None, and the file is a map.
        """
        if listed is None:
            self.map(f"_voltmap{tag}", on_cells(vertices, voltage, barrier=0), currents=False)
        else:
            self._table(f"_voltages{tag}.txt", "\t", [[vertices.labels(listed), voltage[listed]]])

    def trial_currents(self, tag: str, vertices: Vertices, flows: Flows, listed: Array | None) -> None:
        """Write a trial's currents, as `trial_voltages` does its voltages. A network also gets those of its edges."""
        if listed is None:
            self.map(f"_curmap{tag}", on_cells(vertices, flows.at_vertices(), barrier=0), currents=True)
        else:
            self._table(f"_node_currents{tag}.txt", "\t", [[vertices.labels(listed), flows.at_vertices()[listed]]])
            self._table(f"_branch_currents{tag}.txt", "\t", _branches(vertices, flows))


def _branches(vertices: Vertices, flows: Flows) -> Iterator[list[Any]]:
    """Batches of the edges whose current is worth listing: the ids of both ends, and that current."""
    for edges in flows.on_edges():
        listed = edges.current > _LISTED_CURRENT
        yield [vertices.labels(edges.source[listed]), vertices.labels(edges.target[listed]), edges.current[listed]]
