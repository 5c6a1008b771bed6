"""Tasks on their way to a cluster."""

import pickle
from functools import partial

import numpy as np

from schurwalk.runtime.parcels import Common, packed, run_packed


def test_what_all_tasks_take_travels_once_and_is_one_object_on_a_worker():
    table = np.arange(100_000)
    shared, tasks = packed([partial(lambda rows, at: (rows, rows[at]), table, 7 * at) for at in range(5)])
    assert max(map(len, tasks)) < table.nbytes / 100
    common = pickle.loads(pickle.dumps(Common(shared)))
    results = [run_packed(task, common) for task in tasks]
    assert [value for _, value in results] == [0, 7, 14, 21, 28]
    assert all(rows is results[0][0] and rows is not table for rows, _ in results)
