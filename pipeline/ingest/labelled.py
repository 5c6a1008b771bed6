"""Values that name their vertices by an index: pandas' Series and DataFrame, and xarray's DataArray.

An index may hold the graph's ids, or only be what pandas gave to values that are meant by position. This module decides
which, for boundary conditions and right-hand sides, and warns where it has to guess.
"""

from typing import Any, NamedTuple

import numpy as np

from ..doubts import keeping, warn
from ..errors import InputError
from ..formats.graphs.frames import FrameTable, computed, frame_values, is_pandas
from ..formats.graphs.objects import real_array
from ..formats.packed import unpacked
from ..formats.tables.columnar import coordinate_of
from ..formats.values.keyed import keyed_frame, without_notes
from ..model.vertices import Vertices
from ..stages.support.arrays import Array

_HOW = "Index it by the graph's ids, or pass .to_numpy() if position is meant."
# An int64 has fewer digits than this.
_TOO_MANY_DIGITS = 20


class Labelled(NamedTuple):
    """A pandas index, and an array with a row for each of its labels."""

    labels: Any
    values: Any

    @property
    def default(self) -> bool:
        """Whether it is the index that pandas gives to values without one."""
        labels = self.labels
        return hasattr(labels, "step") and (labels.start, labels.step) == (0, 1) and labels.name is None


def labelled(given: Any) -> Labelled | None:
    """The index and the values of a pandas object, or of an xarray array that has an index."""
    if is_pandas(given):
        return Labelled(given.index, frame_values(given))
    if hasattr(given, "indexes") and getattr(given, "ndim", 0) > 0 and given.dims[0] in given.indexes:
        index = given.indexes[given.dims[0]]
        values = unpacked(given, "the array")
        return Labelled(index, given.data if values is given else np.asarray(values))
    return None


def value_columns(given: Any, what: str) -> Any:
    """A pandas frame without the columns of words beside its values. Anything else is returned as it is."""
    if not (is_pandas(given) and given.ndim == 2 and given.columns.is_unique):
        return given
    kinds = {dtype.kind for dtype in given.dtypes}
    if kinds <= set("biuf") or "c" in kinds:
        return given
    table = FrameTable(given.reset_index(drop=True), what)
    return given.iloc[:, without_notes(table, list(range(given.shape[1])))]


def rows_by_label(found: Labelled, vertices: Vertices, what: str) -> Array | None:
    """The graph's row for each label, or None if the rows count by position.

    They do where there is one for each vertex, and the index is plainly some other numbering than the ids.
    """
    has_one_for_each = len(found.labels) == vertices.count
    is_by_position = has_one_for_each and found.default
    if is_by_position and not vertices.named:
        return None
    keys = _keys(found.labels, vertices)
    rows = vertices.find_objects(keys)
    has_stranger = rows.min(initial=0) < 0
    if is_by_position:
        if not has_stranger and (rows != np.arange(len(rows))).any():
            warn("position", f"{what} has a default index, so its rows count by position, not as names. {_HOW}")
        return None
    if has_stranger:
        _check_other_numbering(found.labels, keys, rows, vertices, what)
        return None
    _refuse_repeats(rows, vertices, what)
    return rows


def _keys(labels: Any, vertices: Vertices) -> Any:
    """An index as ids to look up: an array of integers, or else a list. Digits may spell an integer id."""
    if labels.dtype.kind == "i" and not labels.hasnans:
        return labels.to_numpy()
    if vertices.named:
        return labels.tolist()
    return [int(key) if _spells_integer(key) else key for key in labels.tolist()]


def _spells_integer(key: Any) -> bool:
    return isinstance(key, str) and key.isdecimal() and len(key) < _TOO_MANY_DIGITS


