"""Tasks on their way to a cluster."""

import pickle
from functools import partial

import numpy as np

from schurwalk.runtime.parcels import packed


def test_what_all_tasks_take_travels_once_and_is_one_object_on_a_worker():
    table = np.arange(100_000)
    make, tasks = packed([partial(lambda rows, at: (rows, rows[at]), table, 7 * at) for at in range(5)])
    assert max(len(pickle.dumps(task)) for task in tasks) < table.nbytes / 100
    common = pickle.loads(pickle.dumps(make()))
    results = [pickle.loads(pickle.dumps(task))(common) for task in tasks]
    assert [value for _, value in results] == [0, 7, 14, 21, 28]
    assert all(rows is results[0][0] and rows is not table for rows, _ in results)
