"""What releases have promised. Add a line for each new flag, key or name, and never drop or change one."""

import inspect
import json
import operator
import typing

import pytest

import schurwalk
from schurwalk import gallery
from schurwalk.cli import main
from schurwalk.workflow.schema import Workflow

RESOURCES = "memory workers scheduler scratch partition_edges"
CHAIN = (
    "preset seed split copies subsample select walks keep_copies jacobi_steps iteration last_level stop_early "
    "keep_levels"
)
TEXT = "header delimiter decimal encoding"
GRAPH = (
    f"format kind weights symmetrize source_column target_column weight_column ids ground ground_weights fixed {TEXT}"
    " accept neighbours average nodata mask polygons reclass spacing"
)
ONE_TASK = "--store --fresh -q --quiet --" + " --".join(f"{RESOURCES} {CHAIN} {GRAPH}".replace("_", "-").split())

# Arguments, in order, and flags.
COMMANDS = {
    "run": ("workflow", "--set --fresh -q --quiet"),
    "plan": ("workflow", "--set --json"),
    "build": ("graph", f"--like {ONE_TASK}"),
    "solve": (
        "graph rhs",
        f"-o --out --rtol --epsilon --maxiter --x0 --pairs --at --currents --flux --boundary-currents {ONE_TASK}",
    ),
    "conductivity": ("image", f"--axis -o --out --flux --plot --rtol {ONE_TASK}"),
    "resistances": ("graph", f"--pairs --among --edges --projections -o --out --rtol {ONE_TASK}"),
    "currents": ("graph", f"--among --pairs --sample -o --out --maximum --edge-currents --plot --rtol {ONE_TASK}"),
    "circuitscape": (
        "job",
        "--store --fresh -q --quiet --memory --workers --scheduler --scratch --preset --seed --accept",
    ),
    "eigenvectors": ("graph", f"-k --normalized --mass -o --out --rtol --maxiter {ONE_TASK}"),
    "logdet": ("graph", f"--probes -o --out {ONE_TASK}"),
    "sample": ("graph", f"-k -o --out --rtol {ONE_TASK}"),
    "variances": ("graph", f"--samples -o --out --errors {ONE_TASK}"),
    "sparsify": ("graph", f"--epsilon -o --out {ONE_TASK}"),
    "schur": ("graph terminals", f"-o --out --epsilon {ONE_TASK}"),
    "info": ("store", "--json --plot"),
    "verify": ("store", ""),
    "generate": (
        "family sizes",
        "-o --out --shape --weights --contrast --n --k --degree --dimensions --shuffle --columns --seed",
    ),
}
SWITCHES = {"--fresh", "-q", "--quiet", "--json", "--edges", "--shuffle", "--normalized"}

