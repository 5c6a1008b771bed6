"""The functions that Python users call."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from .chain import Chain, Origin, reopen
from .conduction.sample import sample_source
from .doubts import warn
from .errors import InputError
from .formats.edges import EdgeSource
from .options import (
    ChainOptions,
    Fraction,
    FractionOrZero,
    GraphOptions,
    Options,
    Resources,
    SolveOptions,
    TextOptions,
    WarningOptions,
    local_path,
    split_options,
)
from .outputs.delivery import Delivery
from .outputs.guards import Protected
from .outputs.names import check_suffix
from .rasters.files import is_raster_file
from .rasters.source import Raster
from .rasters.terminals import terminals_of
from .runtime import costs
from .runtime.forecast import BUILD, INGEST, SOLVE
from .runtime.showing import showing
from .session import Session, files_of_run, source_of
from .solver.results import SolveResult
from .store.workspace import Workspace
from .tasks.base import Setting, expect_works
from .tasks.conductivity import Conductivity, ConductivityTask
from .tasks.schur import reduce
from .tasks.sparsify import check_sparsifiable, sparsified

Location = str | os.PathLike[str]


class _Accuracy(Options):
    epsilon: Fraction = 0.2


class _AccuracyOrExact(Options):
    epsilon: FractionOrZero = 0.2


@contextlib.contextmanager
def _session(
    call: str, graph: Any, keywords: dict[str, Any], as_sample: ConductivityTask | None = None
) -> Iterator[tuple[Session, Origin]]:
    """The open session for a graph and its keyword arguments, and what a chain of it has to remember.

    Its progress is shown meanwhile, if the `call` asks for that. After an error, its cluster is left.
    """
    store = keywords.pop("store", None)
    fresh = keywords.pop("fresh", False)
    progress = keywords.pop("progress", None)
    if isinstance(graph, Raster):
        keywords = graph.options | {key: value for key, value in keywords.items() if value is not None}
        graph = graph.data
    graph_options, _, resources = split_options(keywords, GraphOptions, ChainOptions, Resources)
    if not isinstance(store, str | os.PathLike | None):
        raise InputError(f"store should be a path or a URL, not {store!r:.60}")
    chain_keys = {key: value for key, value in keywords.items() if key in ChainOptions.model_fields}
    location = None if store is None else local_path(store)
    workspace = Workspace.open(resources)
    source: EdgeSource | str
    if as_sample:
        source, graph_options, grid = sample_source(graph, graph_options, workspace.arena)
        as_sample.check_image(grid)
    else:
        source = source_of(graph, graph_options)
    origin = Origin(
        files_of_run(graph, graph_options, location),
        resources,
        graph_options.accept,
        nodes=getattr(source, "nodes", None),
        order_doubt=getattr(source, "order_doubt", None),
    )
    try:
        with (
            showing(workspace.progress, progress, call),
            Session(source, location, graph_options, chain_keys, workspace, fresh) as session,
        ):
            workspace.progress.expect({INGEST: 1, BUILD: 1}, is_whole=False)
            yield session, origin
    except BaseException:
        # The caller gets no chain to close, and a traceback can keep a cluster's processes alive for long.
        workspace.runner.close()
        raise


def factorize(
    A: Any,
    store: Location | None = None,
    preset: str | None = None,
    seed: int | None = None,
    memory: int | str | None = None,
    workers: int | None = None,
    *,
    fresh: bool = False,
    progress: bool | None = None,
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
    progress
        Show what is being done, and the time left.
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
    keywords |= {"store": store, "fresh": fresh, "progress": progress}
    with _session("factorize", A, keywords) as (session, origin):
        # Nothing follows the build, so the time left is no mere lower bound.
        session.workspace.progress.expect({INGEST: 1, BUILD: 1})
        return Chain(session.factorized, origin)


def raster(array_or_path: Any, neighbours: int | None = None, **options: Any) -> Raster:
    """A 2D or 3D array, or the file or folder of an image, to stand wherever a graph can.

    Each cell is linked to its `neighbours`: 8 by default or 4, and in 3D 6. The options are the graph's keys, such as
    `weights`, `average`, `mask`, `nodata` and `spacing`.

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
    solving |= {key: options.pop(key, None) for key in ("out", "x0", "at", "pairs", "currents", "flux")}
    with _session("solve", A, options) as (session, origin):
        if isinstance(B, np.ndarray) and solving["at"] is None:
            # Any other form tells its columns only once it is read, after the build.
            rows = session.graph.ids.grid.cells if session.graph.ids.grid else session.graph.vertices
            session.workspace.progress.expect({BUILD: 1, SOLVE: costs.batch_units(B.size / max(rows, 1))})
        with contextlib.closing(Chain(session.factorized, origin)) as chain:
            return chain.solve(B, progress=False, **solving)


