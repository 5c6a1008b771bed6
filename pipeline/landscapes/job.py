"""Running a job: check all its inputs, then take its groups of trials in turn, saving its progress now and then."""

import os
import time
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..circuits.currents import Flows, Meter
from ..circuits.potentials import Potentials
from ..doubts import warn
from ..errors import InputError, plural, some_of
from ..factorization.builder import build
from ..factorization.local.sharing import SharedRound
from ..formats.files import FileSource
from ..formats.recognition import Format, recognise
from ..ingest.variants import with_regions
from ..model.graph import Graph
from ..model.vertices import Vertices, places_in
from ..options import ChainOptions, GraphOptions, SolveOptions, check
from ..rasters.cells import on_cells
from ..rasters.files import input_fingerprint
from ..rasters.layers import Layer
from ..rasters.merging import merge_cells
from ..rasters.source import Landscape, RasterSource
from ..runtime import costs
from ..runtime.forecast import BUILD, INGEST, SOLVE
from ..session import Session
from ..solver.factorized import Factorized
from ..solver.goal import Outcome
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet
from ..store.manifests import digest
from ..store.workspace import Workspace
from . import modes
from .drive import read_drive
from .focal import read_focal
from .islands import warn_of_idle_drive, warn_of_ids_on_barriers, warn_of_lone_ids
from .modes import NO_RESULT, Group, groups_of
from .outputs import Outputs
from .settings import Settings

# With fewer cells or lines than this, a group takes about a second, and only whole groups are saved.
_LARGE = 1_000_000
# Among many groups, one that takes under a minute is not worth saving in parts.
_LARGE_GROUP = 20 * _LARGE
_SECONDS_BETWEEN_SAVES = 30
# For logarithms, which show the least currents as well as the largest.
_LOGARITHM_RTOL = 1e-12


@dataclass
class _State:
    """So many `groups` are done, and `maps` trials of the next have theirs. `sums` are by cell."""

    groups: int
    maps: int
    results: list[list[float]]
    outcomes: list[Outcome]
    sums: ArraySet | None = None


class _Plain(NamedTuple):
    """The graph without any region merged, of which the others are variants."""

    graph: Graph
    options: ChainOptions
    shared: SharedRound


class Finished(NamedTuple):
    out: str
    description: str
    outcomes: list[Outcome]
    vertices: int
    edges: int


