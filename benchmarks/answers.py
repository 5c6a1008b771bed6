"""Sensors, the conductivity of rocks, and how well a run's time and disk are foretold.

python benchmarks/answers.py [survey] [rock] [large-rock] [forecasts] [--peers PYTHON] [--folder DIR]

`rock` needs a Python with TauFactor, PoreSpy and OpenPNM. `large-rock` needs about 45 GB of disk. Run nothing beside
this.
"""

import argparse
import contextlib
import json
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.ndimage
import scipy.sparse as sp
import yaml
import zarr
from common import COMMAND, heading, medians, row
from squeeze import only_free, watch

import schurwalk

SURVEY_GRIDS = (700, 700), (80, 80, 80)
SENSORS = 48
DIPOLES = 480
POROSITY = 0.3
# The width of the Gaussian that turns noise into pores, in cells.
PORE_SIZE = 3
# In the middle of the first round.
KILL = "ordered for locality", 60


def dipoles(vertices, count):
    random = np.random.default_rng(count)
    first = random.integers(vertices, size=count)
    return np.column_stack([first, (first + random.integers(1, vertices, count)) % vertices])


def survey(_):
    """Dipoles at sensors beside whole solves, in memory and with the chain built, and then from file to file."""
    heading("grid", "whole solves, s", "at the sensors", "ratio", "largest difference, of a solution's largest entry")
    for shape in SURVEY_GRIDS:
        L = schurwalk.gallery.grid(shape, "random")
        sensors = np.random.default_rng(0).choice(L.shape[0], SENSORS, replace=False)
        pairs = dipoles(L.shape[0], DIPOLES)
        chain = schurwalk.factorize(L)
        whole = chain.solve(pairs=pairs).x
        difference = np.abs(chain.solve(pairs=pairs, at=sensors).x - whole[sensors]) / np.abs(whole).max(axis=0)
        del whole
        seconds = medians(
            3,
            whole=lambda chain=chain, pairs=pairs: chain.solve(pairs=pairs),
            at=lambda chain=chain, pairs=pairs, sensors=sensors: chain.solve(pairs=pairs, at=sensors),
        )
        ratio = seconds["whole"] / seconds["at"]
        row(shape, f"{seconds['whole']:.1f}", f"{seconds['at']:.2f}", f"{ratio:.1f}", f"{difference.max():.1e}")
    del chain
    sp.save_npz("grid.npz", L)
    subprocess.run([*COMMAND, "build", "grid.npz", "--store", "store", "-q"], check=True, stdout=sys.stderr)
    heading("dipoles", "sensors", "seconds", "peak memory, MB", "peak disk, MB", "the result, MB")
    for count, sensor_count in ((DIPOLES, SENSORS), (100 * DIPOLES, SENSORS), (64, 1000), (DIPOLES, 1000)):
        np.savetxt("pairs.csv", dipoles(L.shape[0], count), "%d", ",")
        np.savetxt("at.txt", np.random.default_rng(0).choice(L.shape[0], sensor_count, replace=False), "%d")
        out = f"x-{count}-{sensor_count}.npy"
        run = watch([*COMMAND, "solve", "store", "--pairs", "pairs.csv", "--at", "at.txt", "-o", out, "-q"])
        assert run.status == 0
        megabytes = (f"{size / 1e6:.1f}" for size in (run.memory, run.disk, Path(out).stat().st_size))
        row(count, sensor_count, f"{run.seconds:.1f}", *megabytes)


def write_rock(path, side):
    """Smoothed noise, cut at a level that leaves the porosity. Pores are 255."""
    noise = np.random.default_rng(0).random((side,) * 3, np.float32)
    scipy.ndimage.gaussian_filter(noise, PORE_SIZE, output=noise, mode="wrap")
    level = np.quantile(noise[::2, ::2, ::2], POROSITY)
    image = (noise <= level).astype(np.uint8) * np.uint8(255)
    if path.endswith(".zarr"):
        zarr.create_array(path, data=image, chunks=(64, 256, 256), overwrite=True)
    else:
        np.save(path, image)


def rock(arguments):
    """All three axes of a 256³ image, each program in a process of its own, from the file and without its imports."""
    write_rock("rock.npy", 256)
    script = Path(__file__).with_name("rock_peers.py")

    def measured(python, *words):
        return json.loads(subprocess.run([python, script, *words], check=True, stdout=subprocess.PIPE).stdout)

    ours = [measured(sys.executable, "schurwalk", "rock.npy") for _ in range(3)]
    right = np.array(ours[0]["conductivity"])
    our_seconds = np.median([found["seconds"] for found in ours])
    heading("program", "seconds", "over ours", "conductivity along each axis", "largest difference from ours")
    row("schurwalk", f"{our_seconds:.1f}", "", ", ".join(f"{value:.6f}" for value in right), "")
    for words in arguments.settings:
        program, *settings = words.split()
        found = measured(arguments.peers, program, "rock.npy", *settings)
        difference = np.abs(found["conductivity"] / right - 1).max()
        values = ", ".join(f"{value:.6f}" for value in found["conductivity"])
        row(words, f"{found['seconds']:.0f}", f"{found['seconds'] / our_seconds:.1f}", values, f"{difference:.1e}")


