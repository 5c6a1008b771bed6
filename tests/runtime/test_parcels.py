"""Tasks on their way to a cluster."""

import pickle
from functools import partial

import numpy as np
from distributed import get_worker

from schurwalk.runtime.parcels import Common, packed, run_packed
from schurwalk.runtime.progress import Progress
from schurwalk.runtime.runner import Runner


def test_what_all_tasks_take_travels_once_and_is_one_object_on_a_worker():
    table = np.arange(100_000)
    shared, tasks = packed([partial(lambda rows, at: (rows, rows[at]), table, 7 * at) for at in range(5)])
    assert max(map(len, tasks)) < table.nbytes / 100
    common = pickle.loads(pickle.dumps(Common(shared)))
    results = run_packed(tasks[:2], common) + run_packed(tasks[2:], common)
    assert [value for _, value in results] == [0, 7, 14, 21, 28]
    assert all(rows is results[0][0] and rows is not table for rows, _ in results)


def test_many_tasks_go_in_bundles_and_each_result_keeps_its_place(client):
    runner = Runner(None, 2, Progress())
    seen = {}
    tasks = [partial(lambda number: (number, get_worker().get_current_task()), number) for number in range(203)]
    results = runner.map("count", tasks, seen.__setitem__)
    assert [number for number, _ in results] == list(range(203))
    assert seen == dict(enumerate(results))
    assert 24 <= len({dask_task for _, dask_task in results}) < 203 / 2
