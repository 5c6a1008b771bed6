"""The functions that Python users call."""

import contextlib
import os
from typing import Any, Unpack

import numpy as np

from .chain import Chain, reopen
from .doubts import warn
from .keywords import (
    BuildKeywords,
    ConductivityKeywords,
    FactorizeKeywords,
    Location,
    OpenKeywords,
    RasterKeywords,
    SchurKeywords,
    SolveKeywords,
    public,
)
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

# The keywords of `solve` that are for the solve, and not for the build.
_STOPPING_KEYS = "epsilon", "maxiter"
_ANSWER_KEYS = "out", "x0", "at", "pairs", "currents", "flux"


class _Accuracy(Options):
    epsilon: Fraction = 0.2


class _AccuracyOrExact(Options):
    epsilon: FractionOrZero = 0.2


@public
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
    **options: Unpack[FactorizeKeywords],
) -> Chain:
    """Build the chain of a graph, which is an approximate Cholesky factor, or resume that build from a store.

    Parameters
    ----------
    A
        A matrix (SciPy sparse, or dense), a NetworkX or igraph graph, a data frame, a raster, or a path.
    store
        A folder or fsspec URL that keeps each finished level. Without one, nothing outlives the chain.
    preset
        "fast" (the default), "strong" or "paper".
    seed
        Fixes the chain, whatever the number of workers. It is 0 by default.
    memory
        A budget in bytes, or such as "2GB". By default, half of what is available.
    workers
        How many threads or processes work. By default, one for each core.
    fresh
        Delete what `store` holds, and build again.
    like
        The store of a chain on the same vertices, of which as much is kept as pays. See `Chain.update`.
    progress
        Show what is being done, and the time left.

    Returns
    -------
    Chain
        It solves any number of right-hand sides.

    Examples
    --------
    >>> import schurwalk
    >>> chain = schurwalk.factorize(schurwalk.gallery.grid((3,)))
    >>> chain.solve([1, 0, -1]).x.round(6) + 0
    array([ 1.,  0., -1.])
    """
    keywords = {**options, "preset": preset, "seed": seed, "memory": memory, "workers": workers}
    keywords |= {"store": store, "fresh": fresh, "like": like, "progress": progress}
    with opened("factorize", A, keywords) as (session, origin):
        # Nothing follows the build, so the time left is no mere lower bound.
        session.workspace.progress.expect({INGEST: 1, BUILD: 1})
        return Chain(session.factorized, origin, session.reuse)


@public
def raster(array_or_path: Any, neighbours: int | None = None, **options: Unpack[RasterKeywords]) -> Raster:
    """Take an array or an image for a graph, whose vertices are its cells.

    Parameters
    ----------
    array_or_path
        A 2D or 3D array, or the file or folder of an image. Its values are conductances, unless `weights` says
        otherwise. A cell that conducts nothing, or has no data, is a barrier.
    neighbours
        How many cells each is linked to: 8 by default or 4, and in 3D 6.

    Returns
    -------
    Raster
        It stands wherever a graph can. Right-hand sides and solutions then have the shape of the image.

    Examples
    --------
    >>> import schurwalk
    >>> chain = schurwalk.factorize(schurwalk.raster([[1, 1, 1], [1, 0, 1]], neighbours=4))
    >>> chain.currents(among=[(0, 0), (1, 2)]).round(6)
    array([[ 1.,  1.,  1.],
           [ 0., nan,  1.]])
    """
    given = {key: value for key, value in {**options, "neighbours": neighbours}.items() if value is not None}
    split_options(given, GraphOptions)
    if isinstance(array_or_path, str | os.PathLike) and is_raster_file(local_path(array_or_path)):
        return Raster(array_or_path, given)
    return Raster(array_or_path, given | {"format": "raster"})


@public
def open_chain(store: Location, **resources: Unpack[OpenKeywords]) -> Chain:
    """Open the chain in a finished store. The graph's own file is not needed.

    Parameters
    ----------
    store
        The folder or fsspec URL that a build was given.

    Returns
    -------
    Chain
        It reads from the store whatever does not fit in its budget.

    Examples
    --------
    >>> import schurwalk
    >>> built = schurwalk.factorize(schurwalk.gallery.grid((3,)), store="path.zarr")
    >>> schurwalk.open_chain("path.zarr", memory="1GB").resistances([(0, 2)]).round(6)
    array([2.])
    """
    checked, warnings = split_options(resources, Resources, WarningOptions)
    location = local_path(store)
    return reopen(location, Origin(Protected().including(location), checked, warnings.accept))


