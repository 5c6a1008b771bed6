"""Reading and checking the key `mass` of the task `eigenvectors`: a vector, or a sparse positive definite matrix."""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..columns.right_hand_sides import open_columns
from ..errors import InputError, plural
from ..formats.edges import EdgeStream
from ..formats.files import FileSource, open_stored_array
from ..formats.graphs.objects import MatrixSource
from ..formats.recognition import Format, recognise
from ..model.graph import Graph
from ..model.vertices import Vertices
from ..options import GraphOptions, TextOptions, local_path
from ..runtime.arena import Arena
from ..runtime.slicing import slices
from ..solver.mass import Mass, lumped_mass, times_entries
from ..solver.spectrum import tridiagonal_values
from ..stages.support.arrays import Array
from ..store.arrays import ArraySet
from ..store.workspace import Workspace

# A mesh's mass matrix is near its diagonal, and so many Lanczos steps find both ends of its spectrum.
_LANCZOS_STEPS = 60
# A mass matrix B with the diagonal D counts as singular if D⁻¹B has an eigenvalue below this.
_LEAST_EIGENVALUE = 1e-10
# In the check of symmetry, a row and its column may differ by this many rounding errors of the input's precision.
_ROUNDINGS = 256


class _Entries(NamedTuple):
    row: Array
    column: Array
    value: Array


def read_mass(given: Any, graph: Graph, vertices: Vertices, workspace: Workspace, text: TextOptions) -> Mass:
    """Read and check the mass that the users have `given`, which is a square matrix or a vector.

    A matrix must have the graph's rows, in their order. A vector may come in any form that a right-hand side can have.
    """
    name = "mass"
    if isinstance(given, str | os.PathLike):
        given = local_path(given)
        name = f"mass ({given})"
    stream = _matrix_stream(given, name, vertices, text)
    if stream is None:
        return _lumped(given, name, graph, vertices, workspace, text)
    if stream.vertices != vertices.count:
        raise InputError(f"{name} has {plural(stream.vertices or 0, 'row')}, but the graph has {vertices.count:,}")
    return _consistent(stream, name, graph, vertices, workspace)


def _matrix_stream(given: Any, name: str, vertices: Vertices, text: TextOptions) -> EdgeStream | None:
    """The entries of what is `given`, if that is a square matrix. None for a vector, or the image of a raster."""
    options = GraphOptions(encoding=text.encoding, decimal=text.decimal)
    if isinstance(given, str):
        found = recognise(given, text.encoding)
        if found in (Format.MATRIX_MARKET, Format.NPZ):
            # One that cannot be opened as a square matrix is tried as a vector, which has errors of its own.
            with contextlib.suppress(InputError):
                return FileSource(given, options).open(options, vertices.arena, names=False)
        if found is not Format.NPY:
            return None
        given = open_stored_array(given)
    is_sparse = "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(given)
    if not (is_sparse or isinstance(given, np.ndarray)) or given.ndim != 2 or given.shape[0] != given.shape[1]:
        return None
    grid = vertices.ids.grid
    if grid and list(given.shape) == grid.shape:
        return None
    return MatrixSource(given, name).open(options, vertices.arena, names=False)


def _lumped(given: Any, name: str, graph: Graph, vertices: Vertices, workspace: Workspace, text: TextOptions) -> Mass:
    """Read a mass that is given as one positive value for each vertex, and so is a diagonal matrix."""
    columns = open_columns(given, vertices, workspace, text, "mass")
    if columns.count != 1:
        kind = "complex values" if columns.complex else plural(columns.count, "column")
        raise InputError(f"{name} has {kind}, but should be one real value for each vertex, or a square matrix")
    masses = vertices.arena.allocate((vertices.count, 1), np.float64)
    source = columns.reader(range(1))
    for span in graph.spans:
        source.fill(span, masses[span])
    _check_positive(masses[:, 0], name, graph, vertices)
    return lumped_mass(graph, vertices, masses[:, 0])


def _check_positive(diagonal: Array, name: str, graph: Graph, vertices: Vertices) -> None:
    """Refuse a mass that is not positive at every free vertex. This sets the entries of the fixed vertices to 1."""
    if graph.fixed:
        diagonal[graph.fixed["row"]] = 1
    row = int(diagonal.argmin())
    if not diagonal[row] > 0:
        raise InputError(
            f"{name} is {diagonal[row]:g} at {vertices.describe(row)}, but must be positive at every vertex"
        )


def _consistent(stream: EdgeStream, name: str, graph: Graph, vertices: Vertices, workspace: Workspace) -> Mass:
    """A mass that is given as a matrix, which must be symmetric and positive definite. A diagonal one is lumped."""
    arena = vertices.arena
    store = workspace.local().store
    users_diagonal = arena.zeros(vertices.count, np.float64)
    sums = arena.zeros(vertices.count, np.float64)
    is_diagonal = True
    batches = []
    for users in _checked_entries(stream, vertices.count):
        on_diagonal = users.row == users.column
        np.add.at(users_diagonal, users.row[on_diagonal], users.value[on_diagonal])
        is_diagonal &= bool(on_diagonal.all())
        own = _in_own_unknowns(users, graph, vertices)
        _check_components(own, name, graph, vertices)
        np.add.at(sums, own.row, own.value)
        batches.append(store.save_temporary(arena.adopt(own._asdict(), {"row": np.uint32, "column": np.uint32})))
    _check_positive(users_diagonal, f"the diagonal of {name}", graph, vertices)
    lumped = lumped_mass(graph, vertices, users_diagonal)
    if is_diagonal:
        return lumped
    _check_symmetry(batches, lumped.diagonal, stream.precision, name, vertices)
    least, largest = _extreme_eigenvalues(batches, lumped.diagonal, arena)
    if not least > _LEAST_EIGENVALUE:
        raise InputError(f"{name} is not positive definite: over its diagonal, it has an eigenvalue of {least:.2g}")
    return Mass(arena, lumped.diagonal, sums, lumped.factors, batches, least, largest)


