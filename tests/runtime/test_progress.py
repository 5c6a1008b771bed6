"""The time left, and where it is shown."""

import json
import os
import re
import sys
import threading
import types
from unittest import mock

import numba
import numpy as np
import pytest
from dense import sides
from stopping import stopped_after_blocks

import schurwalk
from schurwalk import InputError, gallery
from schurwalk.runtime import costs, showing
from schurwalk.runtime.displays import Bar, Display, Log, State
from schurwalk.runtime.forecast import BUILD, INGEST, SOLVE, Forecast, TimeLeft
from schurwalk.runtime.progress import Progress
from schurwalk.workflow import duration, probe

L = gallery.grid((40, 40), "random")
UNIT_SECONDS = {INGEST: 10.0, BUILD: 100.0, SOLVE: 5.0}


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


@pytest.mark.parametrize("slowness", [0.2, 1, 5])
def test_the_forecast_learns_the_machines_pace_for_work_that_has_not_begun(slowness):
    clock = Clock()
    forecast = Forecast(clock, UNIT_SECONDS)
    forecast.size(UNIT_SECONDS)
    forecast.expect({BUILD: 1, SOLVE: 40})
    assert forecast.time_left() == (300, True)
    forecast.begin(BUILD, 1)
    clock.now = 50 * slowness
    forecast.report(done=0.5, left=0.5)
    assert forecast.time_left().seconds == pytest.approx(250 * slowness, rel=0.16)


def test_each_kind_of_work_has_its_own_pace_and_skipped_work_has_none():
    clock = Clock()
    forecast = Forecast(clock, UNIT_SECONDS)
    forecast.size(UNIT_SECONDS)
    forecast.expect({BUILD: 1, SOLVE: 1000})
    forecast.skip(BUILD, 1)
    forecast.skip(SOLVE, 600)
    forecast.begin(SOLVE, 400)
    clock.now = 3000
    forecast.report(done=0.5, left=0.5)
    assert forecast.time_left().seconds == pytest.approx(3000, rel=0.02)
    clock.now += 1000
    assert forecast.time_left().seconds == pytest.approx(2000, rel=0.02)
    clock.now += 10_000
    assert forecast.time_left().seconds > 1000


def test_before_the_size_is_known_only_work_that_was_done_gives_a_time():
    clock = Clock()
    forecast = Forecast(clock, UNIT_SECONDS)
    forecast.expect({INGEST: 1, BUILD: 1}, is_whole=False)
    forecast.begin(INGEST, 1)
    assert forecast.time_left() is None
    clock.now = 500
    forecast.report(done=0.5, left=0.5)
    assert forecast.time_left() == (pytest.approx(500 + 10_000), False)


def test_a_log_tells_the_time_left_ever_more_seldom(capsys):
    log = Log()
    for second in range(7200):
        log.refresh(State("solve", second, TimeLeft(7200 - second, is_whole=second > 5)))
    lines = capsys.readouterr().err.splitlines()
    assert lines[:2] == ["solve; at least 1:59:55 left", "solve; about 1:59:50 left"]
    assert 120 < len(lines) < 200


def test_a_terminal_of_80_columns_has_room_for_the_time(monkeypatch, capsys):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    bar = Bar()
    for activity in ("solve: iteration 12, residual 1.0e-05", "[a long name] " * 9):
        bar.refresh(State(activity, 10, TimeLeft(200_000, is_whole=True)))
    bar.close()
    screen = re.sub(r"\x1b\[[\d;?]*\w", "", capsys.readouterr().err)
    lines = [line for line in re.split(r"[\r\n]", screen) if line.strip()]
    assert all(len(line) <= 80 and line.endswith("about 2 days, 7:33:20 left") for line in lines)
    assert lines[0].startswith("solve: iteration 12, residual 1.0e-05") and lines[1].startswith("[a long name]")


def test_the_display_is_kept_up_to_date_during_a_long_step():
    refreshed = threading.Event()
    display = Display()
    display.refresh = lambda state: state.activity == "order" and state.left and refreshed.set()
    progress = Progress()
    with progress.displayed_on(display), progress.stage("order"):
        progress.set_graph_size(costs.Size(10**6, 10**7))
        assert refreshed.wait(30)


@pytest.fixture
def forecasts(monkeypatch):
    """At each report: the kind of the running work, its units that are left, and those of each kind still to begin."""
    left = []
    report = Forecast.report

    def note(forecast, done, rest):
        report(forecast, done, rest)
        accounts = forecast._accounts
        running = forecast._running
        left.append((running.kind, running.units * rest, {kind: found.to_begin for kind, found in accounts.items()}))

    monkeypatch.setattr(Forecast, "report", note)
    return left


