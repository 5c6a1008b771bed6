"""The functions that Python users call."""

import os
from typing import Any

from .chain import Chain, Origin, reopen
from .doubts import warn
from .errors import InputError
from .options import (
    ChainOptions,
    Fraction,
    GraphOptions,
    Options,
    Resources,
    SolveOptions,
    TextOptions,
    WarningOptions,
    local_path,
    split_options,
)
from .outputs.guards import Protected
from .rasters.files import is_raster_file
from .rasters.source import Raster
from .rasters.terminals import terminals_of
from .session import Session, files_of_run, source_of
from .solver.results import SolveResult
from .store.workspace import Workspace
from .tasks.schur import reduce
from .tasks.sparsify import check_sparsifiable, sparsified

Location = str | os.PathLike[str]


class _Accuracy(Options):
    epsilon: Fraction = 0.2


def _session(graph: Any, store: Location | None, fresh: bool, keywords: dict[str, Any]) -> tuple[Session, Origin]:
    """The session for a graph and its keyword arguments, and what a chain of it has to remember."""
    if isinstance(graph, Raster):
        keywords = graph.options | {key: value for key, value in keywords.items() if value is not None}
        graph = graph.data
    graph_options, _, resources = split_options(keywords, GraphOptions, ChainOptions, Resources)
    if not isinstance(store, str | os.PathLike | None):
        raise InputError(f"store should be a path or a URL, not {store!r:.60}")
    chain_keys = {key: value for key, value in keywords.items() if key in ChainOptions.model_fields}
    location = None if store is None else local_path(store)
    source = source_of(graph, graph_options)
    origin = Origin(
        files_of_run(graph, graph_options, location),
        resources,
        graph_options.accept,
        nodes=getattr(source, "nodes", None),
        order_doubt=getattr(source, "order_doubt", None),
    )
    return Session(source, location, graph_options, chain_keys, Workspace.open(resources), fresh), origin


def factorize(
    A: Any,
    store: Location | None = None,
    preset: str | None = None,
    seed: int | None = None,
    memory: int | str | None = None,
    workers: int | None = None,
    *,
    fresh: bool = False,
    **options: Any,
) -> Chain:
    """Build the chain of a graph, or resume it from `store`.

    Parameters
    ----------
    A
        A matrix (SciPy sparse, or dense), a NetworkX or igraph graph, a data frame, a raster, or a path.
    store
        A folder or fsspec URL that keeps each finished level. Without one, nothing outlives the chain.
    preset
        "fast" (the default), "strong" or "paper".
    seed
        0 by default. It fixes the chain, whatever the number of workers.
    memory
        A budget such as "2GB". By default, half of what is available.
    fresh
        Delete what `store` holds, and build again.
    **options
        Graph, chain and resource options, as in a workflow.

    Examples
    --------
    >>> import schurwalk
    >>> chain = schurwalk.factorize(schurwalk.gallery.grid((3,)))
    >>> chain.solve([1, 0, -1]).x.round(6) + 0
    array([ 1.,  0., -1.])
    """
    keywords = options | {"preset": preset, "seed": seed, "memory": memory, "workers": workers}
    session, origin = _session(A, store, fresh, keywords)
    try:
        with session:
            return Chain(session.factorized, origin)
    except BaseException:
        # The caller gets no chain to close, and a traceback can keep a cluster's processes alive for long.
        session.workspace.runner.close()
        raise


def raster(array_or_path: Any, neighbours: int | None = None, **options: Any) -> Raster:
    """A 2D or 3D array, a GeoTIFF or an ASCII grid, to stand wherever a graph can.

    Each cell is linked to its `neighbours`: 8 by default or 4, and in 3D 6. The options are the graph's keys, such as
    `weights`, `average`, `mask` and `nodata`.

    Examples
    --------
    >>> import schurwalk
    >>> chain = schurwalk.factorize(schurwalk.raster([[1, 1, 1], [1, 0, 1]], neighbours=4))
    >>> chain.currents(among=[(0, 0), (1, 2)]).round(6)
    array([[ 1.,  1.,  1.],
           [ 0., nan,  1.]])
    """
    options = {key: value for key, value in (options | {"neighbours": neighbours}).items() if value is not None}
    split_options(options, GraphOptions)
    if isinstance(array_or_path, str | os.PathLike) and is_raster_file(local_path(array_or_path)):
        return Raster(array_or_path, options)
    return Raster(array_or_path, options | {"format": "raster"})


def open_chain(store: Location, **resources: Any) -> Chain:
    """Open a finished store, with any of the resource options and `accept`. The graph's own file is not needed."""
    checked, warnings = split_options(resources, Resources, WarningOptions)
    location = local_path(store)
    return reopen(location, Origin(Protected().including(location), checked, warnings.accept))


def solve(A: Any, B: Any = None, rtol: float | None = None, **options: Any) -> SolveResult:
    """`factorize(A).solve(B)`, with the keyword arguments of both."""
    solving: dict[str, Any] = {key: options.pop(key, None) for key in ("epsilon", "maxiter")} | {"rtol": rtol}
    split_options(solving, SolveOptions)
    out = options.pop("out", None)
    x0 = options.pop("x0", None)
    chain = factorize(A, **options)
    try:
        return chain.solve(B, out=out, x0=x0, **solving)
    finally:
        chain.close()


def schur_complement(A: Any, terminals: Any, epsilon: float = 0.2, **options: Any) -> Any:
    """A sparse approximation S̃ of the Schur complement S onto `terminals`: e^−ε S ≼ S̃ ≼ e^ε S, very likely.

    `terminals` are ids, or a file of them. The result is a SciPy CSR array with rows in their order: a Laplacian,
    or SDDM if the graph has a ground. The options are those of `factorize`.
    """
    (accuracy,) = split_options({"epsilon": epsilon}, _Accuracy)
    session, _ = _session(A, options.pop("store", None), options.pop("fresh", False), options)
    with session:
        session.callback(session.workspace.runner.close)
        rows = terminals_of(terminals, session.vertices, TextOptions(), "terminals").rows
        return reduce(session.writable(), session.graph, session.options, rows, accuracy.epsilon).matrix


def sparsify(A: Any, epsilon: float = 0.5, **options: Any) -> Any:
    """A Laplacian S on fewer edges, with e^−ε L ≼ S ≼ (1 + ε) L. It is SDDM if the graph has a ground.

    The result is a SciPy CSR array with rows as in A. Its attribute `epsilon` is an estimate of the ε that it reaches.
    The options are those of `factorize`.
    """
    (accuracy,) = split_options({"epsilon": epsilon}, _Accuracy)
    session, origin = _session(A, options.pop("store", None), options.pop("fresh", False), options)
    with session:
        session.callback(session.workspace.runner.close)
        check_sparsifiable(session.graph)
        if origin.order_doubt:
            warn("order", origin.order_doubt)
        return sparsified(session.workspace.working(stored=False), session.factorized, accuracy.epsilon).matrix()
