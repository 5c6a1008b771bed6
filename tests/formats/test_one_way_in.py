"""Every kind of input, in every format, by every way in: it gives the right result, or a refusal that names it.

The file is always called `given`, so only its content can tell what it is.
"""

import gzip
import io
import json
import pickle
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import rasterio
import scipy.io
import scipy.sparse as sp
import tifffile
import zarr
from deltalake import write_deltalake
from PIL import Image

import schurwalk
from schurwalk import InputError

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

GIVEN = "given"
NAN = np.nan


class Data(NamedTuple):
    """One input as a table and as an array."""

    table: pd.DataFrame
    array: np.ndarray

    @property
    def matrix(self):
        return np.nan_to_num(self.array).reshape(len(self.array), -1)

    @property
    def image(self):
        return np.atleast_2d(self.array)


def into_file(write):
    def save(data):
        with open(GIVEN, "wb") as file:
            write(file, data)

    return save


def compressed(save):
    def save_compressed(data):
        save(data)
        Path(GIVEN).write_bytes(gzip.compress(Path(GIVEN).read_bytes()))

    return save_compressed


def parts(write):
    def save(data):
        Path(GIVEN).mkdir()
        for number, rows in enumerate((data.table[:1], data.table[1:])):
            write(rows, f"{GIVEN}/part-{number}")
        Path(GIVEN, "Thumbs.db").write_bytes(b"\xd0\xcf\x11\xe0")
        Path(GIVEN, "part-0~").write_bytes(Path(GIVEN, "part-0").read_bytes())

    return save


def delta(data):
    write_deltalake(GIVEN, data.table + 1)
    write_deltalake(GIVEN, data.table, mode="overwrite")


def zarr_group(data):
    group = zarr.open_group(GIVEN, mode="w")
    for name, column in data.table.items():
        group.create_array(name, data=column.to_numpy(), config={"write_empty_chunks": True})


def ascii_grid(data):
    header = "ncols {1}\nnrows {0}\nxllcorner 0\nyllcorner 0\ncellsize 1\nNODATA_value -9999".format(*data.image.shape)
    np.savetxt(GIVEN, np.nan_to_num(data.image, nan=-9999), "%g", header=header, comments="")


def geotiff(data):
    rows, columns = data.image.shape
    transform = rasterio.Affine(1, 0, 0, 0, -1, rows)
    with rasterio.open(GIVEN, "w", "GTiff", columns, rows, 1, None, transform, "float64") as file:
        file.write(data.image, 1)


def zipped(name):
    def write(file, data):
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(name, data.table.to_csv(index=False))

    return into_file(write)


def text(content):
    return lambda _: Path(GIVEN).write_text(content)


def matrix_market(file, data):
    scipy.io.mmwrite(file, sp.coo_array(data.matrix))


def titled_matrix_market(file, data):
    matrix_market(buffer := io.BytesIO(), data)
    file.write(f"Loads of 2024\n{buffer.getvalue().decode()}".encode("utf-16"))


