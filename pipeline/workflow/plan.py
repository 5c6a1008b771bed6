"""What a workflow will need, from one pass over the graph's lines and before any heavy work."""

import math
import shutil
from dataclasses import dataclass, replace

import numpy as np

from ..doubts import keeping, warn
from ..errors import plural
from ..factorization.format1 import stored_factor
from ..formats.paths import files_in
from ..ingest.boundary import column_names, read_boundary
from ..ingest.survey import Survey, survey_source
from ..model.vertices import Vertices
from ..operators.layout import Sizes, choose_layout
from ..operators.operators import Operators
from ..operators.precision import FLOAT64, Precision, precision_of, precision_with
from ..runtime.budget import ENTRY_BYTES, PROCESS_BYTES, TASK_BYTES, partition_count, show_bytes
from ..runtime.compiling import Compilations
from ..runtime.displays import show_seconds
from ..session import Session
from ..store.folders import LocalFolder
from ..store.store import is_store
from ..store.workspace import Workspace
from ..tasks.base import Setting, Task, Work
from ..tasks.solve import SolveTask
from .disk import MOST_BYTES_AN_EDGE, has_exact_levels, store_bytes
from .duration import Job, seconds_left
from .schema import Workflow

# Bytes for each edge and each vertex, measured on grids, meshes and networks.
_IN_MEMORY = 400, 200
_CHAIN = 55, 24
_MOVED = 300, 100
# The share of the vertices that the first round leaves of a 3D mesh. About as many are in the halos.
_COARSE = 0.18
# An iteration reads the later rounds twice, and so this many times the bytes of the chain.
_CHAIN_READINGS = 1.3
# A solve's usual length.
_ITERATIONS = 18
# The heaviest pivot times the largest resistance, on a mesh whose weights are all alike.
_CONTRAST_OF_EVEN_WEIGHTS = 50
# Fewer bytes than this hardly hold an edge, even compressed.
_DENSEST_FILE = 0.1
# For each row of a column beside the iteration's own vectors: b and x, or else b, and x and p in two checkpoints.
_SOLUTION_BYTES = 16
_CHECKPOINTED_BYTES = 30
# The estimate of the disk may be too low by this factor.
_DISK_MARGIN = 1.3
# Ingest reads the lines in this share of the time that a survey takes, which also looks at their locality.
_READING_OF_SURVEY = 0.7


@dataclass(frozen=True)
class Plan:
    """`memory` is an upper bound in bytes. `disk`, the peak of store, scratch and results, is an estimate.

    So are the `traffic` with the disk, and whether the graph is `local`. `vectors_fit` is of those read at random.
    `seconds` is an estimate of the time on this machine, without the work that earlier runs have done.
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
    precision: str
    copies: int
    traffic: int
    local: bool
    vectors_fit: bool
    seconds: float = 0.0

    def __str__(self) -> str:
        free = "" if self.free_disk is None else f"; {show_bytes(self.free_disk)} are free"
        workers = plural(self.workers, "worker")
        return (
            f"graph       up to {self.vertices:,} vertices and {self.edges:,} edges\n"
            f"partitions  {self.partitions:,}, on {workers}; {self.copies:,} copies of each edge\n"
            f"solves      blocks of {self.block} right-hand sides, with vectors of {self.precision}\n"
            f"memory      at most {show_bytes(self.memory)}, of a budget of {show_bytes(self.budget)}\n"
            f"disk        about {show_bytes(self.disk)} at the peak{free}\n"
            f"            then {show_bytes(self.store)} for the store and {show_bytes(self.results)} for the results\n"
            f"traffic     about {show_bytes(self.traffic)} read and written, less what the system caches\n"
            f"time        about {show_seconds(max(self.seconds, 1))} for what is not yet done"
        )


def make_plan(session: Session, tasks: list[Task]) -> Plan:
    """Read the graph's lines once, check every other input against its vertices, and warn of what will not fit."""
    workspace = session.workspace.local()
    if session.folder and session.source:
        session.workspace.store.refuse_strangers()
    reading = None
    if session.stored_graph():
        survey = _survey_of(session)
        setting = Setting.of(session.graph, workspace, session.options)
        for task in tasks:
            task.check_graph(session)
    else:
        assert session.source is not None
        compilations = Compilations(lambda: None)
        with compilations.listening():
            began = compilations.clock()
            survey, vertices = survey_source(session.source, session.graph_options, workspace.store, thorough=True)
            reading = _READING_OF_SURVEY * (compilations.clock() - began)
        assert vertices is not None
        setting = _setting_of(vertices, survey.edges, session, workspace)
    works = [task.prepare(setting) for task in tasks]
    plan = _estimate(session, survey, works, _open_ended(tasks))
    needs_chain = not tasks or any(task.needs_chain for task in tasks)
    job = Job(survey, reading, needs_chain, works, plan.traffic)
    plan = replace(plan, seconds=seconds_left(session, job))
    _warn_if_short(plan)
    _warn_if_scattered(plan)
    return plan


