"""Instructions that numba does not reach by itself."""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

# Callers leave out an intrinsic's first argument, which numba's type hints do not know.
intrinsic: Any = extending.intrinsic
# `count_above` always reads this many items, so its arrays must be that much longer than what they hold.
WINDOW = 16


def address(context: Any, builder: Any, signature: Any, args: Any, stride: int = 1) -> Any:
    """The address of item `args[1] * stride` in the array `args[0]`."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.gep(data, [builder.mul(index, index.type(stride))])


def broadcast(builder: Any, scalar: Any, width: int) -> Any:
    """A vector with the scalar in each of its places."""
    seed = builder.insert_element(ir.VectorType(scalar.type, width)(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(seed, seed, ir.VectorType(ir.IntType(32), width)(None))


def emit_prefetch(builder: Any, pointer: Any) -> None:
    """Emit LLVM's prefetch of an address. Its arguments 0, 3 and 1 mean: for reading, into all caches, as data."""
    byte = ir.IntType(8).as_pointer()
    word = ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [builder.bitcast(pointer, byte), word(0), word(3), word(1)])


def _choice(typing: Any, first: Any, second: Any, prefers_second: Any) -> Any:
    """The signature and the code generator of an intrinsic that returns one of two numbers, in their common type.

    It returns the second if `prefers_second(second, first)`, and otherwise the first.
    """
    common = typing.unify_types(first, second)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        one, other = (context.cast(builder, arg, kind, common) for arg, kind in zip(args, signature.args, strict=True))
        compare = context.get_function(prefers_second, types.boolean(common, common))
        return builder.select(compare(builder, (other, one)), other, one)

    return common(first, second), emit


@intrinsic
def lesser(typing: Any, first: Any, second: Any) -> Any:
    """`min(first, second)`, for which numba would compile a function of its own for each pair of types."""
    return _choice(typing, first, second, operator.lt)


@intrinsic
def greater(typing: Any, first: Any, second: Any) -> Any:
    """`max(first, second)`, for which numba would compile a function of its own for each pair of types."""
    return _choice(typing, first, second, operator.gt)


@intrinsic
def fetch(typing: Any, array: Any, at: Any) -> Any:
    """Prefetch `array[at]` into the processor's cache. The index may be out of bounds."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        emit_prefetch(builder, address(context, builder, signature, args))
        return context.get_dummy_value()

    return types.none(array, at), emit


@intrinsic
def count_above(typing: Any, array: Any, at: Any, count: Any, value: Any) -> Any:
    """How many of the `count` items from `array[at]` on exceed `value`. Only the first WINDOW of those are looked at.

    The items are floats, or unsigned. One vector comparison takes the place of a loop.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bound = broadcast(builder, context.cast(builder, args[3], value, array.dtype), WINDOW)
        pointer = builder.bitcast(address(context, builder, signature, args), bound.type.as_pointer())
        compare = builder.fcmp_ordered if isinstance(array.dtype, types.Float) else builder.icmp_unsigned
        word = ir.IntType(64)
        is_above = compare(">", builder.load(pointer, align=4), bound)
        bits = builder.zext(builder.bitcast(is_above, ir.IntType(WINDOW)), word)

        wanted = context.cast(builder, args[2], count, types.int64)
        wanted = builder.select(builder.icmp_signed("<", wanted, word(WINDOW)), wanted, word(WINDOW))
        mask = builder.sub(builder.shl(word(1), wanted), word(1))
        return builder.ctpop(builder.and_(bits, mask))

    return types.int64(array, at, count, value), emit


@intrinsic
def short_loops(typing: Any) -> Any:
    """Keep LLVM from unrolling the loops of the function that calls this.

    On rows of a few entries, unrolling only adds mispredicted branches.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return types.none(), emit
