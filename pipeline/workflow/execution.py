"""Running a workflow: check everything, build what is missing, do the tasks, and sum up."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

from ..errors import InputError
from ..formats.edges import EdgeSource
from ..formats.paths import check_file
from ..formats.uploads import staged
from ..formats.writers import check_output, check_suffix, refuse_overwriting
from ..gallery.landscapes import generated_source
from ..options import GraphOptions
from ..runtime.progress import Progress
from ..session import Session, source_of
from ..solver.results import result_of
from ..store.folders import is_url
from ..store.workspace import Workspace
from ..tasks.base import Done, Task
from .plan import warn_of_disk
from .schema import GRAPH_INPUTS, Workflow, load
from .summary import Summary, TaskResult


def run(workflow: Any, *, fresh: bool = False) -> Summary:
    """Run a workflow, given as the path of a YAML file or as a mapping. Finished stages are not redone."""
    return execute(workflow, (), fresh, Progress())


def circuitscape(job: Any, store: Any = None, *, fresh: bool = False, **resources: Any) -> Summary:
    """Run a Circuitscape job, given as the path of its .ini file, with any of the resource options."""
    return run({"store": store, "resources": resources, "tasks": [{"circuitscape": {"job": job}}]}, fresh=fresh)


def open_session(workflow: Workflow, chain_keys: dict[str, Any], fresh: bool, progress: Progress) -> Session:
    """Check the paths, and then open the graph or the store."""
    if workflow.jobs:
        raise InputError("a circuitscape job cannot be planned; plan a workflow with its habitat as the graph")
    tasks = [entry.task for entry in workflow.tasks]
    given = [getattr(workflow.graph, key, None) for key in GRAPH_INPUTS]
    given += [getattr(task, key) for task in tasks for key in task.inputs]
    inputs, outputs = [path for path in given if isinstance(path, str)], list[str]()
    for task in tasks:
        for key, suffixes in ({"out": task.suffixes} | task.outputs).items():
            if path := getattr(task, key):
                (check_suffix if is_url(path) else check_output)(path, suffixes)
                refuse_overwriting(path, *inputs, workflow.store, *outputs)
                outputs.append(path)
    graph = workflow.graph
    source: EdgeSource | str | None = workflow.store
    if graph is not None:
        source = generated_source(graph.generate, graph) if graph.generate else source_of(graph.path, graph)
    for path in inputs:
        if path != source:
            check_file(path, folder_too=True)
    assert source is not None
    workspace = Workspace.open(workflow.resources, progress)
    return Session(source, workflow.store, graph or GraphOptions(), chain_keys, workspace, fresh)


def execute(given: Any, settings: Sequence[str], fresh: bool, progress: Progress) -> Summary:
    workflow, chain_keys = load(given, settings)
    if workflow.jobs:
        return _execute_jobs(workflow, chain_keys, fresh, progress)
    with open_session(workflow, chain_keys, fresh, progress) as session:
        session.callback(session.workspace.runner.close)
        warn_of_disk(session, workflow)
        graph = session.graph
        # Every input is read before the chain is built, so that a bad one costs no time.
        with progress.stage("inputs"):
            prepared = [(entry, _prepared(entry.task, session, workflow.resources.scratch)) for entry in workflow.tasks]
        needs_chain = not workflow.tasks or any(entry.task.needs_chain for entry in workflow.tasks)
        levels = list(session.factorized.factor.levels) if needs_chain else []
        results = [TaskResult(entry.kind, entry.task.out, *work()) for entry, work in prepared]
    return Summary(
        graph.vertices,
        graph.edges,
        levels,
        results,
        progress.seconds,
        session.folder.location if session.folder else None,
        graph.recognised,
    )


def _prepared(task: Task, session: Session, scratch: str | None) -> Callable[[], Done]:
    """Each task's outputs at a URL are uploaded as soon as it is done."""
    uploads = session.enter_context(contextlib.ExitStack())
    paths = {key: path for key in ("out", *task.outputs) if (path := getattr(task, key))}
    local = {key: uploads.enter_context(staged(path, scratch)) for key, path in paths.items()}
    work = task.model_copy(update=local).prepare(session)

    def work_and_upload() -> Done:
        with uploads:
            description, result = work()
        return Done(description.replace(local["plot"], paths["plot"]) if "plot" in paths else description, result)

    return work_and_upload


def _execute_jobs(workflow: Workflow, chain_keys: dict[str, Any], fresh: bool, progress: Progress) -> Summary:
    workspace = Workspace.open(workflow.resources, progress)
    with contextlib.closing(workspace.runner):
        done = [task.run(workflow.store, chain_keys, workspace, fresh) for task in workflow.jobs]
    results = [TaskResult("circuitscape", job.out, job.description, result_of(job.outcomes, None)) for job in done]
    return Summary(done[-1].vertices, done[-1].edges, [], results, progress.seconds, workflow.store)
