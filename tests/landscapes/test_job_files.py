"""Jobs as people save them, bad ones, and ones that are cut short."""

import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import rasterio
from dense import laplacian, resistance_matrix
from jobs import CELL, SOUTH, WEST, read_numbers, write_grid, write_job
from samples import SAVED
from warned import warned

import schurwalk
from schurwalk import InputError, gallery
from schurwalk.factorization.local.tasks import LocalRound
from schurwalk.landscapes import job as running
from schurwalk.landscapes import outputs, steps

HEADER = "ncols 3\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 10\nNODATA_value -1\n"
COARSER = HEADER.replace("ncols 3", "ncols 2").replace("cellsize 10", "cellsize 15")


@pytest.fixture
def line(here):
    """Three cells in a row, whose ends are 7 ohms apart."""
    Path("h.asc").write_text(HEADER + "2 4 4\n")
    Path("p.txt").write_text("1 5 5\n2 25 5\n")
    return {"habitat_file": "h.asc", "point_file": "p.txt", "connect_using_avg_resistances": True}


def resistance(path="out/r_resistances.out"):
    return read_numbers(path)[1, 2]


@pytest.mark.parametrize("way", SAVED)
def test_every_file_as_people_save_it(line, way):
    for name in (write_job(**line), "h.asc", "p.txt"):
        Path(name).write_bytes(SAVED[way](Path(name).read_text()))
    schurwalk.circuitscape("job.ini")
    assert resistance() == pytest.approx(7)


@pytest.mark.parametrize(
    "grid",
    [
        "NCOLS 3\nNROWS 1\nXLLCENTER 5\nYLLCENTER 5\nCELLSIZE 10\n2\t4\t4 \n",
        "nrows 1\nncols 3\nxllcorner 0,0\nyllcorner 0,0\ncellsize 10,0\nnodata_value -9999\n2,0 4,0 4,0\n",
        HEADER + " 2.0e0\n4 4\n",
    ],
)
def test_headers(line, grid):
    Path("h.asc").write_text(grid)
    schurwalk.circuitscape(write_job(**line, write_cur_maps=True))
    assert resistance() == pytest.approx(7)
    with rasterio.open("out/r_cum_curmap.asc") as written:
        assert tuple(written.bounds) == (0, 0, 30, 10) and written.read(1) == pytest.approx(np.ones((1, 3)))


def test_paths_from_windows_and_from_the_jobs_folder(line, here):
    (here / "job/maps").mkdir(parents=True)
    for name in ("h.asc", "p.txt"):
        shutil.move(name, "job/maps")
    line |= {"habitat_file": r"maps\h.asc", "point_file": r"C:\Work\maps\p.txt", "output_file": r"results\r.out"}
    with warned("path", "job.maps.p.txt"):
        schurwalk.circuitscape(write_job("job/j.ini", **line))
    assert resistance("job/results/r_resistances.out") == pytest.approx(7)


def test_a_misspelt_key_warns_and_the_settings_are_a_job(line, cli):
    said = cli("circuitscape", write_job(**line, write_curr_maps=True, log_file="out/log")).stderr
    assert "[setting]" in said and "line 6: the key write_curr_maps" in said and "did you mean write_cur_maps" in said
    assert "1 pair" in Path("out/log").read_text()
    shutil.move("out/r.out", "again.ini")
    shutil.rmtree("out")
    cli("circuitscape", "again.ini")
    assert resistance() == pytest.approx(7)


