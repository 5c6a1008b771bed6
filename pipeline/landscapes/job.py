"""Running a job: check all its inputs, then take its groups of trials in turn, saving its progress now and then."""

import os
import time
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
from ..runtime.arena import Arena
from ..runtime.forecast import BUILD, INGEST, SOLVE
from ..session import Session
from ..solver.factorized import Factorized
from ..solver.goal import Outcome
from ..stages.support.arrays import Array
from ..store.manifests import digest
from ..store.workspace import Workspace
from . import modes
from .drive import read_drive
from .focal import Focal, read_focal
from .islands import warn_of_idle_drive, warn_of_ids_on_barriers, warn_of_lone_ids
from .modes import NO_RESULT, Group, groups_of
from .outputs import Outputs
from .settings import Settings
from .steps import Steps

# With fewer cells or lines than this, a group takes about a second, so the work folder does not keep its chain. The
# solves of a job's only group are saved if its trials times its vertices reach the same number.
_LARGE = 1_000_000
# The limit for saving the solves if there are several groups. A smaller group takes under a minute.
_LARGE_GROUP = 20 * _LARGE
# A network's lines are not counted, but guessed from the size of its file.
_BYTES_A_LINE = 10
# The tolerance for maps of logarithms, in which the smallest currents must be accurate too.
_LOGARITHM_RTOL = 1e-12


class _Plain(NamedTuple):
    """The graph in which no region is merged, from which the graphs with regions are derived.

    `shared` keeps the parts of the first round of elimination that their chains have in common.
    """

    graph: Graph
    options: ChainOptions
    shared: SharedRound


class Finished(NamedTuple):
    """What a finished job reports.

    `out` is its output_file, `description` a line for the summary, and `outcomes` those of all its solves. `vertices`
    and `edges` are the size of the last graph that it solved.
    """

    out: str
    description: str
    outcomes: list[Outcome]
    vertices: int
    edges: int