def _checked_entries(stream: EdgeStream, size: int) -> Iterator[_Entries]:
    """A matrix's entries that are not zero, counted from 0, and in both triangles. A bad one is refused."""
    for batch in stream.batches:
        row = batch.source - stream.base
        column = batch.target - stream.base
        value = np.ones(len(row)) if batch.weight is None else batch.weight
        is_bad = (np.minimum(row, column) < 0) | (np.maximum(row, column) >= size) | ~np.isfinite(value)
        if is_bad.any():
            at = int(is_bad.argmax())
            raise InputError(
                f"{batch.place(at)}: the entry ({batch.source[at]}, {batch.target[at]}) of the mass is {value[at]}. "
                f"Entries must be finite, and within its {size:,} rows."
            )
        yield _Entries(row[value != 0], column[value != 0], value[value != 0])
        if stream.mirrored:
            is_mirrored = (row != column) & (value != 0)
            yield _Entries(column[is_mirrored], row[is_mirrored], value[is_mirrored])


def _in_own_unknowns(users: _Entries, graph: Graph, vertices: Vertices) -> _Entries:
    """Convert entries of the users' mass matrix to the graph's unknowns.

    They are scaled as the unknowns were, joined rows move to the rows that stand for them, and entries at fixed
    vertices are dropped.
    """
    value = users.value
    if scales := graph.as_given.scales:
        value = value * scales["right"][users.row] * scales["right"][users.column]
    own = _Entries(vertices.representatives(users.row), vertices.representatives(users.column), value)
    if not graph.fixed:
        return own
    is_free = ~(np.isin(own.row, graph.fixed["row"]) | np.isin(own.column, graph.fixed["row"]))
    return _Entries._make(array[is_free] for array in own)


def _check_components(entries: _Entries, name: str, graph: Graph, vertices: Vertices) -> None:
    """Refuse a mass that couples a floating component to another, as the null space is removed from each separately."""
    one = graph.component[entries.row]
    other = graph.component[entries.column]
    is_bad = (one != other) & (graph.share[one] > 0)
    if is_bad.any():
        at = int(is_bad.argmax())
        raise InputError(
            f"{name} couples {vertices.describe(int(entries.row[at]))}, whose component has no ground, to "
            f"{vertices.describe(int(entries.column[at]))} in another component. Lump the mass, or give a ground."
        )


def _check_symmetry(batches: list[ArraySet], diagonal: Array, precision: float, name: str, vertices: Vertices) -> None:
    """Refuse a matrix that is not symmetric, by comparing its product with a random vector to that of its transpose."""
    probe = _random_vector(diagonal, vertices.arena)[:, 0]
    difference = vertices.arena.zeros(len(diagonal), np.float64)
    allowed = vertices.arena.zeros(len(diagonal), np.float64)
    for batch in batches:
        row, column, value = (batch.read(key) for key in _Entries._fields)
        np.add.at(difference, row, value * probe[column])
        np.subtract.at(difference, column, value * probe[row])
        np.add.at(allowed, row, _ROUNDINGS * precision * np.abs(value * probe[column]))
    for span in slices(len(diagonal)):
        if (is_bad := np.abs(difference[span]) > allowed[span]).any():
            vertex = vertices.describe(span.start + int(is_bad.argmax()))
            raise InputError(f"{name} is not symmetric: the row of {vertex} differs from its column")


def _random_vector(diagonal: Array, arena: Arena) -> Array:
    """A random column with entries of about 1/√mass, so that all rows weigh alike. Rows without mass are zero."""
    random = np.random.default_rng(0)
    vector = arena.zeros((len(diagonal), 1), np.float64)
    for span in slices(len(diagonal)):
        drawn = random.standard_normal(span.stop - span.start)
        np.divide(drawn, np.sqrt(diagonal[span]), out=vector[span, 0], where=diagonal[span] > 0)
    return vector


def _extreme_eigenvalues(batches: list[ArraySet], diagonal: Array, arena: Arena) -> tuple[float, float]:
    """The least and largest eigenvalue of D⁻¹B, by the Lanczos process in the inner product of the `diagonal` D."""

    def inner_product(left: Array, right: Array) -> float:
        return float(np.einsum("i,ij,ij->", diagonal, left, right))

    current = _random_vector(diagonal, arena)
    current /= np.sqrt(inner_product(current, current))
    previous = arena.zeros(current.shape, np.float64)
    on_diagonal: list[float] = []
    beside = [0.0]
    for _ in range(_LANCZOS_STEPS):
        image = times_entries(batches, current, arena)
        for span in slices(len(diagonal)):
            np.divide(image[span], diagonal[span, None], out=image[span], where=diagonal[span, None] > 0)
        on_diagonal.append(inner_product(current, image))
        for span in slices(len(diagonal)):
            image[span] -= on_diagonal[-1] * current[span] + beside[-1] * previous[span]
        beside.append(np.sqrt(inner_product(image, image)))
        # The vectors so far span an invariant subspace, so further steps would find nothing new.
        if beside[-1] < 1e-8:
            break
        image /= beside[-1]
        previous, current = current, image
    values = tridiagonal_values(np.array(on_diagonal), np.array(beside[1:-1]))
    return float(values[0]), float(values[-1])