def _setting_of(vertices: Vertices, edges: int, session: Session, workspace: Workspace) -> Setting:
    """Read the grounds and the fixed values, as ingest would."""
    options = session.graph_options
    ground = workspace.arena.zeros(0 if options.ground is None else vertices.count, np.float64)
    fixed = read_boundary(options, vertices, ground, None)
    saved = fixed and workspace.store.save_temporary(fixed._asdict())
    empty = options.fixed is not None and fixed is None
    return Setting(vertices, saved, column_names(options, vertices), empty, workspace, session.options, edges)


def _open_ended(tasks: list[Task]) -> bool:
    """Whether some task may use all the memory that it is given."""
    return not all(isinstance(task, SolveTask) for task in tasks)


def _survey_of(session: Session) -> Survey:
    """Of a graph that has been read into a store."""
    graph = session.graph
    factor = stored_factor(session.workspace.store)
    entry_bytes = sum(part.size for part in graph.parts) / max(2 * graph.edges, 1)
    grid = graph.ids.grid
    return Survey(
        graph.vertices,
        graph.edges,
        not factor or bool(factor.parts),
        weight_bytes=entry_bytes,
        decades=graph.known_decades,
        dimensions=len(grid.shape) if grid else None,
    )


def _has_chain(session: Session) -> bool:
    return session.folder is not None and session.workspace.store.read("factor", object) is not None


def _free_disk(session: Session) -> int | None:
    if not isinstance(session.folder, LocalFolder):
        return None
    return shutil.disk_usage(session.folder.nearest_existing()).free


def _precision(session: Session, survey: Survey) -> Precision:
    """That of a finished store's chain, or else a guess from the graph's size and the range of its weights."""
    if session.options.iteration == "richardson":
        return FLOAT64
    if session.source is None and (factor := stored_factor(session.workspace.store)):
        return precision_of(Operators(session.graph, factor, 1, session.workspace.arena))
    # Exact levels take about half of a sparse graph.
    iterated = survey.vertices // 2 if has_exact_levels(survey) else survey.vertices
    contrast = _CONTRAST_OF_EVEN_WEIGHTS * 10.0 ** min(survey.decades, 100)
    return precision_with(iterated, session.workspace.budget.nominal, contrast)


