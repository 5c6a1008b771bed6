"""Vectors in segments read as they were written, wherever the segments are."""

import numpy as np
import pytest

from schurwalk.operators.vectors import Vector
from schurwalk.runtime.arena import Arena
from schurwalk.stages.vectors import packing

LENGTHS = [70, 0, 5000, 33]


@pytest.mark.parametrize("resident", [0.0, 0.5, 1.0])
def test_against_plain_arrays(resident):
    random = np.random.default_rng(0)
    vector = Vector(Arena(1 << 22), LENGTHS, 4, np.float64, resident)
    model = [np.zeros((length, 4)) for length in LENGTHS]
    for step in range(200):
        index = int(random.integers(len(LENGTHS)))
        begin, end = sorted(random.integers(LENGTHS[index] + 1, size=2).tolist())
        assert np.array_equal(vector.read(index, begin, end), model[index][begin:end])
        vector.write(index, vector.read(index))
        model[index][begin:end] = random.random((end - begin, 4))
        vector.write(index, model[index][begin:end], begin)
        if step == 100:
            vector.clear()
            model = [0 * rows for rows in model]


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
