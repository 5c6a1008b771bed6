import json

import numpy as np
import pytest
import zarr
from large import count_as_large
from rocks import blobs, direct_conductivity, direct_flux
from stopping import solved_columns, stopped_after_blocks
from warned import recorded, warned

import schurwalk
from schurwalk import InputError
from schurwalk.ingest import partitions
from schurwalk.rasters import layers

ROCK = blobs((14, 12, 10), 0.6, seed=0)
SMALL = {"partition_edges": 500, "last_level": 20}


@pytest.mark.parametrize("shape", [(1, 1), (1, 6), (7, 5), (4, 1, 3), (1, 3, 3), (9, 8, 7)])
@pytest.mark.parametrize("value", [True, 1, np.uint8(255), 255.0])
def test_an_open_image_has_the_conductivity_one(shape, value):
    found = schurwalk.conductivity(np.full(shape, value), "all", spacing=(2, 0.3, 7)[: len(shape)])
    np.testing.assert_allclose([found.conductivity, found.tortuosity], 1, rtol=1e-12)
    assert found.porosity == 1 and found.converged.all()


@pytest.mark.parametrize("decades", [1, 6, 12, 18])
@pytest.mark.parametrize("spacing", [None, (3, 1, 0.2)])
def test_layers_in_series_and_side_by_side(decades, spacing):
    for values in (np.logspace(0, decades, 12), np.logspace(decades, 0, 12), np.tile([10.0**decades, 1], 6)):
        image = np.broadcast_to(values[:, None, None], (12, 7, 6))
        found = schurwalk.conductivity(image, "all", spacing, **SMALL)
        right = np.array([1 / np.mean(1 / values), values.mean(), values.mean()])
        np.testing.assert_allclose(found.conductivity, right, rtol=1e-6 if decades > 1 else 1e-12)
        np.testing.assert_allclose(found.tortuosity, values.mean() / right, rtol=1e-6)


def test_a_bend_in_cells_with_unequal_sides():
    """The current goes down two cells, across two, and down one."""
    image = [[1, 0, 0], [1, 1, 1], [0, 0, 1]]
    height, width = 2, 5
    resistance = 3 * height / width + 2 * width / height
    found = schurwalk.conductivity(image, spacing=(height, width))
    assert found.conductivity == pytest.approx(height / width / resistance)
    assert found.porosity == 5 / 9 and found.tortuosity == pytest.approx(5 / 9 / found.conductivity)


@pytest.mark.parametrize("first", range(0, 100, 25))
def test_against_a_direct_solve_on_a_hundred_images(first, monkeypatch):
    monkeypatch.setattr(layers, "STRIP", 64)
    for seed in range(first, first + 25):
        random = np.random.default_rng(seed)
        shape = random.integers(1, 13, 3) if seed % 2 else random.integers(1, 40, 2)
        image = blobs(shape, random.uniform(0.3, 1), seed)
        image = image * 10 ** random.uniform(-2, 2, shape) if seed % 3 else image
        sides = random.uniform(0.3, 3, len(shape)) if seed % 5 else np.ones(len(shape))
        axis = random.integers(len(shape))
        with recorded() as warnings:
            found = schurwalk.conductivity(image, axis, sides, flux=True, **SMALL)
        right = direct_conductivity(image, axis, sides)
        assert found.conductivity == pytest.approx(right, rel=1e-9), seed
        assert [warning.code for warning in warnings] == ([] if right else ["island"])
        assert found.porosity == pytest.approx(np.mean(image > 0)) and found.converged
        flux = np.where(image[..., None] > 0, direct_flux(image, axis, sides), np.nan)
        np.testing.assert_allclose(found.flux, flux, atol=1e-5 * np.nanmax(np.abs(flux), initial=0))


@pytest.mark.parametrize("image", [np.zeros((3, 4)), np.eye(4), np.array([[1, 1], [0, 0], [1, 1]])])
def test_an_image_that_does_not_percolate(image, here):
    with warned("island", "axis 0"):
        found = schurwalk.conductivity(image, out="found.json", flux="flux.npy", plot="flux.png", store="store")
    assert (found.conductivity, found.tortuosity, found.porosity) == (0, np.inf, image.mean())
    assert json.loads((here / "found.json").read_text())["tortuosity"] is None
    assert np.nansum(np.abs(np.load("flux.npy"))) == 0


def test_other_values_than_a_masks_are_conductivities():
    one = schurwalk.conductivity(ROCK)
    for value, factor in ((255, 1), (7, 7), (0.255, 0.255)):
        found = schurwalk.conductivity(ROCK * value)
        assert (found.conductivity / factor, found.tortuosity) == pytest.approx((one.conductivity, one.tortuosity))
    phases = np.where(ROCK, 2, 3)
    found = schurwalk.conductivity(phases, reclass={2: 255, 3: 0})
    assert found.conductivity == pytest.approx(255 * one.conductivity)


