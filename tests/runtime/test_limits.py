"""Control groups, and other processors."""

import json
import os
from pathlib import Path

import pytest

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
    plan = json.loads(cli("plan", "w.yaml", "--json").stdout)
    assert (plan["workers"], plan["budget"]) == (1, GIGA)


def test_a_processor_that_cannot_fuse_gives_the_same_bytes(spawn, tmp_path):
    program = """
import numpy as np
from schurwalk.stages.vectors.updates import advance
r, q = np.random.default_rng(0).random((2, 50, 1))
advance(r, q, np.full((1, 1), 0.3), np.empty(0, np.uint32), q.astype(np.float32), np.zeros((1, 1)), (0,))
print(r.tolist())
"""
    generic = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    ours, theirs = [process.communicate()[0] for process in (spawn("-c", program), spawn("-c", program, env=generic))]
    assert ours == theirs != ""
