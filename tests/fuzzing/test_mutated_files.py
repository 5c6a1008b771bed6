"""A damaged file gives the right result or an InputError, with numba's bounds checks on.

SCHURWALK_FUZZ=2000 tries that many new examples of each sample, in place of a few fixed ones.
"""

import json
import os
from pathlib import Path

RUN = Path(__file__).with_name("run.py")


def report_of(process):
    printed, errors = process.communicate()
    assert process.returncode == 0, errors
    return json.loads(printed)


def test_parsers_survive_mutated_files(spawn, tmp_path, cache):
    # numba's cache does not know whether its code checks bounds.
    environment = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(cache.mkdir("checked-kernels"))}
    report = report_of(spawn(RUN, os.environ.get("SCHURWALK_FUZZ", 80), cwd=tmp_path, env=environment))
    print(report)
    assert report["bounds are checked"] and report["outcomes"]
    for name, outcomes in report["outcomes"].items():
        assert outcomes.get("right") and outcomes.get("refused"), name


def test_the_probe_notices_kernels_without_bounds_checks(spawn, tmp_path):
    environment = os.environ | {"NUMBA_BOUNDSCHECK": "0"}
    assert not report_of(spawn(RUN, 0, cwd=tmp_path, env=environment))["bounds are checked"]