class CircuitscapeJob:
    """The job in the .ini file at `path`. Making it reads and checks its inputs, and `run` solves it.

    Its graph is a raster or a network. It has focal nodes, or in advanced mode sources and grounds. `store` is the
    user's store for the chain, if any, and `chain_keys` are the chain's options. With `fresh`, no earlier work is used.
    """

    def __init__(
        self, path: str, store: str | None, chain_keys: dict[str, Any], workspace: Workspace, fresh: bool
    ) -> None:
        settings = Settings(path)
        arena = workspace.arena
        self.settings = settings
        self._store = store
        self._chain_keys = chain_keys
        self._workspace = workspace
        self._fresh = fresh

        self._habitat = settings.input("habitat_file")
        self._options = _graph_options(settings, self._habitat)
        self._land = None if settings.network else _read_landscape(self._habitat, self._options, arena)
        grid = self._land.grid if self._land else None

        self._focal = None if settings.scenario == "advanced" else read_focal(settings, grid, arena)
        self._drive = None if self._focal else read_drive(settings, grid, self._vertex_of, arena)
        if self._drive:
            self._options = self._options.model_copy(update={"ground": (self._drive.grounds, self._drive.conductance)})
        # The focal ids that have no vertex.
        self._absent: set[int] = set()
        if self._land and self._focal:
            self._absent = warn_of_ids_on_barriers(settings, self._focal, self._vertex_of)

        self.outputs = Outputs(settings, self._land, store, arena.scratch)
        cells_or_lines = grid.cells if grid else os.path.getsize(self._habitat) // _BYTES_A_LINE
        self._is_large = cells_or_lines >= _LARGE
        self._plain: _Plain | None = None

    def run(self) -> Finished:
        """Solve the job and write its files to their staged paths. The caller must have entered `outputs.delivery`."""
        groups = self._groups()
        progress = self._workspace.progress
        steps = Steps(self.outputs.delivery.work.with_steps(self._workspace, self._digest()))
        if steps.state.groups:
            progress.say(f"resuming after {steps.state.groups:,} of {plural(len(groups), 'graph')}")
        if len(groups) > 1:
            self._run_groups(steps, groups)
        elif groups and not steps.state.groups:
            self._run_only_group(steps, groups[0])
        with progress.stage("maps"):
            self._finish(steps, groups)
        state = steps.state
        return Finished(self.outputs.path, self._description(groups), state.outcomes, state.vertices, state.edges)

    def _vertex_of(self, places: Array) -> Array:
        """The id of the vertex at each place while no region is merged, or −1 at a barrier."""
        if self._land is None:
            return places
        merged = merge_cells(self._land.conductance, self._land.polygons, ())
        cells, back = np.unique(places, return_inverse=True)
        in_polygon = places_in(merged.cells, cells)
        alone = np.where(self._land.conductance.at(cells) > 0, cells, -1)
        # The extra entry keeps the index −1 valid even if there is no polygon.
        return np.where(in_polygon >= 0, np.append(merged.first, -1)[in_polygon], alone)[back]

    def _groups(self) -> list[Group]:
        """All trials, grouped by the graph that they need."""
        if self._focal is None:
            return [Group(regions=(), trials=np.empty((1, 0), np.int64))]
        regions = np.array([len(cells) > 1 for cells in self._focal.cells])
        return groups_of(self._focal, regions, pairwise=self.settings.scenario == "pairwise")

    def _digest(self) -> str:
        """A hash of all that the job's saved steps depend on. That of a fresh run matches no earlier one."""
        inputs = [input_fingerprint(path) for path in self.settings.read[1:]]
        started = time.time() if self._fresh else False
        return digest([str(self.settings), self._chain_keys, *inputs, started])

    def _description(self, groups: list[Group]) -> str:
        scenario = self.settings.scenario
        count = sum(len(group.trials) for group in groups)
        trials = plural(count, "pair" if scenario == "pairwise" else "trial")
        return f"{scenario}: {trials}, on {plural(len(groups), 'graph')}"

    def _run_only_group(self, steps: Steps, group: Group) -> None:
        """Run a job that has one graph. The time left is then estimated from that graph's ingest, build and solves."""
        solves = min(len(group.trials), len(self._focal.ids) if self._focal else 1)
        is_whole = not self.outputs.wanted.any_maps
        self._workspace.progress.expect({INGEST: 1, BUILD: 1, SOLVE: costs.batch_units(solves)}, is_whole=is_whole)
        self._run_group(steps, group, only=True)

    def _run_groups(self, steps: Steps, groups: list[Group]) -> None:
        """Run the groups that are not done yet. Each takes about as long, so their count gives the time left."""
        progress = self._workspace.progress
        left = groups[steps.state.groups :]
        with progress.working(SOLVE):
            for done, group in enumerate(left, 1):
                self._run_group(steps, group, only=False)
                progress.status(f"solved {steps.state.groups:,} of {len(groups):,} graphs, one for each set of regions")
                progress.mark_done(SOLVE, done / len(left))

    def _run_group(self, steps: Steps, group: Group, only: bool) -> None:
        """Factorize a group's graph, solve its trials, and write their maps. `only` says that it is the sole group."""
        state = steps.state
        stage = f"group-{state.groups}"
        factorized = self._factorized(steps, group, stage, only)
        if factorized.graph.ids.joined:
            raise InputError(f"{self._habitat} has a resistance of 0. Give both ends of that line one id.")
        state.vertices = factorized.graph.vertices
        state.edges = factorized.graph.edges

        size = len(group.trials) * factorized.graph.vertices
        saves_solves = size >= (_LARGE if only else _LARGE_GROUP)
        workspace = steps.work.under(stage) if saves_solves else factorized.workspace.working(stored=False)
        options = SolveOptions(rtol=_LOGARITHM_RTOL if self.settings.on("log_transform_maps") else None)
        potentials = Potentials(workspace, factorized, options, self.outputs.wanted.any_maps)
        with self._workspace.progress.stage("solve"):
            solved = self._solve(potentials, group.trials)
        with self._workspace.progress.stage("maps"):
            if self.outputs.wanted.any_maps:
                self._maps(steps, Meter(potentials), factorized.vertices, group.trials, solved)

        state.groups += 1
        state.maps = 0
        state.results.append(solved.result.tolist())
        state.outcomes += [outcome._replace(history=[]) for outcome in solved.outcomes]
        if not only:
            steps.save(always=saves_solves)
            steps.work.store.remove(stage)

    def _factorized(self, steps: Steps, group: Group, stage: str, only: bool) -> Factorized:
        """Build a group's graph and its factor.

        If the job has several groups, a graph with regions is derived from the plain graph, and is not saved. Any other
        goes into the user's store. Without such a store, a large one is saved under `stage` in the work folder.
        """
        regions = [self._focal.cells[index] for index in group.regions] if self._focal else []
        # Many small graphs would bury the job's own progress.
        workspace = self._workspace if only else self._workspace.silent()
        if self._land and regions and not only:
            return self._variant(workspace, self._land, regions)
        source = (
            RasterSource(self._land, self._options, regions) if self._land else FileSource(self._habitat, self._options)
        )
        assert steps.work.store.folder is not None
        store = self._store or None
        if store is None and self._is_large:
            store = f"{steps.work.store.folder.location}/{stage}/chain"
        with Session(source, store, self._options, self._chain_keys, workspace, self._fresh) as session:
            return session.factorized

    def _variant(self, workspace: Workspace, land: Landscape, regions: list[Array]) -> Factorized:
        """Build the graph with `regions` merged, and its factor, reusing what they share with the plain graph's."""
        if self._plain is None:
            source = RasterSource(land, self._options)
            with Session(source, None, self._options, self._chain_keys, workspace) as session:
                self._plain = _Plain(session.graph, session.options, SharedRound(session.graph))
        plain = self._plain
        workspace = workspace.working(stored=False)
        with workspace.progress.stage("ingest"):
            graph = with_regions(workspace.store, plain.graph, land, regions)
        factor = build(workspace, graph, plain.options, plain.shared)
        return Factorized(workspace, graph, factor, plain.options)

    def _solve(self, potentials: Potentials, trials: Array) -> modes.Solved:
        """Solve a group's trials in the job's mode."""
        vertices = potentials.factorized.vertices
        settings = self.settings
        if self._drive:
            rows = vertices.rows(self._drive.sources, lambda _: settings.text("source_file"))
            warn_of_idle_drive(settings, potentials.graph, vertices, self._drive)
            return modes.advanced(potentials, rows, self._drive.amperes)

        focal = self._focal
        assert focal is not None
        node = _focal_rows(focal, vertices)
        if settings.network and (node < 0).any():
            absent = focal.ids[node < 0].tolist()
            self._absent = set(absent)
            warn("unused", f"{settings.text('point_file')}: id {some_of(absent)} is in no line of the network")
        if settings.scenario == "pairwise":
            return modes.pairwise(potentials, node, trials)
        if settings.scenario == "one-to-all":
            return modes.one_to_all(potentials, node, trials, focal)
        everyone = settings.on("use_included_pairs") and settings.on("use_variable_source_strengths")
        return modes.all_to_one(potentials, node, trials, focal, everyone)

    def _maps(self, steps: Steps, meter: Meter, vertices: Vertices, trials: Array, solved: modes.Solved) -> None:
        """Write the maps of a group's trials, apart from those that an earlier run wrote, and add up their currents.

        On a raster, the currents are added to the job's cumulative maps. For a network, their sum is written at once.
        """
        wanted = self.outputs.wanted
        mapped = np.flatnonzero(solved.mapped)
        if wanted.currents or wanted.voltages:
            for trial in mapped[steps.state.maps :]:
                self._trial_maps(meter, vertices, solved, trial, self._tag(trials[trial]))
                steps.state.maps += 1
                self._workspace.progress.status(f"wrote the maps of {steps.state.maps:,} of {len(mapped):,}")
                steps.save()
        if not wanted.cumulative:
            return
        flows = self._currents(meter, solved, mapped, saved=True)
        if self._land is None:
            self.outputs.trial_currents("_cum", vertices, flows, np.arange(vertices.count))
            return
        for name in wanted.combined:
            combine = np.add if name == "total" else np.maximum
            sums = steps.sums(name, self._land.grid.cells)
            for span, values in on_cells(vertices, flows.at_vertices(name == "largest"), barrier=0).strips():
                combine(sums[span], values, out=sums[span])

    def _tag(self, trial: Array) -> str:
        """How the names of a trial's files end, such as _3_7 for the pair of the ids 3 and 7."""
        if self._focal is None:
            return ""
        return "".join(f"_{focal_id}" for focal_id in self._focal.ids[trial])

    def _trial_maps(self, meter: Meter, vertices: Vertices, solved: modes.Solved, trial: int, tag: str) -> None:
        """Write the voltages and the currents of one trial, as far as they are wanted."""
        reference = int(solved.reference[trial])
        listed = self._listed_rows(meter, vertices, reference)
        if self.outputs.wanted.voltages:
            voltage = meter.voltages(solved.potentials.only([trial]), None if reference < 0 else reference)
            self.outputs.trial_voltages(tag, vertices, voltage, listed)
        if self.outputs.wanted.currents:
            self.outputs.trial_currents(tag, vertices, self._currents(meter, solved, [trial]), listed)

    def _listed_rows(self, meter: Meter, vertices: Vertices, reference: int) -> Array | None:
        """The rows in a network's tables: those of a pair's component, or in advanced mode all. None for a raster."""
        if not self.settings.network:
            return None
        if self._focal is None:
            return np.arange(vertices.count)
        return np.flatnonzero(np.concatenate([is_member for _, is_member in meter.component_of(reference)]))

    def _currents(self, meter: Meter, solved: modes.Solved, which: Any, saved: bool = False) -> Flows:
        """The summed currents of the trials with the indices `which`. With `saved`, an interrupted pass can resume."""
        spared = None
        if solved.ends is not None and self.settings.on("set_focal_node_currents_to_zero"):
            spared = solved.ends[which]
        return meter.currents(solved.potentials.only(which), spared, self.settings.network, saved)

    def _finish(self, steps: Steps, groups: list[Group]) -> None:
        """Write the files that cover the whole job: the cumulative maps, the resistances, and the settings."""
        for name in self.outputs.wanted.combined:
            assert self._land is not None
            grid = self._land.grid
            layer = Layer(name, grid, partial(iter, [steps.sums(name, grid.cells)]))
            self.outputs.map("_cum_curmap" if name == "total" else "_max_curmap", layer, currents=True)
        if self._focal:
            results = self._results(len(self._focal.ids), groups, steps.state.results)
            warn_of_lone_ids(self.settings, self._focal, results, self._absent)
            self.outputs.resistances(self._focal.ids, results)
        self.outputs.settings()

    def _results(self, id_count: int, groups: list[Group], by_group: list[list[float]]) -> Array:
        """The results of all groups: as a symmetric table for pairs, and else as a value for each focal id."""
        if self.settings.scenario == "pairwise":
            table = np.where(np.eye(id_count), 0, NO_RESULT)
            for group, results in zip(groups, by_group, strict=True):
                first, second = group.trials.T
                table[first, second] = results
                table[second, first] = results
            return table
        by_id = np.full(id_count, NO_RESULT)
        for group, results in zip(groups, by_group, strict=True):
            by_id[group.trials[:, 0]] = results
        return by_id


