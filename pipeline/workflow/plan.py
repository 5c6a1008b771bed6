"""What a workflow will need, from one pass over the graph's lines and before any heavy work."""

from dataclasses import replace

import numpy as np

from ..doubts import keeping, warn
from ..factorization.format1 import stored_factor
from ..formats.paths import files_in
from ..ingest.boundary import column_names, read_boundary
from ..ingest.survey import Survey, survey_source
from ..model.vertices import Vertices
from ..runtime.budget import show_bytes
from ..runtime.compiling import Compilations
from ..session import Session
from ..store.folders import LocalFolder
from ..store.store import is_store
from ..store.workspace import Workspace
from ..tasks.base import Setting, Task, Work, need_chain
from ..tasks.solve import SolveTask
from .disk import MOST_BYTES_AN_EDGE
from .duration import Workload, seconds_left
from .estimate import Plan, estimate, free_disk
from .schema import Workflow

# The fewest bytes that an edge is assumed to take in a file, even a compressed one.
_DENSEST_FILE = 0.1
# The estimate of the disk may be too low by this factor.
_DISK_MARGIN = 1.3
# Ingest reads the lines in this share of the time that a survey takes, which also looks at their locality.
_READING_OF_SURVEY = 0.7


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
    plan = estimate(session, survey, works, _open_ended(tasks))
    needs_chain = need_chain(tasks)
    workload = Workload(survey, reading, needs_chain, works, plan.traffic)
    plan = replace(plan, seconds=seconds_left(session, workload))
    _warn_if_short(plan)
    _warn_if_scattered(plan)
    return plan


def _setting_of(vertices: Vertices, edges: int, session: Session, workspace: Workspace) -> Setting:
    """The `Setting` for a graph that is not built yet. This reads its grounds and fixed values, as ingest would."""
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
    """The survey of a graph that has been read into a store."""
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


def warn_of_disk_for_build(session: Session, workflow: Workflow) -> bool:
    """Warn if the store's disk may be too small for the build. Returns whether it did.

    That takes a pass over the whole graph, so it is skipped for a file that is far smaller than the disk.
    """
    free = free_disk(session)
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
    return _warn_if_short(estimate(session, survey, works=[], open_ended=False), _held(session))


def warn_of_disk_for_tasks(session: Session, works: list[Work]) -> None:
    """Warn if the store's disk may be too small for the results. This comes before a chain is built."""
    if free_disk(session) is not None and "factor" not in session.workspace.store.stages():
        plan = estimate(session, _survey_of(session), works, open_ended=False)
        _warn_if_short(plan, _held(session))


def _held(session: Session) -> int:
    """The bytes that the store has already."""
    assert isinstance(session.folder, LocalFolder)
    return session.folder.size()


def _warn_if_short(plan: Plan, held: int = 0) -> bool:
    """Warn if the disk may be too small, and return whether it did. The bytes `held` by the store count as free."""
    most = _DISK_MARGIN * plan.disk
    if plan.free_disk is None or most <= plan.free_disk + held:
        return False
    warn("disk", f"this run may need {show_bytes(most)} of disk, and only {show_bytes(plan.free_disk)} are free")
    return True


def _warn_if_scattered(plan: Plan) -> None:
    """Warn if the vectors that a solve reads at random will not fit in memory."""
    if not plan.vectors_fit:
        cause = (
            "the budget is small for this graph" if plan.local else "this graph seems to have no locality in any order"
        )
        warn(
            "memory",
            f"{cause}, and the vectors that a solve reads at random will not fit in {show_bytes(plan.budget)}. "
            "They will be files, which is very slow unless the system can cache them. Raise memory.",
        )
