"""Blocks of float32 as 16-bit integers, which halves what they cost on a disk.

A *tile* is 32 rows of one column. Its values are whole multiples of one `unit`, the power of two that leaves its
largest value 15 bits. So the error is about 3e-5 of that value, and packing what was unpacked changes nothing. A unit
is kept as the upper half of its float32, which has the whole exponent. In a *packed* block, each tile's row of units
comes just before its rows of integers.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from ..support.arrays import Array
from ..support.jit import inline, kernel
from ..support.machine import intrinsic, lesser
from .lanes import Lanes, VectorType, call_llvm, load, peak, store, zero_like

TILE = 32
BYTES_A_VALUE = 2 + 2 / TILE
_LARGEST_INTEGER = 32767.0
# A value in [2ᵉ, 2ᵉ⁺¹) becomes an integer of 15 bits if the unit is 2ᵉ⁻¹⁴.
_UNIT_OF_LEADING_BIT = 2.0**-14
# No unit is so small that float32 could not hold its inverse.
_LEAST_PEAK = 2.0**-100
_EXPONENT_BITS = 0x7F800000


def _words(vector: VectorType, value: int) -> Any:
    """An LLVM constant with this 32-bit `value` in each lane of a `vector`."""
    return ir.VectorType(ir.IntType(32), vector.padded)([value] * vector.padded)


@intrinsic
def _leading_bit(typing: Any, value: Any) -> Any:
    """The power of two at or below each lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mask = _words(value, _EXPONENT_BITS)
        return builder.bitcast(builder.and_(builder.bitcast(args[0], mask.type), mask), args[0].type)

    return value(value), emit


@intrinsic
def _upper_half(typing: Any, value: Any) -> Any:
    """The upper 16 bits of each float32 lane. They hold a power of two exactly."""
    halves = VectorType(types.int16, value.width)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shift = _words(value, 16)
        return builder.trunc(builder.lshr(builder.bitcast(args[0], shift.type), shift), context.get_value_type(halves))

    return halves(value), emit


@intrinsic
def _from_upper_half(typing: Any, halves: Any) -> Any:
    floats = VectorType(types.float32, halves.width)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shift = _words(halves, 16)
        return builder.bitcast(builder.shl(builder.zext(args[0], shift.type), shift), context.get_value_type(floats))

    return floats(halves), emit


@intrinsic
def _nearest_integer(typing: Any, value: Any) -> Any:
    """Round each lane to an int16.

    Values out of range, and NaN, become an end of the range, because processors would convert them differently.
    """
    integers = VectorType(types.int16, value.width)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        clipped = args[0]
        for inside, end in (("<", _LARGEST_INTEGER), (">", -_LARGEST_INTEGER)):
            ends = clipped.type([end] * value.padded)
            clipped = builder.select(builder.fcmp_ordered(inside, clipped, ends), clipped, ends)
        return builder.fptosi(call_llvm(builder, "rint", value, clipped), context.get_value_type(integers))

    return integers(value), emit


def packed_length(rows: int) -> int:
    """The rows of a packed block that holds so many rows of values."""
    return rows + -(-rows // TILE)


@inline
def tile_rows(first: int, count: int) -> range:
    """The rows of the tile that begins at row `first`, in a block of `count` rows."""
    return range(first, lesser(first + TILE, count))


@inline
def unpacked(packed: Array, row: int, lanes: Lanes) -> Any:
    """One row of the values that a `packed` block holds, in float32."""
    tile = np.uint64(row) // np.uint64(TILE)
    unit = _from_upper_half(load(packed, tile * np.uint64(TILE + 1), lanes))
    return load(packed, np.uint64(row) + tile + np.uint64(1), lanes) * unit


@inline
def pack_tile(values: Array, first: int, packed: Array, lanes: Lanes) -> None:
    """Pack the tile that begins at row `first`, and round its `values` to what `packed` then holds."""
    tile = first // TILE
    largest = _LEAST_PEAK + zero_like(values, lanes)
    for row in tile_rows(first, len(values)):
        largest = peak(load(values, row, lanes), largest)
    unit = _UNIT_OF_LEADING_BIT * _leading_bit(largest)
    store(packed, first + tile, _upper_half(unit))
    inverse = 1.0 / unit
    for row in tile_rows(first, len(values)):
        whole = _nearest_integer(inverse * load(values, row, lanes))
        store(packed, row + tile + 1, whole)
        store(values, row, whole * unit)


@kernel
def pack(values: Array, packed: Array, lanes: Lanes) -> None:
    """Fill in `packed`, and round `values` to what it holds."""
    for first in range(0, len(values), TILE):
        pack_tile(values, first, packed, lanes)


@kernel
def unpack(packed: Array, values: Array, lanes: Lanes) -> None:
    """Fill `values` with the numbers that packed rows stand for."""
    for row in range(len(values)):
        store(values, row, unpacked(packed, row, lanes))