@pytest.mark.parametrize(
    ("name", "content", "keys", "cause"),
    [
        ("m.asc", COARSER + "1 1\n", {"use_mask": 1, "mask_file": "m.asc"}, r"\(1, 2\).*\(1, 3\)"),
        ("p.txt", COARSER + "1 2\n", {}, r"p.txt has the shape \(1, 2\)"),
        ("p.txt", "1 5 5\n2 35 5\n", {}, r"p.txt, line 2: the point \(35, 5\) is off the map"),
        ("p.txt", "1 5 5\n1 25 5\n", {}, "1 focal id"),
        ("p.txt", "1 5\n2 25\n", {}, "line 1 has 2 fields"),
        ("h.asc", HEADER + "2 4\n", {}, "h.asc is cut off: it ends after 2 values"),
        ("h.asc", HEADER + "2 4 4 4\n", {}, "line 7: the grid goes on"),
        ("h.asc", HEADER + "2 0 4\n", {}, "row 0, column 1 .* resistance of 0"),
        ("h.asc", HEADER + "2 x 4\n", {}, "line 7: 'x' is not a number"),
        ("h.asc", HEADER + "-1 -1 -1\n", {}, "every cell is a barrier"),
        ("h.asc", HEADER.replace("3\nnrows 1", "1000000\nnrows 1000000") + "2\n", {}, "1,000,000,000,000 cells"),
        ("h.asc", HEADER.replace("3\nnrows 1", "50000\nnrows 50000") + "2\n", {}, "cut off"),
        ("h.asc", HEADER.replace("cellsize 10\n", "") + "2 4 4\n", {}, "lacks cellsize"),
        ("h.asc", "II*\0 and no more", {}, "cannot be read as a GeoTIFF"),
        ("x", "1 2\n", {"use_included_pairs": 1, "included_pairs_file": "x"}, "should begin with 'mode include'"),
        ("x", "min 1\nmax 2\n", {"use_included_pairs": 1, "included_pairs_file": "x"}, "no matrix of pairs"),
        (
            "x",
            "min 1\nmax 2\n0 1 2.5\n1 0 1\n2 1 0\n",
            {"use_included_pairs": 1, "included_pairs_file": "x"},
            "line 3: 2.5 is not a whole number",
        ),
        ("x", "", {"scenario": "pairs"}, "line 6: scenario is 'pairs'"),
        ("x", "", {"use_polygons": "True", "polygon_file": "None"}, "needs polygon_file"),
        ("x", "", {"habitat_file": "nowhere.asc"}, "no such file, here or beside the job"),
        ("x", "", {"output_file": "h.asc"}, "both an output and another file"),
        ("x", "", {"log_file": "p.txt"}, "both an output and another file"),
        (
            "r_cum_curmap.asc",
            HEADER + "2 4 4\n",
            {"habitat_file": "r_cum_curmap.asc", "output_file": "r.out", "write_cur_maps": 1},
            "both an output and another file",
        ),
    ],
)
def test_bad_input_is_refused_before_the_work(line, here, name, content, keys, cause):
    Path(name).write_text(content)
    job = write_job(**line | keys)
    before = set(here.rglob("*"))
    with pytest.raises(InputError, match=cause):
        schurwalk.circuitscape(job)
    assert set(here.rglob("*")) == before


def test_a_network_with_repeats_a_pairs_file_and_any_ids(here):
    Path("n.txt").write_text("5 7 2\n7 5 2\n7 9 3\n5 9 4\n20 21 1\n")
    Path("p.txt").write_text("5\n7\n9\n21\n")
    Path("pairs.txt").write_text("mode exclude\n9 7\n")
    keys = {"data_type": "network", "habitat_file": "n.txt", "point_file": "p.txt", "write_cur_maps": 1}
    with warned("island", "partner: 21"):
        schurwalk.circuitscape(write_job(**keys, use_included_pairs=1, included_pairs_file="pairs.txt"))
    R = resistance_matrix(laplacian(3, [0, 1, 0], [1, 2, 2], [1, 1 / 3, 1 / 4]))
    assert read_numbers("out/r_resistances_3columns.out")[:, 2] == pytest.approx([R[0, 1], R[0, 2], -1, -1, -1, -1])
    assert read_numbers("out/r_node_currents_5_9.txt") == pytest.approx(np.array([[5, 1], [7, 0.5], [9, 1]]))
    assert read_numbers("out/r_node_currents_cum.txt")[:, 1] == pytest.approx([2, 1.5, 1.125, 0, 0])


def landscape_job(regions, **keys):
    write_grid("h.tif", np.nan_to_num(gallery.landscape((30, 40)), nan=50), "tif")
    focal = np.zeros((30, 40))
    for number, (row, column) in enumerate([(1, 1), (25, 3), (4, 35), (26, 30)], 1):
        focal[row : row + 1 + regions, column : column + 1 + regions] = number
    write_grid("p.asc", focal)
    return write_job(habitat_file="h.tif", point_file="p.asc", write_cur_maps=1, write_max_cur_maps=1, **keys)


