"""Vectors in segments read as they were written, wherever the segments are."""

import numpy as np
import pytest

from schurwalk.operators.vectors import Vector
from schurwalk.runtime.arena import Arena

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


def test_a_vector_in_lent_room_starts_at_zero_and_leaves_the_first_rows_alone():
    arena = Arena(1 << 22)
    owner = Vector(arena, LENGTHS, 4, np.float64, resident=1.0)
    for index, length in enumerate(LENGTHS):
        owner.write(index, np.ones((length, 4)))
    free = arena.free()
    borrower = owner.lent([70, 0, 1000, 0])
    assert borrower.lengths == [0, 0, 4000, 33] and arena.free() == free
    assert owner.read(2).all()
    assert not borrower.read(2).any()
    borrower.write(2, np.full((4000, 4), 2.0))
    assert owner.read(2)[:, 0].tolist() == [1] * 1000 + [2] * 4000
