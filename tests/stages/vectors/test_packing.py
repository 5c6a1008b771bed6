"""Blocks as 16-bit integers."""

import numpy as np
import pytest

from schurwalk.stages.vectors import packing


@pytest.mark.parametrize("width", [1, 4, 16])
def test_packing_keeps_fifteen_bits_of_each_tile_and_changes_nothing_twice(width):
    random = np.random.default_rng(width)
    lanes = (0,) * width
    packed, again = np.empty((2, packing.packed_length(100), width), np.int16)
    # The last tile is not full, and one value rounds up to a power of two.
    sizes = 10.0 ** random.uniform(-20, 20, (4, width)).repeat(32, axis=0)
    given = (sizes * random.standard_normal((128, width))).astype(np.float32)
    given[100:] = 0
    given[:32, 0] = np.nextafter(np.float32(2), 0, dtype=np.float32)
    rounded = given[:100].copy()
    packing.pack(rounded, packed, lanes)
    peaks = np.abs(given).reshape(4, 32, width).max(axis=1).repeat(32, axis=0)
    assert (np.abs(rounded - given[:100]) <= 2.0**-14 * peaks[:100]).all()
    unpacked = np.empty_like(rounded)
    packing.unpack(packed, unpacked, lanes)
    assert np.array_equal(unpacked, rounded) and not np.array_equal(rounded, given[:100])
    packing.pack(unpacked, again, lanes)
    assert np.array_equal(again, packed) and packed.nbytes == 2 * (100 + 4) * width