class CircuitscapeJob:
    def __init__(
        self, path: str, store: str | None, chain_keys: dict[str, Any], workspace: Workspace, fresh: bool
    ) -> None:
        self.settings = settings = Settings(path)
        self._store, self._chain_keys, self._workspace, self._fresh = store, chain_keys, workspace, fresh
        self._habitat, on, arena = settings.input("habitat_file"), settings.on, workspace.arena
        keys: dict[str, Any] = {"weights": "resistance" if on("habitat_map_is_resistances") else "conductance"}
        if settings.network:
            keys["symmetrize"] = "sum"
            keys["format"] = "edges" if recognise(self._habitat) is Format.TEXT else None
        else:
            keys["neighbours"] = 4 if on("connect_four_neighbors_only") else 8
            keys["average"] = "resistance" if on("connect_using_avg_resistances") else "conductance"
            keys["mask"] = settings.optional("use_mask", "mask_file")
            keys["polygons"] = settings.optional("use_polygons", "polygon_file")
            keys["reclass"] = settings.optional("use_reclass_table", "reclass_file")
        self._options = check(GraphOptions, keys)
        self._land = None if settings.network else Landscape(self._habitat, self._options, arena)
        grid = self._land.grid if self._land else None
        if self._land:
            for doubt in self._land.warnings:
                warn(doubt.code, doubt.message)
            self._land.warnings.clear()
        self._focal = None if settings.scenario == "advanced" else read_focal(settings, grid, arena)
        self._drive = None if self._focal else read_drive(settings, grid, self._vertex_of, arena)
        if self._drive:
            self._options = self._options.model_copy(update={"ground": (self._drive.grounds, self._drive.conductance)})
        # The focal ids that have no vertex.
        self._absent: set[int] = set()
        if self._land and self._focal:
            self._absent = warn_of_ids_on_barriers(settings, self._focal, self._vertex_of)
        self.outputs = Outputs(settings, self._land, store, arena.scratch)
        self._sizes = 0, 0
        self._plain: _Plain | None = None
        self._large = (grid.cells if grid else os.path.getsize(self._habitat) // 10) >= _LARGE

    def _vertex_of(self, places: Array) -> Array:
        if self._land is None:
            return places
        merged, (cells, back) = (
            merge_cells(self._land.conductance, self._land.polygons, ()),
            np.unique(places, return_inverse=True),
        )
        at, alone = places_in(merged.cells, cells), np.where(self._land.conductance.at(cells) > 0, cells, -1)
        return np.where(at >= 0, np.append(merged.first, -1)[at], alone)[back]

    def _groups(self) -> list[Group]:
        if self._focal is None:
            return [Group((), np.empty((1, 0), np.int64))]
        regions = np.array([len(cells) > 1 for cells in self._focal.cells])
        return groups_of(self._focal, regions, self.settings.scenario == "pairwise")

    def run(self) -> Finished:
        """Stage all the job's files, in the delivery of its outputs, which the caller has entered."""
        groups = self._groups()
        progress = self._workspace.progress
        settings = self.settings
        inputs = map(input_fingerprint, settings.read[1:])
        job = digest([str(settings), self._chain_keys, *inputs, self._fresh and time.time()])
        self._work = self.outputs.delivery.work.with_steps(self._workspace, job)
        self._state = state = self._work.store.read("state", _State) or _State(0, 0, [], [])
        self._saved = time.monotonic()
        self._sums = state.sums.load() if state.sums else {}
        if state.groups:
            progress.say(f"resuming after {state.groups:,} of {plural(len(groups), 'graph')}")
        if len(groups) > 1:
            self._run_groups(groups)
        elif groups and not state.groups:
            solves = min(len(groups[0].trials), len(self._focal.ids) if self._focal else 1)
            progress.expect({INGEST: 1, BUILD: 1, SOLVE: costs.batch_units(solves)}, is_whole=not self.outputs.any_maps)
            self._run_group(groups[0], only=True)
        with progress.stage("maps"):
            self._finish(groups)
        trials = plural(
            sum(len(group.trials) for group in groups), "pair" if settings.scenario == "pairwise" else "trial"
        )
        description = f"{settings.scenario}: {trials}, on {plural(len(groups), 'graph')}"
        return Finished(self.outputs.path, description, state.outcomes, *self._sizes)

    def _run_groups(self, groups: list[Group]) -> None:
        """They take about as long each, so the time left goes by their count."""
        progress = self._workspace.progress
        left = groups[self._state.groups :]
        with progress.working(SOLVE):
            for done, group in enumerate(left, 1):
                self._run_group(group, only=False)
                progress.status(f"solved {self._state.groups:,} of {len(groups):,} graphs, one for each set of regions")
                progress.reach(SOLVE, done / len(left))

    def _save(self, always: bool = False) -> None:
        if not always and time.monotonic() - self._saved < _SECONDS_BETWEEN_SAVES:
            return
        store, state = self._work.store, self._state
        old, name = state.sums, f"sums-{state.groups}"
        if self._sums and state.groups and getattr(old, "name", None) != name:
            state.sums = store.save(name, self._sums)
        store.commit("state", state)
        store.discard([old] if old and old is not state.sums else [])
        self._saved = time.monotonic()

    def _factorized(self, group: Group, stage: str, only: bool) -> Factorized:
        regions = [self._focal.cells[index] for index in group.regions] if self._focal else []
        # Many small graphs would bury the job's own progress.
        workspace = self._workspace if only else self._workspace.silent()
        if self._land and regions and not only:
            return self._variant(workspace, self._land, regions)
        source = (
            RasterSource(self._land, self._options, regions) if self._land else FileSource(self._habitat, self._options)
        )
        assert self._work.store.folder is not None
        store = self._store or (f"{self._work.store.folder.location}/{stage}/chain" if self._large else None)
        with Session(source, store, self._options, self._chain_keys, workspace, self._fresh) as session:
            return session.factorized

    def _variant(self, workspace: Workspace, land: Landscape, regions: list[Array]) -> Factorized:
        if self._plain is None:
            with Session(
                RasterSource(land, self._options), None, self._options, self._chain_keys, workspace
            ) as session:
                self._plain = _Plain(session.graph, session.options, SharedRound(session.graph))
        workspace, (graph, options, shared) = workspace.working(stored=False), self._plain
        with workspace.progress.stage("ingest"):
            graph = with_regions(workspace.store, graph, land, regions)
        return Factorized(workspace, graph, build(workspace, graph, options, shared), options)

    def _run_group(self, group: Group, only: bool) -> None:
        state, stage = self._state, f"group-{self._state.groups}"
        factorized = self._factorized(group, stage, only)
        if factorized.graph.ids.joined:
            raise InputError(f"{self._habitat} has a resistance of 0. Give both ends of that line one id.")
        self._sizes = factorized.graph.vertices, factorized.graph.edges
        size = len(group.trials) * factorized.graph.vertices
        saved = size >= (_LARGE if only else _LARGE_GROUP)
        mine = self._work.under(stage) if saved else factorized.workspace.working(stored=False)
        options = SolveOptions(rtol=_LOGARITHM_RTOL if self.settings.on("log_transform_maps") else None)
        potentials = Potentials(mine, factorized, options, self.outputs.any_maps)
        with self._workspace.progress.stage("solve"):
            solved = self._solve(potentials, group.trials)
        with self._workspace.progress.stage("maps"):
            if self.outputs.any_maps:
                self._maps(Meter(potentials), factorized.vertices, group.trials, solved)
        state.groups, state.maps = state.groups + 1, 0
        state.results.append(solved.result.tolist())
        state.outcomes += [outcome._replace(history=[]) for outcome in solved.outcomes]
        if not only:
            self._save(always=saved)
            self._work.store.remove(stage)

    def _solve(self, potentials: Potentials, trials: Array) -> modes.Solved:
        vertices, focal, settings = potentials.factorized.vertices, self._focal, self.settings
        if self._drive:
            rows = vertices.rows(self._drive.sources, lambda _: settings.text("source_file"))
            warn_of_idle_drive(settings, potentials.graph, vertices, self._drive)
            return modes.advanced(potentials, rows, self._drive.amperes)
        assert focal is not None
        # An id that is not active stands at its first cell that is no barrier.
        found = np.split(
            vertices.find(np.concatenate(focal.cells)), np.cumsum([len(cells) for cells in focal.cells])[:-1]
        )
        node = np.array([rows[np.argmax(rows >= 0)] for rows in found])
        if settings.network and len(absent := focal.ids[node < 0]):
            self._absent = set(absent.tolist())
            warn("unused", f"{settings.text('point_file')}: id {some_of(absent.tolist())} is in no line of the network")
        if settings.scenario == "pairwise":
            return modes.pairwise(potentials, node, trials)
        if settings.scenario == "one-to-all":
            return modes.one_to_all(potentials, node, trials, focal)
        everyone = settings.on("use_included_pairs") and settings.on("use_variable_source_strengths")
        return modes.all_to_one(potentials, node, trials, focal, everyone)

    def _maps(self, meter: Meter, vertices: Vertices, trials: Array, solved: modes.Solved) -> None:
        outputs, network, mapped = self.outputs, self.settings.network, np.flatnonzero(solved.mapped)
        spared = solved.ends if self.settings.on("set_focal_node_currents_to_zero") else None

        def currents(which: Any, saved: bool = False) -> Flows:
            return meter.currents(
                solved.potentials.only(which), None if spared is None else spared[which], network, saved
            )

        for trial in mapped[self._state.maps :] if outputs.each or outputs.voltages else ():
            tag = "".join(f"_{self._focal.ids[index]}" for index in trials[trial]) if self._focal else ""
            reference, listed = int(solved.reference[trial]), np.arange(vertices.count) if network else None
            if network and self._focal:
                listed = np.flatnonzero(np.concatenate([mine for _, mine in meter.component_of(reference)]))
            if outputs.voltages:
                voltage = meter.voltages(solved.potentials.only([trial]), None if reference < 0 else reference)
                outputs.trial_voltages(tag, vertices, voltage, listed)
            if outputs.each:
                outputs.trial_currents(tag, vertices, currents([trial]), listed)
            self._state.maps += 1
            self._workspace.progress.status(f"wrote the maps of {self._state.maps:,} of {len(mapped):,}")
            self._save()
        flows = currents(mapped, saved=True) if outputs.sums else None
        if flows and network:
            outputs.trial_currents("_cum", vertices, flows, np.arange(vertices.count))
        for name in self.outputs.summed:
            assert flows is not None
            combine, sums = np.add if name == "total" else np.maximum, self._sum(name)
            for span, values in on_cells(vertices, flows.at_vertices(name == "largest"), 0).strips():
                combine(sums[span], values, out=sums[span])

    def _sum(self, name: str) -> Array:
        """Made only now, as the first solve can use its memory."""
        assert self._land is not None
        if name not in self._sums:
            self._sums[name] = self._work.arena.zeros(self._land.grid.cells, np.float64)
        return self._sums[name]

    def _finish(self, groups: list[Group]) -> None:
        for name in self.outputs.summed:
            assert self._land is not None
            layer = Layer(name, self._land.grid, partial(iter, [self._sum(name)]))
            self.outputs.map("_cum_curmap" if name == "total" else "_max_curmap", layer, True)
        if self._focal:
            count, pairs = len(self._focal.ids), self.settings.scenario == "pairwise"
            results = np.where(np.eye(count), 0, NO_RESULT) if pairs else np.full(count, NO_RESULT)
            for group, found in zip(groups, self._state.results, strict=True):
                results[tuple(group.trials.T)] = results[tuple(group.trials.T[::-1])] = found
            warn_of_lone_ids(self.settings, self._focal, results, self._absent)
            self.outputs.resistances(self._focal.ids, results)
        self.outputs.settings()
