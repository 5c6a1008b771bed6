"""Reading boundary conditions: conductances to ground, and vertices with fixed values.

Both come in many forms: files, rasters, mappings, pairs (ids, values), frames, and for grounds also plain vectors. Each
form is turned into rows and their values. Ingest calls `read_boundary`. A solve calls `fixed_values`, as it may bring
new values for the same vertices, and `drive` to put them into its right-hand sides.
"""

import os
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..doubts import keeping, warn
from ..errors import InputError
from ..formats.files import is_array, open_array
from ..formats.graphs.frames import computed
from ..formats.graphs.objects import check_real, real_array
from ..formats.packed import is_zarr, unpacked
from ..formats.paths import RemoteNpy
from ..formats.tables.columnar import readable
from ..formats.values.keyed import keyed_frame, keyed_values
from ..model.graph import Graph
from ..model.vertices import Vertices
from ..options import GraphOptions, TextOptions, local_path
from ..rasters.cells import values_on_cells
from ..rasters.stranded import is_given, is_not_zero
from ..rasters.terminals import rows_given
from ..runtime.slicing import slices
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet
from .labelled import doubt_first_column, is_pair, labelled, paired, rows_by_coordinate, rows_by_label, value_columns

NO_FIXED_VERTEX = "was given, but is empty: it fixes no vertex"


class FixedVertices(NamedTuple):
    """Rows, and their (rows, columns) values. `earthed` marks those that a perfect ground fixes at 0."""

    row: Array
    value: Array
    earthed: Array


def values_by_vertex(
    given: Any, what: str, vertices: Vertices, text: TextOptions, infinite: bool = False
) -> tuple[Array, Array]:
    """Rising rows and their (rows, columns) values, from a file, a mapping, an index, or a pair (ids, values).

    `what` names the option in messages. No value may be NaN, nor infinite unless `infinite` allows it.
    """
    given = computed(given)
    if not keyed_frame(given, what):
        given = value_columns(given, what)
    table = local_path(given) if isinstance(given, str | os.PathLike) else keyed_frame(given, what)
    if table:
        rows, values = _from_table(table, vertices, text, infinite)
    else:
        rows, values = _from_object(given, what, vertices, infinite)
    unique, index, counts = np.unique(rows, return_index=True, return_counts=True)
    if len(unique) < len(rows):
        raise InputError(f"{what}: vertex {vertices.label(unique[counts.argmax()])} is listed twice")
    return unique, values[index]


def _from_table(table: Any, vertices: Vertices, text: TextOptions, infinite: bool) -> tuple[Array, Array]:
    """The rows and values in a file or a frame that has a column of ids."""
    batches = list(keyed_values(table, vertices, text, infinite).batches)
    if not batches:
        raise InputError(f"{getattr(table, 'name', table)}: lists no vertex")
    rows, values = (np.concatenate(column) for column in zip(*batches, strict=True))
    return rows, values


def _from_object(given: Any, what: str, vertices: Vertices, infinite: bool) -> tuple[Array, Array]:
    """The rows and checked values in a Python object. A single number holds for all its vertices."""
    rows, values = _listed(given, what, vertices)
    values = real_array(values, what).astype(np.float64)
    if values.ndim == 0:
        values = np.full(len(rows), values)
    if values.ndim > 2 or len(values) != len(rows):
        raise InputError(f"{what} has {len(rows)} vertices, but values of shape {values.shape}")
    if values.ndim == 1:
        values = values[:, None]
    bad = np.isnan(values) if infinite else ~np.isfinite(values)
    if bad.any():
        at, column = np.argwhere(bad)[0]
        raise InputError(f"{what}: the value at vertex {vertices.label(rows[at])} is {values[at, column]}")
    return rows, values


def _listed(given: Any, what: str, vertices: Vertices) -> tuple[Array, Any]:
    """The rows that an index, a mapping or a pair (ids, values) names, and its values as they were given."""
    if found := labelled(given):
        doubt_first_column(given, vertices, what)
        rows = rows_by_label(found, vertices, what)
        if rows is None:
            rows = np.arange(vertices.count)
        return rows, found.values
    if isinstance(given, list) and len(given) == 2 and all(isinstance(two, tuple) and len(two) == 2 for two in given):
        warn("columns", f"{what} is read as (vertices, values). For two (vertex, value) items, use dict().")
    pair = (list(given), list(given.values())) if isinstance(given, Mapping) else paired(given)
    if not is_pair(pair):
        raise InputError(f"{what} should be a mapping from vertices to values, a pair (vertices, values), or a file")
    ids, values = pair
    return rows_given(ids, vertices, what), values


