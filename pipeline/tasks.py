"""Running a workflow: check everything, build what is missing, do the tasks, and sum up."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .batch import SolveResult, result_of
from .chain import LevelInfo, refuse_overwriting
from .errors import InputError, plural
from .families import FamilySource
from .formats.edges import EdgeSource
from .formats.keyed import read_pairs, read_terminals
from .formats.text import check_file
from .formats.writers import TABLES, check_output, suffix_of, write_matrix_market, write_table
from .options import GraphOptions, SolveOptions
from .plan import warn_of_disk
from .progress import Progress
from .schur import copies_for, distinct_terminals, reduce
from .session import Session, source_of
from .solutions import FORMATS
from .solving import Problem
from .workflow import ResistancesTask, SchurTask, SolveTask, Workflow, load

_OUTPUTS: dict[type, tuple[str, ...]] = {SolveTask: FORMATS, ResistancesTask: TABLES, SchurTask: (".mtx", *TABLES)}
_INPUTS = "path", "ground", "fixed", "rhs", "pairs", "among", "terminals"


@dataclass(frozen=True)
class TaskResult:
    """`kind` is solve, resistances or schur. `result` describes the solves behind it, without their x."""

    kind: str
    out: str
    description: str
    result: SolveResult | None


@dataclass(frozen=True)
class Summary:
    """What a workflow did. `levels` is empty if it needed no chain. `seconds` is by stage."""

    vertices: int
    edges: int
    levels: list[LevelInfo]
    tasks: list[TaskResult]
    seconds: dict[str, float]
    store: str | None

    @property
    def converged(self) -> bool:
        return all(np.all(task.result.converged) for task in self.tasks if task.result)

    def __str__(self) -> str:
        lines = [("graph", f"{plural(self.vertices, 'vertex', 'vertices')}, {plural(self.edges, 'edge')}")]
        if self.levels:
            lines.append(
                (
                    "chain",
                    plural(len(self.levels), "level") + (f", stored in {self.store}" if self.store else ""),
                )
            )
        for task in self.tasks:
            lines.append((task.kind, task.description))
            if task.result and np.size(task.result.iterations):
                lines.append(("", _convergence(task.result)))
            lines.append(("", f"written to {task.out}"))
        lines.append(
            (
                "time",
                ", ".join(f"{stage} {seconds:.2f} s" for stage, seconds in self.seconds.items()) or "none",
            )
        )
        return "\n".join(f"{title:<12} {text}" for title, text in lines)


def _convergence(result: SolveResult) -> str:
    least, most = np.min(result.iterations), np.max(result.iterations)
    missed = np.size(result.converged) - np.count_nonzero(result.converged)
    return (
        f"{least if least == most else f'{least} to {most}'} iterations, "
        f"worst true residual {np.max(result.residual):.2g}, "
        f"estimated L-norm error {np.max(result.error):.2g}" + (f"; {missed:,} did NOT converge" if missed else "")
    )


def run(workflow: Any, *, fresh: bool = False) -> Summary:
    """Run a workflow, given as the path of a YAML file or as a mapping. Finished stages are not redone."""
    return execute(workflow, (), fresh, Progress())


def open_session(workflow: Workflow, chain_keys: dict[str, Any], fresh: bool, progress: Progress) -> Session:
    """Check the paths, and then open the graph or the store."""
    sections = [workflow.graph, *(task.only for task in workflow.tasks)]
    inputs = [path for section in sections for key in _INPUTS if isinstance(path := getattr(section, key, None), str)]
    outputs = [task.only.out for task in workflow.tasks]
    for index, task in enumerate(workflow.tasks):
        check_output(task.only.out, _OUTPUTS[type(task.only)])
        refuse_overwriting(task.only.out, *inputs, workflow.store, *outputs[:index])
    graph = workflow.graph
    source: EdgeSource | str | None = workflow.store
    if graph is not None:
        source = FamilySource(graph.generate) if graph.generate else source_of(graph.path, graph)
    for path in inputs:
        if path != source:
            check_file(path, folder_too=True)
    assert source is not None
    return Session(source, workflow.store, graph or GraphOptions(), chain_keys, workflow.resources, progress, fresh)


def execute(given: Any, settings: Sequence[str], fresh: bool, progress: Progress) -> Summary:
    workflow, chain_keys = load(given, settings)
    with open_session(workflow, chain_keys, fresh, progress) as session:
        session.callback(session.site.runner.close)
        warn_of_disk(session, workflow)
        graph = session.graph
        # Every input is read before the chain is built, so that a bad one costs no time.
        with progress.stage("inputs"):
            prepared = [_PREPARE[type(task.only)](session, task.only) for task in workflow.tasks]
        only_schur = bool(workflow.tasks) and all(task.schur for task in workflow.tasks)
        levels = [] if only_schur else session.chain.levels
        results = [do() for do in prepared]
    return Summary(
        graph.vertices,
        graph.edges,
        levels,
        results,
        progress.seconds,
        session.folder.location if session.folder else None,
    )


def _solve(session: Session, task: SolveTask) -> Callable[[], TaskResult]:
    problem = Problem.of(session.site, session.graph, task.rhs, task.fixed, task)

    def do() -> TaskResult:
        result = session.chain._solve(problem, task, task.out)
        return TaskResult("solve", task.out, plural(problem.columns.count, "right-hand side"), result)

    return do


def _resistances(session: Session, task: ResistancesTask) -> Callable[[], TaskResult]:
    vertices = session.vertices
    given: Any = task.projections
    if task.pairs:
        mode, given = "pairs", read_pairs(task.pairs, vertices, task)
    elif task.among:
        mode, given = (
            "among",
            distinct_terminals(read_terminals(task.among, vertices, task), vertices, task.among),
        )
    else:
        mode = "edges"

    def do() -> TaskResult:
        found = session.chain._resistances(mode, given, SolveOptions(rtol=task.rtol))
        with session.site.progress.stage("resistances"):
            batches = ([vertices.labels(u), vertices.labels(v), resistance] for u, v, resistance in found.batches)
            write_table(task.out, ["source", "target", "resistance"], batches)
        description = f"exact to rtol {task.rtol or 1e-8:g}, from {plural(len(found.outcomes), 'solve')}"
        if found.projections:
            spread = math.sqrt(2 / found.projections)
            description = (
                f"estimates from {plural(found.projections, 'projection')}, "
                f"with a standard deviation of up to {spread:.0%}"
            )
        return TaskResult("resistances", task.out, description, result_of(found.outcomes, None))

    return do


def _schur(session: Session, task: SchurTask) -> Callable[[], TaskResult]:
    vertices, as_list = session.vertices, suffix_of(task.out) != ".mtx"
    terminals = distinct_terminals(read_terminals(task.terminals, vertices, task), vertices, task.terminals)
    copies_for(task.epsilon, vertices.count, len(terminals), session.options.walks)
    if as_list and len(session.graph.per_vertex["ground"]):
        raise InputError(f"{task.out}: this graph has a ground, which an edge list cannot hold; write a .mtx file")

    def do() -> TaskResult:
        import scipy.sparse

        with session.site.progress.stage("schur"):
            reduced = reduce(session.writer(), session.graph, session.options, terminals, task.epsilon)
            lower = scipy.sparse.tril(reduced.matrix, -as_list, "coo")
            if as_list:
                ends = vertices.labels(terminals[lower.col]), vertices.labels(terminals[lower.row])
                write_table(task.out, ["source", "target", "weight"], [[*ends, -lower.data]])
            else:
                ids = (f"row {row} is vertex {label}" for row, label in enumerate(vertices.labels(terminals), 1))
                write_matrix_market(task.out, len(terminals), lower.nnz, [[lower.row, lower.col, lower.data]], ids)
        description = (
            f"{plural(len(terminals), 'terminal')}, an estimate aimed at epsilon {task.epsilon:g} "
            f"({reduced.copies:,} copies, {plural(reduced.levels, 'level')})"
        )
        return TaskResult("schur", task.out, description, None)

    return do


_PREPARE: dict[type, Callable[[Session, Any], Callable[[], TaskResult]]] = {
    SolveTask: _solve,
    ResistancesTask: _resistances,
    SchurTask: _schur,
}
