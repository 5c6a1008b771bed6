"""A hash table that numbers byte strings in the order in which they first appear.

It uses linear probing, in a number of slots that is a power of two. A slot holds a string's hash in its high half, and
the string's number plus one in its low half. So an empty slot is 0.
"""

import numpy as np

from ..support.arrays import Array
from ..support.bits import high, low, mix, pack
from ..support.jit import inline, kernel


@inline
def _hash(data: Array, begin: int, end: int) -> np.uint32:
    """The FNV-1a hash of `data[begin:end]`, mixed and cut to 32 bits."""
    state = np.uint64(0xCBF29CE484222325)
    for i in range(begin, end):
        state = (state ^ np.uint64(data[i])) * np.uint64(0x100000001B3)
    return high(mix(state, 1))


@inline
def _equal(a: Array, a_begin: int, b: Array, b_begin: int, length: int) -> bool:
    """Whether two stretches of `length` bytes are the same."""
    difference = 0
    for i in range(length):
        difference |= a[a_begin + i] ^ b[b_begin + i]
    return difference == 0


@inline
def _slot_of(
    data: Array, begin: int, length: int, hashed: np.uint32, slots: Array, known: Array, known_offset: Array
) -> int:
    """The slot that holds a string with this hash, or else the empty one in which it belongs."""
    mask = len(slots) - 1
    slot = np.int64(hashed) & mask
    while slots[slot]:
        if high(slots[slot]) == hashed:
            code = np.int64(low(slots[slot])) - 1
            at = known_offset[code]
            if known_offset[code + 1] - at == length and _equal(data, begin, known, at, length):
                break
        slot = (slot + 1) & mask
    return slot


@kernel
def add(data: Array, offset: Array, slots: Array, known: Array, known_offset: Array, count: int, codes: Array) -> int:
    """Write the number of each string `data[offset[i]:offset[i + 1]]` to `codes[i]`. Returns the new `count`.

    `known` and `known_offset` hold the `count` strings that have a number, in the same form. New strings are appended
    to them. The caller sees to it that they and the `slots` have room.
    """
    for i in range(len(codes)):
        begin = offset[i]
        length = offset[i + 1] - offset[i]
        hashed = _hash(data, begin, begin + length)
        slot = _slot_of(data, begin, length, hashed, slots, known, known_offset)
        if not slots[slot]:
            for j in range(length):
                known[known_offset[count] + j] = data[begin + j]
            known_offset[count + 1] = known_offset[count] + length
            count += 1
            slots[slot] = pack(count, hashed)
        codes[i] = low(slots[slot]) - 1
    return count


@kernel
def find(data: Array, offset: Array, slots: Array, known: Array, known_offset: Array, codes: Array) -> None:
    """Write the number of each string to `codes`, as `add` does, but −1 for a new one. The table stays as it is."""
    for i in range(len(codes)):
        begin = offset[i]
        length = offset[i + 1] - offset[i]
        hashed = _hash(data, begin, begin + length)
        slot = _slot_of(data, begin, length, hashed, slots, known, known_offset)
        codes[i] = np.int64(low(slots[slot])) - 1


@kernel
def rehash(old: Array, slots: Array) -> None:
    """Enter the contents of the `old` slots into a larger table, whose `slots` are all empty."""
    for held in old:
        if held:
            slot = np.int64(high(held)) & (len(slots) - 1)
            while slots[slot]:
                slot = (slot + 1) & (len(slots) - 1)
            slots[slot] = held
