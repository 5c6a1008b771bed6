"""The commands and their flags. Most of them turn their flags into a workflow of one task, and run that.

Heavy modules are imported inside the commands, so that --help is quick.
"""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import click

from .. import __version__
from .console import NOT_CONVERGED, command
from .flags import FLAGS

_RESUME = (
    "Repeat the same command (without --fresh) to resume: a store keeps its finished levels, "
    "and an output its finished blocks."
)
# The key that the SIZES argument of `generate` sets, for the families in which that key is not `n`.
_SIZE_KEYS = {"grid": "shape", "landscape": "shape", "star": "k"}

_quiet = click.option("-q", "--quiet", is_flag=True, help="No progress; warnings and errors only.")
_store = click.option("--store", metavar="DIR", help="Keep the chain in this folder or URL, to resume and to reuse.")
_fresh = click.option("--fresh", is_flag=True, help="Delete the stored chain and build it again.")
_like = click.option("--like", metavar="STORE", help="A chain on the same vertices, to keep as much of as pays.")
_settings = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="KEY=VALUE",
    help="Override a key, such as chain.seed=1 or tasks.0.solve.rtol=1e-6.",
)
_rtol = click.option("--rtol", metavar="NUMBER", help="Bound on the relative residual. [default: 1e-8]")


def _out(text: str) -> Callable[..., Any]:
    """The required flag --out, with that help."""
    return click.option("-o", "--out", required=True, metavar="FILE", help=text)


def _flag(section: str, key: str) -> Callable[..., Any]:
    """The flag that stands for a key in a section of a workflow."""
    flag = FLAGS[section][key]
    return click.option(f"--{key.replace('_', '-')}", metavar=flag.placeholder, help=flag.help)


def _shared_options(function: Callable[..., Any], sections: Sequence[str] = tuple(FLAGS)) -> Callable[..., Any]:
    """Give a command the flags that all single tasks share, with those of some `sections` of a workflow."""
    # --help lists first what is applied last.
    for section in reversed(sections):
        for key in reversed(FLAGS[section]):
            function = _flag(section, key)(function)
    return _store(_fresh(_quiet(function)))


def _given(options: dict[str, Any]) -> dict[str, Any]:
    """The options that were given on the command line."""
    return {key: value for key, value in options.items() if value is not None}


def _picked(options: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: options[key] for key in keys}


def _section(section: str, options: dict[str, Any]) -> dict[str, Any]:
    """A section of a workflow, from those of its flags that were given."""
    return _given({key: options.get(key) for key in FLAGS[section]})


def _is_number(text: str) -> bool:
    """Whether the value of a flag is a decimal number, and so not the name of a file."""
    return bool(re.fullmatch(r"-?[\d.]*\d\.?(e[-+]?\d+)?", text, re.IGNORECASE)) and text.count(".") < 2


def _run(workflow: Any, settings: Sequence[str], fresh: bool, quiet: bool) -> None:
    """Run a workflow, given as a path or as a mapping, and print its summary."""
    with command(quiet, _RESUME) as progress:
        from ..workflow.execution import execute

        summary = execute(workflow, settings, fresh, progress)
    click.echo(summary)
    if not summary.converged:
        raise SystemExit(NOT_CONVERGED)


def _run_one(graph: str, options: dict[str, Any], **task: dict[str, Any]) -> None:
    """Run the workflow on `graph` that a command's `options` stand for.

    The task is given as one more keyword, such as `solve={"rhs": ...}`. Without one, only the chain is built.
    """
    workflow: dict[str, Any] = {section: _section(section, options) for section in FLAGS}
    if options["ground"] and _is_number(options["ground"]):
        workflow["graph"]["ground"] = float(options["ground"])
    workflow["graph"]["path"] = graph
    workflow["store"] = options["store"]
    workflow["like"] = options.get("like")
    # These two flags hold for the task's files as well as the graph's.
    text = _picked(options, "encoding", "decimal")
    workflow["tasks"] = [{kind: _given(keys | text)} for kind, keys in task.items()]
    _run(workflow, (), options["fresh"], options["quiet"])


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(__version__, prog_name="schurwalk")
def main() -> None:
    """Solve graph Laplacian and SDDM systems, on graphs larger than memory.

    \b
    Try it:
      schurwalk generate grid 300 300 -o grid.mtx
      schurwalk generate rhs grid.mtx --columns 16 -o b.npy
      schurwalk solve grid.mtx b.npy -o x.npy --store grid.zarr

    Repeating a command resumes it. Exit status: 0 done, 1 a fault while running, 2 bad input, 3 some column did
    not converge (results are still written).
    """


