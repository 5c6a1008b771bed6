"""From what a user gives as a graph to the source that reads it, and to the files that a run must not write over."""

import os
from dataclasses import replace
from typing import Any

from .errors import InputError
from .formats.edges import EdgeSource
from .formats.files import FileSource
from .formats.graphs.frames import FrameSource, is_frame, is_square
from .formats.graphs.networks import NetworkSource, is_network
from .formats.graphs.objects import MatrixSource
from .formats.paths import absolute, is_file, is_folder
from .options import FILE_KEYS, RASTER_KEYS, GraphOptions, local_path
from .outputs.guards import Protected, is_same_place
from .rasters.files import is_raster_file
from .rasters.source import RasterSource
from .store.folders import is_url, open_folder
from .store.store import is_store


def files_of_run(graph: Any, options: GraphOptions, store: str | None, like: str | None = None) -> Protected:
    """The files behind a graph and its keys, and its store, which must not lie inside one of those.

    `like` is the store of an earlier chain, which is only read.
    """
    beside_graph = [getattr(options, key) for key in FILE_KEYS]
    protected = Protected().including(graph, like, *beside_graph)
    if store is None:
        return protected
    if like and is_same_place(store, like):
        raise InputError(f"{store} has the chain that is to be updated, which stays as it is; choose another store")
    protected.refuse_inside(store)
    return replace(protected, store=absolute(store))


def source_of(graph: Any, options: GraphOptions) -> EdgeSource | str:
    """The source that reads `graph`, or its location if it is a store."""
    path = local_path(graph) if isinstance(graph, str | os.PathLike) else None
    if path and _counts_as_store(path):
        return path
    if options.format == "raster" or (path and is_raster_file(path, options.encoding)):
        if options.format not in (None, "raster"):
            raise InputError(f"{path} is a raster, but format is {options.format}")
        return RasterSource(path or graph, options)
    stray = [key for key in RASTER_KEYS if getattr(options, key) is not None]
    if stray:
        raise InputError(f"{stray[0]} is a key for rasters. If the graph is one, set format: raster.")
    if path is not None:
        return FileSource(path, options)
    if is_network(graph):
        return NetworkSource(graph, options)
    if is_frame(graph) and not is_square(graph, options):
        return FrameSource(graph)
    return MatrixSource(graph)


def _counts_as_store(path: str) -> bool:
    """Whether there is a store at a path, or it is a URL at which nothing is found."""
    if is_store(open_folder(path)):
        return True
    return is_url(path) and not (is_file(path) or is_folder(path))