def _one_for_each(rows: Array, values: Array, what: str, vertices: Vertices) -> tuple[Array, Array]:
    """Each row once, rising, with its values. A vertex may come several times, as by its cells, if they all agree."""
    unique, first, inverse = np.unique(rows, return_index=True, return_inverse=True)
    is_sound = (np.isfinite(values) & (values == values[first][inverse])).all(axis=1)
    if not is_sound.all():
        label = vertices.label(rows[is_sound.argmin()])
        raise InputError(f"{what}: vertex {label} needs one finite value in each column")
    return unique, values[first]


def _fixed(given: Any, vertices: Vertices, text: TextOptions) -> tuple[Array, Array]:
    """Rising rows and their (rows, columns) values, from the key `fixed` in any of its forms."""
    cells = values_on_cells(given, vertices, text, "fixed", is_given, several=True)
    if cells:
        rows, values = _one_for_each(*cells, "fixed", vertices)
    else:
        rows, values = values_by_vertex(given, "fixed", vertices, text)
    if vertices.ids.joined:
        return _one_for_each(vertices.representatives(rows), values, "fixed", vertices)
    return rows, values


def read_boundary(
    options: GraphOptions, vertices: Vertices, ground: Array, scales: ArraySet | None
) -> FixedVertices | None:
    """Add the user's grounds to `ground`. Returns the fixed vertices, if there are any.

    If the matrix was scaled, `scales` are its factors, and the grounds are scaled like its diagonal.
    """
    added = vertices.arena.zeros(len(ground), np.float64) if scales else ground
    earthed: Array = np.empty(0, np.int64)
    if options.ground is not None:
        earthed = _add_grounds(options, vertices, added)
    if scales:
        for span in slices(len(ground)):
            ground[span] += added[span] * np.abs(scales["left"][span] * scales["right"][span])

    rows: Array = np.empty(0, np.int64)
    values: Array = np.empty((0, 1))
    if options.fixed is not None:
        rows, values = _fixed(options.fixed, vertices, _text_options(options))
        if not len(rows):
            warn("empty", f"{_name(options.fixed, 'fixed')} {NO_FIXED_VERTEX}")
    both = np.intersect1d(rows, earthed)
    if len(both):
        raise InputError(f"vertex {vertices.label(both[0])} is fixed, and also has a perfect ground")
    if not len(rows) and not len(earthed):
        return None
    values = np.vstack([values, np.zeros((len(earthed), values.shape[1]))])
    return FixedVertices(row=np.append(rows, earthed), value=values, earthed=np.arange(len(values)) >= len(rows))


def _name(given: Any, key: str) -> str:
    """A key for a message, with its file if it names one."""
    return f"{key} ({os.fspath(given)})" if isinstance(given, str | os.PathLike) else key


def column_names(options: GraphOptions, vertices: Vertices) -> list[str] | None:
    """The titles of the columns of fixed values, which the solutions inherit."""
    if not isinstance(options.fixed, str | os.PathLike) or vertices.ids.grid:
        return None
    # Its warnings were given when its values were read.
    with keeping([]):
        return keyed_values(os.fspath(options.fixed), vertices, _text_options(options)).names


def _text_options(options: GraphOptions) -> TextOptions:
    """Those of the graph's options that also hold for the files beside it."""
    return TextOptions(encoding=options.encoding, decimal=options.decimal)


def _ground_batches(options: GraphOptions, vertices: Vertices) -> Iterable[tuple[Array, Array]]:
    """Rows and their values, from the key `ground` in any of its forms."""
    given = computed(options.ground)
    text = _text_options(options)
    # A resistance of 0 is a perfect ground, and a conductance of 0 none.
    counts = is_given if options.ground_weights == "resistance" else is_not_zero
    listed = values_on_cells(given, vertices, text, "ground", counts, several=False)
    if not listed and isinstance(given, str | os.PathLike) and is_array(os.fspath(given), text):
        path = os.fspath(given)
        given = open_array(path, text, vertices.arena)
        rows = rows_by_coordinate(path, vertices)
        if rows is not None:
            listed = rows, real_array(given[:], "ground").astype(np.float64).reshape(len(rows), -1)
    if not listed and _is_by_id(given, vertices):
        listed = values_by_vertex(given, "ground", vertices, text, infinite=True)
    if listed:
        rows, values = listed
        if values.shape[1] != 1:
            raise InputError(f"ground takes one value for each vertex, not {values.shape[1]}")
        if not len(rows):
            warn("empty", f"{_name(given, 'ground')} was given, but is empty: it grounds no vertex")
        return [(rows, values[:, 0])]
    array = _by_position(given, _name(options.ground, "ground"), vertices.count)
    return ((np.arange(span.start, span.stop), _stretch(array, span)) for span in slices(vertices.count))


