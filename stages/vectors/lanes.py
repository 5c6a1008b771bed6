"""Explicit SIMD: one row of a block of right-hand sides as a single LLVM vector.

LLVM does not vectorise a short loop over columns well, so the solve kernels use these. A block is a
C-ordered (n, width) array. Its width must be known when compiling, so kernels take `lanes`, a tuple of
that length. Lanes never mix, so a column's result does not depend on the width or on its neighbours.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from ..support.jit import inline
from ..support.machine import address, broadcast, emit_prefetch, intrinsic

Lanes = tuple[float, ...]
# The size of a cache line.
_LINE_BITS = 512
# A block of up to this size is likely to stay in the processor's cache.
_CACHED_BYTES = 1 << 23


class VectorType(types.Type):
    """numba's type for `width` numbers in a register."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype = dtype
        self.width = width
        self.item_bytes = dtype.bitwidth // 8
        # LLVM moves a vector of any other length than a power of two lane by lane.
        self.padded = 1 << (width - 1).bit_length()
        super().__init__(name=f"Vector({dtype}, {width})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.padded))


def _convert(context: Any, builder: Any, value: Any, source: Any, target: VectorType) -> Any:
    """Broadcast a scalar, or change a vector's precision."""
    kind = context.get_value_type(target)
    if not isinstance(source, VectorType):
        return broadcast(builder, context.cast(builder, value, source, target.dtype), target.padded)
    if source.dtype == target.dtype:
        return value
    if isinstance(source.dtype, types.Integer):
        return builder.sitofp(value, kind)
    return (builder.fpext if target.dtype == types.float64 else builder.fptrunc)(value, kind)


def _runs(context: Any, builder: Any, signature: Any, args: Any, vector: VectorType) -> list[tuple[Any, list[int]]]:
    """Cut a block's row into runs that are each loaded or stored at once. Returns each one's address and lanes.

    A row whose width is a power of two is one run. Any other is cut in two, after the largest power of two that fits.
    """
    first = address(context, builder, signature, args, vector.width)
    element = context.get_value_type(vector.dtype)
    cut = vector.width if vector.width == vector.padded else vector.padded // 2
    runs = [list(run) for run in (range(cut), range(cut, vector.width)) if run]
    starts = (builder.gep(first, [ir.IntType(32)(run[0])]) for run in runs)
    return [
        (builder.bitcast(at, ir.VectorType(element, len(run)).as_pointer()), run)
        for at, run in zip(starts, runs, strict=True)
    ]


def _lanes(indices: list[int]) -> Any:
    return ir.VectorType(ir.IntType(32), len(indices))(indices)


@intrinsic
def load(typing: Any, block: Any, row: Any, lanes: Any) -> Any:
    """One row of a block, as a SIMD vector."""
    vector = VectorType(block.dtype, len(lanes))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        runs = _runs(context, builder, signature, args, vector)
        first, *rest = (builder.load(pointer, align=vector.item_bytes) for pointer, _ in runs)
        if not rest:
            return first
        # The shorter run is padded with zeros, and the two are joined.
        half = first.type.count
        more = rest[0].type.count
        second = builder.shuffle_vector(rest[0], rest[0].type(None), _lanes([min(i, more) for i in range(half)]))
        return builder.shuffle_vector(first, second, _lanes(list(range(2 * half))))

    return vector(block, row, lanes), emit


@intrinsic
def store(typing: Any, block: Any, row: Any, value: Any) -> Any:
    """`block[row] = value`, rounded to the block's precision."""
    vector = VectorType(block.dtype, value.width)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rounded = _convert(context, builder, args[2], value, vector)
        for pointer, lanes in _runs(context, builder, signature, args, vector):
            builder.store(builder.shuffle_vector(rounded, rounded, _lanes(lanes)), pointer, align=vector.item_bytes)
        return context.get_dummy_value()

    return types.none(block, row, value), emit


@intrinsic
def prefetch(typing: Any, block: Any, row: Any, lanes: Any) -> Any:
    """Prefetch `block[row]`. For a single column this does nothing, unless `lanes_for_random_reads` says so."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if len(lanes) > 1 or isinstance(lanes.dtype, types.Float):
            first = address(context, builder, signature, args, len(lanes))
            for lane in range(0, len(lanes), _LINE_BITS // block.dtype.bitwidth):
                emit_prefetch(builder, builder.gep(first, [ir.IntType(32)(lane)]))
        return context.get_dummy_value()

    return types.none(block, row, lanes), emit


@intrinsic
def wide(typing: Any, value: Any) -> Any:
    """The vector in float64."""
    vector = VectorType(types.float64, value.width)
    return vector(value), lambda context, builder, _, args: _convert(context, builder, args[0], value, vector)


@intrinsic
def as_precise_as(typing: Any, other: Any, value: Any) -> Any:
    """`value` in the precision of the `other` vector."""
    return other(other, value), lambda context, builder, _, args: _convert(context, builder, args[1], value, other)


@intrinsic
def add_product(typing: Any, factor: Any, value: Any, addend: Any) -> Any:
    """`factor * value + addend`, in the precision of `addend`. `factor` may be a scalar.

    It is rounded twice: not every processor can fuse the two, and all should give the same bytes.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, c = (_convert(context, builder, arg, of, addend) for arg, of in zip(args, signature.args, strict=True))
        return builder.fadd(builder.fmul(a, b), c)

    return addend(factor, value, addend), emit


@intrinsic
def zero(typing: Any, lanes: Any) -> Any:
    """Zeros in float64."""
    vector = VectorType(types.float64, len(lanes))
    return vector(lanes), lambda context, *_: context.get_value_type(vector)(None)


@intrinsic
def zero_like(typing: Any, block: Any, lanes: Any) -> Any:
    """Zeros in the precision of `block`."""
    vector = VectorType(block.dtype, len(lanes))
    return vector(block, lanes), lambda context, *_: context.get_value_type(vector)(None)


def call_llvm(builder: Any, name: str, vector: VectorType, *values: Any) -> Any:
    """Emit a call of LLVM's intrinsic `llvm.<name>` on floating-point `values` of the type `vector`."""
    kind = ir.FunctionType(values[0].type, [value.type for value in values])
    full_name = f"llvm.{name}.v{vector.padded}f{vector.dtype.bitwidth}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), values)


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen` in the lanes where `mask` is not zero. Nothing of the other value gets through, not even a NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mixed = builder.select(builder.fcmp_ordered("!=", args[0], args[0].type(None)), args[1], args[2])
        # Without the fence, LLVM turns an update in place into a masked store, which is slow on AMD's processors.
        return call_llvm(builder, "arithmetic.fence", chosen, mixed)

    return chosen(mask, chosen, otherwise), emit


@intrinsic
def magnitude(typing: Any, value: Any) -> Any:
    return value(value), lambda context, builder, _, args: call_llvm(builder, "fabs", value, args[0])


@intrinsic
def peak(typing: Any, value: Any, largest: Any) -> Any:
    """The larger of |value| and `largest`, which have one precision. A NaN is passed over."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        size = call_llvm(builder, "fabs", value, args[0])
        return builder.select(builder.fcmp_ordered(">", size, args[1]), size, args[1])

    return largest(value, largest), emit


def _define(symbol: Any, instruction: str) -> None:
    """Give vectors an operator. The left operand may be a scalar; the right one sets the precision."""

    @type_callable(symbol)
    def typed(typing: Any) -> Any:
        return lambda left, right: right if isinstance(right, VectorType) else None

    @lower_builtin(symbol, types.Any, VectorType)
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(_convert(context, builder, args[0], *signature.args), args[1])


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@inline
def two_sum(a: Any, b: Any) -> tuple[Any, Any]:
    """The rounded sum of two numbers, and its exact rounding error (Knuth's TwoSum)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@inline
def row_at(index: Any, row: int) -> np.uint32:
    """`index[row]`, where an empty index stands for 0, 1, 2, ..."""
    return index[np.uint64(row)] if len(index) else np.uint32(row)


@inline
def component_at(component: Any, row: int) -> np.uint32:
    """`component[row]`, where an empty array stands for zeros."""
    return component[np.uint64(row)] if len(component) else np.uint32(0)


def lanes_of(block: Any) -> Lanes:
    """The argument `lanes` for a kernel that works on this block. Its length tells numba the width."""
    return (0,) * block.shape[1]


def lanes_for_random_reads(block: Any) -> Lanes:
    """The argument `lanes` for a kernel that reads this block at random.

    Prefetching a single column pays only if the block outgrows the cache. Then the tuple holds a float, which makes
    numba compile a version of the kernel in which `prefetch` is switched on.
    """
    return (0.0,) if block.shape[1] == 1 and block.nbytes > _CACHED_BYTES else lanes_of(block)
