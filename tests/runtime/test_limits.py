"""Control groups, workers with many threads, and other processors."""

import json
import os
import time
from pathlib import Path

import distributed
import numpy as np
import pytest

import schurwalk

GIGA = 10**9


@pytest.mark.parametrize(
    "files",
    [
        {"/proc/self/cgroup": "0::/job/step", "job/cpu.max": "50000 100000", "job/step/cpu.max": "max 100000"}
        | {"job/memory.high": 3 * GIGA, "job/memory.max": "max", "job/memory.stat": f"anon {GIGA}\nfile {GIGA}"},
        {
            "/proc/self/cgroup": "4:cpu,cpuacct:/job\n3:memory:/job",
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 10,
        }
        | {"cpu/job/cpu.cfs_quota_us": 100000, "cpu/job/cpu.cfs_period_us": 100000}
        | {"memory/job/memory.limit_in_bytes": 3 * GIGA, "memory/job/memory.stat": f"total_rss {GIGA}"},
    ],
    ids=["version 2", "version 1"],
)
def test_defaults_keep_to_the_control_groups(cli, here, monkeypatch, files):
    def read_text(path, *arguments, **keywords):
        name = str(path).removeprefix("/sys/fs/cgroup/")
        if name in files:
            return str(files[name])
        return plain(here / "absent" if name != str(path) else path, *arguments, **keywords)

    plain = Path.read_text
    monkeypatch.setattr(Path, "read_text", read_text)
    (here / "w.yaml").write_text("graph: {generate: {family: grid, shape: [3]}}")
    # Limits are remembered for a tenth of a second.
    time.sleep(0.11)
    plan = json.loads(cli("plan", "w.yaml", "--json").stdout)
    time.sleep(0.11)
    assert (plan["workers"], plan["budget"]) == (1, GIGA)


def test_a_processor_that_cannot_fuse_gives_the_same_bytes(spawn, cache):
    program = """
import schurwalk
print(schurwalk.solve(schurwalk.gallery.grid((20, 20), "random"), [1, -1] * 200, last_level=20).x.tolist())
"""
    generic = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(cache.mkdir("generic-kernels"))}
    ours, theirs = [process.communicate()[0] for process in (spawn("-c", program), spawn("-c", program, env=generic))]
    assert ours == theirs != ""


def test_the_threads_of_a_worker_share_its_budget(monkeypatch):
    def refusing(operators, order):
        raise schurwalk.SchurwalkError(sum(len(columns) for columns, _ in order.blocks))

    monkeypatch.setattr("schurwalk.solver.member._laid_out", refusing)
    settings = {"processes": False, "n_workers": 1, "threads_per_worker": 4, "host": "127.0.0.1", "protocol": "tcp"}
    with distributed.Client(dashboard_address="127.0.0.1:0", **settings):
        chain = schurwalk.factorize(schurwalk.gallery.grid((300, 300)), memory="450MB", workers=1)
        with pytest.raises(schurwalk.SchurwalkError) as stopped:
            chain.solve(np.zeros((90_000, 64)))
    (columns_at_once,) = stopped.value.args
    # Of the budget 150 MB are for arrays, and a column takes over 32 bytes a vertex.
    assert 4 <= columns_at_once < 150e6 / (32 * 90_000)
