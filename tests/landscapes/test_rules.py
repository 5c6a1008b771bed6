"""Circuitscape's jobs against their published files, and against a dense solve by the rules."""

import re
import shutil

import numpy as np
import pytest
from jobs import RandomJob, read_numbers
from locations import PUBLIC_DATA
from warned import recorded

import schurwalk

PUBLISHED = PUBLIC_DATA / "circuitscape-jobs"
JOBS = sorted(path.relative_to(PUBLISHED) for path in PUBLISHED.glob("input/**/*.ini"))


def by_ids(rows):
    return {tuple(row[:-1]): row[-1] for row in rows.tolist()}


@pytest.mark.filterwarnings("ignore::schurwalk.SchurwalkWarning")
@pytest.mark.parametrize("job", JOBS, ids=lambda job: job.stem)
def test_published_job(job, here):
    shutil.copytree(PUBLISHED / "input", here / "input")
    assert schurwalk.circuitscape(job).converged
    files = list(PUBLISHED.glob(f"output_verify/{job.stem}_*"))
    assert files
    for path in files:
        found, right = read_numbers(here / "output" / path.name), read_numbers(path)
        if path.suffix == ".txt":
            found, right = by_ids(found), by_ids(right)
            assert "branch" in path.name or set(found) == set(right), path.name
            found, right = np.array([(found.get(key, 0), right.get(key, 0)) for key in {*found, *right}]).T
        assert found.shape == right.shape, path.name
        error = np.abs(found - right)
        assert error.max() < 1e-3 if path.suffix == ".out" else (error**2).sum() < 1e-6, path.name


@pytest.mark.parametrize("seed", range(200))
def test_random_landscape(seed, here):
    job = RandomJob(seed)
    with recorded() as said:
        assert schurwalk.circuitscape("job.ini", **{"partition_edges": 150} if seed % 3 == 0 else {}).converged
    codes = {warning.code for warning in said}
    assert codes - {"empty", "island", "unused"} == ({"barrier"} if job.stranded else set())
    suffix = ".tif" if job.on["write_as_tif"] else ".asc.gz" if job.on["compress_grids"] else ".asc"
    written = {path.name for path in (here / "out").iterdir() if path.suffix != ".prj"}
    expected = {f"r_{name}" + suffix * ("map" in name): values for name, values in job.expected.items()}
    assert written == {"r.out", *expected}
    for name, right in expected.items():
        found = read_numbers(here / "out" / name)
        assert np.array_equal(found == -9999, right == -9999), name
        if job.on["log_transform_maps"] and re.search("curmap", name):
            found, right = 10**found, 10**right
        assert np.abs(found - right).max() <= 1e-6 * np.abs(right[right != -9999]).max(initial=1e-3), name
