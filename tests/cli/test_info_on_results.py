import json

import numpy as np
import pytest
from dense import edge_lines, sides
from stopping import stopped_after_blocks

from schurwalk import gallery

L = gallery.grid((20, 20), "random")


@pytest.fixture
def inputs(here):
    (here / "g.txt").write_text(edge_lines(L))
    np.save("b.npy", sides(L, 40))


@pytest.mark.parametrize("out", ["x.npy", "x.zarr", "x.csv"])
def test_a_result_on_its_way_and_finished(cli, here, inputs, monkeypatch, out):
    words = "solve", "g.txt", "b.npy", "-o", out, "--workers", 1
    with stopped_after_blocks(monkeypatch, 1) as solved:
        cli(*words, status=130)
    for name in (out, f"{out}.partial"):
        printed = cli("info", name).stdout
        assert "unfinished" in printed and f"{len(solved)} columns of 40" in printed
    cli(*words)
    found = json.loads(cli("info", out, "--json").stdout)
    report = json.loads((here / f"{out}.report.json").read_text())
    assert found["complete"] and found["shape"] == (None if out == "x.csv" else [400, 40])
    assert found["report"]["worst_residual"] == max(report["residual"])
    assert "40 columns, all converged" in cli("info", f"{out}.report.json").stdout


def test_columns_that_missed_and_a_result_that_was_changed(cli, here, inputs):
    cli("solve", "g.txt", "b.npy", "-o", "x.npy", "--maxiter", 1, "--last-level", 5, status=3)
    assert "40 did NOT converge: 0, 1, 2, 3, 4, ..." in cli("info", "x.npy").stdout
    np.save("x.npy", np.zeros((400, 40)))
    assert "was changed" in cli("info", "x.npy").stdout


def test_results_of_other_tasks_and_names_that_are_none(cli, here, inputs):
    cli("eigenvectors", "g.txt", "-k", 3, "-o", "v.npy")
    assert "3 columns, all converged" in cli("info", "v.npy").stdout
    assert "report  none" in cli("info", "b.npy").stdout
    assert "not a schurwalk store" in cli("info", "g.txt", status=2).stderr
    (here / "v.npy").unlink()
    assert "no such result" in cli("info", "v.npy", status=2).stderr
    assert "no such store" in cli("info", "nothing", status=2).stderr
