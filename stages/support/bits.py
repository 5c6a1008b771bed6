"""Packing of records into 64-bit words, and randomness as a pure function of its key."""

import numpy as np

from .jit import inline
from .machine import greater, lesser

# The golden ratio's fractional part, times 2⁶⁴ and as it is. Its multiples spread evenly, modulo 2⁶⁴ or modulo 1.
GOLDEN = np.uint64(0x9E3779B97F4A7C15)
GOLDEN_RATIO = 0.6180339887498949
# The least weight that is kept: one that underflowed would cut the graph.
FAINTEST = float(np.finfo(np.float64).tiny)
_TAG = np.uint64(2**20 - 1)
# The purposes of the random streams.
SELECT, ORDER, WALK, SUBSAMPLE, PROJECT, PROBE, CELLS, PAIRS, EIGEN, SPARSIFY, LOGDET, SAMPLE, VARIANCES = range(13)


@inline
def pack(low_half: int, high_half: int) -> np.uint64:
    return np.uint64(low_half) | (np.uint64(high_half) << np.uint64(32))


@inline
def low(word: np.uint64) -> np.uint32:
    return np.uint32(word)


@inline
def high(word: np.uint64) -> np.uint32:
    return np.uint32(np.uint64(word) >> np.uint64(32))


@inline
def rank_bits(value: float) -> np.uint32:
    """The exponent and the leading mantissa bits of a positive number, as an integer that sorts as the numbers do."""
    return np.uint32(np.float64(value).view(np.uint64) >> np.uint64(31))


@inline
def from_rank_bits(bits: np.uint32) -> float:
    """The number from which `rank_bits` made these bits, rounded down to the precision that they keep."""
    return np.uint64(np.uint64(bits) << np.uint64(31)).view(np.float64)


@inline
def tagged(value: float, tag: int) -> np.uint64:
    """Pack a float64 and a `tag`, which is a count or some flags, into one word.

    The tag replaces the lowest 20 bits of the mantissa, and is clipped to fit them. `value_of` and `tag_of` unpack the
    word.
    """
    return (np.float64(value).view(np.uint64) & ~_TAG) | lesser(np.uint64(tag), _TAG)


@inline
def value_of(word: np.uint64) -> float:
    return np.uint64(word & ~_TAG).view(np.float64)


@inline
def tag_of(word: np.uint64) -> np.int64:
    return np.int64(word & _TAG)


@inline
def mix(seed: np.uint64, key: np.uint64) -> np.uint64:
    """Output number `key` of the SplitMix64 stream that starts at `seed`."""
    word = np.uint64(seed) + np.uint64(key) * GOLDEN
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inline
def edge_hash(seed: np.uint64, u: int, v: int) -> np.uint64:
    """A random word on which both ends of an edge agree."""
    return mix(seed, pack(lesser(u, v), greater(u, v)))


@inline
def uniform(word: np.uint64) -> float:
    """A number in [0, 1) from the word's high bits."""
    return float(np.int64(word >> np.uint64(11))) * 2.0**-53


def stream(*key: int) -> np.uint64:
    """The seed of the random stream that a tuple such as (user's seed, purpose, level) names."""
    return np.random.SeedSequence(key).generate_state(1, np.uint64)[0]