def _by_position(given: Any, name: str, count: int) -> Any:
    """An array with a ground for each of `count` vertices, from one number or a vector. One on disk is not read yet."""
    vector_shapes = (count,), (count, 1)
    if hasattr(given, "toarray") and given.shape in vector_shapes:
        given = given.toarray()
    is_lazy = (is_zarr(given) and given.ndim) or isinstance(given, RemoteNpy) or hasattr(given, "toarray")
    array = unpacked(given, "ground") if is_lazy else real_array(given, "ground")
    check_real(array.dtype, "ground")
    if array.shape != () and array.shape not in vector_shapes:
        raise InputError(f"{name} has the shape {array.shape}, but the graph has {count:,} vertices")
    return array if array.ndim else np.broadcast_to(array, count)


def _is_by_id(given: Any, vertices: Vertices) -> bool:
    """Whether grounds name their vertices, and do not come as one number or by position."""
    if isinstance(given, str | os.PathLike | Mapping) or keyed_frame(given, "ground"):
        return True
    if found := labelled(given):
        # A short Series without an index of its own is a vector of the wrong length.
        return not (found.default and len(found.labels) != vertices.count)
    return isinstance(given, tuple) and is_pair(given)


def _add_grounds(options: GraphOptions, vertices: Vertices, ground: Array) -> Array:
    """Add the finite conductances to `ground`, and return the rows of the perfect ones."""
    earthed = [np.empty(0, np.int64)]
    for rows, values in _ground_batches(options, vertices):
        bad = ~(values >= 0)
        if bad.any():
            at = int(bad.argmax())
            raise InputError(
                f"ground: the value at vertex {vertices.label(rows[at])} is {values[at]:g}; "
                "it cannot be negative or NaN"
            )
        with np.errstate(divide="ignore", over="ignore"):
            conductance = 1 / np.abs(values) if options.ground_weights == "resistance" else values
        rows = vertices.representatives(rows)
        perfect = np.isinf(conductance)
        np.add.at(ground, rows[~perfect], conductance[~perfect])
        earthed.append(rows[perfect])
    return np.unique(np.concatenate(earthed))


def _stretch(array: Any, span: slice) -> Array:
    """Read some rows of a vector of grounds, which may be on disk."""
    with readable("ground", "an array"):
        return array[span].astype(float).ravel()


def fixed_values(fixed: ArraySet | None, vertices: Vertices, given: Any, text: TextOptions) -> Array | None:
    """The values at the graph's `fixed` vertices: those `given` for a solve, or else those given with the graph."""
    if given is None:
        return fixed["value"] if fixed else None
    if fixed is None:
        raise InputError("fixed: this chain was built without fixed vertices; give fixed with the graph")
    rows, values = _fixed(given, vertices, text)
    # Perfect grounds stay at 0.
    chosen = ~fixed["earthed"]
    if chosen.any() and not len(rows):
        raise InputError(f"{_name(given, 'fixed')} {NO_FIXED_VERTEX}. Leave it out to keep the chain's values.")
    differing = np.setxor1d(rows, fixed["row"][chosen])
    if len(differing):
        raise InputError(
            f"fixed: new values must be for the vertices that the chain was built with; "
            f"they differ at vertex {vertices.label(differing[0])}"
        )
    every = np.zeros((len(chosen), values.shape[1]))
    every[chosen] = values
    return every


def drive(graph: Graph, values: Array, rows: slice, block: Array) -> None:
    """Add the currents that the fixed `values` drive into their neighbours to a `block` of right-hand sides.

    The block holds only some `rows`. Those of the fixed vertices themselves become zero.
    """
    assert graph.fixed is not None
    fixed = graph.fixed["row"]
    block[fixed[(fixed >= rows.start) & (fixed < rows.stop)] - rows.start] = 0
    for coupling in graph.couplings:
        mine = slice(*np.searchsorted(coupling["row"], np.array([rows.start, rows.stop], np.uint32)))
        if mine.start >= mine.stop:
            continue
        for column in range(block.shape[1]):
            currents = coupling["weight"][mine] * values[coupling["fixed"][mine], column]
            np.add.at(block[:, column], coupling["row"][mine] - rows.start, currents)