def schur_complement(A: Any, terminals: Any, epsilon: float = 0.2, **options: Any) -> Any:
    """A sparse approximation S̃ of the Schur complement S onto `terminals`: e^−ε S ≼ S̃ ≼ e^ε S, very likely.

    With `epsilon=0` it is S itself, from one solve for each terminal. `terminals` are ids, or a file of them. The
    result is a SciPy CSR array with rows in their order: a Laplacian, or SDDM if the graph has a ground. The options
    are those of `factorize`.
    """
    (accuracy,) = split_options({"epsilon": epsilon}, _AccuracyOrExact)
    with _session("schur_complement", A, options) as (session, _):
        session.callback(session.workspace.runner.close)
        rows = terminals_of(terminals, session.vertices, TextOptions(), "terminals").rows
        session.workspace.progress.expect({BUILD: 1, SOLVE: 0 if accuracy.epsilon else costs.batch_units(len(rows))})
        return reduce(session.writable(), session.graph, session.options, rows, accuracy.epsilon).matrix


def conductivity(
    image: Any,
    axis: int | str = 0,
    spacing: Any = None,
    *,
    rtol: float | None = None,
    out: Location | None = None,
    flux: Location | bool | None = None,
    plot: Location | None = None,
    **options: Any,
) -> Conductivity:
    """The effective conductivity of a 2D or 3D image, between electrodes on two opposite faces.

    Parameters
    ----------
    image
        An array, a TIFF stack, a folder of slices, or a .npy, Zarr or OME-Zarr file. A cell's value is its
        conductivity. A mask of 0 and 255 counts as one of 0 and 1.
    axis
        The axis of the array along which the current flows, or "all".
    spacing
        A cell's sides, along each axis. By default they are those that the file states, or else equal.
    rtol
        That of the solves, 1e-8 by default.
    out
        A .json file for the figures.
    flux
        A file for the current per area in each cell, or True to get it as an array.
    plot
        A picture of the flux in a slice.
    **options
        Those of `factorize`. With a `store`, a repeated call resumes.

    Returns
    -------
    An object with the attributes `conductivity`, `tortuosity`, `converged`, `porosity` and `flux`.

    Examples
    --------
    >>> import schurwalk
    >>> layers = [[1, 1], [3, 3]]
    >>> schurwalk.conductivity(layers, axis="all").conductivity.round(6)
    array([1.5, 2. ])
    """
    keys = {"axis": axis, "rtol": rtol, "out": out, "flux": None if isinstance(flux, bool) else flux, "plot": plot}
    (task,) = split_options(keys, ConductivityTask)
    for path, suffixes in task.results:
        check_suffix(path, suffixes)
    with _session("conductivity", image, options | {"spacing": spacing}, task) as (session, origin):
        session.callback(session.workspace.runner.close)
        delivery = Delivery([path for path, _ in task.results], origin.protected, session.workspace.arena.scratch)
        with delivery, delivery.publishing():
            work = task.prepare(Setting.of(session.graph, session.workspace, session.options))
            expect_works(session.workspace.progress, [work])
            found, _ = task.measure(session, delivery, keep_flux=flux is True)
            return found


def sparsify(A: Any, epsilon: float = 0.5, **options: Any) -> Any:
    """A Laplacian S on fewer edges, with e^−ε L ≼ S ≼ (1 + ε) L. It is SDDM if the graph has a ground.

    The result is a SciPy CSR array with rows as in A. Its attribute `epsilon` is an estimate of the ε that it reaches.
    The options are those of `factorize`.
    """
    (accuracy,) = split_options({"epsilon": epsilon}, _Accuracy)
    with _session("sparsify", A, options) as (session, origin):
        session.callback(session.workspace.runner.close)
        check_sparsifiable(session.graph)
        if origin.order_doubt:
            warn("order", origin.order_doubt)
        return sparsified(session.workspace.working(stored=False), session.factorized, accuracy.epsilon).matrix()