def test_maps_keep_the_habitats_place(here):
    schurwalk.circuitscape(landscape_job(False, write_as_tif=True, precision="single"))
    schurwalk.circuitscape(landscape_job(False))
    for name in ("out/r_cum_curmap.tif", "out/r_cum_curmap.asc"):
        with rasterio.open(name) as found:
            assert found.transform[:6] == (CELL, 0, WEST, 0, -CELL, SOUTH + 30 * CELL)
            assert (found.crs.to_epsg(), found.nodata, found.dtypes) == (32618, -9999, ("float32",))


@pytest.mark.parametrize("regions", [False, True])
@pytest.mark.parametrize("stop", [0, 3, 6, 7])
def test_a_job_that_was_cut_short_goes_on(here, monkeypatch, regions, stop):
    def files():
        return {path.name: path.read_bytes() for path in (here / "out").iterdir()}

    def failing(*arguments):
        if next(count) == stop:
            raise KeyboardInterrupt
        write(*arguments)

    monkeypatch.setattr(steps, "_SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(running, "_LARGE", 0)
    unbroken = schurwalk.circuitscape(job := landscape_job(regions), workers=1)
    whole, count, write = files(), iter(range(100)), outputs.write_raster
    shutil.rmtree("out")
    with mock.patch.object(outputs, "write_raster", failing):
        with pytest.raises(KeyboardInterrupt):
            schurwalk.circuitscape(job, workers=1)
        resumed = schurwalk.circuitscape(job, workers=1)
    assert (resumed.vertices, resumed.edges) == (unbroken.vertices, unbroken.edges)
    # Six pairs, the sum and the maximum: only the last two are ever written twice.
    assert files() == whole and next(count) == 9 + (stop == 7)


def test_a_job_on_worker_processes(here, cli):
    cli("circuitscape", landscape_job(True, write_cum_cur_map_only=True))
    on_threads = Path("out/r_cum_curmap.asc").read_bytes()
    shutil.rmtree("out")
    cli("circuitscape", "job.ini", "--scheduler", "processes", "--workers", 2)
    assert Path("out/r_cum_curmap.asc").read_bytes() == on_threads


def test_pairs_of_regions_share_the_partitions_without_them(here):
    habitat, focal = gallery.landscape((90, 60)), np.zeros((90, 60))
    for number, (row, column) in enumerate([(0, 1), (42, 3), (80, 35), (84, 10)], 1):
        focal[row : row + 5, column : column + 5] = number
        habitat[row : row + 5, column : column + 5], habitat[row + 4, column : column + 3] = 5, np.nan
    write_grid("h.asc", habitat)
    write_grid("p.asc", focal)
    with mock.patch.object(LocalRound, "from_input", autospec=True, side_effect=LocalRound.from_input) as built:
        job = write_job(habitat_file="h.asc", point_file="p.asc", write_cum_cur_map_only=True)
        schurwalk.circuitscape(job, partition_edges=2500)
    assert built.call_count <= 0.6 * 6 * len({call.args[2] for call in built.call_args_list})
    total = np.zeros((90, 60))
    for a, b, found in read_numbers("out/r_resistances_3columns.out"):
        ends = focal * np.isin(focal, [a, b])
        chain = schurwalk.factorize(schurwalk.raster(habitat, weights="resistance", polygons=ends))
        assert found == pytest.approx(chain.resistances([[np.argwhere(focal == end)[0] for end in (a, b)]])[0])
        total += np.nan_to_num(chain.currents(among=ends))
    assert read_numbers("out/r_cum_curmap.asc") == pytest.approx(total, abs=1e-6)


@pytest.mark.parametrize("kind", ["node", "branch"])
def test_a_network_is_not_solved_if_a_sum_of_currents_would_replace_it(here, kind):
    network = f"s_{kind}_currents_cum.txt"
    Path(network).write_text("1 2 1\n2 3 1\n")
    Path("p.txt").write_text("1\n3\n")
    job = write_job(
        data_type="network", habitat_file=network, point_file="p.txt", output_file="s.out", write_cur_maps=1
    )
    before = set(here.rglob("*"))
    with pytest.raises(InputError, match="both an output and another file"):
        schurwalk.circuitscape(job)
    assert set(here.rglob("*")) == before
