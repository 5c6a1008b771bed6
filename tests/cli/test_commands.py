import re

import numpy as np
import pytest
import zarr
from dense import residuals

from schurwalk import gallery


@pytest.mark.parametrize("suffix", ["mtx", "mtx.gz", "txt.zst", "csv.xz", "tsv.bz2", "parquet", "zarr", "npz"])
def test_generated_files_hold_the_gallery_graph(cli, suffix):
    cli("generate", "chimera", 300, "--seed", 5, "-o", f"g.{suffix}")
    cli("generate", "rhs", f"g.{suffix}", "--columns", 3, "-o", "b.zarr")
    cli("solve", f"g.{suffix}", "b.zarr", "-o", "x.npy")
    assert residuals(gallery.chimera(300, 5), np.load("x.npy"), zarr.open_array("b.zarr")[:]).max() <= 1e-8


def test_help_imports_nothing_heavy(spawn):
    process = spawn("-X", "importtime", "-m", "schurwalk", "solve", "--help")
    shown, imported = process.communicate()
    assert "--memory" in shown and "click" in imported and not re.search("numpy|dask|pydantic", imported)
