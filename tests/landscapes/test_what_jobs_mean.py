"""A job's switches mean what was plainly meant, and none of its points is dropped in silence."""

from pathlib import Path

import numpy as np
import pytest
from jobs import read_numbers, write_grid, write_job
from warned import warned

import schurwalk
from schurwalk import InputError

pytestmark = pytest.mark.usefixtures("here")

NAN = np.nan


def job(habitat, lines="", **rasters):
    write_grid("h.asc", np.array([habitat], float))
    for key, cells in rasters.items():
        write_grid(f"{key}.asc", np.array([cells], float))
    name = write_job(habitat_file="h.asc", **{f"{key}_file": f"{key}.asc" for key in rasters})
    Path(name).write_text(Path(name).read_text() + lines)
    return name


def resistance(*arguments, **rasters):
    schurwalk.circuitscape(job(*arguments, **rasters))
    return read_numbers("out/r_resistances.out")[1, 2]


@pytest.mark.parametrize(
    ("line", "ohms"),
    [
        *(
            (f"habitat_map_is_resistances = {word}", 10)
            for word in ("TRUE", "yes", "On", '"True"', "resistance", "Resistances", "True  # ohms", "true; ohms")
        ),
        *((f"habitat_map_is_resistances = {word}", 0.4) for word in ("FALSE", "No", "off", "conductance", "'0'")),
        ("HABITAT_MAP_IS_RESISTANCES=false", 0.4),
        ("habitat_map_is_resistances: false", 0.4),
        ("# habitat_map_is_resistances = false", 10),
        ('scenario = "Pairwise" ; the default\npoint_file = point.asc  # two of them', 10),
    ],
)
def test_switches(line, ohms):
    assert resistance([5, 5, 5], line, point=[1, 0, 2]) == pytest.approx(ohms)


@pytest.mark.parametrize("value", ["ja", ""])
def test_a_switch_that_says_neither(value):
    with warned("setting", "line 5: habitat_map_is_resistances"):
        assert resistance([5, 5, 5], f"habitat_map_is_resistances = {value}", point=[1, 0, 2]) == pytest.approx(0.4)


def test_a_job_of_omniscape():
    Path("job.ini").write_text("[Required]\nresistance_file = h.asc\nradius = 100\nproject_name = out\n")
    with pytest.raises(InputError, match="Omniscape"):
        schurwalk.circuitscape("job.ini")


@pytest.mark.parametrize(
    ("habitat", "points", "code", "naming"),
    [
        ([5, 5, 5, NAN], [1, 0, 2, 31], "barrier", "31"),
        ([5, 5, 5], [1, 0, 2, 31], "barrier", "31 at row 0, column 3"),
        ([5, 5, 5, NAN, 5], [1, 0, 2, 0, 31], "island", "31"),
        ([5, 5, 5, NAN, 5, 5], [1, 0, 2, 0, 31, 32], "island", "1 and 31"),
        ([5, 5, 5], [1, 1.5, 2], "unused", "1.5"),
    ],
)
def test_points_without_effect_are_named(cli, habitat, points, code, naming):
    with warned(code, naming):
        assert resistance(habitat, point=points) == pytest.approx(10)
    assert cli("circuitscape", "job.ini", "-q", "--accept", code).stderr == ""


@pytest.mark.parametrize("scenario", ["one-to-all", "all-to-one"])
def test_an_island_in_the_other_modes(scenario):
    with warned("island", "31"):
        schurwalk.circuitscape(job([5, 5, NAN, 5], f"scenario = {scenario}", point=[1, 2, 0, 31]))


@pytest.mark.parametrize("direct", [False, True])
@pytest.mark.parametrize(
    ("source", "ground", "code", "naming"),
    [
        ([1, 0, 7, 0, 0], [NAN, 2, NAN, NAN, NAN], "barrier", "source.asc.*7 at row 0, column 2"),
        ([1, 0, 0, 0, 0], [NAN, 2, 7, NAN, NAN], "barrier", "ground.asc.*7 at row 0, column 2"),
        ([1, 0, 0, 0, 7], [NAN, 2, NAN, NAN, NAN], "island", "source.asc.*row 0, column 4"),
        ([1, 0, 0, 0, 0], [NAN, 2, NAN, NAN, 7], "island", "ground.asc: .* 1 ground .*row 0, column 4"),
    ],
)
def test_sources_and_grounds_without_effect_are_named(source, ground, code, naming, direct):
    lines = f"scenario = advanced\nwrite_volt_maps = true\nuse_direct_grounds = {direct}"
    with warned(code, naming):
        schurwalk.circuitscape(job([5, 5, NAN, 5, 5], lines, source=source, ground=ground))
    assert read_numbers("out/r_voltmap.asc")[0, 0] == pytest.approx(5 if direct else 7)


def test_listed_ids_that_no_point_has():
    Path("pairs.txt").write_text("mode include\n1 2\n1 77\n")
    with warned("unused", "pairs.txt.*77"):
        resistance([5, 5, 5], "use_included_pairs = true\nincluded_pairs_file = pairs.txt", point=[1, 0, 2])


def test_zeros_under_the_polygons_of_a_job():
    lines = "use_polygons = true\nconnect_using_avg_resistances = true"
    assert resistance([0, 0, 4, 2], lines, point=[1, 0, 0, 2], polygon=[1, 1, 0, 0]) == pytest.approx(5)
