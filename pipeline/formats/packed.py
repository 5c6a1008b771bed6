"""Arrays that are read as other numbers than they store: those with CF attributes, and complex ones."""

import base64
import math
import struct
import sys
from typing import Any

import numpy as np

from ..errors import InputError
from ..stages.support.arrays import Array

# rioxarray and ODC also use the last two.
_MISSING = "_FillValue", "missing_value", "nodata", "nodatavals"


class PackedArray:
    """A Zarr or xarray array that reads as stored × `scale_factor` + `add_offset`.

    Indexing it refuses an entry that is marked as missing. A raster has no data there, and is read by `masked`.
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
        if (
            "_ARRAY_DIMENSIONS" in attributes
            and is_zarr(array)
            and array.metadata.zarr_format == 2
            and array.fill_value
        ):
            self._missing.append(array.fill_value)
        self.plain = not (self._scaled or unsigned or self._missing)

    def _numbers(self, attributes: dict[str, Any], key: str) -> list[Any]:
        stated = attributes.get(key)
        stated = stated.tolist() if isinstance(stated, np.ndarray | np.generic) else stated
        listed = stated if isinstance(stated, list | tuple) else [stated]
        listed = [value for value in listed if value is not None]
        try:
            return [value if type(value) is int and abs(value) < 2**64 else _float(value) for value in listed]
        except (TypeError, ValueError, OverflowError, struct.error):
            raise InputError(f"{self._name}: the attribute {key} is {stated!r:.60}, which is not a number") from None

    def _factor(self, attributes: dict[str, Any], key: str, default: float) -> float:
        found = self._numbers(attributes, key) or [default]
        if len(found) > 1 or not math.isfinite(found[0]):
            raise InputError(f"{self._name}: the attribute {key} is {attributes[key]!r:.60}, not one finite number")
        return float(found[0])

    def __getitem__(self, where: Any) -> Array:
        stored = np.asarray(self._array[where])
        for mark in self._missing:
            if (missing := self._is_mark(stored, mark)).any():
                first = getattr(where[0] if isinstance(where, tuple) else where, "start", None) or 0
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
        with np.errstate(over="ignore"):
            return (stored == mark) | (stored.astype(self._meant, copy=False) == mark)

    def _unpack(self, stored: Array) -> Array:
        values = stored.astype(self._meant, copy=False)
        return values.astype(np.float64) * self._scale + self._offset if self._scaled else values

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[...], dtype)


def _float(value: Any) -> float:
    """In format 3, xarray writes a float's fill value as its eight bytes in base 64."""
    if isinstance(value, str) and value.endswith("="):
        return struct.unpack("<d", base64.b64decode(value))[0]
    return float(value)


def is_zarr(given: Any) -> bool:
    return isinstance(given, (PackedArray, getattr(sys.modules.get("zarr"), "Array", PackedArray)))


def unpacked(given: Any, name: str) -> Any:
    """`given` itself, unless it is a Zarr or xarray array of numbers with such attributes."""
    is_xarray = isinstance(given, getattr(sys.modules.get("xarray"), "DataArray", ()))
    if not (is_zarr(given) or is_xarray) or isinstance(given, PackedArray) or given.dtype.kind not in "iuf":
        return given
    packed = PackedArray(given, name)
    return given if packed.plain else packed


class RealParts:
    """An array of one or two dimensions, with each column as two: its real and its imaginary part."""

    ndim, dtype = 2, np.dtype(np.float64)

    def __init__(self, array: Any) -> None:
        self._array, self.shape = array, (array.shape[0], 2 * (*array.shape, 1)[1])
        chunks = getattr(array, "chunks", None)
        self.chunks = chunks and (chunks[0], 2 * (*chunks, 1)[1])

    def __getitem__(self, where: tuple[slice, slice]) -> Array:
        rows, (first, last, _) = where[0], where[1].indices(self.shape[1])
        tile = self._array[rows][:, None] if self._array.ndim == 1 else self._array[rows, first // 2 : (last + 1) // 2]
        parts = np.ascontiguousarray(tile, complex).view(np.float64)
        return parts[:, first % 2 :][:, : last - first]