def test_a_workflow_foresees_all_its_tasks_and_a_resumed_one_only_what_is_left(cli, here, forecasts, monkeypatch):
    np.save("b.npy", sides(L, 40))
    tasks = "[solve: {rhs: b.npy, out: x.npy}, solve: {rhs: b.npy, out: y.npy}]"
    graph = "{generate: {family: grid, shape: [40, 40], weights: random}}"
    (here / "w.yaml").write_text(f"{{graph: {graph}, store: s, resources: {{workers: 1}}, tasks: {tasks}}}")
    batch = costs.batch_units(40)
    with stopped_after_blocks(monkeypatch, 1) as solved:
        cli("run", "w.yaml", status=130)
    assert [kind for kind, _, _ in forecasts][0] == INGEST
    assert {to_begin[SOLVE] for kind, _, to_begin in forecasts if kind == BUILD} == {2 * batch}
    forecasts.clear()
    cli("run", "w.yaml")
    first = [left for _, left, to_begin in forecasts if to_begin == {INGEST: 0, BUILD: 0, SOLVE: batch}]
    assert len(first) > 10 and first[-1] == 0 and batch - len(solved) > max(first) > (batch - len(solved)) / 3
    assert forecasts[-1] == (SOLVE, 0, {INGEST: 0, BUILD: 0, SOLVE: 0})


CALLS = {
    "factorize": lambda chain, **shown: schurwalk.factorize(L, **shown),
    "solve": lambda chain, **shown: (chain.solve(sides(L, 2), **shown), schurwalk.solve(L, sides(L, 2), **shown)),
    "resistances": lambda chain, **shown: chain.resistances([(0, 1)], **shown),
    "currents": lambda chain, **shown: chain.currents([0, 1], **shown),
    "eigenvectors": lambda chain, **shown: chain.eigenvectors(1, **shown),
    "leverage_scores": lambda chain, **shown: chain.leverage_scores(8, **shown),
    "schur_complement": lambda chain, **shown: schurwalk.schur_complement(L, [0, 9], 0, **shown),
    "sparsify": lambda chain, **shown: schurwalk.sparsify(gallery.grid((5, 5)), **shown),
    "conductivity": lambda chain, **shown: schurwalk.conductivity(np.ones((5, 5)), **shown),
    "run": lambda chain, **shown: schurwalk.run({"graph": {"generate": {"family": "star", "k": 4}}}, **shown),
}


@pytest.mark.parametrize("name", CALLS)
def test_python_is_silent_unless_progress_is_asked_for(name, capsys):
    chain = schurwalk.factorize(L, progress=False)
    CALLS[name](chain, progress=True)
    told = capsys.readouterr()
    assert f"{name}: done in" in told.err and not told.out
    CALLS[name](chain)
    assert capsys.readouterr() == ("", "")
    with pytest.raises(InputError, match="progress should be True or False"):
        CALLS[name](chain, progress="yes")


def test_a_notebook_gets_one_output_that_is_rewritten(monkeypatch, capsys):
    show = mock.Mock()
    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", types.SimpleNamespace(display=show))
    schurwalk.factorize(L, progress=True)
    assert show.call_count == 1 and capsys.readouterr() == ("", "")
    assert "factorize: done in" in show.return_value.update.call_args.args[0]["text/plain"]


def test_python_says_once_that_it_compiles_and_only_of_our_kernels(caplog):
    def compile_in(module, wanted):
        def kernel():
            return 1

        kernel.__module__ = module
        with showing.showing(Progress(), wanted, "call"):
            numba.njit(kernel)()

    showing._log_compilation.cache_clear()
    compile_in("json", None)
    compile_in("schurwalk.stages", False)
    assert not caplog.records
    compile_in("schurwalk.stages", None)
    compile_in("schurwalk.stages", None)
    assert len(caplog.records) == 1 and "compiling" in caplog.text


def test_plan_scales_by_its_probe_and_leaves_out_what_is_done(cli, here, monkeypatch):
    def planned(slowness=1e6):
        monkeypatch.setattr(probe, "slowness", lambda workers: slowness)
        return json.loads(cli("plan", "w.yaml", "--json").stdout)["seconds"]

    monkeypatch.setattr(duration, "_WORTH_A_PROBE", 0)
    cli("generate", "grid", 40, 40, "-o", "g.mtx")
    np.save("b.npy", sides(gallery.grid((40, 40)), 32))
    tasks = "[solve: {rhs: b.npy, out: x.npy}]"
    (here / "w.yaml").write_text(f"{{graph: {{path: g.mtx}}, store: s, resources: {{workers: 1}}, tasks: {tasks}}}")
    whole = planned()
    assert planned(2e6) == pytest.approx(2 * whole, rel=0.01) and not os.path.exists("s")
    cli("build", "g.mtx", "--store", "s")
    solving = planned()
    with stopped_after_blocks(monkeypatch, 1) as solved:
        cli("run", "w.yaml", status=130)
    assert planned() == pytest.approx(solving * (1 - len(solved) / 32), rel=0.01) and solving < 0.9 * whole
    cli("run", "w.yaml")
    assert planned() < 3 and re.search(r"time +about 0:00:02", cli("plan", "w.yaml").stdout)
    np.save("b.npy", -np.load("b.npy"))
    assert planned() == solving
    cli("generate", "grid", 40, 40, "--weights", "random", "-o", "g.mtx")
    assert planned() == pytest.approx(whole, rel=0.1)


def test_the_probe_leaves_nothing_and_counts_the_workers(here, monkeypatch):
    monkeypatch.setattr(probe, "_SHAPE", (30, 30))
    monkeypatch.setattr(probe, "_job_seconds", probe.functools.cache(probe._job_seconds.__wrapped__))
    assert 0 < probe.slowness(32) < probe.slowness(2) / 4
    assert 0 < probe.disk_speed(str(here)) < probe.disk_speed("no such folder") and not os.listdir()