def _estimate(session: Session, survey: Survey, works: list[Work], open_ended: bool) -> Plan:
    solves = sum(work.solves for work in works)
    widest = max((math.ceil(work.solves / work.batches) for work in works), default=1)
    precision = _precision(session, survey)
    vertices = survey.vertices
    edges = survey.edges
    local = survey.local
    budget = session.workspace.budget
    options = session.options
    entries = 2 * edges + vertices
    partition = budget.partition_entries(entries)
    parts = partition_count(entries, partition)
    # More copies make denser levels. Those that are all kept also make many more levels.
    copies = options.split_copies(vertices, edges, survey.decades)
    growth = copies / 2 if options.keep_copies == "all" else max(1.0, copies / 2) ** 0.6

    def scaled(rates: tuple[int, int]) -> int:
        return int(rates[0] * edges * growth + rates[1] * vertices)

    on_disk = store_bytes(survey, options, budget.arena)
    chain = scaled(_CHAIN) if local else 24 * edges + 16 * vertices
    coarse = int(_COARSE * vertices) if local else vertices
    sizes = Sizes(
        vertices=vertices,
        reduced=vertices,
        coarse=coarse,
        halos=coarse if local else 0,
        partition=vertices // parts,
        partition_bytes=chain // parts,
        chain=chain,
        chain_traffic=max(on_disk.rows + int(_CHAIN_READINGS * on_disk.chain), 8 * edges),
        local=local,
    )
    layout = choose_layout(sizes, widest, budget.workers, budget.arena * 7 // 8, precision)

    column_bytes = precision.iteration_bytes + (_CHECKPOINTED_BYTES if precision.split else _SOLUTION_BYTES)
    solving = 2 * int(column_bytes * vertices) * layout.width * budget.workers
    arenas = scaled(_IN_MEMORY) + solving + budget.workers * ENTRY_BYTES * min(partition, entries) * copies
    fixed = budget.processes * PROCESS_BYTES + budget.workers * TASK_BYTES
    # The first of a task's own chains stands in the place of the graph's.
    further_chains = max(sum(work.kept_chains for work in works) - 1, 0) * on_disk.chain
    store = on_disk.rows + on_disk.chain + further_chains if session.folder else 0
    results = int(8 * vertices * sum(work.columns for work in works))
    spilled = int(layout.disk) if solves else 0
    building = 0
    if session.source and (session.folder or arenas > budget.arena) and not _has_chain(session):
        building = on_disk.building + (further_chains if session.folder else 0)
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
        precision=precision.name,
        copies=copies,
        traffic=moved + 2 * results + int(_ITERATIONS * layout.traffic * solves),
        local=local,
        vectors_fit=layout.fits,
    )


def warn_of_disk_for_build(session: Session, workflow: Workflow) -> bool:
    """Warn if the store's disk may be too small for the build. Returns whether it did.

    That takes a pass over the whole graph, so it is skipped for a file that is far smaller than the disk.
    """
    free = _free_disk(session)
    graph = workflow.graph
    if free is None or graph is None or session.source is None or session.folder is None:
        return False
    if is_store(session.folder) and "factor" in session.workspace.store.stages():
        return False
    if graph.path and sum(files_in(graph.path).values()) / _DENSEST_FILE * MOST_BYTES_AN_EDGE <= free:
        return False
    # Reading the graph for the build gives its warnings.
    with keeping([]):
        survey, _ = survey_source(session.source, session.graph_options, session.workspace.store, thorough=False)
    return _warn_if_short(_estimate(session, survey, [], False), _held(session))


def warn_of_disk_for_tasks(session: Session, works: list[Work]) -> None:
    """The same for the results, before a chain is built."""
    if _free_disk(session) is not None and "factor" not in session.workspace.store.stages():
        plan = _estimate(session, _survey_of(session), works, False)
        _warn_if_short(plan, _held(session))


def _held(session: Session) -> int:
    """The bytes that the store has already."""
    assert isinstance(session.folder, LocalFolder)
    return session.folder.size()


def _warn_if_short(plan: Plan, held: int = 0) -> bool:
    most = _DISK_MARGIN * plan.disk
    if plan.free_disk is None or most <= plan.free_disk + held:
        return False
    warn("disk", f"this run may need {show_bytes(most)} of disk, and only {show_bytes(plan.free_disk)} are free")
    return True


def _warn_if_scattered(plan: Plan) -> None:
    if not plan.vectors_fit:
        cause = (
            "the budget is small for this graph" if plan.local else "this graph seems to have no locality in any order"
        )
        warn(
            "memory",
            f"{cause}, and the vectors that a solve reads at random will not fit in {show_bytes(plan.budget)}. "
            "They will be files, which is very slow unless the system can cache them. Raise memory.",
        )