def test_the_command_shares_one_ingest_and_resumes(cli, here, monkeypatch):
    np.save("rock.npy", ROCK.astype(np.uint8) * 255)
    words = "conductivity", "rock.npy", "--axis=all", "--spacing=2,1,1", "--store=store", "-o", "rock.json"
    ingests = []
    ingested = partitions._ingested
    monkeypatch.setattr(partitions, "_ingested", lambda *given: ingests.append(1) or ingested(*given))
    with stopped_after_blocks(monkeypatch, 1):
        cli(*words, status=130)
    assert "conductivity along 1 axis" in cli("info", "store").stdout
    with solved_columns(monkeypatch) as solved:
        printed = cli(*words).stdout
        cli(*words, "--flux=flux.zarr", "--plot=flux.png")
    assert (len(ingests), len(solved)) == (1, 2)
    found = json.loads((here / "rock.json").read_text())
    right = [direct_conductivity(ROCK, axis, (2, 1, 1)) for axis in range(3)]
    assert found["conductivity"] == pytest.approx(right) and found["axis"] == [0, 1, 2]
    assert f"axis 2: {right[2]:.8g}" in printed and f"porosity {ROCK.mean():.8g}" in printed
    flux = np.nan_to_num(zarr.open_array("flux.zarr")[:])
    np.testing.assert_allclose(flux[..., 1, :], direct_flux(ROCK, 1, (2, 1, 1)), atol=1e-7)
    assert (here / "flux.png").read_bytes().startswith(b"\x89PNG")
    assert "complete, and intact" in cli("verify", "store").stdout
    next((here / "store/axis-1/factor").rglob("c*0")).write_bytes(b"damaged")
    assert "axis-1/factor" in cli("verify", "store", status=2).stderr
    assert "spacing" in cli("conductivity", "rock.npy", "--store=store", status=2).stderr


def test_as_a_large_graph_and_on_a_cluster(client, here, monkeypatch):
    count_as_large(monkeypatch)
    on_threads = schurwalk.conductivity(ROCK, 2, flux=True, scheduler="threads", **SMALL)
    assert on_threads.conductivity == pytest.approx(direct_conductivity(ROCK, 2, (1, 1, 1)), rel=1e-9)
    for store in (None, "store"):
        found = schurwalk.conductivity(ROCK, 2, flux=True, store=store, **SMALL)
        assert found.conductivity == on_threads.conductivity
        assert np.array_equal(found.flux, on_threads.flux, equal_nan=True)


def test_in_a_workflow(here):
    np.save("rock.npy", ROCK)
    (here / "w.yaml").write_text("graph: {path: rock.npy}\ntasks: [conductivity, conductivity: {axis: 1}]\n")
    first, second = schurwalk.run("w.yaml").tasks
    assert first.out is None and first.description.startswith("axis 0") and second.description.startswith("axis 1")
    tasks = [{"conductivity": {}}, {"sparsify": {"out": "sparse.mtx"}}]
    with pytest.raises(InputError, match="average: resistance"):
        schurwalk.run({"graph": {"path": "rock.npy"}, "tasks": tasks})
    assert schurwalk.run({"graph": {"path": "rock.npy", "average": "resistance"}, "tasks": tasks}).converged


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--axis=2", r"shape (4, 5), and so no axis 2"),
        ("--axis=x", "should be 0, 1, 2 or all"),
        ("--axis=-1", "should be 0, 1, 2 or all"),
        ("--spacing=1,1,1", "2 dimensions, but spacing has 3"),
        ("--spacing=1,0", "spacing"),
        ("--spacing=1,nan", "spacing"),
        ("--neighbours=8", "faces only"),
        ("--ground=1", "takes no ground"),
        ("--out=figures.csv", ".json"),
        ("--flux=flux.asc", "cannot hold"),
        ("--flux=image.npy", "image.npy"),
        ("--nodata=7", "row 1, column 2 (from 0) has the value -1"),
    ],
)
def test_bad_input_is_refused_before_the_work(cli, here, flags, message):
    image = np.ones((4, 5))
    image[1, 2] = -1 if "nodata" in flags else 1
    np.save("image.npy", image)
    failed = cli("conductivity", "image.npy", flags, status=2)
    assert message in failed.stderr and "graph:" not in failed.stderr
    assert [path.name for path in here.iterdir()] == ["image.npy"]


@pytest.mark.parametrize("axis", [-1, np.int64(-1), np.int8(-3), True, 1.0])
def test_an_axis_is_a_whole_number_from_zero(axis):
    with pytest.raises(InputError, match="should be 0, 1, 2 or all"):
        schurwalk.conductivity(np.ones((4, 5)), axis=axis)
