"""Views of arrays whose values differ from what they store: those packed with CF attributes, and complex ones."""

import base64
import math
import struct
import sys
from typing import Any

import numpy as np

from ..errors import InputError
from ..stages.support.arrays import Array

# The attributes that hold the marks of missing values. rioxarray and ODC also use the last two.
_MISSING = "_FillValue", "missing_value", "nodata", "nodatavals"


class PackedArray:
    """A Zarr or xarray array that reads as stored × `scale_factor` + `add_offset`.

    Indexing it raises an error at an entry that is marked as missing. Rasters, where such an entry means "no data", are
    read with `masked` instead. `plain` says whether the attributes change nothing.
    """

    def __init__(self, array: Any, name: str) -> None:
        attributes = dict(array.attrs)
        self._array = array
        self._name = name
        self.shape = array.shape
        self.ndim = array.ndim
        # xarray lists the length of each chunk.
        self.chunks = array.chunks and tuple(int(np.max(side)) for side in array.chunks)
        self._scale = self._factor(attributes, "scale_factor", 1.0)
        self._offset = self._factor(attributes, "add_offset", 0.0)
        self._scaled = (self._scale, self._offset) != (1, 0)
        unsigned = array.dtype.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true"
        self._meant = np.dtype(f"u{array.dtype.itemsize}") if unsigned else array.dtype
        self.dtype = np.dtype(np.float64) if self._scaled else self._meant
        self._missing = [mark for key in _MISSING for mark in self._numbers(attributes, key)]
        # In format 2, xarray keeps _FillValue as Zarr's own fill value. A plain 0 there is only Zarr's default.
        is_saved_by_xarray = "_ARRAY_DIMENSIONS" in attributes and is_zarr(array)
        if is_saved_by_xarray and array.metadata.zarr_format == 2 and array.fill_value:
            self._missing.append(array.fill_value)
        self.plain = not (self._scaled or unsigned or self._missing)

    def _numbers(self, attributes: dict[str, Any], key: str) -> list[Any]:
        """The numbers in an attribute, which may hold one or a list of them, or be absent."""
        stated = attributes.get(key)
        if isinstance(stated, np.ndarray | np.generic):
            stated = stated.tolist()
        listed = stated if isinstance(stated, list | tuple) else [stated]
        try:
            return [_number(value) for value in listed if value is not None]
        except (TypeError, ValueError, OverflowError, struct.error):
            raise InputError(f"{self._name}: the attribute {key} is {stated!r:.60}, which is not a number") from None

    def _factor(self, attributes: dict[str, Any], key: str, default: float) -> float:
        """The one finite number in an attribute, or the `default` if it is absent."""
        found = self._numbers(attributes, key) or [default]
        if len(found) > 1 or not math.isfinite(found[0]):
            raise InputError(f"{self._name}: the attribute {key} is {attributes[key]!r:.60}, not one finite number")
        return float(found[0])

    def __getitem__(self, where: Any) -> Array:
        stored = np.asarray(self._array[where])
        for mark in self._missing:
            missing = self._is_mark(stored, mark)
            if missing.any():
                rows = where[0] if isinstance(where, tuple) else where
                first = getattr(rows, "start", None) or 0
                row = first + int(np.argwhere(np.atleast_1d(missing))[0, 0])
                raise InputError(f"{self._name}, row {row}: {mark} is the mark of a missing value; fill it first")
        return self._unpack(stored)

    def masked(self, where: Any) -> Any:
        """Some of the values, as a masked array."""
        stored = np.asarray(self._array[where])
        missing = np.zeros(stored.shape, bool)
        for mark in self._missing:
            missing |= self._is_mark(stored, mark)
        return np.ma.array(self._unpack(stored), mask=missing)

    def _is_mark(self, stored: Array, mark: Any) -> Array:
        """Where the values equal a mark, either as they are stored or as the unsigned integers that they stand for."""
        with np.errstate(over="ignore"):
            return (stored == mark) | (stored.astype(self._meant, copy=False) == mark)

    def _unpack(self, stored: Array) -> Array:
        values = stored.astype(self._meant, copy=False)
        return values.astype(np.float64) * self._scale + self._offset if self._scaled else values

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[...], dtype)


def _number(value: Any) -> int | float:
    """The value of an attribute as a number. An integer of up to 64 bits stays exact."""
    if type(value) is int and abs(value) < 2**64:
        return value
    # In format 3, xarray writes a float's fill value as its eight bytes in base 64.
    if isinstance(value, str) and value.endswith("="):
        return struct.unpack("<d", base64.b64decode(value))[0]
    return float(value)


def is_zarr(given: Any) -> bool:
    """Whether something is a Zarr array or a `PackedArray`. Zarr is not imported for this."""
    zarr_array = getattr(sys.modules.get("zarr"), "Array", PackedArray)
    return isinstance(given, (PackedArray, zarr_array))


def unpacked(given: Any, name: str) -> Any:
    """A `PackedArray` if `given` is a Zarr or xarray array of numbers with CF attributes, and else `given` itself."""
    is_xarray = isinstance(given, getattr(sys.modules.get("xarray"), "DataArray", ()))
    if not (is_zarr(given) or is_xarray) or isinstance(given, PackedArray) or given.dtype.kind not in "iuf":
        return given
    packed = PackedArray(given, name)
    return given if packed.plain else packed


def _second_side(sides: Any) -> Any:
    """The number of columns in a shape or a chunk's shape, which is 1 for a vector."""
    return sides[1] if len(sides) > 1 else 1


class RealParts:
    """A real view of a complex vector or matrix, in which each column becomes two: its real and its imaginary part."""

    ndim = 2
    dtype = np.dtype(np.float64)

    def __init__(self, array: Any) -> None:
        self._array = array
        self.shape = (array.shape[0], 2 * _second_side(array.shape))
        chunks = getattr(array, "chunks", None)
        self.chunks = chunks and (chunks[0], 2 * _second_side(chunks))

    def __getitem__(self, where: tuple[slice, slice]) -> Array:
        rows, columns = where
        first, last, _ = columns.indices(self.shape[1])
        complex_columns = slice(first // 2, (last + 1) // 2)
        tile = self._array[rows][:, None] if self._array.ndim == 1 else self._array[rows, complex_columns]
        parts = np.ascontiguousarray(tile, complex).view(np.float64)
        # The slice may begin or end between the two parts of a column.
        return parts[:, first % 2 :][:, : last - first]