@main.command()
@click.argument("workflow")
@_settings
@_fresh
@_quiet
def run(workflow: str, settings: Sequence[str], fresh: bool, quiet: bool) -> None:
    """Run a WORKFLOW file: build its chain, then do its tasks."""
    _run(workflow, settings, fresh, quiet)


@main.command()
@click.argument("workflow")
@_settings
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with sizes in bytes.")
def plan(workflow: str, settings: Sequence[str], as_json: bool) -> None:
    """Predict the time, memory, disk and partitions of a WORKFLOW. Nothing is written."""
    with command() as progress:
        import json

        from ..workflow import execution

        made = execution.plan(workflow, settings, progress)
    click.echo(json.dumps(vars(made), indent=1) if as_json else made)


@main.command()
@click.argument("graph")
@_like
@_shared_options
def build(graph: str, **options: Any) -> None:
    """Build the chain of GRAPH into --store."""
    if options["store"] is None:
        raise click.UsageError("Missing option '--store'.")
    _run_one(graph, options)


@main.command()
@click.argument("graph")
@click.argument("rhs", required=False)
@_out("Solutions: .npy, .zarr, or with ids .csv, .tsv or .parquet.")
@_rtol
@click.option("--epsilon", metavar="NUMBER", help="Bound on the relative error in the L-norm.")
@click.option("--maxiter", metavar="N", help="The most iterations of a column. [default: 2000]")
@click.option("--x0", metavar="FILE", help="A guess to start from, in any form that RHS can have.")
@click.option("--pairs", metavar="FILE", help="In the place of RHS: one ampere between the two vertices of each line.")
@click.option("--at", metavar="FILE", help="Sensors, one on each line. Only their rows of the solutions are kept.")
@click.option("--currents", metavar="FILE", help="Each vertex's current: an array, a table or a raster.")
@click.option("--flux", metavar="FILE", help="The signed flux: a table of edges, or an array of each cell's vector.")
@click.option("--boundary-currents", metavar="FILE", help="The net current out of each fixed vertex.")
@_like
@_shared_options
def solve(graph: str, rhs: str | None, **options: Any) -> None:
    """Solve L x = b for each column of RHS.

    GRAPH is a graph file or a finished store. RHS has a row for each vertex (.npy, Zarr, Matrix Market or .npz), or is
    a table whose lines are a vertex and its values, or one with the header column,vertex,value. With --fixed or --pairs
    it may be left out.
    """
    keys = "out", "rtol", "epsilon", "maxiter", "x0", "pairs", "at", "currents", "flux", "boundary_currents"
    _run_one(graph, options, solve={"rhs": rhs} | _picked(options, *keys))


@main.command()
@click.argument("image")
@click.option("--axis", metavar="0|1|2|all", help="The axis along which the current flows. [default: 0]")
@click.option("-o", "--out", metavar="FILE.json", help="The figures, which are also printed.")
@click.option("--flux", metavar="FILE", help="The current per area in each cell: .npy, .zarr, or in 2D .tif.")
@click.option("--plot", metavar="FILE.png", help="Draw the flux in a slice.")
@_rtol
@_shared_options
def conductivity(image: str, **options: Any) -> None:
    """The effective conductivity and the tortuosity of a 2D or 3D IMAGE.

    IMAGE is a TIFF stack, a folder of slices, or a .npy, Zarr or OME-Zarr file. A cell's value is its conductivity,
    and a mask of 0 and 255 counts as one of 0 and 1.
    """
    _run_one(image, options, conductivity=_picked(options, "axis", "out", "flux", "plot", "rtol"))


@main.command()
@click.argument("graph")
@click.option("--pairs", metavar="FILE", help="Two vertices on each line. Exact to --rtol.")
@click.option("--among", metavar="FILE", help="One terminal on each line; gives every pair. Exact to --rtol.")
@click.option("--edges", is_flag=True, help="Every edge, estimated by random projections.")
@click.option("--projections", metavar="N", help="For --edges. [default: at least 128]")
@_out("A table of source, target and resistance: .csv, .tsv or .parquet.")
@_rtol
@_like
@_shared_options
def resistances(graph: str, **options: Any) -> None:
    """Effective resistances in GRAPH, a graph file or a finished store."""
    if sum(bool(options[mode]) for mode in ("pairs", "among", "edges")) != 1:
        raise click.UsageError("Give exactly one of --pairs, --among and --edges.")
    _run_one(graph, options, resistances=_picked(options, "pairs", "among", "edges", "projections", "out", "rtol"))


