"""Running a workflow: check everything, build what is missing, do the tasks, and sum up."""

import contextlib
from collections.abc import Sequence
from typing import Any, Unpack

from ..conduction.sample import sample_source
from ..errors import InputError
from ..formats.edges import EdgeSource
from ..formats.paths import check_file
from ..gallery.landscapes import generated_source
from ..keywords import ResourceKeywords, public
from ..options import GraphOptions
from ..outputs.delivery import Delivery
from ..outputs.guards import Protected
from ..outputs.names import check_suffix
from ..rasters.source import RasterSource
from ..runtime.forecast import BUILD, INGEST
from ..runtime.progress import Progress
from ..runtime.showing import showing
from ..session import Session, stored_chain_at
from ..solver.results import result_of
from ..sources import files_of_run, source_of
from ..store.workspace import Workspace
from ..tasks.base import Setting, Task, Work, expect_works, need_chain
from ..tasks.conductivity import ConductivityTask
from .estimate import Plan
from .plan import make_plan, warn_of_disk_for_build, warn_of_disk_for_tasks
from .schema import Workflow, load
from .summary import Summary, TaskResult


@public
def run(workflow: Any, *, fresh: bool = False, progress: bool | None = None) -> Summary:
    """Run a workflow. What an earlier run has finished is not done again.

    Parameters
    ----------
    workflow
        The path of a YAML file, or a mapping with the same keys.
    fresh
        Delete what the store holds, and start from the beginning.
    progress
        Show what is being done, and the time left.

    Returns
    -------
    Summary
        It has `converged`, the graph's `vertices` and `edges`, the chain's `levels`, the `seconds` of each stage, and
        an entry in `tasks` for each task.

    Examples
    --------
    >>> import schurwalk
    >>> graph = {"generate": {"family": "grid", "shape": [3, 3]}}
    >>> summary = schurwalk.run({"graph": graph, "tasks": [{"eigenvectors": {"k": 2, "out": "modes.npy"}}]})
    >>> summary.vertices, summary.converged
    (9, True)
    """
    told = Progress()
    with showing(told, progress, "run"):
        return execute(workflow, (), fresh, told)


@public
def circuitscape(
    job: Any,
    store: Any = None,
    *,
    fresh: bool = False,
    accept: Any = None,
    progress: bool | None = None,
    **resources: Unpack[ResourceKeywords],
) -> Summary:
    """Run a job that was written for Circuitscape, and write its results under Circuitscape's names.

    Parameters
    ----------
    job
        The path of its .ini file.
    store
        A folder that keeps the job's chain.
    fresh
        Start from the beginning, whatever an earlier run has finished.
    accept
        The codes of warnings that are not to be shown.
    progress
        Show what is being done, and the time left.

    Returns
    -------
    Summary
        As that of `run`.

    Examples
    --------
    Resistors of 2 and 3 ohms lie in series.

    >>> from pathlib import Path
    >>> import schurwalk
    >>> _ = Path("network.txt").write_text("1 2 2.0\\n2 3 3.0\\n")
    >>> _ = Path("ends.txt").write_text("1\\n3\\n")
    >>> _ = Path("job.ini").write_text(
    ...     "data_type = network\\nscenario = pairwise\\nhabitat_file = network.txt\\n"
    ...     "habitat_map_is_resistances = True\\npoint_file = ends.txt\\noutput_file = series.out\\n"
    ... )
    >>> schurwalk.circuitscape("job.ini").converged
    True
    >>> [float(word) for word in Path("series_resistances_3columns.out").read_text().split()]
    [1.0, 3.0, 5.0]
    """
    task = {"job": job, "accept": accept}
    workflow = {"store": store, "resources": resources, "tasks": [{"circuitscape": task}]}
    return run(workflow, fresh=fresh, progress=progress)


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
        needs_chain = need_chain([entry.task for entry in workflow.tasks])
        progress.expect({INGEST: 1, BUILD: 1}, is_whole=not workflow.tasks)
        graph = session.graph
        # Every input is read and every output locked before the chain is built, so that a refusal costs no time.
        with progress.stage("inputs"):
            works = [_prepared(entry.task, session) for entry in workflow.tasks]
        for delivery in deliveries:
            session.enter_context(delivery)
        if not warned:
            warn_of_disk_for_tasks(session, works)
        levels = []
        if needs_chain:
            expect_works(progress, works, builds=1)
            levels = list(session.factorized.factor.levels)
        results = []
        for index, (entry, work, delivery) in enumerate(zip(workflow.tasks, works, deliveries, strict=True)):
            expect_works(progress, works[index:])
            with delivery.publishing():
                done = work.do(session, delivery)
            further = tuple(path for path, _ in entry.task.results if path != entry.task.out)
            results.append(TaskResult(entry.kind, entry.task.out, done.description, done.result, further))
    return Summary(
        graph.vertices,
        graph.edges,
        levels,
        results,
        progress.seconds,
        session.folder.location if session.folder else None,
        graph.recognised,
        session.reuse,
    )


