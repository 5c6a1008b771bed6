"""Running a workflow: check everything, build what is missing, do the tasks, and sum up."""

import contextlib
from collections.abc import Sequence
from typing import Any

from ..errors import InputError
from ..formats.edges import EdgeSource
from ..formats.paths import check_file
from ..gallery.landscapes import generated_source
from ..options import GraphOptions
from ..outputs.delivery import Delivery
from ..outputs.guards import Protected
from ..outputs.names import check_suffix
from ..runtime.progress import Progress
from ..session import Session, files_of_run, source_of
from ..solver.results import result_of
from ..store.workspace import Workspace
from ..tasks.base import Setting, Task, Work
from .plan import Plan, make_plan, warn_of_disk_for_build, warn_of_disk_for_tasks
from .schema import Workflow, load
from .summary import Summary, TaskResult


def run(workflow: Any, *, fresh: bool = False) -> Summary:
    """Run a workflow, given as the path of a YAML file or as a mapping. Finished stages are not redone."""
    return execute(workflow, (), fresh, Progress())


def circuitscape(job: Any, store: Any = None, *, fresh: bool = False, accept: Any = None, **resources: Any) -> Summary:
    """Run a Circuitscape job, given as the path of its .ini file, with any of the resource options.

    `accept` lists the codes of warnings that are not to be shown.
    """
    task = {"job": job, "accept": accept}
    return run({"store": store, "resources": resources, "tasks": [{"circuitscape": task}]}, fresh=fresh)


def plan(given: Any, settings: Sequence[str], progress: Progress) -> Plan:
    """What a workflow will need. It is checked as a run would check it, and nothing is written."""
    workflow, chain_keys = load(given, settings)
    if workflow.jobs:
        raise InputError("a circuitscape job cannot be planned; plan a workflow with its habitat as the graph")
    _deliveries(workflow, given)
    with _open_session(workflow, chain_keys, False, progress) as session:
        return make_plan(session, [entry.task for entry in workflow.tasks])


def execute(given: Any, settings: Sequence[str], fresh: bool, progress: Progress) -> Summary:
    """Run a workflow, with some keys changed by `settings` of the form key=value."""
    workflow, chain_keys = load(given, settings)
    if workflow.jobs:
        return _execute_jobs(workflow, chain_keys, fresh, progress)
    deliveries = _deliveries(workflow, given)
    with _open_session(workflow, chain_keys, fresh, progress) as session:
        session.callback(session.workspace.runner.close)
        warned = warn_of_disk_for_build(session, workflow)
        graph = session.graph
        # Every input is read and every output locked before the chain is built, so that a refusal costs no time.
        with progress.stage("inputs"):
            works = [_prepared(entry.task, session) for entry in workflow.tasks]
        for delivery in deliveries:
            session.enter_context(delivery)
        if not warned:
            warn_of_disk_for_tasks(session, works)
        needs_chain = not workflow.tasks or any(entry.task.needs_chain for entry in workflow.tasks)
        levels = list(session.factorized.factor.levels) if needs_chain else []
        results = []
        for entry, work, delivery in zip(workflow.tasks, works, deliveries, strict=True):
            with delivery.publishing():
                done = work.do(session, delivery)
            results.append(TaskResult(entry.kind, entry.task.out, done.description, done.result))
    return Summary(
        graph.vertices,
        graph.edges,
        levels,
        results,
        progress.seconds,
        session.folder.location if session.folder else None,
        graph.recognised,
    )


def _deliveries(workflow: Workflow, workflow_file: Any) -> list[Delivery]:
    """One for each task. This checks the name of every output, and writes nothing."""
    graph = workflow.graph
    protected = files_of_run(graph.path if graph else workflow.store, graph or GraphOptions(), workflow.store)
    protected = protected.including(workflow_file, *workflow.inputs)
    deliveries = []
    earlier_results = Protected()
    for entry in workflow.tasks:
        for path, suffixes in entry.task.results:
            check_suffix(path, suffixes)
            earlier_results.check(path)
        paths = [path for path, _ in entry.task.results]
        deliveries.append(Delivery(paths, protected, workflow.resources.scratch))
        earlier_results = earlier_results.including(*paths)
    return deliveries


def _open_session(workflow: Workflow, chain_keys: dict[str, Any], fresh: bool, progress: Progress) -> Session:
    """Check that the inputs are there, and then open the graph or the store."""
    graph = workflow.graph
    source: EdgeSource | str | None = workflow.store
    if graph is not None:
        source = generated_source(graph.generate, graph) if graph.generate else source_of(graph.path, graph)
    for path in workflow.inputs:
        if path != source:
            check_file(path, folder_too=True)
    assert source is not None
    workspace = Workspace.open(workflow.resources, progress)
    return Session(source, workflow.store, graph or GraphOptions(), chain_keys, workspace, fresh)


def _prepared(task: Task, session: Session) -> Work:
    task.check_graph(session)
    return task.prepare(Setting.of(session.graph, session.workspace, session.options))


def _execute_jobs(workflow: Workflow, chain_keys: dict[str, Any], fresh: bool, progress: Progress) -> Summary:
    workspace = Workspace.open(workflow.resources, progress)
    with contextlib.closing(workspace.runner):
        done = [task.run(workflow.store, chain_keys, workspace, fresh) for task in workflow.jobs]
    results = [TaskResult("circuitscape", job.out, job.description, result_of(job.outcomes, None)) for job in done]
    return Summary(done[-1].vertices, done[-1].edges, [], results, progress.seconds, workflow.store)