@main.command()
@click.argument("graph")
@click.option("--among", metavar="FILE", help="Terminals, of which every pair counts: a list, or a raster.")
@click.option("--pairs", metavar="FILE", help="Two vertices, or two points, on each line.")
@click.option("--sample", metavar="N", help="Pairs drawn at random, which estimates current-flow betweenness.")
@_out("Each vertex's summed current: a table, .npy or .zarr, and for a raster .tif or .asc.")
@click.option("--maximum", metavar="FILE", help="Likewise, the largest current of any pair.")
@click.option("--edge-currents", metavar="FILE", help="A table of each edge's summed current.")
@click.option("--plot", metavar="FILE.png", help="Draw the sum.")
@_rtol
@_like
@_shared_options
def currents(graph: str, **options: Any) -> None:
    """Drive one ampere between each pair in GRAPH, a graph file, a raster or a finished store."""
    if sum(bool(options[mode]) for mode in ("among", "pairs", "sample")) != 1:
        raise click.UsageError("Give exactly one of --among, --pairs and --sample.")
    keys = "among", "pairs", "sample", "out", "maximum", "edge_currents", "plot", "rtol"
    _run_one(graph, options, currents=_picked(options, *keys))


@main.command()
@click.argument("job")
@_flag("graph", "accept")
@partial(_shared_options, sections=("resources", "chain"))
def circuitscape(job: str, store: str | None, fresh: bool, quiet: bool, **options: Any) -> None:
    """Run a Circuitscape JOB, an .ini file, and write its files under their usual names."""
    workflow = {
        "resources": _section("resources", options),
        "chain": _section("chain", options),
        "store": store,
        "tasks": [{"circuitscape": {"job": job, "accept": options["accept"]}}],
    }
    _run(workflow, (), fresh, quiet)


@main.command()
@click.argument("graph")
@click.argument("terminals")
@_out("A Laplacian (.mtx, with the ids in comments) or an edge list (.csv, .parquet).")
@click.option("--epsilon", metavar="NUMBER", help="The spectral error to aim at, or 0 for none. [default: 0.2]")
@_shared_options
def schur(graph: str, terminals: str, **options: Any) -> None:
    """Reduce GRAPH to its Schur complement on TERMINALS, a file with one vertex on each line."""
    _run_one(graph, options, schur={"terminals": terminals} | _picked(options, "out", "epsilon"))


@main.command()
@click.argument("graph")
@click.option("-k", "k", required=True, metavar="N", help="How many eigenpairs.")
@click.option("--normalized", is_flag=True, help="Those of D^-1/2 L D^-1/2.")
@click.option(
    "--mass", metavar="FILE", help="M in A v = lambda M v: a value for each vertex, or a .mtx or .npz matrix."
)
@_out("The vectors: .npy, .zarr, a table with ids, or a raster. The values go to OUT.report.json.")
@click.option("--rtol", metavar="NUMBER", help="Bound on each residual, over the largest value. [default: 1e-6]")
@click.option("--maxiter", metavar="N", help="The most iterations. [default: 2000]")
@_like
@_shared_options
def eigenvectors(graph: str, **options: Any) -> None:
    """The least eigenpairs of GRAPH beyond its null space."""
    _run_one(graph, options, eigenvectors=_picked(options, "k", "normalized", "mass", "out", "rtol", "maxiter"))


@main.command()
@click.argument("graph")
@click.option("--probes", metavar="N", help="How many random vectors to average over. [default: 16]")
@click.option("-o", "--out", metavar="FILE.json", help="The value and its error, which are also printed.")
@_like
@_shared_options
def logdet(graph: str, **options: Any) -> None:
    """The logarithm of the determinant of GRAPH, with its standard error.

    One vertex of each component without a ground is left out. --seed is that of the probes, and not of the chain.
    """
    seed = options.pop("seed")
    _run_one(graph, options, logdet=_picked(options, "probes", "out") | {"seed": seed})


@main.command()
@click.argument("graph")
@click.option("-k", "k", required=True, metavar="N", help="How many vectors.")
@_out("The vectors: .npy, .zarr, a table with ids, or a raster.")
@_rtol
@_like
@_shared_options
def sample(graph: str, **options: Any) -> None:
    """Draw Gaussian vectors whose covariance is the inverse of GRAPH's matrix.

    --seed is that of the vectors, and not of the chain.
    """
    seed = options.pop("seed")
    _run_one(graph, options, sample=_picked(options, "k", "out", "rtol") | {"seed": seed})


