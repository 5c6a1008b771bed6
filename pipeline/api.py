"""The functions that Python users call."""

import contextlib
import os
from typing import Any

import numpy as np

from .chain import Chain, reopen
from .doubts import warn
from .opening import Origin, opened
from .options import (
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
from .solver.results import SolveResult
from .tasks.base import Setting, expect_works
from .tasks.conductivity import Conductivity, ConductivityTask
from .tasks.schur import reduce
from .tasks.sparsify import check_sparsifiable, sparsified

Location = str | os.PathLike[str]


class _Accuracy(Options):
    epsilon: Fraction = 0.2


class _AccuracyOrExact(Options):
    epsilon: FractionOrZero = 0.2


def factorize(
    A: Any,
    store: Location | None = None,
    preset: str | None = None,
    seed: int | None = None,
    memory: int | str | None = None,
    workers: int | None = None,
    *,
    fresh: bool = False,
    like: Location | None = None,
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
    like
        The store of a chain on the same vertices, of which as much is kept as pays. See `Chain.update`.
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
    keywords |= {"store": store, "fresh": fresh, "like": like, "progress": progress}
    with opened("factorize", A, keywords) as (session, origin):
        # Nothing follows the build, so the time left is no mere lower bound.
        session.workspace.progress.expect({INGEST: 1, BUILD: 1})
        return Chain(session.factorized, origin, session.reuse)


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
    with opened("solve", A, options) as (session, origin):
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
    with opened("schur_complement", A, options) as (session, _):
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
    with opened("conductivity", image, options | {"spacing": spacing}, task) as (session, origin):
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
    with opened("sparsify", A, options) as (session, origin):
        session.callback(session.workspace.runner.close)
        check_sparsifiable(session.graph)
        if origin.order_doubt:
            warn("order", origin.order_doubt)
        return sparsified(session.workspace.working(stored=False), session.factorized, accuracy.epsilon).matrix()