def _graph_options(settings: Settings, habitat: str) -> GraphOptions:
    """A job's keys as the options with which its `habitat`, a raster or a network, is read."""
    keys: dict[str, Any] = {"weights": "resistance" if settings.on("habitat_map_is_resistances") else "conductance"}
    if settings.network:
        keys["symmetrize"] = "sum"
        keys["format"] = "edges" if recognise(habitat) is Format.TEXT else None
    else:
        keys["neighbours"] = 4 if settings.on("connect_four_neighbors_only") else 8
        keys["average"] = "resistance" if settings.on("connect_using_avg_resistances") else "conductance"
        keys["mask"] = settings.optional("use_mask", "mask_file")
        keys["polygons"] = settings.optional("use_polygons", "polygon_file")
        keys["reclass"] = settings.optional("use_reclass_table", "reclass_file")
    return check(GraphOptions, keys)


def _read_landscape(habitat: str, options: GraphOptions, arena: Arena) -> Landscape:
    """Read a job's raster. Its warnings are shown now, and not again with each graph that is made of it."""
    land = Landscape(habitat, options, arena)
    for doubt in land.warnings:
        warn(doubt.code, doubt.message)
    land.warnings.clear()
    return land


def _focal_rows(focal: Focal, vertices: Vertices) -> Array:
    """The graph's row for each focal id, or −1 if it has no vertex.

    A region that is not merged in this graph gets the row of its first cell that is not a barrier.
    """
    ends = np.cumsum([len(cells) for cells in focal.cells])
    rows_by_id = np.split(vertices.find(np.concatenate(focal.cells)), ends[:-1])
    return np.array([rows[np.argmax(rows >= 0)] for rows in rows_by_id])