def large_rock(_):
    """One axis of a 768³ image, killed once. The flux through each plane checks the answer from outside."""
    write_rock("rock.zarr", 768)
    words = [*COMMAND, "conductivity", "rock.zarr", "--store", "store", "--memory", "1500MB", "-o", "rock.json"]
    with only_free(2.0):
        killed = watch(words, kill_after=KILL)
        resumed = watch(words)
        with_flux = watch([*words, "--flux", "flux.zarr"])
    assert (killed.status, resumed.status, with_flux.status) == (-signal.SIGKILL, 0, 0)
    found = json.loads(Path("rock.json").read_text())
    flux = zarr.open_array("flux.zarr")
    by_plane = np.array([np.nansum(flux[plane, :, :, 0]) / 768 for plane in range(768)])
    heading("run", "seconds", "peak memory, GB", "peak disk, GB", "read and written, GB")
    for name, run in (("until the kill", killed), ("resumed", resumed), ("again, for the flux", with_flux)):
        row(name, f"{run.seconds:.0f}", *(f"{size / 1e9:.1f}" for size in (run.memory, run.disk, run.moved)))
    print(found, f"the planes' currents differ from it by {np.abs(by_plane / found['conductivity'] - 1).max():.1e}")


def _generate(*words):
    subprocess.run([*COMMAND, "generate", *words], check=True, stdout=sys.stderr)


def _batch_out_of_core():
    _generate("grid", "180", "180", "180", "-o", "cube.zarr")
    _generate("rhs", "cube.zarr", "--columns", "16", "-o", "b.npy")
    tasks = [{"solve": {"rhs": "b.npy", "out": "x.zarr"}}]
    return {"graph": {"path": "cube.zarr"}, "resources": {"memory": "700MB"}, "tasks": tasks}


def _survey_of_points():
    _generate("nearest-neighbour", "7000000", "-o", "points.txt")
    np.savetxt("pairs.csv", dipoles(7_000_000, 500), "%d", ",")
    np.savetxt("at.txt", np.arange(0, 7_000_000, 109_375), "%d")
    tasks = [{"solve": {"pairs": "pairs.csv", "at": "at.txt", "out": "x.csv"}}]
    return {"graph": {"path": "points.txt"}, "tasks": tasks}


def _rock_on_all_axes():
    write_rock("rock.npy", 368)
    return {"graph": {"path": "rock.npy"}, "tasks": [{"conductivity": {"axis": "all", "out": "rock.json"}}]}


def _map_of_currents():
    _generate("landscape", "3800", "3800", "-o", "land.npy")
    land = np.load("land.npy")
    np.savetxt("ends.txt", np.random.default_rng(0).choice(np.flatnonzero(land > 0), 24, replace=False), "%d")
    graph = {"path": "land.npy", "format": "raster", "weights": "resistance", "accept": "island"}
    return {"graph": graph, "tasks": [{"currents": {"among": "ends.txt", "out": "currents.npy"}}]}


FORECAST_JOBS = {
    "16 columns on a 180³ grid, `memory: 700MB`": _batch_out_of_core,
    "500 dipoles at 64 sensors, on 7M points in text": _survey_of_points,
    "all axes of a 368³ rock": _rock_on_all_axes,
    "the currents among 24 points of a 3800² raster": _map_of_currents,
}


def forecasts(arguments):
    """What `plan` says, and the line of the log that is nearest to half way, beside what happens."""
    heading("job", "seconds", "`plan`'s", "left at half way", "shown", "peak disk, GB", "`plan`'s")
    for name, make in FORECAST_JOBS.items():
        if arguments.only and arguments.only not in name:
            continue
        with tempfile.TemporaryDirectory(dir=".") as folder, contextlib.chdir(folder):
            Path("job.yaml").write_text(yaml.safe_dump(make() | {"store": "store"}))
            planned = subprocess.run([*COMMAND, "plan", "job.yaml", "--json"], check=True, stdout=subprocess.PIPE)
            plan = json.loads(planned.stdout)
            lines = []
            run = watch([*COMMAND, "run", "job.yaml"], lines=lines)
            assert run.status == 0
            told = [(at, re.search(r"(\d+):(\d\d):(\d\d) left", line)) for at, line in lines]
            at, shown = min(
                ((at, found) for at, found in told if found), key=lambda pair: abs(pair[0] - run.seconds / 2)
            )
            seconds = (
                run.seconds,
                plan["seconds"],
                run.seconds - at,
                np.dot(list(map(int, shown.groups())), [3600, 60, 1]),
            )
            row(name, *(f"{value:.0f}" for value in seconds), f"{run.disk / 1e9:.2f}", f"{plan['disk'] / 1e9:.2f}")


if __name__ == "__main__":
    cases = {case.__name__.replace("_", "-"): case for case in (survey, rock, large_rock, forecasts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(cases))
    parser.add_argument("--peers", default=sys.executable, help="a Python that has TauFactor and PoreSpy")
    parser.add_argument("--settings", nargs="*", default=["taufactor 1e-2", "porespy 1e-5"])
    parser.add_argument("--only", help="the forecast whose name has these words")
    parser.add_argument("--folder")
    arguments = parser.parse_args()
    for name in arguments.cases:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder, contextlib.chdir(folder):
            cases[name](arguments)
