"""The part of `slurm.sh` that is Python: the recipe as the manual prints it, with a folder in the place of /shared."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import zarr
from common import COMMAND, residual, sides

import schurwalk

SHAPE = 1500, 1500


def main(folder):
    manual = (Path(__file__).parents[1] / "docs/scale.md").read_text()
    recipe = re.search(r"### SLURM.*?```python\n(.*?)```", manual, re.DOTALL)[1].replace("/shared", folder)
    subprocess.run([*COMMAND, "generate", "grid", *map(str, SHAPE), "-o", f"{folder}/graph.parquet"], check=True)
    L = schurwalk.gallery.grid(SHAPE)
    b = sides(L, 1)
    zarr.save_array(f"{folder}/b.zarr", b)

    names = {}
    exec(recipe, names)

    x = zarr.open_array(f"{folder}/x.zarr")[:]
    on_threads = schurwalk.solve(f"{folder}/graph.parquet", b, memory="24GB", scheduler="threads").x
    assert residual(L, x, b) <= 1e-8 and np.array_equal(x, on_threads)
    teams = names["chain"]._workspace.runner.kept.teams
    print(f"the same bytes as on threads, from teams of {[len(team.workers) for team in teams]} SLURM jobs")


if __name__ == "__main__":
    main(sys.argv[1])