@public
def solve(A: Any, B: Any = None, rtol: float | None = None, **options: Unpack[SolveKeywords]) -> SolveResult:
    """Solve A x = b for each column b of B, in one call. This is `factorize(A).solve(B)`.

    Parameters
    ----------
    A
        Whatever `factorize` takes.
    B
        Whatever `Chain.solve` takes. It is optional with `fixed` or `pairs`.
    rtol
        The bound on ‖b − Ax‖₂/‖b‖₂. It is 1e-8 unless `epsilon` is given. That default is relaxed where even the
        exact x, rounded to float64, would miss it. A value that you give is a hard bound.

    Returns
    -------
    SolveResult
        The solutions `x`, and for each column whether it has `converged`.

    Examples
    --------
    >>> import schurwalk
    >>> schurwalk.solve(schurwalk.gallery.grid((3,)), fixed={0: 1.0, 2: 0.0}).x.round(6)
    array([1. , 0.5, 0. ])
    """
    building = dict(options)
    solving: dict[str, Any] = {key: building.pop(key, None) for key in _STOPPING_KEYS} | {"rtol": rtol}
    # A bad tolerance is refused before the build.
    split_options(solving, SolveOptions)
    solving |= {key: building.pop(key, None) for key in _ANSWER_KEYS}
    with opened("solve", A, building) as (session, origin):
        if isinstance(B, np.ndarray) and solving["at"] is None:
            # Any other form tells its columns only once it is read, after the build.
            rows = session.graph.ids.grid.cells if session.graph.ids.grid else session.graph.vertices
            session.workspace.progress.expect({BUILD: 1, SOLVE: costs.batch_units(B.size / max(rows, 1))})
        with contextlib.closing(Chain(session.factorized, origin)) as chain:
            return chain.solve(B, progress=False, **solving)


@public
def schur_complement(A: Any, terminals: Any, epsilon: float = 0.2, **options: Unpack[SchurKeywords]) -> Any:
    """Reduce a graph to some terminals, so that it behaves the same between them. This is Kron reduction.

    Parameters
    ----------
    A
        Whatever `factorize` takes.
    terminals
        The ids of the vertices to keep, or a file of them.
    epsilon
        The result S̃ is sparse, and very likely e^−ε S ≼ S̃ ≼ e^ε S for the Schur complement S. With 0 it is S itself,
        which takes one solve for each terminal.

    Returns
    -------
    scipy.sparse.csr_array
        A Laplacian, or an SDDM matrix if the graph has a ground. Its rows are in the order of the `terminals`.

    Examples
    --------
    Two unit resistors in series conduct half as well as one.

    >>> import schurwalk
    >>> schurwalk.schur_complement(schurwalk.gallery.grid((3,)), [0, 2], epsilon=0).toarray().round(6)
    array([[ 0.5, -0.5],
           [-0.5,  0.5]])
    """
    (accuracy,) = split_options({"epsilon": epsilon}, _AccuracyOrExact)
    with opened("schur_complement", A, options) as (session, _):
        session.callback(session.workspace.runner.close)
        rows = terminals_of(terminals, session.vertices, TextOptions(), "terminals").rows
        solves = 0 if accuracy.epsilon else len(rows)
        session.workspace.progress.expect({BUILD: 1, SOLVE: costs.batch_units(solves)})
        return reduce(session.writable(), session.graph, session.options, rows, accuracy.epsilon).matrix


@public
def conductivity(
    image: Any,
    axis: int | str = 0,
    spacing: Any = None,
    *,
    rtol: float | None = None,
    out: Location | None = None,
    flux: Location | bool | None = None,
    plot: Location | None = None,
    **options: Unpack[ConductivityKeywords],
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

    Returns
    -------
    Conductivity
        It has the attributes `conductivity`, `tortuosity`, `converged`, `porosity` and `flux`.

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
    with opened("conductivity", image, {**options, "spacing": spacing}, task) as (session, origin):
        session.callback(session.workspace.runner.close)
        delivery = Delivery([path for path, _ in task.results], origin.protected, session.workspace.arena.scratch)
        with delivery, delivery.publishing():
            work = task.prepare(Setting.of(session.graph, session.workspace, session.options))
            expect_works(session.workspace.progress, [work])
            found, _ = task.measure(session, delivery, keep_flux=flux is True)
            return found


@public
def sparsify(A: Any, epsilon: float = 0.5, **options: Unpack[BuildKeywords]) -> Any:
    """Find a graph on fewer edges that has nearly the same Laplacian.

    Parameters
    ----------
    A
        Whatever `factorize` takes.
    epsilon
        For the Laplacian L of A, the result S very likely has e^−ε L ≼ S ≼ (1 + ε) L.

    Returns
    -------
    scipy.sparse.csr_array
        A Laplacian with rows as in A, or an SDDM matrix if the graph has a ground. Its attribute `epsilon` is an
        estimate of the ε that it reaches.

    Examples
    --------
    >>> import numpy as np, schurwalk
    >>> clique = np.ones((500, 500)) - np.eye(500)
    >>> S = schurwalk.sparsify(clique, epsilon=0.5)
    >>> print(S.nnz < clique.size / 2, S.epsilon < 0.5)
    True True
    """
    (accuracy,) = split_options({"epsilon": epsilon}, _Accuracy)
    with opened("sparsify", A, options) as (session, origin):
        session.callback(session.workspace.runner.close)
        check_sparsifiable(session.graph)
        if origin.order_doubt:
            warn("order", origin.order_doubt)
        return sparsified(session.workspace.working(stored=False), session.factorized, accuracy.epsilon).matrix()