def _check_other_numbering(labels: Any, keys: Any, rows: Array, vertices: Vertices, what: str) -> None:
    """Refuse an index with a label that is no vertex, unless it is plainly another numbering of all the vertices.

    That is so if its labels are consecutive integers, or if none is an id. Only 0, 1, 2, ... passes without a warning.
    """
    is_consecutive = isinstance(keys, np.ndarray) and labels.is_unique and np.ptp(keys) == len(keys) - 1
    at = int(rows.argmin())
    # Through a list, so that the message shows a plain Python value.
    (stranger,) = labels[at:][:1].tolist()
    if len(labels) != vertices.count or not (is_consecutive or rows.max() < 0):
        raise vertices.unknown_id_error(stranger, f"the index of {what}")
    if not (is_consecutive and keys[0] == 0 and labels.is_monotonic_increasing):
        fault = f"{what} has the label {stranger!r:.60}, which is no vertex"
        warn("position", f"{fault}, so its rows count by position. {_HOW}")


def _refuse_repeats(rows: Array, vertices: Vertices, what: str) -> None:
    """Refuse an index that names a vertex twice."""
    seen = vertices.arena.zeros(vertices.count, np.bool_)
    seen[rows] = True
    if np.count_nonzero(seen) < len(rows):
        unique, counts = np.unique(rows, return_counts=True)
        raise InputError(f"the index of {what}: vertex {vertices.label(unique[counts.argmax()])} is listed twice")


def doubt_first_column(given: Any, vertices: Vertices, what: str) -> None:
    """Warn if a pandas frame goes by its default index, while its first column looks like ids with an unusual title."""
    if not is_pandas(given) or given.ndim < 2 or min(given.shape) < 2 or not Labelled(given.index, None).default:
        return
    first = given.iloc[:, 0]
    if not (isinstance(first.name, str) and first.dtype.kind in "iu" and first.is_unique and not first.hasnans):
        return
    if vertices.find_objects(first.to_numpy(np.int64)).min() >= 0:
        warn(
            "position",
            f"{what} goes by its index, and its column {first.name} is taken for values. If that holds the ids, "
            "name it vertex.",
        )


def rows_by_coordinate(path: str, vertices: Vertices) -> Array | None:
    """For a Zarr array that xarray saved with ids, the graph's row for each of its rows. None if position will do."""
    labels = coordinate_of(path)
    if labels is None:
        return None
    rows = vertices.find_objects(labels if labels.dtype.kind == "i" else labels.tolist())
    counting = np.arange(len(labels))
    if len(labels) == vertices.count and (np.array_equal(rows, counting) or np.array_equal(labels, counting)):
        return None
    if rows.min(initial=0) < 0 or len(np.unique(rows)) < len(rows):
        warn("position", f"the coordinate of {path} does not hold the graph's ids, so its rows count by position")
        return None
    return rows


def is_pair(given: Any) -> bool:
    """Whether it has the form (ids, values)."""
    return isinstance(given, tuple | list) and len(given) == 2 and hasattr(given[0], "__len__")


def paired(given: Any) -> Any:
    """A pair (ids, values), with the values in the order of the ids if their index lists those same ids.

    Anything else is returned as it is.
    """
    if not is_pair(given):
        return given
    ids, values = given
    found = labelled(values)
    if found is None or found.default or not found.labels.is_unique or len(ids) != len(found.labels):
        return given
    if is_pandas(ids) and ids.index.equals(found.labels):
        # Two columns of one frame belong together row by row.
        return given
    order = found.labels.get_indexer(list(ids))
    if order.min(initial=0) < 0:
        return given
    return ids, np.asarray(found.values)[order]


def as_stated(given: Any) -> Any:
    """A boundary condition as plain values, which are hashed to tell whether a store was made with the same one.

    They include all that its index or its attributes say.
    """
    given = computed(given)
    if table := keyed_frame(given, "a data frame"):
        return (table.digest(),)
    if unpacked(given, "ground") is not given and given.ndim > 1:
        # A raster, whose marks of no data are no error.
        return given
    with keeping([]):
        found = labelled(value_columns(given, "a data frame"))
    if found is not None and not (found.default and given.ndim == 1):
        return repr(found.labels.tolist()), np.asarray(found.values)
    if unpacked(given, "ground") is not given:
        return real_array(given, "ground")
    return paired(given)
