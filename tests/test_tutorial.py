"""docs/tutorial.md, followed as a reader would: from the page alone, in an empty folder, but with a smaller grid."""

import json
import os
import re
import shlex
import signal
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import scipy.sparse.linalg
from dense import residuals
from locations import ROOT
from stopping import solved_columns

PAGE = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
# On this grid, the solves that follow the first block still take about a second, in which the signal must arrive.
SMALLER = PAGE.replace("grid 60 60 60", "grid 30 30 30")
COLUMNS = 256


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def section(title):
    return SMALLER.split(f"\n## {title}\n")[1].split("\n## ")[0]


def save_files(text):
    for name, content in re.findall(r"Save this as `(\S+)`:\n\n```\w+\n(.*?)```", text, re.DOTALL):
        Path(name).write_text(content)


def commands(text):
    """The words that follow `schurwalk`, for each command."""
    lines = [shlex.split(line) for block in blocks(text, "sh") for line in block.splitlines()]
    assert {words[0] for words in lines} == {"schurwalk"}
    return [words[1:] for words in lines]


def without_figures(line):
    """A line without its numbers, units and plurals, which change with the sizes and the machine."""
    line = re.sub(r"\d[\d,.:]*(e-\d+)?( [kMGT]?B)?", "#", line)
    return re.sub(r"s\b", "", line.replace("# to # iteration", "# iteration"))


def assert_printed(shown, output):
    """Each line that the page shows is in the real output, apart from its figures."""
    printed = {without_figures(line) for line in output.splitlines()}
    for line in shown.splitlines():
        assert line == "..." or without_figures(line) in printed, output


def table_of(text):
    """The header of a table of vertices and values, and those as a dictionary."""
    header, *lines = text.splitlines()
    return header, {vertex: float(value) for vertex, value in (line.split(",") for line in lines)}


def test_the_small_graph(cli, here):
    text = section("A small graph")
    save_files(text)
    (solve,) = commands(text)
    assert_printed(*blocks(text, "text"), cli(*solve).output)

    header, volts = table_of((here / "volts.csv").read_text())
    shown_header, shown_volts = table_of(blocks(text, "csv")[-1])
    assert header == shown_header and list(volts) == list(shown_volts)
    assert volts == pytest.approx(shown_volts)
    # Kirchhoff's laws give these.
    assert volts == pytest.approx({"north": 5 / 14, "east": -1 / 14, "west": 1 / 14, "south": -5 / 14})

    report = json.loads((here / "volts.csv.report.json").read_text())
    assert set(re.findall(r"^\| `(\w+)` \|", text, re.MULTILINE)) <= report.keys()
    assert report["converged"] == [True] and report["iterations"] == [1]


def stop_after_a_block(spawn, words):
    """Start a command, and press Ctrl-C once it has solved a block. Returns all that it said."""
    process = spawn("-m", "schurwalk", *words)
    said = ""
    for line in process.stderr:
        said += line
        if line.startswith("solved"):
            break
    if os.name == "posix":
        process.send_signal(signal.SIGINT)
    else:
        process.kill()
    said += process.stderr.read()
    assert process.wait() != 0, said
    return said


def times_of_the_chain():
    return {path: path.stat().st_mtime_ns for path in Path("cube.zarr/factor").rglob("*")}


def follow_stop_and_resume(cli, spawn, monkeypatch):
    text = section("Stop it, and resume")
    run, info, run_again = commands(text)
    shown_run, shown_info, shown_run_again = blocks(text, "text")

    said = stop_after_a_block(spawn, run)
    if os.name == "posix":
        assert_printed(shown_run, said)
    assert Path("x.npy.partial").is_dir() and not Path("x.npy").exists()

    unfinished = cli(*info).output
    assert_printed(shown_info, unfinished)
    finished = int(re.search(rf"(\d+) columns of {COLUMNS}", unfinished)[1])
    assert 0 < finished < COLUMNS

    chain_before = times_of_the_chain()
    with solved_columns(monkeypatch) as solved:
        assert_printed(shown_run_again, cli(*run_again).output)
    assert solved == list(range(finished, COLUMNS))
    assert chain_before and times_of_the_chain() == chain_before


def test_the_larger_graph(cli, here, spawn, monkeypatch, capsys):
    assert SMALLER != PAGE
    text = section("A larger graph, as a workflow")
    save_files(text)
    outputs = [cli(*words).output for words in commands(text)]
    assert_printed(*blocks(text, "text"), outputs[-1])
    assert sorted(path.name for path in here.iterdir()) == ["b.npy", "cube.mtx", "cube.yaml"]

    follow_stop_and_resume(cli, spawn, monkeypatch)

    text = section("Read the results")
    shown_info, shown_python = blocks(text, "text")
    assert_printed(shown_info, "".join(cli(*words).output for words in commands(text)))
    names = {}
    exec(*blocks(text, "python"), names)
    assert_printed(shown_python, capsys.readouterr().out)

    adjacency = scipy.io.mmread("cube.mtx", spmatrix=False).tocsr()
    degrees = adjacency.sum(axis=1)
    L = sp.diags_array(degrees) - adjacency
    assert residuals(L, names["x"], np.load("b.npy")).max() <= 1e-8

    corners = np.zeros(len(degrees))
    corners[[0, -1]] = 1, -1
    volts, failed = scipy.sparse.linalg.cg(L, corners, rtol=1e-9, M=sp.diags_array(1 / degrees))
    assert not failed and names["resistance"] == pytest.approx(volts[0] - volts[-1])
