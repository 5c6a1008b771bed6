"""Real processes and real signals. benchmarks/kill.py does the same at 30 moments of a larger run."""

import signal
import sys
import time

import numpy as np
import pytest
from dense import edge_lines, sides

from schurwalk import gallery

WORDS = ["solve", "g.txt", "b.npy", "--partition-edges", "8000", "--last-level", "20", "--workers", "2"]
KILLED = 1 if sys.platform == "win32" else -signal.SIGKILL


@pytest.fixture
def job(cli, here):
    L = gallery.grid((150, 150), "random")
    (here / "g.txt").write_text(edge_lines(L))
    np.save("b.npy", sides(L, 320))
    cli(*WORDS, "-o", "whole.npy")
    return here


def run_until(spawn, marker):
    process, said = spawn("-m", "schurwalk", *WORDS, "-o", "x.npy", "--store", "s.zarr"), []
    for line in process.stderr:
        said.append(line)
        if line.startswith(marker):
            break
    return process, said


def test_killed_again_and_again_it_ends_with_the_same_bytes(job, spawn):
    said, random = [], np.random.default_rng(0)
    for marker in ("graph:", "levels 0 to", "levels", "assembled", "solved", "solved"):
        process, lines = run_until(spawn, ("solved", marker))
        time.sleep(random.uniform(0, 0.02))
        process.kill()
        said += lines + process.stderr.readlines()
        assert process.wait() == KILLED and not (job / "x.npy").exists()
    process, lines = run_until(spawn, "never")
    assert process.wait() == 0 and (job / "x.npy").read_bytes() == (job / "whole.npy").read_bytes()
    finished = [line.split("(")[0] for line in said + lines if line.startswith(("level", "split", "solved"))]
    assert len(finished) == len(set(finished)) > 20


@pytest.mark.posix
@pytest.mark.parametrize(("number", "marker"), [(signal.SIGINT, "levels 0 to"), (signal.SIGTERM, "solved")])
def test_a_signal_stops_it_and_says_how_to_resume(job, spawn, number, marker):
    process, _ = run_until(spawn, marker)
    process.send_signal(number)
    assert process.wait(20) == 128 + number
    rest = process.stderr.read()
    assert "Repeat the same command" in rest and "Traceback" not in rest