TABLES = {
    "csv": lambda data: data.table.to_csv(GIVEN, index=False),
    "blanks": lambda data: data.table.to_csv(GIVEN, sep=" ", header=False, index=False),
    "csv in gzip": compressed(lambda data: data.table.to_csv(GIVEN, index=False)),
    "csv from column B": lambda data: data.table.set_axis([""] * len(data.table)).to_csv(GIVEN),
    "parquet": lambda data: data.table.to_parquet(GIVEN),
    "zarr group": zarr_group,
    "csv parts": parts(lambda rows, path: rows.to_csv(path, index=False)),
    "parquet parts": parts(lambda rows, path: rows.to_parquet(path)),
    "delta": delta,
}
DENSE = {
    "npy": into_file(lambda file, data: np.save(file, data.array)),
    "zarr array": lambda data: zarr.save_array(GIVEN, data.array),
    "dense npz": into_file(lambda file, data: np.savez_compressed(file, np.asfortranarray(data.array))),
}
MATRICES = {
    "mtx": into_file(matrix_market),
    "mtx in gzip": compressed(into_file(matrix_market)),
    "mtx under a title": into_file(titled_matrix_market),
    "dense mtx": into_file(lambda file, data: scipy.io.mmwrite(file, data.matrix)),
    "sparse npz": into_file(lambda file, data: sp.save_npz(file, sp.csr_array(data.matrix))),
}
RASTERS = {"ascii grid": ascii_grid, "geotiff": geotiff, "geotiff in gzip": compressed(geotiff)}
# Nothing reads these, and the second of each is what the refusal must call them.
FOREIGN = {
    "npy in gzip": (compressed(DENSE["npy"]), "compressed again"),
    "several arrays": (into_file(lambda file, data: np.savez(file, data.array, data.array)), "arrays|NumPy archive"),
    "feather": (lambda data: data.table.to_feather(GIVEN), "Feather"),
    "pickle": (into_file(lambda file, data: pickle.dump(data.array, file)), "pickle"),
    "matlab": (into_file(lambda file, data: scipy.io.savemat(file, {"b": data.array})), "MATLAB"),
    "netcdf": (lambda _: scipy.io.netcdf_file(GIVEN, "w").close(), "NetCDF"),
    "workbook": (zipped("[Content_Types].xml"), "workbook"),
    "zip": (zipped("table.csv"), "zip archive"),
    "png": (lambda _: Image.new("L", (3, 2)).save(GIVEN, "png"), "PNG"),
    "json": (lambda data: data.table.to_json(GIVEN, orient="records", lines=True), "JSON"),
    "gml": (text("graph [\n node [ id 0 ]\n]\n"), "GML"),
    "graphviz": (text("graph G {\n 0 -- 1\n}\n"), "Graphviz"),
    "pajek": (text("% a path\n*Vertices 2\n*Edges\n1 2\n"), "Pajek"),
    "stack of four dimensions": (lambda _: tifffile.imwrite(GIVEN, np.ones((2, 2, 5, 6))), "dimensions|TIFF"),
}
OF_ONE_GRAPH = {
    "dimacs": text("c a path\np edge 4 3\ne 1 2 2\ne 2 3 4\ne 3 4 1\n"),
    "store": lambda _: schurwalk.factorize(EDGES.table, GIVEN),
}
FORMATS = TABLES | DENSE | MATRICES | RASTERS | OF_ONE_GRAPH | {name: save for name, (save, _) in FOREIGN.items()}

# A path of four vertices, with resistances of 1/2, 1/4 and 1.
WEIGHTS = np.diag([2.0, 4, 1], 1)
EDGES = Data(pd.DataFrame({"source": [0, 1, 2], "target": [1, 2, 3], "weight": [2.0, 4, 1]}), WEIGHTS + WEIGHTS.T)
LOADS = Data(
    pd.DataFrame({"vertex": [3, 0, 1], "first": [-1.0, 1, 0], "second": [-2.0, 0, 2]}),
    np.array([[1.0, 0], [0, 2], [0, 0], [-1, -2]]),
)
POTENTIALS = [[0.75, 0.875], [0.25, 0.875], [0, 0.375], [-1, -1.625]] - np.array([0, 0.125])


def by_vertex(values, array):
    return Data(pd.DataFrame({"vertex": list(values), "value": list(values.values())}), np.array(array, float))


class Kind(NamedTuple):
    """`workflow` is the graph's keys and one task. The `formats` give the `right` values, and others are refused."""

    data: Data
    graph: dict
    task: str
    keys: dict
    formats: dict
    right: list


