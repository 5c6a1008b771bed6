"""Right-hand sides, pairs and terminals by id, and solutions with ids."""

import csv

import numpy as np
import pyarrow.parquet
import pytest
from samples import NAMED, SAVED

PATH = "10 20 1\n20 30 1\n"


def rows_of(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize(
    "content",
    ["10 1.5\n30 -1.5\n", "Loads\nNode;kW\n30;-1,5\n\n1,0e+01;1,5\n", "amps,vertex\n1.5,10\n0,20\n-1.5,30\n"],
)
def test_right_hand_sides_by_id(cli, here, content):
    (here / "g.txt").write_text(PATH)
    for save in SAVED.values():
        (here / "b.txt").write_bytes(save(content))
        cli("solve", "g.txt", "b.txt", "-o", "x.csv")
        np.testing.assert_allclose(np.array(rows_of("x.csv")[1:], float), [[10, 1.5], [20, 0], [30, -1.5]], atol=1e-7)


def test_names_and_column_titles_come_back(cli, here):
    (here / "g.csv").write_text(NAMED, encoding="utf-8")
    (here / "b.csv").write_text("name,day,night\nMüller,4,0\nO'Neil,-4,0\n", encoding="utf-8")
    cli("solve", "g.csv", "b.csv", "-o", "x.csv")
    cli("solve", "g.csv", "b.csv", "-o", "x.parquet")
    header, *rows = rows_of("x.csv")
    table = pyarrow.parquet.read_table("x.parquet").to_pydict()
    assert header == list(table) == ["vertex", "day", "night"]
    assert [row[0] for row in rows] == table["vertex"] == ["Zoë", "van Dijk, Éva", "Müller", "O'Neil"]
    assert [float(row[1]) for row in rows] == table["day"] == pytest.approx([0.25, 0.25, 0.25, -0.75])


def test_pairs_and_terminals_by_name(cli, here):
    (here / "g.csv").write_text(NAMED, encoding="utf-8")
    for save in SAVED.values():
        (here / "p.csv").write_bytes(save("Source;Target\nMüller;O'Neil\n"))
        (here / "t.txt").write_bytes(save("Terminal\nMüller\n\nO'Neil\n"))
        for option, file in (("--pairs", "p.csv"), ("--among", "t.txt")):
            cli("resistances", "g.csv", option, file, "-o", "r.csv")
            ((u, v, resistance),) = rows_of("r.csv")[1:]
            assert (u, v, float(resistance)) == ("Müller", "O'Neil", pytest.approx(0.25))


def test_names_never_become_formulas_and_are_read_back(cli, here):
    (here / "g.csv").write_text("source,target\n=1+1,@home\n@home,-5\n-5,+cmd\n")
    (here / "b.csv").write_text("vertex,=A1\n=1+1,1\n+cmd,-1\n")
    cli("solve", "g.csv", "b.csv", "-o", "x.csv")
    assert [row[0] for row in rows_of("x.csv")] == ["vertex", "'=1+1", "'@home", "-5", "'+cmd"]
    assert rows_of("x.csv")[0][1] == "'=A1"
    cli("solve", "g.csv", "x.csv", "-o", "y.npy")
    assert np.load("y.npy").ravel() == pytest.approx([2.5, 1, -1, -2.5])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("10 1\n40 -1\n", "line 2: the graph has no vertex 40"),
        ("10 1\n30 -1\n10 2\n", "line 3: vertex 10 is listed a second time"),
        ("10 1\n30 nan\n", "line 2: the value nan"),
        ("1\n0\n-1\n", "one column"),
        ("10 1 1\n20 1 1\n20.5 1 1\n", "line 3: '20.5'"),
        ("", "lists no vertex"),
    ],
)
def test_bad_right_hand_sides(cli, here, content, message):
    (here / "g.txt").write_text(PATH)
    (here / "b.txt").write_text(content)
    assert message in cli("solve", "g.txt", "b.txt", "-o", "x.csv", status=2).stderr
    assert not (here / "x.csv").exists()


def test_a_mistyped_first_line_is_not_taken_for_a_header(cli, here):
    (here / "named.txt").write_text("a b\nb c\n")
    (here / "b.txt").write_text("a one\nb 1\nc -2\n")
    assert "line 1: 'one'" in cli("solve", "named.txt", "b.txt", "-o", "x.csv", status=2).stderr
    (here / "g.txt").write_text(PATH)
    (here / "t.txt").write_text("1O\n20\n30\n")
    assert "line 1: '1O'" in cli("resistances", "g.txt", "--among", "t.txt", "-o", "r.csv", status=2).stderr


@pytest.mark.parametrize("content", ["2,0\n", "2,0\n0,0\n", "2,000e+00\n0,000e+00\n", "2 0\n", "Focal nodes\n2\n0\n"])
def test_terminals_as_people_write_them(cli, here, content):
    (here / "g.txt").write_text("0 1\n1 2\n")
    (here / "t.txt").write_text(content)
    cli("resistances", "g.txt", "--among", "t.txt", "-o", "r.csv")
    assert np.array(rows_of("r.csv")[1:], float).ravel() == pytest.approx([2, 0, 2])
