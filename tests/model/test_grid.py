"""Points and cells of a raster."""

import numpy as np
import pytest

from schurwalk import InputError
from schurwalk.model.grid import Grid

# Three rows and four columns of 10 by 10, from x = 100 eastwards and from y = 50 southwards.
MAP = Grid([3, 4], transform=[10, 0, 100, 0, -10, 50])


def test_points_fall_in_their_cells_and_a_border_in_the_one_before():
    points = np.array([[105, 45], [139, 21], [110, 40], [110.001, 39.999]])
    assert MAP.cells_at(points, str).tolist() == [0, 11, 0, 5]


def test_every_cell_has_its_own_centre():
    rotated = Grid([3, 4], transform=[8, 6, 100, 6, -8, 50])
    assert rotated.cells_at(rotated.centres(np.argwhere(np.ones((3, 4)))), str).tolist() == list(range(12))


def test_a_point_off_the_map_is_named():
    with pytest.raises(InputError, match=r"line 1: the point \(141, 45\) is off the map.* x from 100 to 140"):
        MAP.cells_at(np.array([[105, 45], [141, 45]]), "line {}".format)
