"""Finding rows by their names."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa

from schurwalk.model.vertices import Ids, Vertices, string_buffers
from schurwalk.runtime.arena import Arena
from schurwalk.store.store import Store

NAMES = [f"vertex {number}" for number in range(1000)]


def named_vertices(arena):
    data, offset = string_buffers(pa.array(NAMES))
    names = Store(arena).save_temporary({"data": data, "offset": offset})
    return Vertices(Ids(names=names), len(NAMES), arena)


def test_unknown_names_take_no_lasting_memory():
    arena = Arena(1 << 26)
    vertices = named_vertices(arena)
    assert vertices.find(pa.array(["vertex 7", "", "vertex 1000"])).tolist() == [7, -1, -1]
    free = arena.free()
    assert (vertices.find(pa.array([f"stranger {number}" for number in range(100_000)])) == -1).all()
    assert arena.free() == free


def test_threads_may_look_up_names_at_once():
    def rows_of_the_known(turn):
        strangers = [f"stranger {turn} {number}" for number in range(2000)]
        return vertices.find(pa.array(NAMES + strangers))[: len(NAMES)]

    vertices = named_vertices(Arena(1 << 26))
    with ThreadPoolExecutor(4) as pool:
        for rows in pool.map(rows_of_the_known, range(100)):
            assert np.array_equal(rows, np.arange(len(NAMES)))