@main.command()
@click.argument("graph")
@click.option("--samples", metavar="N", help="How many solves to average over. [default: 256]")
@_out("The variances: .npy, .zarr, a raster, or a table with ids, which has their standard errors too.")
@click.option("--errors", metavar="FILE", help="Likewise, the standard errors.")
@_like
@_shared_options
def variances(graph: str, **options: Any) -> None:
    """The diagonal of the inverse of GRAPH's matrix, with each entry's standard error.

    --seed is that of the samples, and not of the chain.
    """
    seed = options.pop("seed")
    _run_one(graph, options, variances=_picked(options, "samples", "out", "errors") | {"seed": seed})


@main.command()
@click.argument("graph")
@click.option("--epsilon", metavar="NUMBER", help="The spectral error to stay within. [default: 0.5]")
@_out("A Laplacian (.mtx) or an edge list (.csv, .parquet).")
@_like
@_shared_options
def sparsify(graph: str, **options: Any) -> None:
    """Keep a sample of GRAPH's edges that has nearly the same Laplacian."""
    _run_one(graph, options, sparsify=_picked(options, "epsilon", "out"))


@main.command()
@click.argument("store")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--plot", metavar="FILE.png", help="Draw the levels and the last solve's convergence.")
def info(store: str, as_json: bool, plot: str | None) -> None:
    """Describe a STORE or a result, finished or not."""
    with command(quiet=True):
        from . import inspection, results

        if results.is_result(store):
            described = results.describe(store, plot)
            text = inspection.as_json(described) if as_json else results.render(store, described)
        else:
            found = inspection.describe(store)
            if plot:
                inspection.plot(store, found, plot)
            text = inspection.as_json(found) if as_json else inspection.render(store, found)
    click.echo(text)


@main.command()
@click.argument("store")
def verify(store: str) -> None:
    """Check every file of a STORE against its checksum."""
    with command() as progress:
        from . import verification

        verdict = verification.verify(store, progress)
    click.echo(verdict)


@main.command()
@click.argument("family")
@click.argument("sizes", nargs=-1)
@_out(".mtx, .txt, .csv (all may end in .gz, .bz2, .xz or .zst), .parquet, .zarr or .npz.")
@click.option("--shape", metavar="A,B,...", help="The sides of a grid, in place of SIZES.")
@click.option("--weights", metavar="uniform|random|checkerboard|anisotropic", help="Of a grid.")
@click.option("--contrast", metavar="NUMBER", help="A grid's largest weight over its smallest.")
@click.option("--n", metavar="N", help="Vertices, in place of SIZES.")
@click.option("--k", metavar="N", help="The size of a star's cliques, or the neighbours of a point. [default: 8]")
@click.option("--degree", metavar="N", help="The mean degree of a power-law graph. [default: 10]")
@click.option("--dimensions", metavar="N", help="Of the points. [default: 3]")
@click.option("--shuffle", is_flag=True, default=None, help="Number the vertices at random.")
@click.option("--columns", type=click.IntRange(1), default=1, metavar="N", help="Right-hand sides. [default: 1]")
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="[default: 0]")
def generate(family: str, sizes: Sequence[str], out: str, columns: int, **options: Any) -> None:
    """Write a graph of a FAMILY, or random right-hand sides b = Lg for a graph.

    \b
      schurwalk generate grid 100 100 100 --weights checkerboard -o grid.zarr
      schurwalk generate star 160 -o star.mtx
      schurwalk generate power-law 1000000 --degree 10 -o web.txt.gz
      schurwalk generate nearest-neighbour 100000 --k 8 -o points.parquet
      schurwalk generate chimera 50000 --seed 7 -o chimera.mtx
      schurwalk generate landscape 600 800 -o land.asc
      schurwalk generate rhs grid.zarr --columns 32 -o b.npy
    """
    if family == "rhs" and len(sizes) != 1:
        raise click.UsageError("'generate rhs' takes one graph.")
    size_key = _SIZE_KEYS.get(family, "n")
    if size_key != "shape" and len(sizes) > 1:
        raise click.UsageError(f"'generate {family}' takes one size.")
    with command() as progress:
        from . import generate as generating

        if family == "rhs":
            written = generating.write_random_rhs(sizes[0], columns, options["seed"], out, progress)
        else:
            if sizes:
                options[size_key] = ",".join(sizes)
            if options["shape"]:
                options["shape"] = re.split(r"[,x ]+", options["shape"])
            written = generating.write_family({"family": family} | _given(options), out)
    click.echo(f"{written} written to {out}")
