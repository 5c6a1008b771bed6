"""What a workflow will need, from one pass over the graph's lines and before any heavy work."""

import shutil
from dataclasses import dataclass
from pathlib import Path

from ..errors import warn
from ..factorization.format1 import stored_factor
from ..formats.paths import files_in
from ..ingest.survey import Survey, survey_source
from ..passes.layout import Sizes, choose_layout
from ..runtime.budget import ENTRY_BYTES, PROCESS_BYTES, TASK_BYTES, partition_count, show_bytes
from ..session import Session
from ..store.folders import LocalFolder
from ..store.store import is_store
from ..tasks.solve import SolveTask
from .schema import Workflow

# Bytes for each edge and each vertex, measured on grids, meshes and networks. docs/scale.md has the figures.
_STORE = 24, 16
_BUILDING = 55, 25
_IN_MEMORY = 400, 200
_CHAIN = 55, 24
_MOVED = 300, 100
# The share of the vertices that the first round leaves of a 3D mesh, and a solve's usual length.
_COARSE, _ITERATIONS = 0.15, 18
# Fewer bytes than this hardly hold an edge, even compressed.
_DENSEST_FILE = 0.1
# b, x, r and q in float64, and p and the currents in float32.
_COLUMN_BYTES = 40


@dataclass(frozen=True)
class Plan:
    """`memory` is an upper bound in bytes. `disk`, the peak of store, scratch and results, is an estimate.

    So are the `traffic` with the disk, and whether the graph is `local`. `vectors_fit` is of those read at random.
    """

    vertices: int
    edges: int
    partitions: int
    workers: int
    budget: int
    memory: int
    store: int
    results: int
    disk: int
    free_disk: int | None
    block: int
    traffic: int
    local: bool
    vectors_fit: bool

    def __str__(self) -> str:
        free = "" if self.free_disk is None else f"; {show_bytes(self.free_disk)} are free"
        return (
            f"graph       up to {self.vertices:,} vertices and {self.edges:,} edges\n"
            f"partitions  {self.partitions:,}, on {self.workers} workers; blocks of {self.block} right-hand sides\n"
            f"memory      at most {show_bytes(self.memory)}, of a budget of {show_bytes(self.budget)}\n"
            f"disk        about {show_bytes(self.disk)} at the peak{free}\n"
            f"            then {show_bytes(self.store)} for the store and {show_bytes(self.results)} for the results\n"
            f"traffic     about {show_bytes(self.traffic)} read and written, less what the system caches"
        )


def _survey(session: Session, locality: bool) -> Survey:
    if session.source is not None:
        return survey_source(session.source, session.graph_options, session.workspace.store, locality)
    factor = stored_factor(session.workspace.store)
    return Survey(session.graph.vertices, session.graph.edges, not factor or bool(factor.parts))


def _free_disk(session: Session) -> int | None:
    if not isinstance(session.folder, LocalFolder):
        return None
    root = session.folder.root
    return shutil.disk_usage(next(folder for folder in (root, *root.parents) if folder.exists())).free


def make_plan(session: Session, workflow: Workflow, locality: bool = True) -> Plan:
    (vertices, edges, local), budget, options = _survey(session, locality), session.workspace.budget, session.options
    entries = 2 * edges + vertices
    partition = budget.partition_entries(entries)
    parts = partition_count(entries, partition)
    # More copies make denser levels. Those that are all kept also make many more levels.
    copies = options.split_copies(vertices, edges)
    growth = copies / 2 if options.keep_copies == "all" else max(1.0, copies / 2) ** 0.6

    def scaled(rates: tuple[int, int]) -> int:
        return int(rates[0] * edges * growth + rates[1] * vertices)

    columns = [entry.task.columns(session.workspace.arena) for entry in workflow.tasks]
    # Without locality, most graphs stop early, and their chain is little more than their rows.
    chain, stored = (scaled(_CHAIN), scaled(_STORE)) if local else (24 * edges + 16 * vertices, 8 * edges)
    coarse = int(_COARSE * vertices) if local else vertices
    sizes = Sizes(vertices, vertices, coarse, vertices // parts, chain // parts, chain, stored, local)
    layout = choose_layout(sizes, max(columns, default=1), budget.workers, budget.arena * 7 // 8, False)

    solving = 2 * _COLUMN_BYTES * vertices * layout.width * budget.workers
    arenas = scaled(_IN_MEMORY) + solving + budget.workers * ENTRY_BYTES * min(partition, entries) * copies
    open_ended = any(not isinstance(entry.task, SolveTask) for entry in workflow.tasks)
    fixed = budget.processes * PROCESS_BYTES + budget.workers * TASK_BYTES
    store, results = scaled(_STORE) if session.folder else 0, 8 * vertices * sum(columns)
    spilled = max(0, _COLUMN_BYTES * vertices * layout.width - budget.arena) * bool(columns)
    building = scaled(_BUILDING) if session.source and (session.folder or arenas > budget.arena) else 0
    moved = scaled(_MOVED) if building and scaled(_CHAIN) > budget.arena - budget.for_tasks else building
    return Plan(
        vertices=vertices,
        edges=edges,
        partitions=parts,
        workers=budget.workers,
        budget=budget.total,
        memory=budget.total if open_ended else min(budget.total, fixed + budget.processes * arenas),
        store=store,
        results=results,
        disk=max(building, store + results + spilled),
        free_disk=_free_disk(session),
        block=layout.width,
        traffic=moved + 2 * results + int(_ITERATIONS * layout.traffic * sum(columns)),
        local=local,
        vectors_fit=layout.fits,
    )


def warn_of_disk(session: Session, workflow: Workflow) -> None:
    """Plan only if the disk might be too small, since planning reads the whole graph."""
    free, graph = _free_disk(session), workflow.graph
    if free is None or graph is None or session.source is None or session.folder is None:
        return
    if is_store(session.folder) and "factor" in session.workspace.store.stages():
        return
    inputs = [graph.path, *(entry.task.rhs for entry in workflow.tasks if isinstance(entry.task, SolveTask))]
    size = sum(sum(files_in(path).values()) for path in inputs if path)
    if graph.generate or size / _DENSEST_FILE * sum(_BUILDING) > free:
        held = sum(files_in(session.folder.location).values()) if Path(session.folder.location).is_dir() else 0
        warn_if_short(make_plan(session, workflow, locality=False), held)


def warn_if_short(plan: Plan, held: int = 0) -> None:
    if plan.free_disk is not None and plan.disk > plan.free_disk + held:
        warn(f"this run may need {show_bytes(plan.disk)} of disk, and only {show_bytes(plan.free_disk)} are free")


def warn_if_scattered(plan: Plan) -> None:
    if not plan.vectors_fit:
        cause = (
            "the budget is small for this graph" if plan.local else "this graph seems to have no locality in any order"
        )
        warn(
            f"{cause}, and the vectors that a solve reads at random will not fit in {show_bytes(plan.budget)}. "
            "They will be files, which is very slow unless the system can cache them. Raise memory."
        )