def _deliveries(workflow: Workflow, workflow_file: Any) -> list[Delivery]:
    """Make a `Delivery` for each task. This checks the name of every output, and writes nothing."""
    graph = workflow.graph
    protected = files_of_run(
        graph.path if graph else workflow.store, graph or GraphOptions(), workflow.store, workflow.like
    )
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
    options = graph or GraphOptions()
    of_images = [entry.task for entry in workflow.tasks if isinstance(entry.task, ConductivityTask)]
    source: EdgeSource | str | None = workflow.store
    if graph is not None and graph.generate:
        source = generated_source(graph.generate, graph)
    elif graph is not None:
        # An image's options are completed before it becomes a source.
        source = graph.path if of_images else source_of(graph.path, graph)
    for path in workflow.inputs:
        if path != source or of_images:
            check_file(path, folder_too=True)
    assert source is not None
    workspace = Workspace.open(workflow.resources, progress)
    if of_images:
        source, options = _as_sample(source, options, of_images, len(workflow.tasks), workspace)
    like = stored_chain_at(workflow.like, workspace) if workflow.like else None
    return Session(source, workflow.store, options, chain_keys, workspace, fresh, like)


def _as_sample(
    source: EdgeSource | str, stated: GraphOptions, of_images: list[ConductivityTask], tasks: int, workspace: Workspace
) -> tuple[EdgeSource, GraphOptions]:
    """The source and the graph options with which the conductivity tasks `of_images` read their image.

    `tasks` counts all the workflow's tasks. They share one graph, so if there are other kinds of task, the options that
    conductivity chooses must agree with those that the user has `stated`.
    """
    if not isinstance(source, RasterSource | str):
        raise InputError(f"conductivity is that of an image, but {source.name} is none")
    image, options = (source, stated) if isinstance(source, str) else (source.data, source.options)
    sample = sample_source(image, options, workspace.arena)
    for task in of_images:
        task.check_image(sample.grid)
    if tasks == len(of_images):
        return sample.source, sample.options
    by_default = {"neighbours": 6 if len(sample.grid.shape) == 3 else None}
    for key in ("neighbours", "average", "spacing"):
        needed = getattr(sample.options, key)
        expected = getattr(stated, key) or by_default.get(key)
        if needed != expected:
            raise InputError(
                f"conductivity reads the image with {key}: {needed}, and the other tasks would get that graph too. "
                "State that key under graph, or give them a workflow of their own."
            )
    return sample.source, sample.options


def _prepared(task: Task, session: Session) -> Work:
    task.check_graph(session)
    return task.prepare(Setting.of(session.graph, session.workspace, session.options))


def _execute_jobs(workflow: Workflow, chain_keys: dict[str, Any], fresh: bool, progress: Progress) -> Summary:
    """Run a workflow whose tasks are Circuitscape jobs. The summary has the size of the last job's last graph."""
    workspace = Workspace.open(workflow.resources, progress)
    with contextlib.closing(workspace.runner):
        done = [task.run(workflow.store, chain_keys, workspace, fresh) for task in workflow.jobs]
    results = [TaskResult("circuitscape", job.out, job.description, result_of(job.outcomes, None)) for job in done]
    return Summary(done[-1].vertices, done[-1].edges, [], results, progress.seconds, workflow.store)
