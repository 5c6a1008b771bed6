"""~ and file:// name the same place wherever a path is taken."""

import os

import numpy as np
import pytest

import schurwalk
from schurwalk import InputError


@pytest.fixture
def home(here, tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("home")
    monkeypatch.setenv("HOME", str(folder))
    monkeypatch.setenv("USERPROFILE", str(folder))
    files = {"g.txt": "1 2\n2 3\n", "b.txt": "1 1\n3 -1\n", "v.txt": "3 2\n", "p.txt": "1 3\n", "t.txt": "1\n3\n"}
    for name, content in files.items():
        (folder / name).write_text(content)
    return folder


@pytest.fixture(params=["~", "file://{}", "file:///{url}", "file://localhost/{url}", "file://~"])
def at(request, home, here):
    """On Windows, a URL is such as file:///C:/Users."""
    yield lambda name: f"{request.param.format(home, url=home.as_posix().lstrip('/'))}/{name}"
    assert os.listdir(here) == []


def test_python(home, at):
    chain = schurwalk.factorize(at("g.txt"), at("s.zarr"), scratch=at("scratch"))
    chain.solve(at("b.txt"), out=at("x.npy"))
    assert np.load(home / "x.npy").ravel() == pytest.approx([1, 0, -1]) and (home / "scratch").is_dir()
    assert schurwalk.open_chain(at("s.zarr")).resistances(at("p.txt")) == pytest.approx([2])
    assert schurwalk.schur_complement(at("g.txt"), at("t.txt"))[0, 0] == pytest.approx(0.5, rel=0.2)
    assert schurwalk.solve(at("g.txt"), [1, 0, 0], ground=at("v.txt")).x == pytest.approx([2.5, 1.5, 0.5])
    held = schurwalk.factorize(at("g.txt"), at("held.zarr"), fixed=at("v.txt"))
    assert held.solve(fixed=at("v.txt")).x == pytest.approx([2, 2, 2])
    with pytest.raises(InputError, match="both an output and another file"):
        chain.solve(at("b.txt"), out=home / "b.txt")


def test_commands(cli, home, at):
    cli("generate", "grid", 3, "-o", at("grid.npz"))
    cli("generate", "rhs", at("grid.npz"), "-o", at("b.npy"))
    cli("solve", at("grid.npz"), at("b.npy"), "-o", at("x.npy"), "--store", at("s.zarr"), "--scratch", at("scratch"))
    x, b = np.load(home / "x.npy"), np.load(home / "b.npy")
    assert x[0] - x[1] == pytest.approx(b[0])
    cli("info", at("s.zarr"), "--plot", at("levels.svg"))
    cli("verify", at("s.zarr"))
    assert (home / "levels.svg").is_file() and (home / "scratch").is_dir()


def test_workflows(home, at):
    (home / "w.yaml").write_text(
        f"graph: {{path: g.txt, fixed: '{at('v.txt')}'}}\ntasks: [solve: {{out: '{at('x.npy')}'}}]"
    )
    schurwalk.run(at("w.yaml"))
    assert np.load(home / "x.npy") == pytest.approx([2, 2, 2])


def test_a_tilde_that_is_not_the_home_folder(cli, home, here):
    (here / "~$g.txt").write_text("1 2\n2 3\n")
    cli("solve", "~$g.txt", "~/b.txt", "-o", "./~/x.npy")
    assert (here / "~/x.npy").is_file() and not (home / "x.npy").exists()
