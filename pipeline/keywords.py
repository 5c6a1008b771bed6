"""The keyword arguments of the public functions, as an editor and `help()` show them.

The dictionaries here only describe the keywords. Their values are checked by the models of `options.py`, which the
command line and workflows use too.
"""

import functools
import inspect
import os
import textwrap
import typing
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal, ParamSpec, TypedDict, TypeVar

from .errors import InputError
from .options import near_miss

Location = str | os.PathLike[str]
Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_DOCSTRING_WIDTH = 100


class _Accept(TypedDict, total=False):
    accept: Annotated[str | Sequence[str] | None, "The codes of warnings that are not to be shown."]


class _Reading(_Accept, total=False):
    format: Annotated[
        Literal["mtx", "edges", "csv", "metis", "dimacs", "npz", "parquet", "zarr", "raster"] | None,
        "The format of a graph's file. By default it is detected.",
    ]
    kind: Annotated[Literal["adjacency", "laplacian", "sddm"] | None, "What a matrix is. By default its signs decide."]
    weights: Annotated[
        Literal["conductance", "resistance", "none"] | None,
        "What the weights are, conductances by default. With none, every edge has the weight 1.",
    ]
    symmetrize: Annotated[Literal["max", "sum", "mean"] | None, "How a pair's two directions combine, max by default."]
    ids: Annotated[Literal["names"] | None, "Read ids as names, even if they are numbers."]
    source_column: Annotated[int | str | None, "The column of an edge's one end, by its name or counted from 1."]
    target_column: Annotated[int | str | None, "The column of its other end."]
    weight_column: Annotated[int | str | None, "The column of its weight."]
    header: Annotated[bool | None, "Whether a text file has a header. By default that is detected."]
    delimiter: Annotated[str | None, 'That of a text file: one character, "tab" or "space". By default it is detected.']
    decimal: Annotated[Literal[".", ","] | None, "The decimal mark of text files. By default it is detected."]
    encoding: Annotated[str | None, 'That of text files, such as "cp1251". By default it is detected.']
    ground: Annotated[Any, "Conductances to the ground: one number for all vertices, an array, a mapping or a path."]
    ground_weights: Annotated[
        Literal["conductance", "resistance"] | None, "What the values of `ground` are, conductances by default."
    ]
    fixed: Annotated[Any, "The vertices whose values are given, with those values: a mapping, a frame or a path."]
    average: Annotated[
        Literal["conductance", "resistance"] | None, "What is averaged along a link between two cells of a raster."
    ]
    nodata: Annotated[float | None, "One more value that marks a barrier in a raster."]
    mask: Annotated[Any, "A second raster. Cells are barriers unless it is above 0 there."]
    polygons: Annotated[Any, "A second raster. Cells that have the same value above 0 in it become one vertex."]
    reclass: Annotated[Any, "A mapping or a file that gives each value of a raster a new one."]


class _Neighbours(TypedDict, total=False):
    neighbours: Annotated[int | None, "How many cells a raster's cell is linked to: 8 by default or 4, and in 3D 6."]


class _Spacing(TypedDict, total=False):
    spacing: Annotated[Any, "The sides of a raster's cell, one for each axis."]


class _Preset(TypedDict, total=False):
    preset: Annotated[Literal["fast", "strong", "paper"] | None, "How the chain is built, fast by default."]
    seed: Annotated[int | None, "Fixes all random choices, whatever the number of workers. It is 0 by default."]


class _Method(TypedDict, total=False):
    split: Annotated[Literal["uniform", "leverage"] | None, "How edges are split into copies. The preset chooses."]
    copies: Annotated[int | Literal["auto", "paper"] | None, "The most copies of an edge, which is the paper's 1/α."]
    subsample: Annotated[float | None, "Leverage scores are estimated on one edge in so many."]
    projections: Annotated[int | None, "The random projections behind those estimates, 16 by default."]
    select: Annotated[Literal["greedy", "random"] | None, "How each 5-DD set is chosen."]
    walks: Annotated[Literal["coupled", "independent"] | None, "How terminal walks are sampled."]
    keep_copies: Annotated[int | Literal["split", "all"] | None, "The most copies that a merged edge keeps."]
    jacobi_steps: Annotated[int | Literal["paper"] | None, "An odd number of Jacobi steps on each level."]
    iteration: Annotated[Literal["cg", "richardson"] | None, "The outer iteration of a solve."]
    last_level: Annotated[int | None, "A level with at most so many vertices is eliminated exactly."]
    stop_early: Annotated[bool | None, "Whether the diagonal may be the chain of a well-conditioned graph."]
    keep_levels: Annotated[Literal["none", "all"] | None, "Whether a store keeps the graphs of finished levels."]