KEYS = {
    "": "graph store like resources chain tasks",
    "graph": f"path generate {GRAPH}",
    "graph.generate": "family shape weights contrast n k degree dimensions seed shuffle",
    "resources": RESOURCES,
    "chain": f"projections {CHAIN}",
    "tasks": "solve resistances schur currents circuitscape eigenvectors sparsify conductivity logdet sample variances",
    "tasks.solve": f"rhs fixed x0 out rtol epsilon maxiter pairs at currents flux boundary_currents {TEXT}",
    "tasks.conductivity": "axis rtol out flux plot",
    "tasks.resistances": f"pairs among edges projections rtol out {TEXT}",
    "tasks.currents": f"among pairs sample maximum edge_currents plot rtol out {TEXT}",
    "tasks.circuitscape": "job accept",
    "tasks.eigenvectors": "k normalized mass rtol maxiter out",
    "tasks.logdet": "probes seed out",
    "tasks.sample": "k seed rtol out",
    "tasks.variances": "samples seed out errors",
    "tasks.sparsify": "epsilon out",
    "tasks.schur": f"terminals epsilon out {TEXT}",
}
WORDS = {
    "graph.format": "mtx edges csv metis dimacs npz parquet zarr raster",
    "graph.average": "conductance resistance",
    "graph.kind": "adjacency laplacian sddm",
    "graph.symmetrize": "max sum mean",
    "graph.weights": "conductance resistance none",
    "graph.ids": "names",
    "graph.accept": (
        "floating order spellings alignment bands barrier bipartite chunks columns comment components diagonal "
        "directions disk empty encoding format header island memory names nodata notes path position projection "
        "repaired repeats rounding setting stored unbalanced unused weight-column weights slices"
    ),
    "graph.decimal": ". ,",
    "graph.ground_weights": "conductance resistance",
    "graph.generate.family": "grid star power_law nearest_neighbour chimera landscape",
    "graph.generate.weights": "uniform random checkerboard anisotropic",
    "chain.preset": "fast strong paper",
    "chain.split": "uniform leverage",
    "chain.copies": "paper auto",
    "chain.select": "greedy random",
    "chain.walks": "coupled independent",
    "chain.keep_copies": "split all",
    "chain.jacobi_steps": "paper",
    "chain.iteration": "cg richardson",
    "chain.keep_levels": "none all",
}
SIGNATURES = {
    "factorize": lambda A, store=None, preset=None, seed=None, memory=None, workers=None, *, fresh=False, **options: 0,
    "open_chain": lambda store, **resources: 0,
    "solve": lambda A, B=None, rtol=None, **options: 0,
    "schur_complement": lambda A, terminals, epsilon=0.2, **options: 0,
    "run": lambda workflow, *, fresh=False: 0,
    "raster": lambda array_or_path, neighbours=None, **options: 0,
    "circuitscape": lambda job, store=None, *, fresh=False, **resources: 0,
    "gallery.landscape": lambda shape, *, seed=0: 0,
    "Chain.currents": lambda self, among=None, *, pairs=None, sample=None, rtol=None, maximum=False, edges=False: 0,
    "conductivity": lambda image, axis=0, spacing=None, *, rtol=None, out=None, flux=None, plot=None, **options: 0,
    "Chain.flux": lambda self, x: 0,
    "sparsify": lambda A, epsilon=0.5, **options: 0,
    "Chain.eigenvectors": lambda self, k, normalized=False, *, rtol=None, maxiter=None: 0,
    "gallery.grid": lambda shape, weights="uniform", *, contrast=None, seed=0, shuffle=False: 0,
    "gallery.star": lambda k, *, seed=0, shuffle=False: 0,
    "gallery.power_law": lambda n, degree=10, *, seed=0, shuffle=False: 0,
    "gallery.nearest_neighbour": lambda n, k=8, *, dimensions=3, seed=0: 0,
    "gallery.chimera": lambda n, seed=0, *, shuffle=False: 0,
    "Chain.solve": lambda self, B=None, rtol=None, *, epsilon=None, maxiter=None, fixed=None, x0=None, out=None: 0,
    "Chain.aspreconditioner": lambda self: 0,
    "Chain.resistances": lambda self, pairs, rtol=None: 0,
    "Chain.edge_list": lambda self: 0,
    "Chain.leverage_scores": lambda self, projections=None: 0,
    "Chain.quality": lambda self: 0,
    "Chain.update": lambda self, A, store=None, **options: 0,
    "Chain.logdet": lambda self, probes=16, *, seed=0: 0,
    "Chain.sample": lambda self, k, seed=0, *, rtol=None, out=None: 0,
    "Chain.variances": lambda self, samples=256, *, seed=0: 0,
    "Chain.close": lambda self: 0,
    "SolveResult": lambda x, iterations, residual, converged, error, max_error=None: 0,
}


def within(annotation):
    yield annotation
    for argument in typing.get_args(annotation):
        yield from within(argument)


