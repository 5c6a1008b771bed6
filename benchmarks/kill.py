"""SIGKILL a run at 30 seeded moments, repeat the command each time, and compare with an unbroken run."""

import collections
import contextlib
import json
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from common import COMMAND, timed

RUN = ["solve", "g.txt", "b.npy", "-o", "out/x.npy", "--store", "out/s.zarr"]
MOMENTS = 30


def run(*words):
    return subprocess.run([*COMMAND, *words], check=True, capture_output=True, text=True)


def finished(log):
    """The stages and blocks that a log reports as done."""
    return {
        line.split("(")[0] for line in log.splitlines() if line.startswith(("ordered", "level", "assembled", "solved"))
    }


def on_disk():
    """The same, by what a kill left behind: manifests with their times, and the journal's columns."""
    manifests = {path: path.stat().st_mtime_ns for path in Path("out").glob("s.zarr/*/zarr.json")}
    journal = Path("out/x.npy.partial/journal")
    return manifests, {
        json.loads(line)[1] for line in journal.read_text().split("\n")[:-1]
    } if journal.exists() else set()


def main():
    run("generate", "grid", "350", "350", "--weights", "random", "-o", "g.txt")
    run("generate", "rhs", "g.txt", "--columns", "48", "-o", "b.npy")
    run(*RUN)
    expected, where = Path("out/x.npy").read_bytes(), collections.Counter()
    shutil.rmtree("out")
    whole, _ = timed(run, *RUN)
    start_up, _ = timed(run, "info", "out/s.zarr")
    # Start-up is skipped, and early moments are favoured, as the solve takes most of the time.
    for moment in start_up + (whole - start_up) * np.random.default_rng(0).random(MOMENTS) ** 1.5:
        shutil.rmtree("out")
        with subprocess.Popen(
            [*COMMAND, *RUN], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        ) as process:
            time.sleep(moment)
            process.kill()
            before = process.stderr.read()
        assert not Path("out/x.npy").exists() or Path("out/x.npy").read_bytes() == expected
        manifests, columns = on_disk()
        stages = {path.parent.name for path in manifests}
        where[
            "done"
            if Path("out/x.npy").exists()
            else "solve"
            if "factor" in stages
            else "build"
            if "input" in stages
            else "ingest"
        ] += 1
        after = run(*RUN).stderr
        assert Path("out/x.npy").read_bytes() == expected
        assert not finished(before) & finished(after)
        assert not any(f"solved columns {column} " in after for column in columns)
        assert not ("round-0000" in stages and "levels 0 to" in after)
        assert all(
            path.stat().st_mtime_ns == stamp
            for path, stamp in manifests.items()
            if path.parent.name in ("input", "factor")
        )
    print(f"{MOMENTS} kills ({dict(where)}): the same bytes each time, and nothing finished was redone")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        main()