class _Budget(TypedDict, total=False):
    memory: Annotated[int | str | None, 'A budget in bytes, or such as "2GB". By default, half of what is available.']
    workers: Annotated[int | None, "How many threads or processes work. By default, one for each core."]


class _Placement(TypedDict, total=False):
    scheduler: Annotated[str | None, 'Where tasks run: "threads" by default, "processes", or the address of Dask\'s.']
    partition_edges: Annotated[int | None, "The edges in a partition. By default the budget decides."]
    scratch: Annotated[Location | None, "A folder for what does not fit in memory."]


class _Run(TypedDict, total=False):
    fresh: Annotated[bool, "Delete what the store holds, and build again."]
    progress: Annotated[bool | None, "Show what is being done, and the time left."]


class _Store(TypedDict, total=False):
    store: Annotated[Location | None, "A folder or fsspec URL that keeps finished work, so that a call can resume."]


class _AnyBuild(_Reading, _Neighbours, _Preset, _Method, _Budget, _Placement, _Run, total=False):
    pass


# Each function has those keywords that are not among its named parameters.


class FactorizeKeywords(_Reading, _Neighbours, _Spacing, _Method, _Placement, total=False):
    pass


class RasterKeywords(_Reading, _Spacing, total=False):
    pass


class ResourceKeywords(_Budget, _Placement, total=False):
    pass


class OpenKeywords(ResourceKeywords, _Accept, total=False):
    pass


class UpdateKeywords(_AnyBuild, _Spacing, total=False):
    pass


class ConductivityKeywords(_Store, _AnyBuild, total=False):
    pass


class SchurKeywords(_Store, UpdateKeywords, total=False):
    pass


class BuildKeywords(SchurKeywords, total=False):
    like: Annotated[Location | None, "The store of a chain on the same vertices, of which as much is kept as pays."]


class _Solving(TypedDict, total=False):
    epsilon: Annotated[float | None, "The bound on the relative error in the L-norm."]
    maxiter: Annotated[int | None, "The most iterations of a column, 2000 by default."]
    x0: Annotated[Any, "A guess to start from, in any form that B can have."]
    out: Annotated[Location | None, "A file for the solutions, which then never are in memory together."]
    at: Annotated[Any, "Ids, or a file of them. The result then has only their rows."]
    pairs: Annotated[Any, "In the place of B: for each pair of ids, one ampere from the first to the second."]
    currents: Annotated[Location | None, "With `out`, a file for each vertex's current."]
    flux: Annotated[Location | None, "With `out`, a file for the signed flux."]


class SolveKeywords(_Solving, BuildKeywords, total=False):
    pass


def public(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Make a function refuse an unknown keyword with a hint, and list its further keywords in its docstring.

    Those are the keys of the dictionary that annotates its `**options`, if it has any.
    """
    named = []
    further: dict[str, Any] = {}
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.VAR_KEYWORD:
            (dictionary,) = typing.get_args(parameter.annotation)
            further = dictionary.__annotations__
        else:
            named.append(parameter.name)
    known = {*named, *further}
    # With a fixed list of parameters, Python itself would raise a TypeError.
    refusal = InputError if further else TypeError

    @functools.wraps(function)
    def checked(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        for keyword in keywords:
            if keyword not in known:
                raise refusal(f"unknown option {keyword}{_hint(keyword, known, function.__qualname__)}")
        return function(*arguments, **keywords)

    if further and function.__doc__:
        checked.__doc__ = _with_other_parameters(function.__doc__, further)
    return checked


def _hint(keyword: str, known: set[str], function_name: str) -> str:
    """For the end of a message: what may have been meant by a `keyword`, or else where to look."""
    if keyword in SolveKeywords.__annotations__ or keyword == "rtol":
        return f" ({function_name} does not take it; help() lists what it does)"
    return near_miss(keyword, sorted(known)) or f" (help() lists those of {function_name})"


def _with_other_parameters(docstring: str, keywords: dict[str, Any]) -> str:
    """A NumPy-style docstring with one more section, before its examples, that describes the `keywords`."""
    lines = ["Other Parameters", "----------------"]
    for name, annotation in keywords.items():
        kind, description = typing.get_args(annotation)
        words = ", ".join(f'"{word}"' for word in _words_in(kind))
        if words:
            description += f" It takes the words {words}."
        lines.append(name)
        lines += textwrap.wrap(description, _DOCSTRING_WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 4)
    before, title, after = inspect.cleandoc(docstring).partition("Examples\n")
    return before + "\n".join(lines) + "\n\n" + title + after


def _words_in(annotation: Any) -> list[str]:
    """The literal strings that a type admits."""
    if isinstance(annotation, str):
        return [annotation]
    return [word for part in typing.get_args(annotation) for word in _words_in(part)]
