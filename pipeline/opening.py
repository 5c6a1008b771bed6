"""From the keyword arguments of a Python call to an open session."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from .conduction.sample import sample_source
from .errors import InputError
from .formats.edges import EdgeSource
from .options import ChainOptions, GraphOptions, Resources, local_path, split_options
from .outputs.guards import Protected
from .rasters.source import Raster
from .runtime.forecast import BUILD, INGEST
from .runtime.showing import showing
from .session import Session, stored_chain_at
from .solver.factorized import Factorized
from .sources import files_of_run, source_of
from .store.store import Store
from .store.workspace import Workspace
from .tasks.conductivity import ConductivityTask


class Origin(NamedTuple):
    """What a chain remembers of the call that made it."""

    # The graph's files and the store, which no result may replace.
    protected: Protected
    resources: Resources
    accept: Sequence[str] | None
    # A graph object's own nodes, and the warning for whoever relies on their order.
    nodes: list[Any] | None = None
    order_doubt: str | None = None
    # Which of the keys `ground` and `fixed` the call had.
    boundary_keys: tuple[str, ...] = ()


class Earlier(NamedTuple):
    """A chain that is to be updated, and the resources that it was made with."""

    factorized: Factorized
    resources: Resources


@contextlib.contextmanager
def opened(
    call: str,
    graph: Any,
    given: Mapping[str, Any],
    as_sample: ConductivityTask | None = None,
    earlier: Earlier | None = None,
) -> Iterator[tuple[Session, Origin]]:
    """The open session for a graph and the keyword arguments `given`, and what a chain of it has to remember.

    Its progress is shown meanwhile, if the `call` asks for that. After an error, a cluster of its own is left.
    """
    keywords = dict(given)
    store = _location(keywords.pop("store", None), "store")
    like_store = _location(keywords.pop("like", None), "like")
    fresh = keywords.pop("fresh", False)
    progress = keywords.pop("progress", None)
    if isinstance(graph, Raster):
        keywords = graph.options | {key: value for key, value in keywords.items() if value is not None}
        graph = graph.data
    graph_options, _, resources = split_options(keywords, GraphOptions, ChainOptions, Resources)
    chain_keys = {key: value for key, value in keywords.items() if key in ChainOptions.model_fields}

    if earlier:
        resources = earlier.resources.model_copy(update=resources.model_dump(exclude_none=True))
    shares_workspace = earlier is not None and resources == earlier.resources
    if earlier and shares_workspace:
        workspace = replace(earlier.factorized.workspace, store=Store(earlier.factorized.workspace.arena))
    else:
        workspace = Workspace.open(resources)
    like = stored_chain_at(like_store, workspace) if like_store else earlier and earlier.factorized

    source: EdgeSource | str
    if as_sample:
        source, graph_options, grid = sample_source(graph, graph_options, workspace.arena)
        as_sample.check_image(grid)
    else:
        source = source_of(graph, graph_options)
    origin = Origin(
        files_of_run(graph, graph_options, store, like.workspace.store.location if like else None),
        resources,
        graph_options.accept,
        nodes=getattr(source, "nodes", None),
        order_doubt=getattr(source, "order_doubt", None),
        boundary_keys=tuple(key for key in ("ground", "fixed") if getattr(graph_options, key) is not None),
    )
    try:
        with (
            showing(workspace.progress, progress, call),
            Session(source, store, graph_options, chain_keys, workspace, fresh, like) as session,
        ):
            workspace.progress.expect({INGEST: 1, BUILD: 1}, is_whole=False)
            yield session, origin
    except BaseException:
        # The caller gets no chain to close, and a traceback can keep a cluster's processes alive for long.
        if not shares_workspace:
            workspace.runner.close()
        raise


def _location(given: Any, key: str) -> str | None:
    if not isinstance(given, str | os.PathLike | None):
        hint = "; for a chain, use chain.update(A)" if key == "like" else ""
        raise InputError(f"{key} should be a path or a URL, not {given!r:.60}{hint}")
    return None if given is None else local_path(given)
