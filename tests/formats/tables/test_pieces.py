"""Reading a graph in pieces at once, and from a folder of part files."""

import gzip
from pathlib import Path
from unittest import mock

import dask.dataframe
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
import zarr
from dense import random_graph
from reading import weights
from warned import warned

import schurwalk
from schurwalk import InputError
from schurwalk.formats import edges
from schurwalk.formats.tables import columnar
from schurwalk.ingest import first_pass

UPPER = -sp.triu(random_graph(150, 500, 0), 1, "coo")
FRAME = pd.DataFrame({"source": UPPER.row, "target": UPPER.col, "weight": UPPER.data}).sample(frac=1, random_state=0)


@pytest.fixture
def joined(here, monkeypatch):
    monkeypatch.setattr(edges, "PIECE_BYTES", 700)
    monkeypatch.setattr(columnar, "BATCH", 64)
    with mock.patch.object(first_pass._Reader, "joined", autospec=True, side_effect=first_pass._Reader.joined) as spy:
        yield spy


def as_zarr(frame):
    group = zarr.open_group("g", mode="w")
    for name in frame:
        group.create_array(name, data=frame[name].to_numpy(), chunks=(100,))


WRITERS = {
    "text": lambda frame: frame.to_csv("g", index=False, lineterminator="\r\n", encoding="utf-8-sig"),
    "parquet": lambda frame: frame.to_parquet("g", row_group_size=90),
    "zarr": as_zarr,
    "dask parquet": lambda frame: dask.dataframe.from_pandas(frame, 12).to_parquet("g"),
    "dask text": lambda frame: dask.dataframe.from_pandas(frame, 12).to_csv("g"),
    "one header": lambda frame: dask.dataframe.from_pandas(frame.iloc[:, ::-1], 3).to_csv(
        "g", header_first_partition_only=True
    ),
}


@pytest.mark.parametrize("ids", [int, lambda v: v * 2**40 - 5, "v{}".format], ids=["dense", "sparse", "names"])
@pytest.mark.parametrize("form", WRITERS)
def test_pieces_give_the_same_graph(joined, form, ids):
    if form == "zarr" and isinstance(ids(0), str):
        ids = lambda v: 3 * v  # noqa: E731
    frame = FRAME.assign(source=FRAME.source.astype("int64").map(ids), target=FRAME.target.astype("int64").map(ids))
    WRITERS[form](frame := frame.reset_index(drop=True))
    assert list(weights("g", workers=2).items()) == list(weights(frame).items()) and joined.called
    assert weights("g", workers=1) == weights(frame)


def test_faults_and_doubts_are_those_of_the_whole_file(joined):
    scipy.io.mmwrite("g.mtx", UPPER + UPPER.T, symmetry="symmetric")
    assert weights("g.mtx", workers=2) == weights("g.mtx", workers=1) and joined.called
    lines = Path("g.mtx").read_text().splitlines()
    for changed, cause in ((lines[:-1], "cut off"), ([*lines[:400], "1 x 2", *lines[401:]], "line 401: 'x'")):
        Path("g.mtx").write_text("\n".join(changed))
        with pytest.raises(InputError, match=cause):
            schurwalk.factorize("g.mtx", workers=2)
    FRAME.to_csv("commas", sep="\t", decimal=",", index=False)
    assert weights("commas", workers=2) == weights(FRAME)
    Path("counted").write_text(f"150 {len(FRAME)}\n" + FRAME.iloc[:, :2].to_csv(sep=" ", header=False, index=False))
    with warned("header"):
        schurwalk.factorize("counted", workers=2)


def test_a_folder_as_spark_writes_it(here):
    (folder := here / "g").mkdir()
    with pytest.raises(InputError, match="neither Zarr nor one of part files"):
        weights("g")
    for name, text in {"part-0.csv.gz": "", "part-1.csv.gz": "1,2,3\n2,3,4\n", "part-10.csv.gz": "1,2,1\n"}.items():
        (folder / name).write_bytes(gzip.compress(text.encode()))
    (folder / "_SUCCESS").write_text("done")
    (folder / ".part-1.csv.gz.crc").write_bytes(np.arange(9).tobytes())
    assert weights("g") == {(1, 2): 4, (2, 3): 4}
    (folder / "part-11.csv").write_text("1,2\n")
    with pytest.raises(InputError, match="part-11.csv, line 1: expected 3 fields"):
        weights("g")