def annotations_at(path):
    found = [Workflow]
    for key in filter(None, path.split(".")):
        (model,) = (kind for kind in found if hasattr(kind, "model_fields") and not typing.get_args(kind))
        found = list(within(model.model_fields[key].annotation))
    return found


@pytest.mark.parametrize("name", COMMANDS)
def test_commands(name):
    parameters, (arguments, flags) = main.commands[name].params, COMMANDS[name]
    assert [p.name for p in parameters if p.param_type_name == "argument"] == arguments.split()
    options = {flag: p for p in parameters if p.param_type_name == "option" for flag in p.opts}
    assert all(options[flag].is_flag == (flag in SWITCHES) for flag in flags.split())
    assert {flag for flag, option in options.items() if option.required} <= {"-o", "--out", "-k"} & set(flags.split())


@pytest.mark.parametrize("path", KEYS)
def test_workflow_keys(path):
    assert all(annotations_at(f"{path}.{key}") for key in KEYS[path].split())


@pytest.mark.parametrize("path", WORDS)
def test_words_that_keys_take(path):
    assert set(WORDS[path].split()) <= {found for found in annotations_at(path) if isinstance(found, str)}


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    """Parameters may be added only where they move none and have a default."""
    now = dict(inspect.signature(operator.attrgetter(name)(schurwalk)).parameters)
    order = list(now)
    for place, promised in enumerate(inspect.signature(SIGNATURES[name]).parameters.values()):
        assert now.pop(promised.name).replace(annotation=promised.empty) == promised
        assert promised.kind != promised.POSITIONAL_OR_KEYWORD or order[place] == promised.name
    assert all(added.default is not added.empty or added.kind == added.VAR_KEYWORD for added in now.values())


def test_results_and_errors(cli, here):
    chain = schurwalk.factorize(gallery.grid((3,)), "s.zarr")
    assert (chain.vertices.tolist(), chain.components, chain.factor_entries) == ([0, 1, 2], 1, 2)
    assert chain.levels[0]._fields == ("vertices", "edges", "eliminated", "multi_edges")
    quality = chain.quality()
    assert (*quality, quality.smallest, quality.largest, quality.condition, quality.delta + 1) == pytest.approx([1] * 6)
    (here / "b.txt").write_text("0 1\n2 -1\n")
    (here / "w.yaml").write_text("store: s.zarr\ntasks: [solve: {rhs: b.txt, out: x.npy}]")
    summary = schurwalk.run("w.yaml")
    assert summary.converged and {"vertices", "edges", "levels", "seconds", "store", "tasks"} <= set(vars(summary))
    assert {"kind", "out", "description", "result"} <= set(vars(summary.tasks[0]))
    printed = {
        "iterations residual converged error max_error removed": (here / "x.npy.report.json").read_text(),
        "format_version complete vertices edges components levels factor_entries ends_early partitions bytes chain "
        "notes": cli("info", "s.zarr", "--json").stdout,
        "vertices edges partitions workers budget memory store results disk free_disk block": cli(
            "plan", "w.yaml", "--json"
        ).stdout,
    }
    assert all(set(keys.split()) <= set(json.loads(text)) for keys, text in printed.items())
    assert issubclass(schurwalk.InputError, ValueError) and issubclass(schurwalk.InputError, schurwalk.SchurwalkError)
    assert issubclass(schurwalk.SchurwalkWarning, UserWarning)


def test_keywords_that_were_added_later():
    added = {
        "factorize": "like progress",
        "run": "progress",
        "circuitscape": "progress",
        "Chain.solve": "at pairs currents flux progress",
        "Chain.resistances": "progress",
        "Chain.currents": "progress",
        "Chain.eigenvectors": "mass progress",
        "Chain.leverage_scores": "progress",
        "Chain.edge_list": "fixed",
        "SolveResult": "boundary_currents",
    }
    for name, keywords in added.items():
        assert set(keywords.split()) <= set(inspect.signature(operator.attrgetter(name)(schurwalk)).parameters)