PATH = {"path": "path.csv"}
# Two rows of three cells of conductance 1, with four neighbours.
LAND = {"path": "land.asc", "neighbours": 4}
IMAGES = DENSE | RASTERS
ENDS = Data(pd.DataFrame({"vertex": [0, 3]}), np.array([0, 3]))
KINDS = {
    "graph": Kind(
        EDGES,
        {"path": GIVEN, "weights": "conductance"},
        "solve",
        {"rhs": "loads.npy"},
        TABLES | MATRICES | OF_ONE_GRAPH,
        POTENTIALS,
    ),
    "right-hand sides": Kind(LOADS, PATH, "solve", {"rhs": GIVEN}, TABLES | DENSE | MATRICES, POTENTIALS),
    "guess": Kind(LOADS, PATH, "solve", {"rhs": "loads.npy", "x0": GIVEN}, TABLES | DENSE | MATRICES, POTENTIALS),
    "ground": Kind(
        by_vertex({3: 2, 2: 0}, [0, 0, 0, 2]),
        PATH | {"ground": GIVEN},
        "solve",
        {"rhs": "source.npy"},
        TABLES | DENSE | MATRICES,
        [2.25, 1.75, 1.5, 0.5],
    ),
    "fixed": Kind(
        by_vertex({3: 7, 0: 0}, [0, NAN, NAN, 7]), PATH | {"fixed": GIVEN}, "solve", {}, TABLES, [0, 2, 3, 7]
    ),
    "terminals": Kind(ENDS, PATH, "currents", {"among": GIVEN}, TABLES, [1, 1, 1, 1]),
    "pairs": Kind(
        Data(pd.DataFrame({"source": [0, 1], "target": [3, 2]}), np.array([[0, 3], [1, 2]])),
        PATH,
        "currents",
        {"pairs": GIVEN},
        TABLES,
        [1, 2, 2, 1],
    ),
    "raster": Kind(
        Data(EDGES.table, np.array([[1, 1, 1], [1, 0, 0.0]])),
        {"path": GIVEN, "format": "raster", "neighbours": 4},
        "currents",
        {"among": "corners.csv"},
        IMAGES | MATRICES,
        [[1, 1, 1], [0, NAN, NAN]],
    ),
    "mask": Kind(
        Data(EDGES.table, np.array([[1, 1, 1], [1, 0, 0.0]])),
        LAND | {"mask": GIVEN},
        "currents",
        {"among": "corners.csv"},
        IMAGES | MATRICES,
        [[1, 1, 1], [0, NAN, NAN]],
    ),
    "polygons": Kind(
        Data(EDGES.table, np.array([[1, 0, 2], [1, 0, 2.0]])),
        LAND | {"polygons": GIVEN},
        "currents",
        {"among": "corners.csv"},
        IMAGES | MATRICES,
        [[1, 0.5, 1], [1, 0.5, 1]],
    ),
    "sources on a raster": Kind(
        by_vertex({0: 1, 3: 1, 2: -1, 5: -1}, [[1, 0, -1], [1, 0, -1]]),
        LAND,
        "solve",
        {"rhs": GIVEN},
        TABLES | IMAGES | MATRICES,
        [[1, 0, -1], [1, 0, -1]],
    ),
    "fixed on a raster": Kind(
        by_vertex({0: 2, 3: 2, 2: 4, 5: 4}, [[2, NAN, 4], [2, NAN, 4]]),
        LAND | {"fixed": GIVEN},
        "solve",
        {},
        TABLES | IMAGES,
        [[2, 3, 4], [2, 3, 4]],
    ),
}
# These would be other inputs, not this one in another format: a raster as a graph, and zeros for cells without data.
OTHER_INPUTS = {("graph", name) for name in RASTERS} | {("fixed on a raster", "dense mtx")}


def on_the_command_line(kind, cli):
    flags = kind.graph | kind.keys
    words = [flags.pop("path"), *filter(None, [flags.pop("rhs", None)])]
    words += [word for key, value in flags.items() for word in (f"--{key}", value)]
    result = cli(kind.task, *words, "-o", "out.npy", "-q", status=None)
    if result.exit_code == 2:
        assert result.stderr.count("\n") == 1
        raise InputError(result.stderr)
    assert (result.exit_code, result.stderr) == (0, "")
    return np.load("out.npy")


def in_python(kind, cli):
    options = dict(kind.graph)
    chain = schurwalk.factorize(options.pop("path"), **options)
    if kind.task == "currents":
        return chain.currents(**kind.keys)
    return chain.solve(kind.keys.get("rhs"), x0=kind.keys.get("x0")).x


def save_workflow(kind):
    workflow = {"graph": kind.graph, "tasks": [{kind.task: kind.keys | {"out": "planned.npy"}}]}
    Path("w.yaml").write_text(json.dumps(workflow))


def as_a_workflow(kind, cli):
    save_workflow(kind)
    schurwalk.run("w.yaml")
    return np.load("planned.npy")


@pytest.fixture
def others(here):
    EDGES.table.to_csv("path.csv", index=False)
    np.save("loads.npy", LOADS.array)
    np.save("source.npy", [1.0, 0, 0, 0])
    ascii_grid(Data(None, np.ones((2, 3))))
    Path(GIVEN).rename("land.asc")
    Path("corners.csv").write_text("vertex\n0\n2\n")


@pytest.mark.parametrize(
    ("name", "format"), [(name, format) for name in KINDS for format in FORMATS if (name, format) not in OTHER_INPUTS]
)
def test_the_right_result_or_a_clear_refusal(others, cli, name, format):
    kind = KINDS[name]
    FORMATS[format](kind.data)
    save_workflow(kind)
    planned = cli("plan", "w.yaml", "--json", status=0 if format in kind.formats else 2)
    for way in (on_the_command_line, in_python, as_a_workflow):
        if format in kind.formats:
            found = way(kind, cli)
            assert found.ravel() == pytest.approx(np.ravel(kind.right), abs=1e-6, nan_ok=True), way.__name__
            continue
        with pytest.raises(InputError, match=FOREIGN[format][1] if format in FOREIGN else None) as refusal:
            way(kind, cli)
        assert GIVEN in str(refusal.value) and str(refusal.value).removeprefix("error: ") in planned.stderr
    if format in kind.formats and kind.task == "solve":
        plan = json.loads(planned.stdout)
        assert plan["results"] == 8 * np.size(kind.right)
